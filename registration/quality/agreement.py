"""Is a fit better than a wrong one would be?

Small residuals do not show it: any two towns share flat ground, and a fit lays any two hills on
each other. But a few parameters cannot make the details line up. So within small patches we
correlate how the two surfaces' normals vary. A wrong pose gives about 0, a right one 0.4 to 0.95.
"""

from dataclasses import dataclass

import numpy as np

from registration.core.arrays import Floats, row_dot
from registration.geometry.matching import Matcher, Matches
from registration.geometry.planes import outer_squares
from registration.geometry.sampling import compact_groups, group_means
from registration.geometry.surface import NEIGHBOURS, Level

SAMPLE = 2500
PATCH_POINTS = 25
#: What the finest level must reach. See docs/verdict.md.
NEEDED = 0.33
#: Coarse shapes agree more easily, so a coarser level needs more: by the points in its overlap.
NEEDED_WHEN_COARSER = {3000: 0.4, 800: 0.48, 0: 0.6}
#: What a coarse level must reach when a finer one has clear detail, and that does not agree.
NEEDED_AGAINST_DETAIL = 0.8
#: Below this, normals vary no more than their own noise explains.
MIN_RELIEF = 2.0


@dataclass(frozen=True)
class Agreement:
    """The correlation of detail, what a right fit would reach, and how much detail there is."""

    correlation: float
    needed: float
    relief: float

    @property
    def passes(self) -> bool:
        return self.correlation >= self.needed

    @property
    def contradicted(self) -> bool:
        """Bare planes have no detail to disagree on: that is for the weak directions to report."""
        return not self.passes and self.relief >= MIN_RELIEF


def agreement(levels: list[Level], pose: Floats) -> Agreement:
    """At the finest level that passes, or else at the one that comes closest."""
    tried: list[Agreement] = []
    for depth, level in enumerate(reversed(levels)):
        matcher = Matcher.of(level, SAMPLE, pose)
        matches = matcher.match(pose, level.wide_reach)
        if len(matches) >= 2 * PATCH_POINTS or not tried:
            sampled = len(matcher.fixed_sample) + len(matcher.moving_sample)
            shared = level.count * len(matches) / max(sampled, 1)
            needed = next(n for least, n in NEEDED_WHEN_COARSER.items() if shared >= least)
            if depth == 0:
                needed = NEEDED
            elif any(one.correlation < 0.1 and one.relief > 2 * MIN_RELIEF for one in tried):
                needed = needed if shared >= 3000 else NEEDED_AGAINST_DETAIL
            tried.append(agreement_of(matches, needed))
            if tried[-1].passes:
                return tried[-1]
    closest = max(tried, key=lambda one: one.correlation - one.needed)
    return Agreement(closest.correlation, closest.needed, max(one.relief for one in tried))


def agreement_of(matches: Matches, needed: float) -> Agreement:
    if len(matches) < 3:
        return Agreement(0.0, needed, 0.0)
    planar = 1 / (1 + (matches.thickness / 0.1) ** 2)
    halvings = int(np.clip(np.log2(len(matches) / PATCH_POINTS), 0, 6))
    patches = compact_groups(matches.position, halvings)
    fixed, moving = (
        outer_squares(normals) * np.sqrt([0.5, 0.5, 0.5, 1, 1, 1])
        for normals in (matches.fixed_normal, matches.moving_normal)
    )
    for detail in (fixed, moving):
        detail -= group_means(detail, patches, planar)[patches]
    variance = planar @ (row_dot(fixed, fixed) + row_dot(moving, moving)) / 2
    # A plane through k points tilts by thickness / (k - 3) about each of two axes, by noise alone.
    noise = planar @ matches.thickness * 2 / (NEIGHBOURS - 3)
    # Few matches can correlate by chance, and they share their neighbourhoods.
    chance = 2.5 * np.sqrt(2 * NEIGHBOURS * (planar @ planar)) / planar.sum()
    return Agreement(
        float(planar @ row_dot(fixed, moving) / max(variance, 1e-9 * planar.sum())),
        float(np.clip(chance, needed, 0.85)),
        float(variance / noise),
    )
