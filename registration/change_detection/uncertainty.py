"""The registration error: how much of a distance the alignment's own error could explain."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from registration.change_detection.alignment_report import AlignmentReport
from registration.core.arrays import Floats, row_norm
from registration.core.errors import InputError, UsageError
from registration.core.frame import Frame
from registration.core.motion import PARAMETERS, motion_jacobian
from registration.core.raster import Raster
from registration.geometry.neighbours import Tree
from registration.io.data import is_geotiff, is_path, read
from registration.io.files import FormatError
from registration.io.remote.urls import is_url, located
from registration.io.text.documents import parse_json
from registration.io.text.table import read_text
from registration.quality.result import Result


@dataclass(frozen=True)
class Uncertainty:
    """The alignment's uncertainty, and the `source` that it came from.

    Attributes:
        response: From points and directions, what each independent error adds to each distance, at
            one sigma. Its rows can be summed, so a volume's error keeps their correlation.
        report: The report that it came from, if it did.
    """

    source: str
    response: Callable[[Floats, Floats], Floats]
    report: AlignmentReport | None = None


def along(sigma: Floats, directions: Floats) -> Floats:
    """A response from sigmas in x, y and z. They are taken as fully correlated, the worst case."""
    return row_norm(np.nan_to_num(sigma) * directions)[:, None]


def read_uncertainty(given: Any, frame: Frame) -> Uncertainty:
    if isinstance(given, Result):
        return _of_report(given.to_dict(), "the alignment's result", frame)
    if isinstance(given, Mapping):
        return _of_report(given, "the alignment's report", frame)
    if isinstance(given, Raster):
        return _of_raster(given, frame)
    if not (is_url(given := located(given)) or (is_path(given) and os.path.lexists(given))):
        with suppress(TypeError, ValueError):
            if not isinstance(given, bool) and 0 <= float(given) < np.inf:
                return Uncertainty("a constant", lambda at, _: np.full((len(at), 1), float(given)))
    if not is_path(given) or (isinstance(given, str) and given[:1] == "-"):
        raise UsageError(f"registration must be a report, or a length of 0 or more, not {given!r}")
    if is_geotiff(given):
        raster = read(given, image=True)
        assert isinstance(raster, Raster)
        return _of_raster(raster, frame)
    if Path(given).suffix.lower() in (".html", ".htm", ".npz"):
        raise InputError(f"{given}: holds no sigma that can be read; give align's .json report")
    try:
        report = parse_json(read_text(given))
    except FormatError as error:
        raise InputError(f"{given}: {error}; give align's .json report") from None
    return _of_report(report, os.fspath(given), frame)


def _of_raster(raster: Raster, frame: Frame) -> Uncertainty:
    """From the raster that `--write-sigma` makes. Past its cells, the nearest one counts."""
    if len(raster.bands) != 3 or raster.bands.dtype.kind != "f":
        raise InputError(f"{raster.name}: is not the three bands that --write-sigma writes")
    cells = raster.cells[:: 1 + len(raster) // 1_000_000]
    tree = Tree(frame.to_local(np.pad(raster.grid.centres(cells), ((0, 0), (0, 1))))[:, :2])
    sigma = raster.bands.reshape(3, -1)[:, cells].T
    return Uncertainty(raster.name, lambda at, way: along(sigma[tree.nearest(at[:, :2])[1]], way))


def _of_report(document: Any, name: str, frame: Frame) -> Uncertainty:
    """From the covariance of the fitted motion, so it grows away from the centroid."""
    report = AlignmentReport.of(document, name, frame)
    values, axes = np.linalg.eigh(report.covariance)
    root = axes * np.sqrt(np.maximum(values, 0))

    def response(points: Floats, directions: Floats) -> Floats:
        return motion_jacobian(points - report.centre, directions, range(PARAMETERS)) @ root

    return Uncertainty(name, response, report)
