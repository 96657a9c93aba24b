"""Open3D, which is an extra, when it is needed."""

from types import ModuleType

from registration.runtime.extras import import_optional


def import_open3d() -> ModuleType:
    return import_optional("open3d")
