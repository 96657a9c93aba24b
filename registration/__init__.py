"""Align point clouds and DEMs, and learn when not to trust the result.

import registration as reg

result = reg.align("fixed.laz", "moving.laz", "aligned.laz")
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from registration import compatibility
from registration.core.version import __version__ as __version__
from registration.runtime import foreign, html

if TYPE_CHECKING:
    from registration.public import *  # noqa: F403


def _load_renderer() -> html.Renderer:
    from registration.report import html as renderer

    return renderer


def _load_adapters() -> foreign.Adapters:
    from registration.io import objects

    return objects


html.load_renderer, foreign.load_adapters = _load_renderer, _load_adapters
compatibility.install()


def __getattr__(name: str) -> Any:
    """Import NumPy and SciPy at first use, so that `pdalreg --help` need not wait for them."""
    if name == "__all__" or not name.startswith("_"):
        public = import_module("registration.public")
        if name == "__all__" or name in public.__all__:
            return getattr(public, name)
    raise AttributeError(f"module 'registration' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*globals(), *__getattr__("__all__")]
