"""Read surveys of any kind and size as points in one local frame."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from registration.core.arrays import Flags, Floats, Indices, bounds, row_norm
from registration.core.cloud import AXES, Cloud
from registration.core.crs import same_crs, symbol
from registration.core.errors import InputError
from registration.core.frame import Frame
from registration.core.raster import Data, Raster
from registration.geometry.sampling import distinct_rows, sample
from registration.geometry.surface import Surface
from registration.io.chunked.clouds import CloudSource
from registration.io.chunked.rasters import RasterSource
from registration.io.chunked.sampling import even_sample
from registration.io.surveys import open_survey
from registration.preparation.coordinates import check_coordinates, reprojection, share_crs
from registration.preparation.meshes import on_surface
from registration.preparation.selection import real_rows
from registration.transforms.base import Reprojection, Transform

#: The most points drawn of the first survey, and of all the later ones together.
MAX_POINTS = 2_000_000
#: In radii of a survey's bulk: a view is framed to hold FRAMED, and points past STRAY are dropped.
FRAMED, STRAY = 1.5, 1000


@dataclass(frozen=True, eq=False)
class DrawnSurvey:
    """The points that are drawn of one survey.

    Attributes:
        cloud: With their dimensions, in the first survey's CRS.
        own_xyz: As their file has them, before any transform.
        surface: In the scene's local frame.
    """

    cloud: Cloud
    own_xyz: Floats
    surface: Surface

    @property
    def name(self) -> str:
        return self.cloud.name

    @property
    def points(self) -> Floats:
        return self.surface.points

    @cached_property
    def dimensions(self) -> dict[str, NDArray[Any]]:
        """The dimensions that have one number for each point, X, Y and Z among them."""
        every = {**dict(zip(AXES, self.cloud.xyz.T, strict=True)), **self.cloud.attributes}
        return {
            name: one for name, one in every.items() if one.ndim == 1 and one.dtype.kind in "biuf"
        }

    @cached_property
    def normals(self) -> Floats:
        """A unit normal for each point, of either sign."""
        return self.surface.planes(np.arange(len(self.points))).normals.astype(np.float32)

    @cached_property
    def bulk(self) -> Floats:
        """A sample of the points that a view should hold."""
        return sample(self.points[_within(self.points, FRAMED)], 20_000)


@dataclass(frozen=True, eq=False)
class Scene:
    """The surveys to draw, in one local frame, with notes on how they were read."""

    surveys: tuple[DrawnSurvey, ...]
    frame: Frame
    notes: tuple[str, ...]

    def as_given(self, survey: DrawnSurvey, crs: Any) -> Floats:
        """Where a survey lay before any transform, in the local frame. `crs` is its file's."""
        own = Cloud(survey.own_xyz, crs=crs, name=survey.name)
        if own.crs is not None and self.frame.crs and not same_crs(own.crs, self.frame.crs):
            own = Reprojection.between(own.crs, self.frame.crs, own.xyz).apply(own)
        return self.frame.to_local(own.xyz)

    @property
    def spacing(self) -> float:
        """The point spacing of the sparsest survey."""
        return max(survey.surface.spacing for survey in self.surveys)

    @property
    def unit(self) -> str:
        """The symbol of the unit of length; empty where no survey has a CRS."""
        return symbol(self.frame.unit)


def load_scene(
    inputs: Sequence[Any],
    transform: Transform | None = None,
    fixed_crs: Any = None,
    moving_crs: Any = None,
) -> Scene:
    """Read and thin the inputs, in the first one's CRS. `transform` moves the last one."""
    clouds = []
    for number, source in enumerate(inputs):
        limit = MAX_POINTS // (len(inputs) - 1 if number else 1)
        crs = moving_crs if number else fixed_crs
        clouds.append(_points_to_draw(source, f"array {number + 1}", limit, crs))
    own = [cloud.xyz for cloud in clouds]
    notes = [note for cloud in clouds for note in cloud.notes]
    if transform is not None:
        clouds[-1] = transform.apply(clouds[-1])
        if transform.target_crs is None:  # A report's matrix leads into the fixed file's CRS.
            clouds[-1] = replace(clouds[-1], crs=clouds[0].crs or clouds[-1].crs)
    clouds, converted = _in_one_crs(clouds)
    kept = [_finite_rows(cloud) for cloud in clouds]
    frame = Frame.around(sample(clouds[0].xyz[kept[0]], 2000), clouds[0].crs)
    surveys = tuple(
        DrawnSurvey(cloud.subset(rows), xyz[rows], Surface(frame.to_local(cloud.xyz[rows])))
        for cloud, xyz, rows in zip(clouds, own, kept, strict=True)
    )
    return Scene(surveys, frame, tuple(dict.fromkeys([*notes, *converted, *_far_apart(surveys)])))


