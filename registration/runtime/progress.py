"""Progress messages. A front door listens to them; the library itself prints nothing."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

Listener = Callable[[str], None]
_listener: ContextVar[Listener | None] = ContextVar("progress listener", default=None)
#: For the whole process, since any thread may be the first to compile.
_awaiting_compiling: list[Callable[[], None]] = []


def announce(activity: str) -> None:
    if listener := _listener.get():
        listener(activity)


def on_first_compiling(tell: Callable[[], None]) -> None:
    """Call `tell` once, if this process has to compile a loop."""
    _awaiting_compiling.append(tell)


def announce_compiling() -> None:
    while _awaiting_compiling:  # Numba compiles in one thread at a time.
        _awaiting_compiling.pop()()


@contextmanager
def listening(listener: Listener) -> Iterator[None]:
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)
