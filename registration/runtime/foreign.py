"""How a transform moves another library's object without importing `registration.io`, above it.

The package's `__init__` plugs the adapters in.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Protocol

if TYPE_CHECKING:
    from registration.core.raster import Data


class Adapter(Protocol):
    """A module that converts between one library's objects and ours."""

    def survey_of(self, value: Any, name: str) -> Data:
        """The object as a Cloud or a Raster. `name` is what messages call it."""

    def like(self, value: Any, moved: Any) -> Any:
        """A new object of the same type and attributes, with the survey as it was `moved`."""


class Adapters(Protocol):
    def adapter_for(self, value: Any) -> Adapter | None:
        """None for a value that is ours, a path or an array."""

    def in_memory(self, value: Any, name: str) -> Data: ...


load_adapters: Callable[[], Adapters]
