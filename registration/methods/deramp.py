"""A polynomial of x and y, taken off the heights."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from registration.core.arrays import bounds
from registration.core.corrections import HeightCorrection, Polynomial
from registration.core.motion import DOF
from registration.core.options import option, whole
from registration.core.transform import Transform
from registration.fitting.method import Method
from registration.geometry.pair import Pair
from registration.methods.height_fit import Differences, unmoved
from registration.quality.estimate import Estimate

#: The shift in z and the turns about x and y, which is what a plane amounts to.
TILT = (2, 3, 4)


@dataclass(frozen=True, kw_only=True)
class Tilt(Method):
    """Take a plane off the heights. Nothing moves in plan."""

    name: ClassVar[str] = "tilt"

    def estimate(self, pair: Pair) -> Estimate:
        return _deramp(pair, 1, self.find_stable)


@dataclass(frozen=True, kw_only=True)
class Deramp(Method):
    """Take a polynomial of x and y off the heights, such as a photogrammetric dome."""

    name: ClassVar[str] = "deramp"

    order: int = option(2, "the polynomial's degree", whole(0), metavar="DEGREE")

    def estimate(self, pair: Pair) -> Estimate:
        return _deramp(pair, self.order, self.find_stable)


def polynomial_over(differences: Differences, order: int) -> Polynomial:
    """With all its coefficients zero."""
    low, high = bounds(differences.points.xyz[:, :2])
    count = (order + 1) * (order + 2) // 2
    differences.require_enough_for(count, f"a polynomial of order {order}")
    return Polynomial((low + high) / 2, np.maximum((high - low) / 2, 1e-9), order, np.zeros(count))


def _deramp(pair: Pair, order: int, find_stable: bool) -> Estimate:
    free = TILT if order else DOF["z"]
    if (differences := Differences.of(pair)) is None:
        return unmoved(pair, free)
    blank = polynomial_over(differences, order)
    ground = differences.stable_ground(differences.design([blank]), find_stable)
    (ramp,) = differences.on(ground).fit([blank])
    transform: Transform = HeightCorrection(pair.frame, (ramp,))
    details = {"rms_correction": np.sqrt(np.mean(ramp(differences.points) ** 2))}
    if order <= 1:
        offset, *rises = ramp.coefficients
        slopes = rises / blank.half_size if order else np.zeros(2)
        shear = np.eye(4)
        shear[2] = *slopes, 1, offset - slopes @ blank.centre
        transform, details = pair.transform_of(shear), details | {"slope_added": slopes}
    return Estimate(transform, free, ground, vertical=True, details=details)
