"""Write a report in the format that its suffix names."""

import json
from collections.abc import Iterable
from functools import cache
from pathlib import Path
from typing import Any, Protocol

from registration.core.arrays import PathLike
from registration.core.errors import OutputError, RegistrationError
from registration.io.data import is_path
from registration.io.remote.urls import located, refuse_url
from registration.quality.accuracy import Accuracy
from registration.quality.point_table import points_csv
from registration.runtime import html
from registration.runtime.atomic import write_text
from registration.runtime.progress import announce

SUFFIXES = (".json", ".html", ".htm")
#: For a job with control points or checkpoints.
POINT_SUFFIXES = (*SUFFIXES, ".csv")


class Reportable(Protocol):
    def to_dict(self) -> dict[str, Any]: ...


class ReportError(OutputError):
    """A job is done, but its report cannot be written. `result` is what it would have returned."""

    result: Any = None


def checked_reports(report: Any, suffixes: tuple[str, ...] = SUFFIXES) -> list[PathLike]:
    """The reports' paths as a list, from None, one or several. A wrong suffix is refused."""
    paths = [report] if is_path(report) else list(report or ())
    for path in paths:
        refuse_url(path)
        if Path(path).suffix.lower() not in suffixes:
            kinds = " or ".join(suffix for suffix in suffixes if suffix != ".htm")
            raise OutputError(f"{path}: a report is written as {kinds}")
    return paths


def write_reports(
    result: Reportable, paths: Iterable[PathLike], *inputs: Any, title: str | None = None
) -> None:
    """Write a page last, so that the figures are safe. It is drawn from the job's `inputs`."""
    title = None if title is None else str(title)
    page = cache(lambda: html.load_renderer().page(result, *inputs, title=title))
    for path in sorted(paths, key=lambda path: (_suffix(path) != ".json", _suffix(path) != ".csv")):
        announce(f"writing {path}")
        try:
            if _suffix(path) == ".json":
                report = _public(result.to_dict()) | ({} if title is None else {"title": title})
                text = json.dumps(report, indent=2, allow_nan=False) + "\n"
            elif _suffix(path) == ".csv":
                text = points_csv(_points(result, path))
            else:
                text = page() + "\n"
            write_text(path, text)
        except (RegistrationError, OSError, MemoryError) as cause:
            why = f"{path}: cannot be written: {str(cause) or 'out of memory'}"
            error = ReportError(str(cause) if isinstance(cause, OutputError) else why)
            error.result = result
            raise error from cause


def _points(result: Reportable, path: PathLike) -> Accuracy:
    found: Accuracy | None = getattr(result, "accuracy", None) or getattr(result, "control", None)
    if found is None:
        raise OutputError(f"{path}: a .csv report lists control or checkpoints, and there are none")
    return found


def _public(value: Any) -> Any:
    """A report's values, with no secret in an option that is a URL."""
    if isinstance(value, dict):
        return {key: _public(one) for key, one in value.items()}
    return list(map(_public, value)) if isinstance(value, list | tuple) else located(value)


def _suffix(path: PathLike) -> str:
    return Path(path).suffix.lower()
