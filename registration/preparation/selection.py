"""Choose the points that a fit may use, and their weights."""

from collections.abc import Sequence
from copy import copy
from functools import cached_property
from typing import Any

import numpy as np

from registration.core.arrays import Flags, Floats, Indices
from registration.core.errors import InputError
from registration.core.frame import Frame
from registration.core.ground_axes import axis_scale
from registration.core.mesh import Mesh
from registration.core.raster import Data, Raster
from registration.geometry.heights import GridHeights
from registration.geometry.sampling import core_bounds, distinct_rows, random_subset, sample
from registration.geometry.triangles import sample_faces
from registration.geometry.viewpoint import Viewpoint
from registration.io.layers import Layer, on_cells_of, read_layer
from registration.io.masks import Mask, read_mask
from registration.preparation.flagged import flagged_note, is_flagged
from registration.preparation.flats import dithered, rounding_step, water
from registration.preparation.ground import GROUND_CLASS
from registration.preparation.meshes import SolidSample, has_surface, on_surface
from registration.preparation.options import SharedOptions
from registration.preparation.pair import Pair, Survey
from registration.runtime.remedies import remedy

MIN_POINTS = 30
#: More points than this add time and memory, and next to no accuracy.
MAX_POINTS = 1_000_000


def real_rows(data: Data) -> Indices:
    """The rows of all but the points with no coordinates, and missed returns stored as 0."""
    x, y, z = data.xyz.T
    usable = np.isfinite(x) & np.isfinite(y) & np.isfinite(z)
    at_origin = (x == 0) & (y == 0) & (z == 0)
    if isinstance(data, Mesh):  # A model often has a corner there.
        at_origin[data.faces] = False
    zeros = at_origin.sum()
    if 0 < zeros < len(data) and (zeros > 1 or _is_far_from_origin(data, usable)):
        usable &= ~at_origin
    return np.flatnonzero(usable)


def is_classified(data: Data, classes: Sequence[int]) -> bool:
    labels = data.attributes.get("Classification")
    return labels is not None and (0 in classes or bool(np.any(labels)))


def usable_rows(data: Data) -> Indices:
    """The `real_rows`, which must be enough for a fit."""
    rows = real_rows(data)
    which = "" if len(rows) == len(data) else f" of {len(data):,} with real coordinates"
    _require(rows, f"{data.name}: has {_counted(rows, data)}{which}")
    return rows


def sample_xyz(data: Data) -> Floats:
    """A few usable points from all over the data."""
    if isinstance(data, Mesh) and len(data) < 2000 and has_surface(data):
        return sample_faces(data.xyz, data.faces, 2000)[0]
    return data.xyz[sample(usable_rows(data), 2000)]


def local_frame(fixed: Data, is_grid: bool = False) -> Frame:
    """The frame for a fixed survey. `is_grid` says that its points stand for a raster."""
    frame = Frame.around(some := sample_xyz(fixed), fixed.crs)
    if (is_grid or isinstance(fixed, Raster)) and frame.is_projected:
        # A grid does not wrap, so only meridians that converge matter.
        widths = axis_scale(fixed.crs, some[np.abs(some[:, 1]).argmax()])[0], frame.scale[0]
        if widths[0] < widths[1] / 2:
            raise InputError(
                f"{fixed.name}: is a grid of degrees at a pole; warp it to a polar CRS"
            )
        return Frame.about(np.median(some, axis=0), fixed.crs)
    return frame


