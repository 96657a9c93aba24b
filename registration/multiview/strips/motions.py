"""Choose and fit a motion for each strip: the model, how smooth a drift is, and the datum."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from registration.core.arrays import Flags, Floats, row_norm
from registration.core.motion import SHIFT, rms_distance
from registration.core.robust import MAD_TO_SIGMA
from registration.geometry.components import component_labels
from registration.multiview.constraint import CAUCHY
from registration.multiview.strips.adjustment import Adjustment
from registration.multiview.strips.flight import Flight
from registration.multiview.strips.models import MODELS, RIGID, StripMotions, movements
from registration.multiview.strips.pairs import StripPair
from registration.multiview.strips.priors import APART, STIFFNESSES, Candidate, Priors
from registration.multiview.strips.result import StripResult
from registration.quality.result import Sigma
from registration.transforms.strip_correction import TIME

FOLDS = 4
#: A freer model must lower the held-back loss by this many standard errors, and by this share.
SIGNIFICANCE, WORTHWHILE = 2.0, 0.01


@dataclass(frozen=True, eq=False)
class MotionFit:
    """The chosen `model`'s adjustment. `scores` are the robust RMS of held-back matches."""

    model: str
    adjustment: Adjustment
    motions: StripMotions
    scores: Mapping[str, float]

    def strips(self) -> list[StripResult]:
        flight, values = self.motions.flight, self.adjustment.values
        rows, drifts = [], []
        for strip, excerpt in enumerate(flight.excerpts):
            own, drift = np.eye(len(RIGID), self.motions.width) * np.degrees(1), 0.0
            if len(excerpt):
                moves = movements(self.motions, flight, strip)
                own[SHIFT] = moves.mean(axis=1)
                bent = moves[:, :, len(RIGID) :] @ values[self.motions.columns(strip)[len(RIGID) :]]
                drift = float(row_norm(bent.T - bent.mean(axis=1)).max())
            rows.append(own)
            drifts.append(drift)
        # Each strip's mean shift and its rotation in degrees, as linear functions of the unknowns.
        functions = sparse.csr_array(sparse.block_diag(rows))
        found, sigmas = (
            one.reshape(-1, len(RIGID))
            for one in (functions @ values, self.adjustment.sigmas(functions))
        )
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
    names = list(MODELS) if model == "auto" else [model]
    names = [name for name in names if name != "drift" or flight.has(TIME)]
    motions, candidates = StripMotions(flight), [Candidate("none")]
    candidates += [Candidate(name) for name in names if name not in ("none", "drift")]
    if "drift" in names:
        motions = StripMotions.drifting(flight, pairs)
        candidates += [Candidate("drift", stiffness) for stiffness in STIFFNESSES]
    priors = Priors(motions, pairs)
    freest = priors.set_for(Candidate(names[-1]), Adjustment.start(motions, pairs)).converged()

    losses, scatter = _held_back_losses(freest, [priors.set_for(one, freest) for one in candidates])
    totals = np.sum([own.sum(axis=1) for own in losses], axis=0)
    allowed = [k for k, one in enumerate(candidates) if one.model in names]
    best, pooled = min(allowed, key=lambda k: totals[k]), np.sum(losses, axis=0)
    chosen = next(k for k in allowed if not _is_worse(pooled[k], pooled[best]))
    found = priors.set_for(candidates[chosen], freest).reweighed()
    agree = np.array([not _is_worse(own[0], own[chosen]) for own in losses])
    # A model that is too simple gains nothing either, however far apart the strips lie.
    agree &= [
        np.median(np.abs(one.design @ found.values[one.columns]) / one.matches.noise) < 0.5
        for one in found.equations
    ]
    found = priors.set_for(candidates[chosen], found, *_datum(found, motions, agree)).converged()
    name = candidates[chosen].model
    scores = {one.model: own for one, own in zip(candidates, scatter, strict=True)}
    scores[name] = scatter[chosen]
    is_left_alone = model == "auto" and not found.free.any()
    return MotionFit("none" if is_left_alone else name, found, motions, scores)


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
    transform, gaps = motions.transform(found.values), []
    ends = np.array([one.pair.ends for one in found.equations])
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
