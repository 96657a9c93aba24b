"""Choose and fit a motion for each strip: the model, how smooth a drift is, and the datum."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from registration.core.arrays import Flags, Floats, Indices, row_norm
from registration.core.motion import ROTATION, rms_distance
from registration.core.robust import MAD_TO_SIGMA
from registration.geometry.components import component_labels
from registration.geometry.sampling import extent
from registration.multiview.constraint import CAUCHY
from registration.multiview.strips.adjustment import Adjustment
from registration.multiview.strips.flight import Flight
from registration.multiview.strips.models import MODELS, RIGID, StripMotions, movements
from registration.multiview.strips.pairs import StripPair
from registration.multiview.strips.result import StripResult
from registration.quality.result import Sigma
from registration.transforms.strip_correction import TIME

#: The cubic B-splines of a drift, and the weights on their roughness that are tried.
SPLINES, STIFFNESSES = 16, (10.0, 0.1, 0.001)
FOLDS = 4
#: A strip's matches count as this many independent ones, beside what is expected of its error.
INDEPENDENT = 100
#: A freer model must lower the held-back loss by this many standard errors, and by this share.
SIGNIFICANCE, WORTHWHILE = 2.0, 0.01
#: Strips agree with each other if the rest lie this many times as far from them.
APART = 4.0


@dataclass(frozen=True)
class Candidate:
    model: str
    stiffness: float = STIFFNESSES[1]


@dataclass(frozen=True, eq=False)
class MotionFit:
    """The chosen `model`'s adjustment. `scores` are the robust RMS of held-back matches."""

    model: str
    adjustment: Adjustment
    motions: StripMotions
    scores: Mapping[str, float]

    def strips(self) -> list[StripResult]:
        flight, values = self.motions.flight, self.adjustment.values
        functions, drifts = np.zeros((len(flight.keys), len(RIGID), len(values))), []
        for strip, excerpt in enumerate(flight.excerpts):
            columns, drift = self.motions.columns(strip), 0.0
            if len(excerpt):
                moves = movements(self.motions, flight, strip)
                functions[strip][:3, columns] = moves.mean(axis=1)
                functions[strip][3:, columns[3:6]] = np.degrees(np.eye(3))
                bent = moves[:, :, len(RIGID) :] @ values[columns[len(RIGID) :]]
                drift = float(row_norm(bent.T - bent.mean(axis=1)).max())
            drifts.append(drift)
        found = functions @ values
        sigmas = self.adjustment.sigmas(functions.reshape(-1, len(values))).reshape(found.shape)
        return [
            replace(
                one,
                shift=found[k, :3],
                rotation=found[k, 3:],
                sigma=Sigma(sigmas[k, :3], sigmas[k, 3:], 0.0),
                drift=drifts[k] if self.model == "drift" else None,
                held=not values[self.motions.columns(k)].any(),
            )
            for k, one in enumerate(
                measured_strips(flight, [one.pair for one in self.adjustment.equations])
            )
        ]


def measured_strips(flight: Flight, pairs: Sequence[StripPair]) -> list[StripResult]:
    ends = np.bincount([end for pair in pairs for end in pair.ends], minlength=len(flight.keys))
    columns = flight.keys.names, flight.counts.tolist(), flight.excerpts, ends.tolist()
    return [
        StripResult(name, count, excerpt.xyz.mean(axis=0) if len(excerpt) else None, own)
        for name, count, excerpt, own in zip(*columns, strict=True)
    ]


def fit_motions(flight: Flight, pairs: Sequence[StripPair], model: str) -> MotionFit:
    """The fit of a model, or for `auto` of the simplest one that held-back matches support."""
    names = [
        name for name in MODELS if model in (name, "auto") and (name != "drift" or flight.has(TIME))
    ]
    candidates = [Candidate("none")]
    for name in (name for name in names if name != "none"):
        candidates += (
            [Candidate(name, one) for one in STIFFNESSES] if name == "drift" else [Candidate(name)]
        )
    motions = (
        StripMotions(flight, SPLINES, _spans(flight, pairs))
        if "drift" in names
        else StripMotions(flight)
    )
    priors = _Priors(motions, pairs)
    freest = priors.set_for(Candidate(names[-1]), Adjustment.start(motions, pairs)).converged()

    losses, scatter = _held_back_losses(freest, [priors.set_for(one, freest) for one in candidates])
    totals = np.sum([own.sum(axis=1) for own in losses], axis=0)
    allowed = [k for k, one in enumerate(candidates) if one.model in names]
    best, pooled = min(allowed, key=lambda k: totals[k]), np.sum(losses, axis=0)
    chosen = next(k for k in allowed if not _is_worse(pooled[k], pooled[best]))
    agree = np.array([not _is_worse(own[0], own[chosen]) for own in losses])
    found = priors.set_for(candidates[chosen], freest).reweighed()
    found = priors.set_for(candidates[chosen], found, *_datum(found, motions, agree)).converged()
    scores = {one.model: scatter[k] for k, one in reversed(list(enumerate(candidates)))}
    scores = {name: scores[name] for name in MODELS if name in scores} | {
        candidates[chosen].model: scatter[chosen]
    }
    return MotionFit(
        candidates[chosen].model if found.free.any() or model != "auto" else "none",
        found,
        motions,
        scores,
    )


