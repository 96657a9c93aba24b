"""Name the blunder behind a failure: swapped axes, or another unit taken for metres.

Each blunder is undone on a few points. It is named only if the surveys then coincide, and by more
than chance would give.
"""

from dataclasses import dataclass

import numpy as np

from registration.core.arrays import Floats
from registration.core.crs import FOOT
from registration.geometry.neighbours import Tree
from registration.geometry.sampling import core_bounds, sample
from registration.preparation.pair import Pair
from registration.runtime.remedies import remedy

SAMPLE, NEIGHBOURS = 5000, 12
MIN_MATCHES = 300
#: Boxes that meet after a leap of this many times their size do not meet by chance.
LONG_LEAP = 20
#: The share of the relief that may differ between two surveys of one place, lying roughly alike.
MAX_MISFIT = 0.5
#: Heights at one level differ by up to this many times their relief, even with no detail in common.
MAX_LEVEL_MISFIT = 3
#: An accepted fit is looked at if its residuals are over this share of the relief.
LOOSE = 0.02


@dataclass(frozen=True, eq=False)
class Blunder:
    """A mistake in the moving data's coordinates, and the 3 x 3 matrix that undoes it."""

    sentence: str
    undoing: Floats

    @property
    def is_in_plan(self) -> bool:
        return not np.array_equal(self.undoing[:2], np.eye(3)[:2])


def _in_unit(what: str, factors: tuple[float, float, float], unit: str = "feet") -> Blunder:
    sentence = f"They would match if {what} were in {unit}, so check the units."
    return Blunder(sentence, np.diag(factors))


BLUNDERS = (
    Blunder(
        "They would match with x and y swapped, so check the order of the axes.",
        np.eye(3)[[1, 0, 2]],
    ),
    Blunder(
        "They would match if the z of one were a depth, so check its sign.", np.diag([1, 1, -1])
    ),
    _in_unit("the moving data", (FOOT, FOOT, FOOT)),
    _in_unit("the fixed data", (1 / FOOT, 1 / FOOT, 1 / FOOT)),
    _in_unit("the moving heights", (1, 1, FOOT)),
    _in_unit("the fixed heights", (1, 1, 1 / FOOT)),
    *(
        _in_unit(f"the {side} heights", (1, 1, metres**power), unit)
        for unit, metres in (("centimetres", 0.01), ("millimetres", 0.001))
        for side, power in (("moving", 1), ("fixed", -1))
    ),
)


def find_blunder(pair: Pair, residual: float | None = None) -> Blunder | None:
    """The blunder, if any, that explains a failure, or the median `residual` of a likely fit."""
    if not pair.frame.has_plan:
        return None
    if residual is None:
        return _by_size(pair) or _by_boxes(pair) or _by_relief(pair)
    # Heights in feet keep every detail in its place, so they look like a loose but right fit.
    if residual <= LOOSE * sample(pair.fixed.points, SAMPLE)[:, 2].std():
        return None
    blunder = _by_relief(pair)
    return None if blunder is None or blunder.is_in_plan else blunder


def scale_notes(scale: float) -> tuple[str, ...]:
    """A note if a fitted scale is that between feet and metres."""
    return tuple(
        f"The scale is that between feet and metres: the {side} data seem to be in feet."
        for side, factor in (("moving", FOOT), ("fixed", 1 / FOOT))
        if abs(scale / factor - 1) < 0.01
    )


def _by_size(pair: Pair) -> Blunder | None:
    """Millimetres or centimetres against metres, if the sizes and the spacings both say so.

    Surveys that are georeferenced may really differ so, as a drone's does from a satellite's.
    """
    fixed, moving = pair.fixed.surface, pair.moving.surface
    if pair.frame.crs is not None or min(fixed.spacing, moving.spacing) == 0:
        return None
    ratios = np.log10([moving.extent / fixed.extent, moving.spacing / fixed.spacing])
    if abs(power := round(float(ratios.mean()))) < 2 or np.abs(ratios - power).max() > 0.6:
        return None
    larger = "moving" if power > 0 else "fixed"
    advice = remedy("so check the units, or use --dof similarity.")
    sentence = f"The {larger} data are about {10 ** abs(power):,} times as large, {advice}"
    return Blunder(sentence, 10.0**-power * np.eye(3))


