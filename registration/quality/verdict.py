"""One judge for every method. docs/verdict.md explains each test."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from registration.core.arrays import Floats, row_norm
from registration.core.motion import PARAMETERS, rms_distance
from registration.core.progress import announce
from registration.core.result import Residuals, WeakDirection
from registration.geometry.height_matching import HeightMatcher
from registration.geometry.matching import Matcher, Matches
from registration.geometry.pair import Pair
from registration.geometry.sampling import random_subset
from registration.geometry.surface import Level
from registration.imaging.sighting import chosen_sources, missing_brightness
from registration.quality.agreement import agreement
from registration.quality.blunders import no_overlap
from registration.quality.brightness import UNRELATED, ScanCheck, brightness_correlation
from registration.quality.directions import largest_fixed_dof, name_directions, unfixed_parameters
from registration.quality.estimate import Estimate
from registration.quality.leftover import leftover_note
from registration.quality.precision import MIN_SLOPE, Equations, Precision, precision
from registration.quality.residuals import (
    RESIDUAL_SAMPLE,
    Distances,
    normal_distances,
    summarise,
    vertical_distances,
)
from registration.quality.stable import StableGround

#: As many as the methods use by default, so that sigma describes their fit.
SAMPLE = {Matcher: 100_000, HeightMatcher: 25_000}
SCAN_SAMPLE, QUICK_SAMPLE = 25_000, 6000
MIN_MATCHES = 20
MIN_OVERLAP = 0.03
#: With this much support for another fit, nothing says which part of the ground moved.
MAX_RIVAL_SUPPORT = 0.8


@dataclass(frozen=True, eq=False)
class Verdict:
    """What the judge found.

    Attributes:
        covariance: Of the seven parameters of `core.motion`, about `centre` in the local frame.
        unfixed: The parameters for which it means nothing.
        weak: A column of seven parameters for each direction that is not fixed. None if the fit
            is wrong altogether.
    """

    reasons: tuple[str, ...]
    overlap: float
    before: Residuals
    after: Residuals
    centre: Floats
    covariance: Floats
    unfixed: tuple[int, ...]
    measures: Mapping[str, float]
    weak: Floats | None = None
    weak_directions: tuple[WeakDirection, ...] = ()
    notes: tuple[str, ...] = ()
    distances: Distances | None = None


def judge(pair: Pair, estimate: Estimate) -> Verdict:
    if estimate.verdict is not None:
        return estimate.verdict
    announce("judging the result")
    posed, pose = pair.posed(estimate.transform)
    kind = HeightMatcher if estimate.vertical or pair.has_dem else Matcher
    check = ScanCheck.of(pair, estimate)
    # A fit that was not free to go where the scans agree is judged on what it could change.
    refuted = check is not None and check.verification.refutes and {0, 1, 2} <= set(estimate.free)
    count = SCAN_SAMPLE if refuted or estimate.used_brightness else SAMPLE[kind]
    matcher = kind.of(posed.finest, count, pose)
    matches = matcher.match(pose)
    overlap, covered = matcher.overlaps(matches, pose)
    some = random_subset(len(pair.moving.points), RESIDUAL_SAMPLE)
    moved = pair.moved(estimate.transform, some)
    centre, covariance = moved.mean(axis=0), np.zeros((PARAMETERS, PARAMETERS))
    measures = {"movement": rms_distance(moved, pair.moving.points[some])}
    if len(matches) < MIN_MATCHES or max(overlap, covered) < MIN_OVERLAP:
        nothing = summarise(np.empty(0), "none")
        reasons = estimate.reasons or (no_overlap(pair),)
        return Verdict(
            reasons, float(overlap), nothing, nothing, centre, covariance, estimate.free, measures
        )

    if kind is HeightMatcher:
        distances = vertical_distances(pair, estimate.transform)
    else:
        distances = normal_distances(pair, estimate.transform, posed, pose)
    before, after = (summarise(d, distances.direction) for d in (distances.before, distances.after))
    shapes = agreement(posed.levels, pose)
    if estimate.agreement is not None and estimate.agreement.passes and not shapes.passes:
        shapes = estimate.agreement
    fit = _precision(posed.levels, kind, count, pose, matches, estimate, centre)
    if check is not None and check.confirms and estimate.used_brightness and fit.weak.size:
        fit = check.narrowed(fit, estimate.free, centre)
    contradicted = shapes.contradicted and not (check is not None and check.confirms)
    covariance[np.ix_(estimate.free, estimate.free)] = fit.covariance
    radius = float(np.sqrt(np.mean(row_norm(moved - centre) ** 2)))
    weak = name_directions(fit.weak, estimate.free, radius)
    measures |= {"agreement": shapes.correlation, "agreement_needed": shapes.needed}
    if estimate.ground is not None:
        measures["stable_share"] = float(estimate.ground.stable.mean())
        measures["rival_support"] = estimate.ground.rival_support

    found, notes = list(estimate.reasons), []
    if check is not None:
        measures |= check.measures
    elif (correlation := brightness_correlation(posed, pose)) is not None:
        measures["brightness_correlation"] = correlation
    if contradicted:
        weak = []
    if contradicted and not found:
        found.append(
            "The fit is no better than a wrong one would be: the surfaces' details agree by "
            f"{shapes.correlation:.2f}, and a right fit reaches {shapes.needed:.2f}. Check that "
            "both show the same place, and give a rough pose with --init."
        )
    elif weak:
        found.append(_not_fixed(weak, largest_fixed_dof(fit.weak, estimate.free, radius)))
        if not pair.has_dem and chosen_sources(pair) is None:
            notes.append(f"{missing_brightness(pair)}, so no pattern could help the shapes.")
    elif check is not None and refuted and not found:
        found.append(check.reason)
    elif measures.get("rival_support", 0) > MAX_RIVAL_SUPPORT:
        found.append(
            "Two parts of the ground, of about the same size, ask for different alignments, and "
            "nothing says which part moved. Mark the change with --unstable, or use --stable."
        )
    if not found:
        if (stable := measures.get("stable_share", 1)) < 0.9:
            notes.append(f"{1 - stable:.0%} of the overlap differs from the rest and was left out.")
        if measures.get("brightness_correlation", 1) < UNRELATED:
            notes.append(
                "The shapes agree, but intensity or colour does not. Snow or another sensor can do "
                "that; if neither applies and the scene repeats itself, try --method intensity."
            )
        if (worse := distances.share_made_worse()) > 0.03:
            notes.append(
                f"{worse:.0%} of the overlap matched far better before the fit. If that part is "
                "the ground that has not moved, mark it with --stable."
            )
        on_ground = (estimate.ground or StableGround.everywhere(0)).contains(distances.position)
        if estimate.transform.is_affine and distances.has_smooth_pattern(on_ground):
            notes.append(
                "What is left varies smoothly over the area, as when a survey is bent. If that is "
                "not real change, add +gp to the method."
            )
        if kind is HeightMatcher and (leftover := leftover_note(matches, estimate.free)):
            notes.append(leftover)
    weak_moves = np.zeros((PARAMETERS, fit.weak.shape[1]))
    weak_moves[list(estimate.free)] = fit.weak
    unfixed = unfixed_parameters(fit.weak, estimate.free, radius)
    is_wrong = contradicted or (refuted and not weak)
    return Verdict(
        reasons=tuple(found),
        overlap=float(overlap),
        before=before,
        after=after,
        centre=centre,
        covariance=covariance,
        unfixed=estimate.free if is_wrong else tuple(unfixed),
        weak_directions=tuple(weak),
        measures=measures,
        weak=None if is_wrong else weak_moves,
        notes=tuple(notes),
        distances=distances,
    )


def is_fixed_by_shape(pair: Pair, pose: Floats, free: tuple[int, ...]) -> bool:
    """A quick look, for a method that has something else to turn to."""
    matches = Matcher.of(pair.finest, QUICK_SAMPLE, pose).match(pose)
    if len(matches) < MIN_MATCHES:
        return False
    return not precision(Equations.of(matches, matches.position.mean(axis=0), free)).weak.size


def _precision(
    levels: list[Level],
    kind: type[Matcher],
    count: int,
    pose: Floats,
    finest: Matches,
    estimate: Estimate,
    centre: Floats,
) -> Precision:
    """At the finest level that fixes the most. Gentle relief shows only once noise is averaged."""
    best = None
    for level in reversed(levels):
        matches = finest if best is None else kind.of(level, count, pose).match(pose)
        if estimate.ground is not None:
            stable = estimate.ground.contains(matches.position)
            matches = matches[stable] if stable.sum() >= MIN_MATCHES else matches
        if len(matches) < MIN_MATCHES:
            break
        # Averaging bends a curved surface at its border, in both surveys alike, which mimics shape.
        spread = np.linalg.svd(matches.normal, compute_uv=False)
        bend = np.linalg.norm(spread[1:]) / np.linalg.norm(spread)
        min_slope = MIN_SLOPE if best is None else max(MIN_SLOPE, 0.05 * bend)
        fit = precision(Equations.of(matches, centre, estimate.free), min_slope)
        if best is None or fit.weak.shape[1] < best.weak.shape[1]:
            best = fit
        if best.weak.shape[1] == 0:
            break
    assert best is not None
    return best


def _not_fixed(weak: list[WeakDirection], dof: str | None) -> str:
    *others, last = (direction.description for direction in weak)
    listed = f"{', '.join(others)} or {last}" if others else last
    way = f"--dof {dof}" + (" or --method vertical-shift" if dof == "z" else "")
    advice = f"Fit only what they fix, with {way}, or include" if dof else "Include"
    return f"The shapes do not fix {listed}. {advice} ground with more relief."
