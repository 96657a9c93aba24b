"""The linear classifier that says whether two scans are aligned (Smith et al. 2008, Section 6.5).

benchmarks/train_verifier.py makes its weights. There is a set for range alone, one for a scanner's
brightness, and one for a camera's colour, which is blurred and lit differently in each frame.
"""

from __future__ import annotations

import json
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cache
from importlib.resources import files
from typing import TYPE_CHECKING

import numpy as np

from registration.core.arrays import Floats

if TYPE_CHECKING:
    from registration.imaging.scan import Scan

WEIGHTS_FILE = "verifier.json"
#: A pose ends a search with this score, if brightness and not shape alone speaks for it.
CONVINCING, CONVINCING_SHADING = 0.6, 0.55
VETO, VETO_BY_RANGE = -0.4, -1.0
#: Where a pattern shows, its coarse brightness must agree by this much, whatever else does.
MIN_SHADING = 0.25
#: Beyond this, more lies in empty space than coincides.
MAX_INTRUSION = 0.5


@dataclass(frozen=True)
class Measure:
    """`poor` and `good` bound the values that matter. `fault` says what a poor one means."""

    poor: float
    good: float
    fault: str
    is_ratio: bool = False

    def merit(self, value: float) -> float:
        """From 0 to 1."""
        ends = np.array([value, self.poor, self.good])
        value, poor, good = np.log(np.maximum(ends, 1e-9)) if self.is_ratio else ends
        return float(np.clip((value - poor) / (good - poor), 0, 1))


_APART, _UNLIKE = "the surfaces lie apart", "the surfaces' details do not agree"
_OUTLINE = "one scan's surface goes on where the other's ends"
_PATTERN = "the patterns of brightness do not agree"
_HIDDEN = "one surface would have hidden the other"
RANGE_MEASURES = {
    "range_position": Measure(3, 0.7, _APART, is_ratio=True),
    "range_angle": Measure(20, 4, _UNLIKE, is_ratio=True),
    "stability": Measure(1, 0.04, "the overlap does not hold the pose firmly", is_ratio=True),
    "boundaries_kept": Measure(0.3, 0.9, _OUTLINE),
    "boundaries_found": Measure(0, 0.3, _OUTLINE),
    "coincidence": Measure(0.02, 0.3, "too little of the surface coincides", is_ratio=True),
    "purity": Measure(0.4, 0.9, "the surfaces cross each other more than they coincide"),
    "intrusion": Measure(0.3, 0.01, _HIDDEN, is_ratio=True),
    "relief_agreement": Measure(0, 0.5, _UNLIKE),
}
MEASURES = RANGE_MEASURES | {
    "intensity_position": Measure(2, 0.5, _PATTERN, is_ratio=True),
    "intensity_angle": Measure(45, 25, _PATTERN),
    "pattern_agreement": Measure(0, 0.6, _PATTERN),
    "shading_agreement": Measure(0, 0.8, _PATTERN),
}


@cache
def classifiers() -> dict[str, dict[str, float]]:
    """For "range", "scanner" and "camera": a weight for each measure's merit, and a `bias`."""
    text = files(__package__).joinpath(WEIGHTS_FILE).read_text(encoding="utf-8")
    weights: dict[str, dict[str, float]] = json.loads(text)
    return weights


@dataclass(frozen=True, eq=False)
class Verification:
    """The measures of one pose, which are empty if the scans do not meet in it."""

    measures: Mapping[str, float]
    is_camera: bool = False

    @property
    def has_pattern(self) -> bool:
        return "pattern_agreement" in self.measures

    @property
    def kind(self) -> str:
        return "range" if not self.has_pattern else "camera" if self.is_camera else "scanner"

    @property
    def _weights(self) -> dict[str, float]:
        return classifiers()[self.kind]

    @property
    def score(self) -> float:
        """Above 0 for a right pose. Training asks for 1 of right ones, and -1 of wrong ones."""
        if not self.measures:
            return -np.inf
        merits = (
            weight * MEASURES[name].merit(self.measures[name])
            for name, weight in self._weights.items()
            if name != "bias"
        )
        return min(self._weights["bias"] + sum(merits), *self._ceilings.values())

    @property
    def _ceilings(self) -> dict[str, float]:
        """The most that the score may be, by the fault that no other merit can make up for."""
        return {
            # Shape that repeats fits perfectly in the wrong place.
            _PATTERN: 5 * (self.measures.get("shading_agreement", np.inf) - MIN_SHADING),
            # So does a chair on its twin. Real change intrudes too, so this refutes no fit.
            _HIDDEN: 0.0 if self.measures["intrusion"] > MAX_INTRUSION else np.inf,
        }

    @property
    def passes(self) -> bool:
        return self.score > 0

    @property
    def refutes(self) -> bool:
        """Whether it is sure enough to overrule a fit that the shapes bear out."""
        return self.score <= (VETO if self.has_pattern else VETO_BY_RANGE)

    @property
    def is_convincing(self) -> bool:
        shading = self.measures.get("shading_agreement", 0)
        return self.score > CONVINCING and shading > CONVINCING_SHADING

    @property
    def fault(self) -> str:
        """What costs the pose the most, in words."""
        if not self.measures:
            return "the surfaces do not coincide"
        for fault, ceiling in self._ceilings.items():
            if ceiling <= 0:
                return fault
        costs: dict[str, float] = {}
        for name in self._weights.keys() & MEASURES.keys():
            measure = MEASURES[name]
            cost = self._weights[name] * (1 - measure.merit(self.measures[name]))
            costs[measure.fault] = costs.get(measure.fault, 0) + cost
        return max(sorted(costs), key=costs.__getitem__)


def verify(fixed: Scan, moving: Scan, pose: Floats) -> Verification:
    from registration.quality.scan_measures import scan_measures  # OpenCV is slow to import.

    return Verification(
        scan_measures(fixed, moving, pose) or {}, fixed.is_camera or moving.is_camera
    )


def best_verified(
    scans: Iterable[tuple[Scan, Scan]], pose: Floats
) -> tuple[Verification, tuple[Scan, Scan]] | None:
    """With the first way of seeing the surveys that passes, or else with the best."""
    tried = []
    for pair in scans:
        tried.append((verify(*pair, pose), pair))
        if tried[-1][0].passes:
            break
    return max(tried, key=lambda one: one[0].score, default=None)