def _by_boxes(pair: Pair) -> Blunder | None:
    """The blunder that makes the bounds meet: in a projected CRS, it throws a survey very far."""
    fixed, moving = (
        pair.frame.to_world(np.array(core_bounds(side.points)))
        for side in (pair.fixed, pair.moving)
    )
    for blunder in BLUNDERS:
        box = (moving @ blunder.undoing.T)[:, :2]
        meets = ((box[0] <= fixed[1, :2]) & (fixed[0, :2] <= box[1])).all()
        size = max(np.ptp(corners, axis=0).max() for corners in (box, fixed[:, :2]))
        if meets and np.abs(box - moving[:, :2]).max(axis=1).min() > LONG_LEAP * size:
            return blunder
    return None


def _by_relief(pair: Pair) -> Blunder | None:
    """The blunder that makes the relief agree. Near the origin, only that can tell."""
    if min(len(pair.fixed.points), len(pair.moving.points)) < MIN_MATCHES:
        return None
    fixed, moving = (_smoothed(sample(side.points, SAMPLE)) for side in (pair.fixed, pair.moving))
    plan, world = Tree(fixed[:, :2]), pair.frame.to_world(moving)
    reach = 2 * float(np.median(plan.nearest(fixed[:, :2], 4)[0][:, -1]))

    def misfits(points: Floats) -> tuple[float, float]:
        distances, nearest = plan.nearest(points[:, :2], reach=reach)
        over = distances < reach
        if over.sum() < MIN_MATCHES:
            return np.inf, np.inf
        own, other = points[over], fixed[nearest[over], 2]
        return _relief_misfit(own, other), _level_misfit(own[:, 2], other)

    detail, level = np.transpose(
        [misfits(pair.frame.to_local(world @ one.undoing.T)) for one in BLUNDERS]
    )
    given_detail, given_level = misfits(moving)
    if detail.min() < min(MAX_MISFIT, given_detail / 3):
        return BLUNDERS[detail.argmin()]
    return (
        BLUNDERS[level.argmin()] if level.min() < min(MAX_LEVEL_MISFIT, given_level / 30) else None
    )


def _smoothed(points: Floats) -> Floats:
    """The points at the mean height of their neighbours, since returns from a tree vary widely."""
    around = Tree(points[:, :2]).nearest(points[:, :2], NEIGHBOURS)[1]
    return np.column_stack([points[:, :2], points[around, 2].mean(axis=1)])


def _relief_misfit(points: Floats, other_heights: Floats) -> float:
    """How much two sets of heights differ, as a share of the lesser relief.

    Any two slopes, domes or valleys are alike, so a quadratic is first taken from each.
    """
    plan = points[:, :2] - points[:, :2].mean(axis=0)
    x, y = plan.T / (np.abs(plan).max() or 1)
    design = np.column_stack([np.ones(len(x)), x, y, x * x, x * y, y * y])
    heights = np.column_stack([points[:, 2], other_heights])
    own, other = (heights - design @ np.linalg.lstsq(design, heights)[0]).T
    difference, *reliefs = (np.abs(z - np.median(z)).mean() for z in (own - other, own, other))
    # An exact plane leaves only rounding.
    return difference / min(reliefs) if min(reliefs) > 1e-6 * np.abs(plan).max() else np.inf


def _level_misfit(heights: Floats, other_heights: Floats) -> float:
    """How much two sets of heights differ as they stand, as a share of the lesser relief.

    Smooth or noisy ground has no detail to compare, but a wrong unit still shows in its level.
    """
    relief = min(np.abs(z - np.median(z)).mean() for z in (heights, other_heights))
    return float(np.abs(heights - other_heights).mean() / relief) if relief > 0 else np.inf
