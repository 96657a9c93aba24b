"""Loops compiled by Numba. Loading it takes half a second, so import this only when needed."""

from collections.abc import Callable
from typing import Any

import numba
from numba.core import event

from registration.runtime import progress


class _CompileListener(event.Listener):
    """Numba tells it of each function that it compiles, and of none that it finds in its cache."""

    def on_start(self, _: event.Event) -> None:
        progress.announce_compiling()

    def on_end(self, _: event.Event) -> None:
        pass


event.register("numba:compile", _CompileListener())


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """The function as machine code, which is kept on disk after its first call."""
    try:
        return numba.njit(nogil=True, error_model="numpy", cache=True)(function)
    except RuntimeError:  # No folder can hold the cache.
        return numba.njit(nogil=True, error_model="numpy")(function)


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """A small helper of compiled loops, which makes no arrays.

    Numba would count references to its arguments on each call, which takes longer than the work.
    """
    options: Any = {"error_model": "numpy", "_nrt": False, "forceinline": True}
    helper: Callable[..., Any] = numba.njit(**options)(function)
    return helper
