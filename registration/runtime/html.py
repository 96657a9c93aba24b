"""How a job or a result gets its HTML without importing `registration.report`, which is above it.

The package's `__init__` plugs the renderer in.
"""

from collections.abc import Callable
from typing import Any, Protocol


class Renderer(Protocol):
    def card(self, result: Any) -> str:
        """The result as a notebook shows it."""

    def page(self, result: Any, *inputs: Any, title: str | None = None) -> str:
        """The whole HTML report of a job that had these inputs."""


#: Imports the renderer when it is first needed, since Matplotlib is slow to load.
load_renderer: Callable[[], Renderer]
