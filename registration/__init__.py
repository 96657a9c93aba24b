"""Align point clouds and DEMs, and learn when not to trust the result.

import registration as reg

result = reg.align("fixed.laz", "moving.laz", "aligned.laz")
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from registration.public import *  # noqa: F403


def __getattr__(name: str) -> Any:
    """Import NumPy and SciPy at first use, so that `pdalreg --help` need not wait for them."""
    if name == "__all__" or not name.startswith("_"):
        public = import_module("registration.public")
        if name == "__all__" or name in public.__all__:
            return getattr(public, name)
    raise AttributeError(f"module 'registration' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*globals(), *__getattr__("__all__")]
