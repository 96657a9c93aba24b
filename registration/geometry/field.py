"""A smooth field of displacements, as a Gaussian process that any linear observation can inform.

The process is expanded in the sines of a box around the area, each with the variance that a Matérn
spectrum gives it (Solin and Särkkä 2020, Eq. 20). The prior is then diagonal, and the cost does not
grow with the number of observations. How large, how long and how smooth the field is, is chosen by
marginal likelihood (Rasmussen and Williams 2006, section 5.4), so data that ask for no warp
get none.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from registration.core.arrays import Floats, bounds, row_norm
from registration.core.frame import Frame
from registration.core.grid import Grid
from registration.core.warp import Warp

#: The box is this many times the area's size, so that its fixed border is not felt.
BOX = 1.7
#: The first columns are 1, x and y; the sines follow.
AFFINE = 3


@dataclass(frozen=True, eq=False)
class FieldBasis:
    """Functions of x and y. A field has a coefficient of each for x, then for y, then for z."""

    centre: Floats
    half_size: Floats
    modes: Floats

    @classmethod
    def over(cls, xy: Floats, count: int) -> FieldBasis:
        """The `count` longest waves, for the area around these points."""
        low, high = bounds(xy[:, :2])
        half_size = np.maximum(high - low, 0.05 * (high - low).max()) / 2
        box = 2 * half_size + 2 * (BOX - 1) * np.sqrt(half_size * half_size.max())
        modes = np.mgrid[1 : count + 1, 1 : count + 1].reshape(2, -1).T * np.pi / box
        return cls((low + high) / 2, half_size, modes[np.argsort(row_norm(modes))[:count]])

    def __len__(self) -> int:
        return AFFINE + len(self.modes)

    @property
    def size(self) -> float:
        return 2 * float(self.half_size.max())

    def __call__(self, xy: Floats) -> Floats:
        arms, factors = xy[:, :2] - self.centre, []
        for axis in (0, 1):
            distinct, which = np.unique(self.modes[:, axis], return_inverse=True)
            from_wall = arms[:, axis] + np.pi / distinct[0] / 2
            factors.append(np.sin(np.outer(from_wall, distinct))[:, which])
        return np.column_stack([np.ones(len(arms)), arms / self.size, factors[0] * factors[1]])

    def along(self, xy: Floats, directions: Floats) -> Floats:
        """How far each coefficient moves each place along its direction."""
        return (directions[:, :, None] * self(xy)[:, None]).reshape(len(xy), -1)

    @cached_property
    def grid(self) -> Grid:
        """Nodes close enough to interpolate the shortest wave, to a little past the area."""
        step = min(2 * np.pi / row_norm(self.modes).max() / 10, self.size / 24)
        corners = self.centre + np.outer([-1, 1], self.half_size + 0.1 * self.half_size.min())
        return Grid.covering(corners, step * np.eye(2))

    def warp(self, coefficients: Floats, frame: Frame) -> Warp:
        nodes = coefficients.reshape(3, -1) @ self(self.grid.centres()).T
        return Warp(frame, self.grid, nodes.reshape(3, *self.grid.shape)).unfolded()


@dataclass(frozen=True, eq=False)
class FieldPosterior:
    """The coefficients' mean and covariance.

    Attributes:
        settings: The prior's logarithms, as `_Prior` orders them.
        evidence: The log marginal likelihood, up to a constant of the observations.
    """

    mean: Floats
    covariance: Floats
    settings: Floats
    evidence: float


@dataclass(frozen=True, eq=False)
class FieldPrior:
    """The variance of each coefficient, from seven settings, all as logarithms.

    They are the amplitude, the range and the smoothness in plan, the same three in height, and the
    amplitude of a uniform stretch in plan. Shifts, tilts and the turn about z are free.
    """

    basis: FieldBasis
    #: A length that no displacement will reach, and one that is too small to matter.
    largest: float
    smallest: float
    smoothness: float | None = None

    def start(self) -> Floats:
        one = [np.sqrt(self.largest * self.smallest), 0.5 * self.basis.size, self.smoothness or 3]
        return np.log([*one, *one, one[0]])

    def limits(self) -> Floats:
        amplitude, size = (self.smallest, self.largest), self.basis.size
        shortest = 3 / row_norm(self.basis.modes).max()
        one = [amplitude, (shortest, 4 * size), (self.smoothness or 1.0, self.smoothness or 30.0)]
        return np.log([*one, *one, amplitude])

    def log_variances(self, settings: Floats) -> Floats:
        axes = []
        for log_amplitude, log_range, log_smoothness in settings[[[0, 1, 2], [0, 1, 2], [3, 4, 5]]]:
            # The Matérn spectrum in two dimensions (Rasmussen and Williams 2006, Eq. 4.15).
            nu, squared = (
                np.exp(log_smoothness),
                np.exp(2 * log_range) * row_norm(self.basis.modes) ** 2,
            )
            spectrum = -(nu + 1) * np.log1p(squared / (2 * nu))
            spectrum -= np.logaddexp.reduce(spectrum)
            free = np.full(AFFINE, 2 * np.log(self.largest))
            axes.append(np.append(free, np.log(4) + 2 * log_amplitude + spectrum))
        log_variances = np.array(axes)
        log_variances[0, 1] = log_variances[1, 1] = log_variances[1, 2] = 2 * settings[6]
        return log_variances.ravel()

    @cached_property
    def mixing(self) -> tuple[list[int], Floats]:
        """Makes dx/dy and dy/dx into a turn, which is free, and a shear, which is not."""
        return [2, len(self.basis) + 1], np.array([[1, 1], [-1, 1]]) / np.sqrt(2)


def fit_field(
    prior: FieldPrior, normal: Floats, right: Floats, start: Floats | None = None, steps: int = 30
) -> FieldPosterior:
    """The field for observations A'WA and A'Wy, after `steps` of tuning the prior from `start`."""
    from scipy.linalg import lapack
    from scipy.optimize import minimize

    rows, mix = prior.mixing
    normal, right = normal.copy(), right.copy()
    normal[rows], right[rows] = mix.T @ normal[rows], mix.T @ right[rows]
    normal[:, rows] = normal[:, rows] @ mix

    def whitened(settings: Floats) -> tuple[Floats, Floats, Floats, float]:
        """The prior's deviations; in their units, the mean and a root of the covariance."""
        deviation = np.exp(prior.log_variances(settings) / 2)
        precision = normal * deviation * deviation[:, None]
        precision.flat[:: len(right) + 1] = precision.diagonal() * (1 + 1e-12) + 1
        factor = np.linalg.cholesky(precision)
        root = lapack.dtrtri(factor.T, lower=False)[0]
        projected = (right * deviation) @ root
        evidence = projected @ projected / 2 - np.log(factor.diagonal()).sum()
        return deviation, root @ projected, root, float(evidence)

    def cost(settings: Floats) -> tuple[float, Floats]:
        _, mean, root, evidence = whitened(settings)
        by_variance = (mean**2 + row_norm(root) ** 2 - 1) / 2
        here = prior.log_variances(settings)
        slopes = [(prior.log_variances(settings + step) - here) / 1e-6 for step in 1e-6 * np.eye(7)]
        return baseline - evidence, -np.array(slopes) @ by_variance

    settings = prior.start() if start is None else start
    if steps:
        baseline = whitened(settings)[3]
        options = {"maxfun": steps, "maxiter": steps, "gtol": 0.1}
        settings = minimize(cost, settings, jac=True, bounds=prior.limits(), options=options).x
    deviation, mean, root, evidence = whitened(settings)
    mean, root = mean * deviation, root * deviation[:, None]
    mean[rows], root[rows] = mix @ mean[rows], mix @ root[rows]
    return FieldPosterior(mean, root @ root.T, settings, evidence)
