"""Choose the reader for a source of control points."""

from __future__ import annotations

import os
from collections import Counter
from dataclasses import replace
from pathlib import Path

import numpy as np

from registration.core.arrays import PathLike
from registration.core.cloud import Cloud
from registration.core.control import MEASURED, NAME, VEGETATED, ControlPoints
from registration.core.crs import CRSLike, parse_crs
from registration.core.errors import InputError, UsageError
from registration.core.types import SurveyLike
from registration.io.clouds import TEXT_SUFFIXES
from registration.io.control.icesat2 import read_granule
from registration.io.control.text import read_typed
from registration.io.control.vector import read_vector
from registration.io.data import can_read, read
from registration.io.files import local_file, read_bytes, reading, size_of
from registration.io.objects import adapter_for, frames, in_memory
from registration.io.other_formats import VECTOR_SUFFIXES, icesat2_product, other_format
from registration.io.point_fields import control_attributes, heights_in, listed, without_fills
from registration.io.remote.urls import located
from registration.io.text.grid import is_text_grid

MAX_LINES = 5000
_MAX_BYTES = 1000 * MAX_LINES
#: What survey software calls its lists of points.
_SURVEY_SUFFIXES = (".dat", ".pnt", ".pnezd", ".penzd", ".nez", ".enz", ".gcp", ".koo", ".prn")


def read_control(
    source: SurveyLike,
    crs: CRSLike | None = None,
    height_field: str | None = None,
    columns: str | None = None,
) -> ControlPoints:
    """Read control points, checkpoints, targets or altimetry.

    Parameters
    ----------
    source : path, Cloud or array
        Text, a vector file of points, an ICESat-2 ATL06 or ATL08 granule, or a point cloud.
    crs : CRS, optional
        It overrides the file's.
    height_field : str, optional
        The column, field or attribute that holds the heights.
    columns : str, optional
        What each column of a text file holds, as in "name,y,x,z,sigma,cover" or "PNEZD".

    Returns
    -------
    ControlPoints
        Its `notes` say what was assumed or skipped in reading.

    Raises
    ------
    InputError
        If the file is missing, damaged or ambiguous.
    """
    path = os.fspath(located(source)) if isinstance(source, str | os.PathLike) else None
    name = path or (source.name if isinstance(source, Cloud) else "the control points")
    own = parse_crs(crs, name)
    with reading(name):
        if path is not None and _is_text(path):
            points = read_typed(path, own, height_field, columns)
        elif columns is not None:
            raise UsageError(f"{name}: is not a text file, so its columns cannot be named")
        elif path is not None:
            points = _read_file(path, height_field)
        else:
            points = _of_object(source, name, height_field)
    if not np.isfinite(points.xyz).all(axis=1).any():
        raise InputError(f"{name}: holds no point with x, y and a height")
    notes = dict.fromkeys((*points.notes, *_shared_names(points)))
    return replace(points, crs=own or points.crs, notes=tuple(notes))


def is_short_text(path: PathLike) -> bool:
    """Whether a file is a table of text that is short enough to be a list of control points."""
    try:
        if not _is_text(path) or size_of(path) > _MAX_BYTES:
            return False
        return len(read_bytes(path).replace(b"\0", b"").splitlines()) <= MAX_LINES
    except (OSError, InputError):
        return False


def _is_text(path: PathLike) -> bool:
    is_listed = Path(located(path)).suffix.lower() in (*TEXT_SUFFIXES, *_SURVEY_SUFFIXES)
    return is_listed and not is_text_grid(path)


def _read_file(path: str, height_field: str | None) -> ControlPoints:
    start = read_bytes(path, 16)
    if product := icesat2_product(path):
        return read_granule(path, product, height_field)
    if Path(path).suffix.lower() in VECTOR_SUFFIXES:
        local_file(path, "a vector file")
        return read_vector(path, height_field)
    if not can_read(path) and (cause := other_format(Path(path), start)):
        raise InputError(f"{path}: {cause}")
    if not isinstance(data := read(path), Cloud):
        raise InputError(f"{path}: is a raster, and not a list of control points")
    return _of_cloud(data, height_field)


def _of_object(source: SurveyLike, name: str, height_field: str | None) -> ControlPoints:
    if adapter_for(source) is frames:
        cloud = frames.survey_of(source, name, height_field)
        xyz = np.column_stack([cloud.xyz[:, :2], without_fills(cloud.xyz[:, 2])])
        return _of_cloud(replace(cloud, xyz=xyz), None)
    if not isinstance(data := in_memory(source, name), Cloud):
        raise InputError(f"{name}: are a raster, and not a list of points")
    return _of_cloud(data, height_field)


def _of_cloud(cloud: Cloud, height_field: str | None) -> ControlPoints:
    xyz, notes = cloud.xyz, list(cloud.notes)
    if height_field is not None:
        heights = heights_in({"Z": xyz[:, 2], **cloud.attributes}, height_field)
        xyz = np.column_stack([xyz[:, :2], heights])
    kept = {key: cloud.attributes[key] for key in (VEGETATED, *MEASURED) if key in cloud.attributes}
    if isinstance(cloud, ControlPoints) and VEGETATED in kept:
        return replace(cloud, xyz=xyz)
    attributes = control_attributes(cloud.attributes, notes) | kept
    return ControlPoints(xyz, attributes, cloud.crs, cloud.name, notes=tuple(notes))


def _shared_names(points: ControlPoints) -> list[str]:
    uses = Counter(points.names.tolist() if NAME in points.attributes else ())
    shared = [name for name, count in uses.items() if count > 1]
    return [f"Some points share a name, and all were kept: {listed(shared)}."] if shared else []
