"""Choose the points that a fit may use."""

import numpy as np

from registration.core.arrays import Floats, Indices
from registration.core.cloud import Cloud
from registration.core.errors import InputError
from registration.core.frame import Frame
from registration.fitting.shared import SharedOptions
from registration.geometry.pair import Pair, Survey
from registration.geometry.sampling import core_bounds, distinct_rows, random_subset, sample
from registration.io.masks import read_mask

MIN_POINTS = 30
#: More points than this add time and memory, and next to no accuracy.
MAX_POINTS = 1_000_000


def usable_rows(data: Cloud) -> Indices:
    """All but the points with no coordinates, and the missed returns that scanners store as 0."""
    x, y, z = data.xyz.T
    usable = np.isfinite(x) & np.isfinite(y) & np.isfinite(z)
    at_origin = (x == 0) & (y == 0) & (z == 0)
    if 1 < at_origin.sum() < len(data):
        usable &= ~at_origin
    rows = np.flatnonzero(usable)
    if len(rows) < MIN_POINTS:
        which = "" if len(rows) == len(data) else f" of {len(data):,} with real coordinates"
        raise InputError(
            f"{data.name}: has {len(rows)} points{which}, and a fit needs {MIN_POINTS} or more"
        )
    return rows


def local_frame(fixed: Cloud) -> Frame:
    return Frame.about(np.median(fixed.xyz[sample(usable_rows(fixed), 1000)], axis=0), fixed.crs)


def select(
    fixed: Cloud, moving: Cloud, moving_rows: Indices, options: SharedOptions
) -> tuple[Pair, list[str]]:
    """The pair to fit, from data in one CRS, and notes on how it was chosen."""
    sides = (fixed, moving)
    rows = [usable_rows(fixed), moving_rows]
    frame, notes = local_frame(fixed), list[str]()
    if options.classes is not None:
        rows, notes = _in_classes(sides, rows, options.classes)
    rows = [_near(sides[k].xyz, rows[k], sides[1 - k].xyz, rows[1 - k]) for k in (0, 1)]
    for source, inside in ((options.stable, True), (options.unstable, False)):
        if source is None:
            continue
        mask, counts = read_mask(source), [len(kept) for kept in rows]
        for k, side in enumerate(sides):
            rows[k] = rows[k][mask.contains(side.xyz[rows[k], :2], fixed.crs) == inside]
            _require(rows[k], f"{mask.name}: the mask leaves {len(rows[k])} points of {side.name}")
        if not inside and counts == [len(kept) for kept in rows]:
            notes.append(f"The mask {mask.name} covers none of the data; check its CRS.")
    fixed_survey, moving_survey = (_survey(sides[k], rows[k], frame) for k in (0, 1))
    return Pair(frame, fixed_survey, moving_survey), notes


def _require(rows: Indices, problem: str) -> None:
    if len(rows) < MIN_POINTS:
        raise InputError(f"{problem}, and a fit needs {MIN_POINTS} or more")


def _in_classes(
    sides: tuple[Cloud, Cloud], rows: list[Indices], classes: tuple[int, ...]
) -> tuple[list[Indices], list[str]]:
    """An unclassified side is used whole, since bare earth against a ground class is common."""
    kept, notes, listed = [], [], ",".join(map(str, classes))
    for side, usable in zip(sides, rows, strict=True):
        labels = side.attributes.get("Classification")
        if labels is None or (0 not in classes and not np.any(labels)):
            notes.append(f"{side.name} is not classified, so all of it was used.")
            kept.append(usable)
            continue
        kept.append(usable[np.isin(labels[usable], classes)])
        _require(kept[-1], f"{side.name}: has {len(kept[-1])} points of class {listed}")
    if len(notes) == 2:
        raise InputError(f"{sides[1].name}: has no classes to choose {listed} from")
    return kept, notes


def _near(xyz: Floats, rows: Indices, other_xyz: Floats, other_rows: Indices) -> Indices:
    """Of a very large survey, a sample of the part around the other one."""
    if len(rows) <= MAX_POINTS:
        return rows
    low, high = core_bounds(other_xyz[sample(other_rows, 5000)])
    near = np.ones(len(xyz), bool)
    for axis in (0, 1):
        near &= np.abs(xyz[:, axis] - (low + high)[axis] / 2) < 0.75 * (high - low)[axis]
    if near[rows].sum() >= MIN_POINTS:
        rows = rows[near[rows]]
    return rows[random_subset(len(rows), MAX_POINTS)]


def _survey(data: Cloud, rows: Indices, frame: Frame) -> Survey:
    points = frame.to_local(data.xyz.take(rows, axis=0))
    distinct = distinct_rows(points)
    _require(distinct, f"{data.name}: has {len(distinct)} distinct points")
    return Survey(data, points.take(distinct, axis=0), np.ones(len(distinct)))
