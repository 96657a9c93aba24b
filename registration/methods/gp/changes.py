"""Keep real change out of the warp.

A free warp absorbs a mound as readily as a dome, and the windows on the mound vouch for each other.
So whatever a stiff polynomial cannot explain is a suspect, and is left out with a margin for its
thin edge. A suspect is let back in only when the warp from the other ground predicts it.
"""

from dataclasses import dataclass

import numpy as np

from registration.core.arrays import Flags, Floats, Indices
from registration.core.robust import nmad
from registration.geometry.heights import HeightField
from registration.geometry.neighbours import Tree
from registration.geometry.pair import Pair
from registration.geometry.sampling import compact_groups, extent, sample
from registration.methods.deramp import polynomial_over
from registration.methods.height_fit import Differences
from registration.quality.stable import CHANGED

#: The margin is this share of a suspect's radius, and at most that share of the area's diagonal.
MARGIN, MAX_MARGIN = 0.5, 0.05
CORE_SAMPLE = 1500


@dataclass(frozen=True, eq=False)
class Suspect:
    """A connected region: some of its points, and which of all points to leave out for it."""

    core: Indices
    with_margin: Flags

    def is_explained(self, fixed: HeightField, moved: Floats, draws: Floats) -> bool:
        """`moved` are the core's points after the warp, and `draws` their random displacements."""
        under = fixed.at(moved)
        over = np.flatnonzero(np.isfinite(under.z))
        if len(over) < 20:
            return True
        gap = (moved[:, 2] - under.z)[over]
        drawn = (draws[..., 2] - np.sum(draws[..., :2] * under.slope, axis=2))[:, over]
        parts, misses = compact_groups(moved[over], int(np.clip(np.log2(len(over) / 20), 0, 4))), []
        for part in range(parts.max() + 1):
            gaps = gap[parts == part]
            noise = 1.25 * nmad(gaps) / np.sqrt(len(gaps))
            spread = np.hypot(drawn[:, parts == part].mean(axis=1).std(), noise)
            misses.append(abs(np.median(gaps)) / (spread + 1e-300))
        return bool(np.quantile(misses, 0.75) < CHANGED)


def find_suspects(pair: Pair) -> list[Suspect]:
    from scipy.sparse import coo_array, csgraph

    moving, differences = pair.moving.points, Differences.of(pair, 25_000)
    if differences is None or len(differences.points) < 1000:
        return []
    heights, plan = (differences.design([polynomial_over(differences, n)]) for n in (3, 1))
    slopes = differences.matches.normal[:, :2]
    design = np.hstack([heights, plan * slopes[:, :1], plan * slopes[:, 1:]])
    ground = differences.stable_ground(design)
    if ground.stable.all():
        return []
    near = Tree(ground.centres[:, :2]).nearest(ground.centres[:, :2], 7)[1]
    patch, neighbour = np.nonzero(~ground.stable[:, None] & ~ground.stable[near])
    links = coo_array((np.ones(len(patch)), (patch, near[patch, neighbour])), (len(near),) * 2)
    regions = csgraph.connected_components(links, directed=False)[1]
    region_of = regions[Tree(ground.centres).nearest(moving)[1]]

    suspects, size = [], extent(moving[:, :2])
    for region in np.unique(regions[~ground.stable]):
        if len(core := np.flatnonzero(region_of == region)):
            radius = size * np.sqrt(len(core) / len(moving) / (2 * np.pi))
            margin = min(MARGIN * radius, MAX_MARGIN * size)
            distance = Tree(moving[core, :2]).nearest(moving[:, :2], reach=margin)[0]
            suspects.append(Suspect(sample(core, CORE_SAMPLE), np.isfinite(distance)))
    return suspects
