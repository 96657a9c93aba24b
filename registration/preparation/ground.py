"""The part of a cloud that is a height surface: one z for each x and y."""

import numpy as np

from registration.core.arrays import Indices
from registration.geometry.heights import CloudHeights
from registration.geometry.neighbours import Tree
from registration.geometry.sampling import random_subset, sample, voxel_labels
from registration.preparation.pair import Survey

GROUND_CLASS = 2
MIN_GROUND = 100


def classified_ground(survey: Survey) -> Indices | None:
    """The survey's points of the ground class. None where there are too few."""
    labels = survey.data.attributes.get("Classification")
    ground = np.flatnonzero([] if labels is None else labels[survey.rows] == GROUND_CLASS)
    return ground if len(ground) >= MIN_GROUND else None


def lowest_surface(survey: Survey) -> Indices:
    """A ground filter: fit a surface, drop what is well above, repeat (Kraus and Pfeifer 1998)."""
    points, kept = survey.points, np.arange(len(survey.points))
    heights = CloudHeights(points, survey.weights)
    some = sample(points, 3000)
    found = heights.at(some)
    noise = survey.surface.planes(random_subset(len(points), 1000)).variances[:, 0]
    limit = max(survey.surface.spacing, 8 * np.sqrt(np.quantile(noise, 0.25)))
    if np.mean(np.abs(some[:, 2] - found.z) > limit) < 0.02:
        return kept
    for _ in range(8):
        # Each half is judged by the other, or a branch would pull the surface up to itself.
        halves = np.array_split(np.random.default_rng(len(kept)).permutation(kept), 2)
        high = [
            points[own, 2] - CloudHeights(points[other], survey.weights[other]).at(points[own]).z
            > limit
            for own, other in (halves, halves[::-1])
        ]
        lower = np.sort(np.concatenate(halves)[~np.concatenate(high)])
        if len(lower) < MIN_GROUND:
            break
        kept, dropped = lower, 1 - len(lower) / len(kept)
        if dropped < 0.01:
            break
    return kept


def filtered_ground(survey: Survey) -> Indices:
    """The ground of an unclassified cloud, even where most returns are from leaves.

    The lowest surface through the low point of each small cell is a little under the ground. The
    points that lie on it, within their noise, bring it back up.
    """
    points, plan = survey.points, survey.points * [1, 1, 0]
    side = 5 * float(np.median(Tree(plan).nearest(sample(plan, 1000), 4)[0][:, -1]))
    cells = voxel_labels(plan, side or 1.0)
    order, sizes = np.lexsort((points[:, 2], cells)), np.bincount(cells)
    # The lowest of all may be noise from beneath the ground.
    ground = order[(np.cumsum(sizes) - sizes + (sizes > 3))[sizes > 0]]
    if len(ground) < MIN_GROUND:
        return lowest_surface(survey)
    ground = ground[lowest_surface(survey.part(ground))]
    noise = np.sqrt(np.median(survey.surface.planes(sample(ground, 1000)).variances[:, 0]))
    rows = np.flatnonzero(
        points[:, 2] < points[ground[Tree(plan[ground]).nearest(plan)[1]], 2] + side
    )
    for width in (5, 4):
        above = (
            points[rows, 2]
            - CloudHeights(points[ground], survey.weights[ground]).at(points[rows]).z
        )
        ground = np.union1d(ground, rows[np.abs(above) < width * noise])
    return ground


def height_surface(survey: Survey) -> tuple[Indices, float]:
    """The lowest surface with the boulders on it, and the share that overhangs it.

    Leaves are no surface at all. A smooth surface above the lowest one overhangs it only where
    there are points beneath.
    """
    points, lowest = survey.points, lowest_surface(survey)
    above = np.setdiff1d(np.arange(len(points)), lowest)
    if len(above) == 0:
        return lowest, 0.0
    solid, spacing = above[survey.surface.planes(above).thickness < 0.1], survey.surface.spacing
    near = Tree(points[lowest, :2]).nearest(points[solid, :2], 3)[1]
    offsets = points[solid, None] - points[lowest[near]]
    apart = spacing + np.hypot(offsets[..., 0], offsets[..., 1])
    steepness = (offsets[..., 2] / apart).max(axis=1)
    # A roof does not overhang, but its step is too abrupt for a smooth surface.
    return np.union1d(lowest, solid[steepness < 1]), float(np.sum(steepness > 3) / len(points))
