"""Pairwise registration within a job of many scans, by strategies from cheap to costly."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from registration.core.arrays import Floats
from registration.core.motion import PARAMETERS
from registration.methods.auto import Auto
from registration.methods.base import Chain
from registration.methods.coarse.base import GlobalRegistration
from registration.multiview.rotation import supported, with_rotation
from registration.preparation.pair import Pair
from registration.quality.estimate import Estimate
from registration.quality.evidence import are_in_scanner_frames
from registration.quality.verification import judge

#: Local registration; the first round of each global search; and all their rounds.
LOCAL, QUICK, THOROUGH = "local", "quick", "thorough"
#: Local registration of epochs, with no trial of a rotation.
SHIFT = "shift"
#: The joint adjustment gives the accuracy, so a fit that only has to be judged takes few points.
SAMPLE = 5000


@dataclass(frozen=True, eq=False)
class PairwiseResult:
    """The pose between two scans, or None and the `reason`.

    Attributes:
        centre, covariance, weak, scatter: Between epochs, from the verdict: the precision about a
            centre, a column for each direction that was held, and the NMAD of the distances.
    """

    pose: Floats | None
    method: str
    reason: str = ""
    confidence: float = 0.0
    centre: Floats | None = None
    covariance: Floats | None = None
    weak: Floats | None = None
    scatter: float = 0.0


@dataclass(frozen=True)
class PairwiseRegistration:
    """The pairwise method. `auto` runs in parts, the cheap ones first; any other runs as it is.

    Attributes:
        dof: None for what the data support: a shift, or a rigid motion, and never a bend.
        of_epochs: Whether the ground may have changed. Each pair's own fit, on the ground that it
            found stable, is then the measurement, and not only a start for the joint adjustment.
    """

    chain: Chain
    dof: str | None
    of_epochs: bool = False

    @property
    def strategies(self) -> tuple[str, ...]:
        first = self.chain.steps[0]
        if isinstance(first, Auto) and len(self.chain.steps) == 1:
            return (LOCAL, QUICK, THOROUGH) if first.search and self.dof != "z" else (LOCAL,)
        return (QUICK,) if isinstance(first, GlobalRegistration | Auto) else (LOCAL,)

    def run(self, strategy: str, pair: Pair) -> PairwiseResult:
        auto = self.chain.steps[0]
        if not isinstance(auto, Auto) or len(self.chain.steps) > 1:
            return self._judged(pair, self.chain.estimate(pair))
        sample = auto.sample if self.of_epochs else min(auto.sample, SAMPLE)
        auto = replace(auto, dof=self.dof, sample=sample)
        if strategy not in (LOCAL, SHIFT):
            rounds = 1 if strategy == QUICK else None
            return self._judged(pair, auto.global_registration(pair, rounds))
        if auto.search and are_in_scanner_frames(pair):
            return PairwiseResult(None, "icp", "The scans do not align where they lie.")
        found = auto.local_registration(pair)
        if self.dof is None and pair.has_dem and strategy == LOCAL:
            found = with_rotation(pair, found, auto.find_stable)
        return self._judged(pair, found)

    def run_from(self, strategy: str, start: Floats, pair: Pair) -> PairwiseResult:
        """The local registration from another pose than the one given."""
        found = self.run(strategy, pair.after(pair.transform_of(start)))
        return found if found.pose is None else replace(found, pose=found.pose @ start)

    def _judged(self, pair: Pair, estimate: Estimate) -> PairwiseResult:
        verdict, name = judge(pair, estimate), "+".join(step.method for step in estimate.steps)
        if verdict.reasons:
            return PairwiseResult(None, name, verdict.reasons[0].finding)
        if (pose := pair.frame.similarity_of(estimate.transform)) is None:
            reason = f"{name} bends the scans, and a pose cannot hold a bend."
            return PairwiseResult(None, name, reason)
        if not self.of_epochs:
            return PairwiseResult(pose, name, confidence=verdict.confidence)
        return PairwiseResult(
            supported(pose, verdict) if self.dof is None else pose,
            name,
            confidence=verdict.confidence,
            centre=verdict.centre,
            covariance=verdict.covariance,
            weak=np.zeros((PARAMETERS, 0)) if estimate.held is None else estimate.held.directions,
            scatter=verdict.after.nmad,
        )