def _spans(flight: Flight, pairs: Sequence[StripPair]) -> Floats:
    """The times between which each strip overlaps another. Only there may it drift."""
    spans = np.tile([np.inf, -np.inf], (len(flight.keys), 1))
    for pair in pairs:
        for strip, cloud in zip(pair.ends, pair.clouds, strict=True):
            first, last = np.nanquantile(cloud.attributes[TIME], [0.005, 0.995])
            spans[strip] = min(spans[strip, 0], first), max(spans[strip, 1], last)
    return np.where(np.isfinite(spans), spans, 0)


@dataclass(frozen=True, eq=False)
class _Priors:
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


def _held_back_losses(
    freest: Adjustment, candidates: Sequence[Adjustment]
) -> tuple[list[Floats], list[float]]:
    """Cauchy's loss in each block, when that block's fold is left out of the fit.

    For each pair, candidates x blocks; and for each candidate, the typical residual.
    """
    # Labels of blocks that lie side by side differ in their last bits.
    folds = [labels % FOLDS for labels in freest.blocks]
    count = 1 + max(int(labels.max()) for labels in freest.blocks)
    residuals = [np.empty((len(candidates), len(one.matches))) for one in freest.equations]
    for fold in range(FOLDS):
        rows = zip(freest.equations, freest.weights, folds, strict=True)
        terms = [one.normal_equations(weight * (own != fold)) for one, weight, own in rows]
        values = np.array([one.solution(terms) for one in candidates])
        for one, own, found in zip(freest.equations, folds, residuals, strict=True):
            found[:, own == fold] = (
                one.given[own == fold] + values[:, one.columns] @ one.design[own == fold].T
            )
    losses: list[Floats] = []
    for one, labels, found in zip(freest.equations, freest.blocks, residuals, strict=True):
        loss = np.log1p((found / (CAUCHY * one.noise(freest.values))) ** 2)
        losses.append(np.array([np.bincount(labels, row, count) for row in loss], float))
    return losses, (MAD_TO_SIGMA * np.median(np.abs(np.hstack(residuals)), axis=1)).tolist()


def _is_worse(own: Floats, other: Floats) -> bool:
    """Whether one model's losses in the blocks are clearly above another's."""
    excess = (own - other)[other > 0]
    error = excess.std() * np.sqrt(len(excess))
    return bool(excess.sum() > max(SIGNIFICANCE * error, WORTHWHILE * other.sum()))


def _datum(found: Adjustment, motions: StripMotions, agree: Flags) -> tuple[list[int], bool]:
    """The majority of strips that agree far better with each other than with the rest, if any.

    Also whether they need no correction at all. `agree` says so of each pair.
    """
    transform, ends = (
        motions.transform(found.values),
        np.array([one.pair.ends for one in found.equations]),
    )
    gaps = []
    for one in found.equations:
        rows = zip(
            one.pair.clouds, (one.matches.fixed_index, one.matches.moving_index), strict=True
        )
        a, b = (
            transform.displacement(cloud.subset(own), one.matches.position) for cloud, own in rows
        )
        gaps.append(rms_distance(a, b))
    sizes, strips = np.where(agree, 0, gaps), np.unique(ends)

    def largest_group(limit: float) -> list[int]:
        labels = component_labels(strips.max() + 1, *ends[sizes <= limit].T)
        return np.flatnonzero(labels == np.bincount(labels).argmax()).tolist()

    for limit in np.unique(sizes):
        if 2 * len(largest_group(limit)) > len(strips):
            group = largest_group(APART * limit)
            is_held = bool(agree[np.isin(ends, group).all(axis=1)].all())
            return (group, is_held) if is_held or len(group) < len(strips) else ([], False)
    return [], False
