"""The libraries that a plain install leaves out, and the one way to import them."""

from dataclasses import dataclass
from importlib import import_module
from importlib.util import find_spec
from types import ModuleType

from registration.core.errors import RegistrationError


@dataclass(frozen=True)
class Extra:
    """An extra of setup.cfg: its `name`, the `library` that it brings, and the `job` it is for.

    `debian_packages` hold the shared libraries that its wheel needs and does not carry.
    """

    name: str
    library: str
    job: str
    debian_packages: str = ""

    @property
    def remedy(self) -> str:
        return f"in a checkout, run: pip install '.[{self.name}]'"


_FOR_OPEN3D = "libegl1 libgl1 libgomp1 libusb-1.0-0"
#: By the module that each brings.
EXTRAS = {
    "open3d": Extra("view", "Open3D", "the viewer's window", _FOR_OPEN3D),
    "pye57": Extra("e57", "pye57", "an E57 file"),
    "h5py": Extra("icesat2", "h5py", "an ICESat-2 granule"),
    "distributed": Extra("dask", "Dask", "a scheduler"),
    "boto3": Extra("s3", "boto3", "an s3:// address"),
    "probreg": Extra("probreg", "probreg", "the probreg method", _FOR_OPEN3D),
}


def is_installed(module: str) -> bool:
    return find_spec(module) is not None


def import_optional(module: str, error: type[Exception] = RegistrationError) -> ModuleType:
    """One of `EXTRAS`. If it is missing or broken, `error` says in one line what to run."""
    extra = EXTRAS[module]
    try:
        return import_module(module)
    except Exception as failure:  # A wheel that was built for another NumPy raises ValueError.
        is_absent = isinstance(failure, ModuleNotFoundError)
        if is_absent and not is_installed(module):
            cause = f"{extra.job} needs {extra.library}, from pdal-registration[{extra.name}]"
        else:
            cause = f"{extra.library} cannot be loaded ({' '.join(str(failure).split())})"
        remedy = extra.remedy
        if extra.debian_packages and "shared object" in cause:
            remedy = f"on Debian or Ubuntu, run: apt-get install {extra.debian_packages}"
        elif not is_absent:
            remedy = f"uninstall it, and {remedy}"
        raise error(f"{cause}; {remedy}") from None
