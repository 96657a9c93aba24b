"""The covariance of a pose, and the directions that the shapes leave unconstrained.

The usual normal matrix, J'J, counts the noise in the normals as shape, so a flat field seems to
constrain a translation. The two surveys' noise is independent, so we take one Jacobian from each:
in their product the noise cancels and only the shape that both saw remains (instrumental
variables).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from registration.core.arrays import Floats
from registration.core.motion import motion_jacobian, motion_metric, unit_motions
from registration.core.robust import (
    group_products,
    scale_about_zero,
    student_factor,
    tukey_slope,
    tukey_weight,
)
from registration.estimation.matching import Matches
from registration.geometry.planes import NEIGHBOURS
from registration.geometry.sampling import compact_groups
from registration.range_image.correspondence import FeatureMatches

#: The area is cut into 2**this blocks, and into a quarter as many.
BLOCK_HALVINGS = 6
#: A direction is constrained when this share of its information is shape and not noise,
MIN_SHAPE_SHARE = 0.15
#: when that shape stands this many standard errors above zero,
MIN_SIGNIFICANCE = 4.0
#: and when a move that way is seen at this slope or more. Flatter, a tilt would mimic it.
MIN_SLOPE = 0.002


@dataclass(frozen=True, eq=False)
class Equations:
    """A fit's observations, linearised at its result.

    Attributes:
        design: How each residual changes with each free parameter.
        designs_apart: The same, once from each survey alone.
        noise: Each residual's standard deviation, up to one factor.
        metric: M, such that parameters p move the points by a mean square of p' M p.
        significance: The standard errors, of independent slopes, that prove a shape.
    """

    position: Floats
    residual: Floats
    noise: Floats
    weight: Floats
    design: Floats
    designs_apart: tuple[Floats, Floats]
    metric: Floats
    # Neighbouring slopes come from the same points, so only one in several is independent.
    significance: float = MIN_SIGNIFICANCE * NEIGHBOURS**0.5

    @classmethod
    def of(
        cls, matches: Matches | FeatureMatches, centre: Floats, free: Sequence[int]
    ) -> "Equations":
        lever_arms = matches.position - centre
        # A plane's normal is true at its centroid. A feature has no other place than its own.
        fixed, moving = (
            (matches.fixed_centroid - centre, matches.moving_centroid - centre)
            if isinstance(matches, Matches)
            else (lever_arms, lever_arms)
        )
        return cls(
            matches.position,
            matches.residual,
            matches.noise,
            matches.weight,
            motion_jacobian(lever_arms, matches.normal, free),
            (
                motion_jacobian(fixed, matches.fixed_normal, free),
                motion_jacobian(moving, matches.moving_normal, free),
            ),
            motion_metric(lever_arms, free, 2000),
        )

    def along(self, directions: Floats) -> "Equations":
        """The equations with a parameter for each column, a mixture of the present ones."""
        a, b = self.designs_apart
        return replace(
            self,
            design=self.design @ directions,
            designs_apart=(a @ directions, b @ directions),
            metric=directions.T @ self.metric @ directions,
        )


@dataclass(frozen=True, eq=False)
class Precision:
    """How well the free parameters are known.

    Attributes:
        covariance: Within the directions that are constrained.
        weak: A column for each direction that is not, scaled to move the points by one unit.
    """

    covariance: Floats
    weak: Floats


def precision(
    equations: Equations, min_slope: float = MIN_SLOPE, max_sigma: float = np.inf
) -> Precision:
    """The precision of a fit. A direction whose sigma is over `max_sigma` is weak too."""
    z = equations.residual / equations.noise
    z /= max(scale_about_zero(z, equations.weight), 1e-9)
    weight = equations.weight / equations.noise**2
    kept = weight * tukey_weight(z)
    blocks = compact_groups(equations.position, BLOCK_HALVINGS)

    def by_block(left: Floats, weights: Floats, right: Floats) -> Floats:
        return group_products(left * weights[:, None], right, blocks, 2**BLOCK_HALVINGS)

    a, b = equations.designs_apart
    strong, weak = _split_directions(equations, kept / kept.sum(), min_slope)
    response = by_block(a @ strong, weight * tukey_slope(z), b @ strong)
    pull = by_block(equations.design @ strong, kept, equations.residual[:, None])
    covariance, growth = _block_covariance((response + response.transpose(0, 2, 1)) / 2, pull)
    found = _within(max_sigma, covariance, strong, weak)
    # Errors that reach past a block do not show in the jackknife. The variance is taken to go on
    # growing as it did, from 16 blocks to 4 and to 1 (aggregated variances: Beran 1994).
    return Precision(growth**2 * found.covariance, found.weak)


def _split_directions(
    equations: Equations, weight: Floats, min_slope: float
) -> tuple[Floats, Floats]:
    """Columns that span the constrained directions, and the weak ones. The weights sum to one."""
    unit_moves = unit_motions(equations.metric, 1e-14)
    a, b = (design @ unit_moves for design in equations.designs_apart)
    shape = (a.T * weight) @ b
    slopes_squared, axes = np.linalg.eigh((shape + shape.T) / 2)
    a, b = a @ axes, b @ axes
    with_noise = weight @ (a * a + b * b) / 2
    error = np.sqrt(weight**2 @ (a * b) ** 2)
    fixed = slopes_squared > np.maximum(MIN_SHAPE_SHARE * with_noise, min_slope**2)
    # Where both sides give the same slope, a handful of observations is proof enough.
    fixed &= (slopes_squared > equations.significance * error) | (slopes_squared > 0.7 * with_noise)
    directions = unit_moves @ axes
    return directions[:, fixed], directions[:, ~fixed]


def _block_covariance(response: Floats, pull: Floats) -> tuple[Floats, float]:
    """The covariance by the jackknife that leaves out a block at a time (Kuensch 1989).

    Errors may be correlated in any way within a block. Small blocks give a steadier figure and
    large ones see longer correlations, so each direction gets the larger of the two. Also returns
    how much the variance grows between them: 1 for independent errors, and 4 for shared ones.
    """
    if response.shape[1] == 0:
        return np.zeros((0, 0)), 1.0
    small = _jackknife(response, pull)
    large = _jackknife(*(x.reshape(-1, 4, *x.shape[1:]).sum(axis=1) for x in (response, pull)))
    excess, axes = np.linalg.eigh(large - small)
    # What the equations still ask for is error too, as when a method stopped early.
    remaining = np.linalg.pinv(response.sum(axis=0)) @ pull.sum(axis=0)
    covariance: Floats = small + (axes * np.maximum(excess, 0)) @ axes.T + remaining @ remaining.T
    growth = np.trace(np.linalg.pinv(small) @ large) / len(small)
    return covariance, float(np.clip(growth, 1, 4))


def _jackknife(response: Floats, pull: Floats) -> Floats:
    steps = np.linalg.pinv(response.sum(axis=0) - response) @ (pull.sum(axis=0) - pull)
    spread = (steps - steps.mean(axis=0))[:, :, 0]
    covariance: Floats = spread.T @ spread * (len(steps) - 1) / len(steps)
    return covariance


def precision_of_few(
    equations: Equations, min_slope: float = MIN_SLOPE, max_sigma: float = np.inf
) -> Precision:
    """The precision of a fit to independent observations, with no blunder among them.

    Student's t is folded into the covariance, so that 1.96 sigma is a 95% interval however few
    they are. Each `weight` is taken as 1.
    """
    weight = 1 / equations.noise**2
    strong, weak = _split_directions(equations, weight / weight.sum(), min_slope)
    redundancy = len(weight) - strong.shape[1]
    factor = weight @ equations.residual**2 / redundancy if redundancy > 0 else 1
    design = equations.design @ strong
    covariance = factor * np.linalg.pinv((design.T * weight) @ design)
    covariance *= student_factor(redundancy, 0.05) ** 2 if redundancy > 0 else 1
    return _within(max_sigma, covariance, strong, weak)


def _within(max_sigma: float, covariance: Floats, strong: Floats, weak: Floats) -> Precision:
    """The precision from a covariance along `strong`, less the directions past `max_sigma`."""
    variances, axes = np.linalg.eigh(covariance)
    known, directions = variances <= max_sigma**2, strong @ axes
    covariance = (directions[:, known] * variances[known]) @ directions[:, known].T
    return Precision(covariance, np.hstack([weak, directions[:, ~known]]))
