"""Check that the parts of a saved transform fit together. Damage would else show only in use."""

from typing import Any

import numpy as np

from registration.core.frame import Frame
from registration.core.grid import Grid
from registration.core.stored import Stored
from registration.core.trajectory import Trajectory
from registration.transforms.base import Reprojection, Transform, TransformChain
from registration.transforms.boresight import Boresight
from registration.transforms.deformation import Deformation
from registration.transforms.draped import Draped
from registration.transforms.geoid import Geoid
from registration.transforms.height_correction import (
    Curve,
    HeightCorrection,
    Polynomial,
    Term,
    Variable,
    Waves,
)
from registration.transforms.local_matrix import LocalMatrix
from registration.transforms.strip_correction import (
    FILE,
    SOURCE_ID,
    TIME,
    FlightCorrection,
    StripCorrection,
    StripKeys,
)
from registration.transforms.warp import Warp


def is_whole(part: Any, kind: type = Stored) -> bool:
    """docs/reference/formats.md gives the fields. A kind that is not listed here checks itself."""
    if not isinstance(part, kind):
        return False
    if isinstance(part, HeightCorrection | Warp | Deformation | FlightCorrection) and not (
        is_whole(part.frame, Frame) and isinstance(part.inverted, bool)
    ):
        return False
    match part:
        case TransformChain(steps=steps):
            return all(map(is_whole, steps))
        case Reprojection(source=source, target=target):
            is_named = isinstance(part.operation, str | None) and isinstance(part.inverted, bool)
            geoids = [one for one in (part.source_geoid, part.target_geoid) if one is not None]
            is_named &= all(is_whole(geoid, Geoid) for geoid in geoids)
            return _is_crs(source) and _is_crs(target) and is_named
        case Geoid(grid=grid, undulations=undulations, crs=crs, operation=operation):
            is_placed = _is_crs(crs) and isinstance(operation, str)
            return is_placed and _is_map(undulations, grid) and bool(np.isfinite(undulations).any())
        case LocalMatrix(frame=frame, matrix=matrix):
            return (
                is_whole(frame, Frame) and _is_finite(matrix, 4, 4) and np.linalg.det(matrix) != 0
            )
        case Draped(transform=transform, grid=grid, heights=heights):
            return is_whole(transform, Transform) and _is_map(heights, grid)
        case HeightCorrection(terms=terms):
            is_listed = isinstance(terms, tuple) and bool(terms)
            return is_listed and all(is_whole(term, Term) for term in terms)
        case Warp(grid=grid, displacement=displacement, sigma=sigma):
            fields = [displacement] if sigma is None else [displacement, sigma]
            is_placed = _is_finite(part.lean, 3) and _is_number(part.level)
            return is_placed and all(_is_map(field, grid, 3) for field in fields)
        case Deformation(centres=centres, weights=weights, width=width):
            count = np.size(centres) // 3 if isinstance(centres, np.ndarray) else 0
            arrays = _is_finite(centres, count, 3) and _is_finite(weights, count, 3)
            return arrays and _is_number(width) and width > 0
        case StripCorrection(keys=keys, drift=drift):
            if not is_whole(keys, StripKeys) or not _is_finite(part.poses, len(keys), 4, 4):
                return False
            if not isinstance(drift, np.ndarray):
                return drift is None
            curves = len(keys), 1 if part.tracks is None else 2
            has_tracks = part.tracks is None or _is_finite(part.tracks, len(keys), 2)
            splines = max(drift.size // (3 * curves[0] * curves[1]), 4)
            return (
                has_tracks
                and _is_finite(drift, *curves, splines, 3)
                and _is_finite(part.spans, *curves, 2)
            )
        case StripKeys(by=by, names=names):
            if not (isinstance(names, tuple) and names and all(type(one) is str for one in names)):
                return False
            if by == TIME:
                return _is_finite(part.spans, len(names), 2)
            return by == FILE or (
                by == SOURCE_ID and part.spans is None and all(map(str.isdecimal, names))
            )
        case Boresight(angles=angles, trajectory=trajectory):
            return _is_finite(angles, 3) and (
                trajectory is None or is_whole(trajectory, Trajectory)
            )
        case Trajectory(times=times):
            count = max(np.size(times), 2) if isinstance(times, np.ndarray) else 2
            return _is_finite(times, count) and all(
                _is_finite(one, count, 3) for one in (part.positions, part.attitudes)
            )
        case Frame(origin=origin, scale=scale, crs=crs):
            arrays = _is_finite(origin, 3) and _is_finite(scale, 3) and bool(scale.all())
            arrays &= part.axes is None or (
                _is_finite(part.axes, 3, 3) and np.linalg.det(part.axes) != 0
            )
            if part.is_projected is not False:
                return arrays and _is_crs(crs) and crs is not None and crs.is_geographic
            return arrays and (crs is None or _is_crs(crs))
        case Grid(shape=shape):
            is_pair = isinstance(shape, tuple) and len(shape) == 2
            return (
                is_pair
                and _is_finite(part.placement, 2, 3)
                and all(_is_count(size, 1) for size in shape)
            )
        case Term():
            needed = _coefficients_in(part)
            return needed is None or (needed > 0 and _is_finite(part.coefficients, needed))
        case Variable(dimension=dimension) if not isinstance(dimension, str | None):
            return False
        case Variable(axis=None, grid=None, values=None, dimension=dimension):
            return dimension is not None and "\n" not in dimension
        case Variable(axis=None, grid=grid, values=values):
            return _is_map(values, grid)
        case Variable(axis=axis):
            return _is_finite(axis, 3)
    return True


def _coefficients_in(term: Term) -> int | None:
    """How many it must have: 0 if its other fields are damaged, and None for an unlisted kind."""
    match term:
        case Polynomial(centre=centre, half_size=half_size, order=order):
            is_placed = _is_finite(centre, 2) and _is_finite(half_size, 2) and half_size.all()
            return (order + 1) * (order + 2) // 2 if is_placed and _is_count(order) else 0
        case Waves(wavenumbers=np.ndarray(size=size) as wavenumbers):
            return size if _is_finite(wavenumbers, size // 2, 2) else 0
        case Curve(knots=np.ndarray(size=size) as knots, order=order, period=period):
            if not (is_whole(term.variable, Variable) and size and _is_finite(knots, size)):
                return 0
            period_fits = period is None or (_is_number(period) and period != 0)
            if not period_fits or not (order is None or _is_count(order)):
                return 0
            return size - bool(period) if order is None else (2 if period else 1) * order + 1
        case Waves() | Curve():
            return 0
    return None


def _is_crs(value: Any) -> bool:
    return hasattr(value, "to_wkt")


def _is_count(value: Any, least: int = 0) -> bool:
    return type(value) is int and value >= least


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and abs(value) < 1e100


def _is_finite(values: Any, *shape: int) -> bool:
    is_array = isinstance(values, np.ndarray) and values.shape == shape
    return is_array and bool((np.abs(values) < 1e100).all())


def _is_map(values: Any, grid: Any, *bands: int) -> bool:
    """It may have gaps."""
    is_array = isinstance(values, np.ndarray)
    return is_array and is_whole(grid, Grid) and values.shape == (*bands, *grid.shape)
