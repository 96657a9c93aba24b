"""What speaks for and against a fit to control, and the mistakes of unit that it shows."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from registration.core.arrays import Floats
from registration.core.crs import FOOT
from registration.core.errors import InputError
from registration.core.robust import nmad
from registration.geometry.neighbours import Tree
from registration.geometry.sampling import sample

#: The odds that control which lies on a survey was meant for it, before its heights are seen.
PRIOR_ODDS = 30
#: In natural logs: how far a scatter strays from the expected one, and from the unrelated one.
RIGHT_SPREAD, WRONG_SPREAD = 1.3, 0.7
#: Sound points are seldom worse than this share of the distance between them.
RELATIVE_ERROR = 1e-3
_IN_HEIGHT = {
    "the points' heights were in feet": FOOT,
    "the survey's heights were in feet": 1 / FOOT,
    "the points' heights were in centimetres": 0.01,
    "the points' heights were in millimetres": 0.001,
    "the survey's heights were in centimetres": 100,
    "the survey's heights were in millimetres": 1000,
    "the z of one were a depth": -1,
}


@dataclass(frozen=True)
class ControlEvidence:
    """The scatter of the residuals, beside what right and wrong control would leave.

    Attributes:
        redundancy: The observations that were used, less the parameters that were fitted.
        expected_scatter: What the points' sigmas and the survey's resolution explain.
        unrelated_scatter: What points from some other place would leave.
    """

    redundancy: int
    scatter: float
    expected_scatter: float
    unrelated_scatter: float

    @classmethod
    def of(
        cls, points: Floats, redundancy: int, scatter: float, noise: float, relief: float
    ) -> ControlEvidence:
        """The evidence at some points, whose `noise` is known and whose ground has this relief."""
        apart = np.median(Tree(points).around(sample(points, 500), 2)[0][:, -1])
        expected = float(np.hypot(noise, RELATIVE_ERROR * apart))
        return cls(redundancy, scatter, expected, float(np.hypot(relief, expected)))

    @property
    def confidence(self) -> float:
        """The probability that the points belong where the fit has put them.

        The scatter is taken to be log-normal in either case. No scatter is too small for right
        control, and none too large for wrong.
        """
        scatter, own = np.log(self.scatter + 1e-300), 1 / (2 * max(self.redundancy, 1))
        right = max(scatter - np.log(self.expected_scatter), 0) ** 2 / (RIGHT_SPREAD**2 + own)
        wrong = min(scatter - np.log(self.unrelated_scatter), 0) ** 2 / (WRONG_SPREAD**2 + own)
        return float(1 / (1 + np.exp(np.clip((right - wrong) / 2, -50, 50)) / PRIOR_ODDS))


def refuse_wrong_height_unit(name: str, surveyed: Floats, ground: Floats) -> None:
    """Raise an InputError if another unit would make two sets of heights agree.

    An offset between datums can match such a factor by chance, so the relief has the last word.
    """
    known = np.isfinite(surveyed) & np.isfinite(ground)
    if len(surveyed := surveyed[known]) < 3:
        return
    ground = ground[known]
    offset, scatter = abs(np.median(ground - surveyed)), nmad(ground - surveyed)
    for cause, factor in _IN_HEIGHT.items():
        left = ground - factor * surveyed
        is_level = abs(np.median(left)) + nmad(left) < offset / 30 and nmad(left) < 2 * scatter
        has_relief = len(left) > 5 and nmad(left) < scatter / 5 and nmad(left) < nmad(ground) / 5
        if is_level or has_relief:
            raise InputError(f"{name}: the heights would match if {cause}; check the units")
