"""The part of a geoid that a transform carries, and how PROJ's grids are sampled for it."""

from __future__ import annotations

import os
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from registration.core.arrays import Flags, Floats
from registration.core.crs import ELLIPSOID, height_datum, parse_crs, plan_crs, units_of
from registration.core.errors import InputError
from registration.core.grid import Grid
from registration.core.interpolation import fill_gaps
from registration.core.stored import Stored
from registration.transforms.operations import area_of, choose_operation, transformer_of

if TYPE_CHECKING:
    from pyproj import CRS

#: How much of a geoid is kept around a survey, in degrees of latitude.
MARGIN = 0.5
#: PROJ's grids are sampled every 30", which meets each node of EGM96 and EGM2008.
NODES_PER_DEGREE = 120
MOST_NODES = 1000
#: This share of a survey may lie beyond a geoid, as stray points do. They get its edge's value.
STRAYS = 0.05
SYSTEM_FOLDERS = ("/usr/local/share/proj", "/opt/homebrew/share/proj", "/usr/share/proj")


@dataclass(frozen=True, eq=False)
class Geoid(Stored):
    """The height of one height datum above another, usually the ellipsoid, around a survey.

    Attributes:
        undulations: In metres, on `grid`, whose CRS is `crs`. NaN where they are unknown.
        operation: The PROJ pipeline from the survey's x and y to the grid's.
    """

    kind: ClassVar[str] = "geoid"
    grid: Grid
    undulations: Floats
    crs: CRS
    operation: str

    @cached_property
    def _filled(self) -> Floats:
        return np.pad(fill_gaps(self.undulations), 1, mode="reflect", reflect_type="odd")

    def _places(self, xy: Floats) -> Floats:
        places = reprojected(xy, self.operation)
        if self.crs.is_geographic:
            places[:, 0] = longitudes_near(places[:, 0], self.grid.corners[:, 0].mean())
        return places

    def at(self, xy: Floats) -> Floats:
        """The undulations at a survey's places, interpolated bilinearly as PROJ does."""
        (row, column), (rows, columns) = self.grid.locate(self._places(xy)), self.grid.shape
        row, column = np.clip(row, -0.5, rows - 0.5) + 1, np.clip(column, -0.5, columns - 0.5) + 1
        top, left, values = row.astype(np.intp), column.astype(np.intp), self._filled
        upper, lower = (
            values[one, left] + (column - left) * (values[one, left + 1] - values[one, left])
            for one in (top, top + 1)
        )
        return np.asarray(upper + (row - top) * (lower - upper))

    def covers(self, xy: Floats) -> bool:
        """Whether it is known under a survey with these places."""
        xy = xy[:: 1 + len(xy) // 2000, :2]
        xy = xy[np.isfinite(xy).all(axis=1) & xy.any(axis=1)]
        cell, inside = self.grid.cell_of(self._places(xy))
        is_known: Flags = inside & np.isfinite(self.undulations.take(cell))
        return bool(np.sum(~is_known) <= STRAYS * len(xy))


def reprojected(xy: Floats, operation: str, direction: str = "FORWARD") -> Floats:
    """Places after a PROJ pipeline in plan."""
    return np.column_stack(
        transformer_of(operation).transform(xy[:, 0], xy[:, 1], direction=direction)
    )


def longitudes_near(longitudes: Floats, middle: float) -> Floats:
    with np.errstate(invalid="ignore"):
        return (longitudes - middle + 180) % 360 - 180 + middle


def bounds_in(crs: CRS, places: Floats) -> Floats | None:
    """The corners of some places, unbroken by the antimeridian. None if none is finite."""
    if len(places := places[np.isfinite(places).all(axis=1)]) == 0:
        return None
    if crs.is_geographic:
        places[:, 0] = longitudes_near(places[:, 0], places[0, 0])
    return np.array([places.min(axis=0), places.max(axis=0)])


@contextmanager
def system_grids() -> Iterator[None]:
    """Let PROJ find the system's grids too, which pyproj's wheel does not look for.

    Only for a while: an operation in plan that needed them could not be run from a saved transform.
    """
    from pyproj import datadir

    own = datadir.get_data_dir()
    named = os.pathsep.join(os.environ.get(name, "") for name in ("PROJ_DATA", "PROJ_LIB"))
    folders = [*named.split(os.pathsep), str(Path(sys.prefix, "share", "proj")), *SYSTEM_FOLDERS]
    datadir.set_data_dir(os.pathsep.join([own, *filter(os.path.isdir, folders)]))
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # A missing grid gets a note of ours.
            yield
    finally:
        datadir.set_data_dir(own)


def _sampled(crs: CRS, xy: Floats, undulations: Callable[[Floats, Floats], Floats]) -> Geoid | None:
    """A geoid around places in `crs`, from a function of its nodes: in degrees, and in `crs`."""
    degrees = parse_crs("EPSG:4326")
    assert degrees is not None
    operation = choose_operation(crs, degrees, xy).pipeline
    if (corners := bounds_in(degrees, reprojected(xy, operation))) is None:
        return None
    margin = MARGIN / np.array([max(np.cos(np.radians(np.abs(corners[:, 1]).max())), 0.003), 1])
    low, high = corners[0] - margin, corners[1] + margin
    low[1], high[1] = np.clip([low[1], high[1]], -90, 90)
    steps = np.ceil((high - low + 1e-9) * NODES_PER_DEGREE / MOST_NODES) / NODES_PER_DEGREE
    grid = Grid.covering(np.array([low, high]), np.diag(steps), np.zeros(2))
    nodes = grid.centres()
    nodes[:, 0] = longitudes_near(nodes[:, 0], 0)
    values = undulations(nodes, reprojected(nodes, operation, "INVERSE")).reshape(grid.shape)
    return Geoid(grid, np.where(np.isfinite(values), values.round(4), np.nan), degrees, operation)


def undulations_in(name: str, degrees: Floats) -> Floats:
    """One of PROJ's grids, at longitudes and latitudes. NaN if it is not installed."""
    from pyproj import Transformer
    from pyproj.exceptions import ProjError

    with system_grids():
        try:
            shift = Transformer.from_pipeline(f"+proj=vgridshift +grids={name} +multiplier=1")
        except ProjError:
            return np.full(len(degrees), np.nan)
        return np.asarray(shift.transform(degrees[:, 0], degrees[:, 1], np.zeros(len(degrees)))[2])


def named_geoid(name: str, crs: CRS, xy: Floats) -> Geoid | None:
    """One of PROJ's grids, around places in `crs`. None if it is not installed."""
    if np.isnan(undulations_in(name, np.zeros((2, 2)))).all():  # Beyond a grid, PROJ gives inf.
        return None
    return _sampled(crs, xy, lambda nodes, _: undulations_in(name, nodes))


@dataclass(frozen=True)
class DatumShift:
    """What PROJ has for taking heights from one datum to another.

    Attributes:
        geoid: What to add to the heights. None if no operation that is installed covers the survey.
        name, accuracy: Of the operation; the accuracy is in metres, and None if it is unknown.
        missing_grids: Those of a better operation, which are not installed.
    """

    geoid: Geoid | None
    name: str = ""
    accuracy: float | None = None
    missing_grids: tuple[str, ...] = ()


def ellipsoidal(crs: CRS) -> CRS:
    """The CRS with the same plan, and heights in metres above its ellipsoid."""
    return crs if crs.is_geocentric else plan_crs(crs, keep_shift=True).to_3d()


def datum_shift(source: CRS, target: CRS, xy: Floats, around: Floats | None = None) -> DatumShift:
    """The one best operation for heights at these places in `source`, and never a ballpark one.

    The geoid also reaches the places `around`. `source` is not Earth-centred.
    """
    from pyproj.aoi import AreaOfInterest
    from pyproj.exceptions import ProjError
    from pyproj.transformer import TransformerGroup

    source, target = (
        ellipsoidal(c) if height_datum(c) == ELLIPSOID else c for c in (source, target)
    )
    area = area_of(plan_crs(source), xy)
    within: Any = None if area is None else AreaOfInterest(*area)
    try:
        with system_grids():
            group = TransformerGroup(source, target, always_xy=True, area_of_interest=within)
    except (ProjError, IndexError):  # pyproj fails on an unavailable operation with no grid.
        return DatumShift(None)
    lacking = [[g for g in one.grids if not g.available] for one in group.unavailable_operations]
    # A grid that has no address cannot be fetched by projsync.
    lacking.sort(key=lambda grids: not (grids and all(grid.url for grid in grids)))
    missing = tuple(grid.short_name for grids in lacking[:1] for grid in grids)
    back = choose_operation(source, target, xy).pipeline if target.is_geocentric else None

    def heights(operation: Any, _: Floats, places: Floats) -> Floats:
        with system_grids():
            x, y, z = operation.transform(*places.T, np.zeros(len(places)))
        if back is not None:
            return np.asarray(transformer_of(back).transform(x, y, z, direction="INVERSE")[2])
        return np.asarray(z) * units_of(target).rise

    for one in group.transformers:
        if "ballpark vertical" in one.description.lower():
            continue
        reach = xy if around is None else np.vstack([xy[:, :2], around[:, :2]])
        geoid = _sampled(source, reach, partial(heights, one))
        if geoid is not None and geoid.covers(xy):
            accuracy = one.accuracy if one.accuracy >= 0 else None
            name = " + ".join(filter(_is_vertical, one.description.split(" + "))) or one.description
            return DatumShift(geoid, name, accuracy, () if group.best_available else missing)
    return DatumShift(None, missing_grids=missing)


def _is_vertical(step: str) -> bool:
    return "height" in step or "depth" in step


def unconverted_cause(missing_grids: tuple[str, ...]) -> str:
    """Why heights cannot be converted, and how to install what is missing."""
    if not missing_grids:
        return "PROJ has no conversion between them for this area"
    commands = " and ".join(f"`projsync --file {name}`" for name in missing_grids)
    return f"the PROJ grid {' and '.join(missing_grids)} is missing (install it with {commands})"


def refuse_beyond(geoid: Geoid | None, xy: Floats, name: str) -> None:
    if geoid is not None and not geoid.covers(xy):
        raise InputError(f"{name}: lies beyond the part of the geoid that the transform holds")