class Selection:
    """One method's masks, classes and weights, for data in one CRS. `notes` says what they did."""

    def __init__(self, fixed: Data, moving: Data, options: SharedOptions) -> None:
        given = self._given = fixed, moving
        fixed = on_surface(fixed, moving)
        if not isinstance(options.weights, np.ndarray | list):  # Those are the vertices'.
            moving = on_surface(moving, given[0])
        self.fixed, self.options, self.frame = fixed, options, local_frame(fixed)
        self.notes = [
            f"{mesh.name} was fitted by points that were spread over its faces."
            for mesh, used in zip(given, (fixed, moving), strict=True)
            if used is not mesh
        ]
        self._first_moving = moving
        sources = ((options.stable, True), (options.unstable, False))
        self.masks = tuple(
            (read_mask(on_cells_of(mask, fixed, "the mask") or mask), inside)
            for mask, inside in sources
            if mask is not None
        )
        for data in (fixed, moving):
            if skipped := len(data) - len(usable_rows(data)):
                self.notes.append(f"{data.name} has {skipped:,} points with no real coordinates.")
        self._weights: Layer | None = None
        if options.weights is not None:
            self._weights = read_layer(options.weights, moving, "the weights")
        if options.classes and not any(is_classified(d, options.classes) for d in (fixed, moving)):
            raise InputError(f"{moving.name}: has no classes to choose from")

    def serves(self, options: SharedOptions) -> bool:
        """Whether another method's options ask for the same selection."""

        def same(a: Any, b: Any) -> bool:
            return a is b or (isinstance(a, str | tuple) and type(a) is type(b) and a == b)

        names = ("stable", "unstable", "classes", "weights", "brightness", "keep_flagged")
        return all(same(getattr(self.options, name), getattr(options, name)) for name in names)

    def masks_with_water(self) -> tuple[tuple[Mask, bool], ...]:
        """The user's masks, and one for the fixed DEM's water where the fit left that out."""
        dem = self.fixed
        if not isinstance(dem, Raster):
            return self.masks
        wet = water(dem)
        if not wet.any() or wet.take(dem.cells[self.fixed_survey.rows]).any():
            return self.masks
        return (*self.masks, (read_mask(Raster(wet[None], wet, dem.grid, False, dem.crs)), False))

    def advice(self) -> list[str]:
        """Notes for a rejected fit: raw lidar in a forest or a town has little in common with a
        DTM.
        """
        sides = self.fixed, self._first_moving
        if self.options.classes is None and any(isinstance(side, Raster) for side in sides):
            for side in sides:
                labels = side.attributes.get("Classification")
                if labels is not None and 0 < np.mean(labels == GROUND_CLASS) < 0.9:
                    option = remedy("--classes 2")
                    return [f"If the DEM is of bare earth, fit {side.name} with {option}."]
        return []

    def pair(self, moving: Data) -> Pair:
        moving = self._first_moving if moving is self._given[1] else moving
        return Pair(self.frame, self.fixed_survey, self._moving_survey(moving), self._moving_survey)

    def survey(self, data: Data) -> Survey:
        """The usable points of one among many scans, which may meet any other anywhere."""
        data = on_surface(data)
        return self._survey(data, data, self._weights)

    def without_points(self) -> "Selection":
        """A copy that is small enough to send to a worker, and that serves only for `survey`."""
        light = copy(self)
        light.fixed = light._first_moving = self.fixed.subset(np.arange(0))
        light._given = light.fixed, light.fixed
        return light

    @cached_property
    def fixed_survey(self) -> Survey:
        return self._survey(self.fixed, self._first_moving, None)

    def _moving_survey(self, moving: Data) -> Survey:
        return self._survey(moving, self.fixed, self._weights)

    def _survey(self, data: Data, other: Data, weighting: Layer | None) -> Survey:
        rows = _near(data, self._unflagged(data, self._in_classes(data, usable_rows(data))), other)
        if not isinstance(data, Raster):  # A DEM needs the mask at every cell, not at a sample.
            rows = sample(rows, 4 * MAX_POINTS)
        for mask, inside in self.masks:
            kept = rows[mask.contains(data.xyz[rows], self.fixed.crs) == inside]
            _require(kept, f"{mask.name}: the mask leaves {_counted(kept, data)} of {data.name}")
            if not inside and len(kept) == len(rows):
                self.notes.append(f"The mask {mask.name} covers none of {data.name}.")
            rows = kept
        measured = data
        if isinstance(data, Raster):
            rows = rows if self.options.keep_flagged else self._on_land(data, rows)
            measured = self._without_terraces(data, rows)
        weights: Floats = np.ones(len(rows))
        if weighting is not None:
            weights = weighting.at_rows(data, rows)
            if (weights < 0).any():
                raise InputError(f"{weighting.name}: a weight cannot be negative")
            positive = np.isfinite(weights) & (weights > 0)
            rows, weights = rows[positive], weights[positive]
            _require(rows, f"{weighting.name}: {_counted(rows, data)} have a weight above zero")
            weights = weights / weights.mean()

        chosen, heights = random_subset(len(rows), MAX_POINTS), None
        points = self.frame.to_local(measured.xyz.take(rows[chosen], axis=0))
        if isinstance(measured, Raster):
            cell_weights = np.zeros(measured.valid.size, np.float32)
            cell_weights[measured.cells[rows]] = weights
            heights = GridHeights(measured, self.frame, cell_weights)
        else:
            distinct = distinct_rows(points)
            _require(distinct, f"{data.name}: has {len(distinct)} distinct points")
            chosen, points = chosen[distinct], points.take(distinct, axis=0)
        brightness = self.options.brightness
        survey = Survey(data, rows[chosen], points, weights[chosen], heights, brightness)
        if isinstance(data, SolidSample) and not data.stations:
            # It would pass for a room that was scanned from within, with its normals inwards.
            survey.memo.once(Viewpoint, tuple)
        return survey

    def _unflagged(self, data: Data, rows: Indices) -> Indices:
        """The rows without withheld points, noise and water."""
        if self.options.keep_flagged or isinstance(data, Raster):
            return rows
        kept = rows[~is_flagged(data, self.options.classes)[rows]]
        if len(kept) < len(rows):
            self.notes.append(flagged_note(data.name, len(rows) - len(kept)))
            option = remedy("--keep-flagged")
            _require(
                kept,
                f"{data.name}: has {len(kept)} points besides withheld ones, noise and water "
                f"({option} uses those too)",
            )
        return kept

    def _on_land(self, dem: Raster, rows: Indices) -> Indices:
        """The rows without water. A DEM that is level all over is used as it is."""
        land = rows[~water(dem).take(dem.cells[rows])]
        if len(land) == len(rows) or len(land) < MIN_POINTS:
            return rows
        self.notes.append(f"{dem.name} has a wide area of one height, which was taken for water.")
        return land

    def _without_terraces(self, dem: Raster, rows: Indices) -> Raster:
        usable = np.zeros_like(dem.valid)
        usable.flat[dem.cells[rows]] = True
        if not (step := rounding_step(dem, usable)):
            return dem
        self.notes.append(f"{dem.name} is rounded to steps of {step:.2g}, so the fit dithered it.")
        return dithered(dem, step, seed=int(dem is self.fixed))

    def _in_classes(self, data: Data, rows: Indices) -> Indices:
        """The rows of the chosen classes. An unclassified survey, such as a DTM, is used whole."""
        if (classes := self.options.classes) is None:
            return rows
        if not is_classified(data, classes):
            self.notes.append(f"{data.name} is not classified, so all of it was used.")
            return rows
        rows = rows[np.isin(data.attributes["Classification"][rows], classes)]
        _require(
            rows, f"{data.name}: has {len(rows)} points of class {','.join(map(str, classes))}"
        )
        return rows


def _is_far_from_origin(data: Data, usable: Flags) -> bool:
    """Whether even a lone point at 0 must be a missed return."""
    low, high = core_bounds(data.xyz[sample(np.flatnonzero(usable), 2000)])
    return bool(np.abs(low + high).max() > 20 * (high - low).max())


def _counted(rows: Indices, data: Data) -> str:
    return f"{len(rows)} {'cells' if isinstance(data, Raster) else 'points'}"


def _require(rows: Indices, problem: str) -> None:
    if len(rows) < MIN_POINTS:
        raise InputError(f"{problem}, and a fit needs {MIN_POINTS} or more")


def _near(data: Data, rows: Indices, other: Data) -> Indices:
    """The rows of a very large survey that lie around the other one."""
    if len(rows) <= MAX_POINTS:
        return rows
    low, high = core_bounds(sample_xyz(other))
    near = np.ones(len(data), bool)
    for axis in (0, 1):
        near &= np.abs(data.xyz[:, axis] - (low + high)[axis] / 2) < 0.75 * (high - low)[axis]
    return rows[near[rows]] if near[rows].sum() >= MIN_POINTS else rows