def _points_to_draw(source: Any, name: str, limit: int, crs: Any) -> Cloud:
    survey = open_survey(source, name, crs)
    data: Data
    if isinstance(survey, CloudSource):
        data = even_sample(survey, None)
    else:
        data = survey.excerpt(None) if isinstance(survey, RasterSource) else survey
    is_whole, data = data is survey, on_surface(data)
    rows = real_rows(data)
    if len(rows) == 0:
        raise InputError(f"{data.name}: has no points to show")
    rows = rows[_within(data.xyz[rows], STRAY)]
    notes = list(survey.notes)
    if skipped := len(data) - len(rows):
        notes.append(f"{data.name} has {skipped:,} points with no real coordinates, or far astray.")
    is_thinned = not is_whole or len(rows) > limit
    rows = sample(rows, limit)
    rows = rows[distinct_rows(data.xyz[rows])]
    if is_thinned:
        total = math.prod(survey.grid.shape) if isinstance(survey, RasterSource) else len(survey)
        kind = "cells" if isinstance(data, Raster) else "points"
        notes.append(f"{data.name} is thinned evenly, from {total:,} {kind} to {len(rows):,}.")
    return replace(data.subset(rows), notes=tuple(notes))


def _within(xyz: Floats, radii: float) -> Flags:
    """Which points lie within so many radii of the middle, where one radius holds 97% of them."""
    with np.errstate(over="ignore"):
        distance = row_norm(xyz - np.median(sample(xyz, 5000), axis=0))
    return distance <= radii * (np.quantile(distance, 0.97, method="lower") or np.inf)


def _in_one_crs(clouds: Sequence[Cloud]) -> tuple[list[Cloud], list[str]]:
    first, later, notes = clouds[0], list(clouds[1:]), []
    if any(cloud.crs is not None for cloud in clouds):
        # Those with a CRS go first, since the first survey may have to borrow theirs.
        for number in sorted(range(len(later)), key=lambda k: later[k].crs is None):
            fixed, moving, assumed = share_crs(first, later[number])
            first = replace(first, crs=fixed.crs)
            later[number] = replace(later[number], crs=moving.crs)
            notes += assumed
    check_coordinates(first, first.xyz[_finite_rows(first)], "--fixed-crs")
    for number, cloud in enumerate(later):
        check_coordinates(cloud, cloud.xyz[_finite_rows(cloud)], "--moving-crs")
        if (to_first := reprojection(first, cloud)[0]) is not None:
            later[number] = to_first.apply(cloud)
            notes.append(f"{cloud.name} is drawn in the CRS of {first.name}.")
    return [first, *later], notes


def _finite_rows(cloud: Cloud) -> Indices:
    """The rows with finite coordinates, which a reprojection denies to points out of range."""
    rows = np.flatnonzero(np.isfinite(cloud.xyz).all(axis=1))
    if len(rows) == 0:
        raise InputError(f"{cloud.name}: has no place in the view; check its CRS and the transform")
    return rows


def _far_apart(surveys: Sequence[DrawnSurvey]) -> Iterator[str]:
    """A note for each survey so far from the first that both would be mere specks."""
    boxes = np.array([bounds(survey.bulk) for survey in surveys])
    sizes = row_norm(boxes[:, 1] - boxes[:, 0])
    distances = row_norm(boxes.mean(axis=1) - boxes[0].mean(axis=0))
    for survey, distance in zip(surveys, distances, strict=True):
        if distance > 5 * sizes.sum():
            yield f"{survey.name} lies far from {surveys[0].name}, so a view of both shows little."
