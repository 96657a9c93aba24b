"""What a strip adjustment expects of the errors, which is also what holds its block in place."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from registration.core.arrays import Floats, Indices
from registration.core.motion import ROTATION
from registration.geometry.components import component_labels
from registration.geometry.sampling import extent
from registration.multiview.strips.adjustment import Adjustment
from registration.multiview.strips.models import SPLINES, StripMotions, movements
from registration.multiview.strips.pairs import StripPair

#: The weights on a drift's roughness that are tried.
STIFFNESSES = (10.0, 0.1, 0.001)
#: A strip's matches count as this many independent ones, beside what is expected of its error.
INDEPENDENT = 100
#: Strips agree with each other if the rest lie this many times as far from them.
APART = 4.0


@dataclass(frozen=True)
class Candidate:
    model: str
    stiffness: float = STIFFNESSES[1]


@dataclass(frozen=True, eq=False)
class Priors:
    """What is expected of the strips' errors: about as large as they are seen to be, and smooth.

    No match sees a move of the whole block, so this alone holds it: the least movement of all
    points wins (the inner constraints of a free network).
    """

    motions: StripMotions
    pairs: Sequence[StripPair]

    @cached_property
    def strips(self) -> list[int]:
        return sorted({end for pair in self.pairs for end in pair.ends})

    @cached_property
    def _blocks(self) -> dict[int, Floats]:
        offsets, flight = [pair.before for pair in self.pairs], self.motions.flight
        heights = np.nan_to_num([(one.heights.signed_median, one.heights.nmad) for one in offsets])
        squares = np.mean([one.shift**2 for one in offsets], axis=0)
        height = np.mean(heights**2) * 2 + squares[2] + 1e-12
        expected = np.array([*[squares[:2].mean() + 4 * height] * 2, height])
        shares = flight.counts / flight.counts[self.strips].mean()
        moves = {k: movements(self.motions, flight, k) for k in self.strips}
        return {
            k: INDEPENDENT**-1
            * shares[k]
            * np.einsum("a,anc,and->cd", 1 / expected, own, own, optimize=True)
            / own.shape[1]
            for k, own in moves.items()
        }

    def set_for(
        self,
        candidate: Candidate,
        adjustment: Adjustment,
        datum: Sequence[int] = (),
        is_held: bool = False,
    ) -> Adjustment:
        """The adjustment for a model. The `datum`'s strips stay in place: together, or each one."""
        matches = 2 * sum(len(one.matches) for one in adjustment.equations) / len(self.strips)
        weight = 2 * sum(own.sum() for own in adjustment.weights) / len(self.strips)
        smooth = candidate.stiffness * weight / SPLINES * self.motions.roughness
        priors = [
            (
                self.motions.columns(k),
                matches * (APART**-4 if datum and k not in datum else 1) * block + smooth,
            )
            for k, block in self._blocks.items()
        ]
        if not is_held:
            priors += self._no_mean_rotation(datum or self.strips, weight)
        moving = [k for k in self.strips if not (is_held and k in datum)]
        free = self.motions.fitted_by(candidate.model, moving)
        return replace(adjustment, free=free, priors=priors)

    def _no_mean_rotation(
        self, strips: Sequence[int], weight: float
    ) -> list[tuple[Indices, Floats]]:
        """Strips that are only shifted would else move less if the whole block were turned."""
        flight, priors = self.motions.flight, list[tuple[Indices, Floats]]()
        groups = component_labels(len(flight.keys), *np.transpose([one.ends for one in self.pairs]))
        weight *= extent(flight.frame.to_local(flight.excerpts[strips[0]].xyz)) ** 2
        for group in np.unique(groups[list(strips)]):
            own = [k for k in strips if groups[k] == group]
            shares = flight.counts[own] / flight.counts[own].sum()
            columns = np.concatenate([self.motions.columns(k)[ROTATION] for k in own])
            priors.append((columns, weight * np.kron(np.outer(shares, shares), np.eye(3))))
        return priors
