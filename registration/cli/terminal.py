"""Printing and progress. Control characters in file names and other users' text are escaped."""

import os
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from typing import TextIO, TypeVar

from registration.runtime.progress import listening
from registration.runtime.text import escaped

_Result = TypeVar("_Result")
_PLAIN = str.maketrans({"±": "+/-", "²": "2", "³": "3"})


def _print(line: str, stream: TextIO) -> None:
    shown = escaped(line)
    try:
        print(shown, file=stream, flush=True)
    except UnicodeEncodeError:
        print(shown.translate(_PLAIN).encode("ascii", "backslashreplace").decode(), file=stream)


def say(lines: Iterable[str]) -> None:
    for line in lines:
        _print(line, sys.stdout)


def say_written(*paths: object) -> None:
    say(f"Wrote {path}" for path in paths if path is not None)


def complain(message: str) -> None:
    with suppress(OSError):  # The terminal may have closed.
        _print(f"pdalreg: {message}", sys.stderr)


def _print_progress(activity: str) -> None:
    with suppress(OSError):  # The reader may have gone.
        _print(f"progress: {activity}", sys.stderr)


def run_and_tell(job: Callable[[], _Result], tell: Callable[[_Result], None]) -> _Result:
    """Run a job and tell its result, even if its report then cannot be written."""
    from registration.jobs.reports import ReportError  # Not before a job runs: --help is quick.

    try:
        with showing_progress():
            result = job()
    except ReportError as error:
        tell(error.result)
        raise
    tell(result)
    return result


@contextmanager
def showing_progress() -> Iterator[None]:
    """A spinner on a terminal. Elsewhere, PDALREG_PROGRESS=1 gives a line for each activity."""
    if not sys.stderr.isatty():
        is_wanted = os.environ.get("PDALREG_PROGRESS", "") not in ("", "0")
        with listening(_print_progress) if is_wanted else nullcontext():
            yield
        return
    from rich.console import Console
    from rich.progress import Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

    columns = SpinnerColumn(), TimeElapsedColumn(), TextColumn("{task.description}", markup=False)
    with Progress(*columns, console=Console(stderr=True), transient=True) as progress:
        task = progress.add_task("starting", total=None)

        def show(activity: str) -> None:
            progress.update(task, description="".join(filter(str.isprintable, activity)))

        with listening(show):
            yield
