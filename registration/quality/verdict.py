"""One judge for every method. docs/verdict.md explains each test."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from registration.core.arrays import Floats, row_norm
from registration.core.motion import PARAMETERS, move_points, rms_distance
from registration.core.progress import announce
from registration.core.result import Residuals, WeakDirection
from registration.geometry.matching import Matcher, Matches
from registration.geometry.pair import Pair
from registration.geometry.sampling import core_bounds, sample
from registration.geometry.surface import Level
from registration.quality.agreement import agreement
from registration.quality.directions import largest_fixed_dof, name_directions, unfixed_parameters
from registration.quality.estimate import Estimate
from registration.quality.precision import MIN_SLOPE, Equations, Precision, precision
from registration.quality.residuals import distances_to, summarise

SAMPLE = 100_000
RESIDUAL_SAMPLE = 5000
MIN_MATCHES = 20
MIN_OVERLAP = 0.03
#: With this much support for another fit, nothing says which part of the ground moved.
MAX_RIVAL_SUPPORT = 0.8
FOOT = 0.3048


@dataclass(frozen=True, eq=False)
class Verdict:
    """What the judge found.

    Attributes:
        covariance: Of the seven parameters of `core.motion`, about `centre` in the local frame.
        unfixed: The parameters for which it means nothing.
    """

    reasons: tuple[str, ...]
    overlap: float
    before: Residuals
    after: Residuals
    centre: Floats
    covariance: Floats
    unfixed: tuple[int, ...]
    measures: Mapping[str, float]
    weak_directions: tuple[WeakDirection, ...] = ()
    notes: tuple[str, ...] = ()


def judge(pair: Pair, estimate: Estimate) -> Verdict:
    announce("judging the result")
    posed, pose = pair.posed(estimate.transform)
    matcher = Matcher(posed.finest, SAMPLE)
    matches = matcher.match(pose)
    overlap = matches.from_moving.sum() / len(matcher.moving_sample)
    covered = (~matches.from_moving).sum() / len(matcher.fixed_sample)
    moved = move_points(pose, sample(posed.moving.points, RESIDUAL_SAMPLE))
    centre, covariance = moved.mean(axis=0), np.zeros((PARAMETERS, PARAMETERS))
    measures = {"movement": rms_distance(moved, sample(pair.moving.points, RESIDUAL_SAMPLE))}
    if len(matches) < MIN_MATCHES or max(overlap, covered) < MIN_OVERLAP:
        nothing = summarise(np.empty(0), "normal")
        reasons = (_no_overlap(pair),)
        return Verdict(
            reasons, float(overlap), nothing, nothing, centre, covariance, estimate.free, measures
        )

    before, after = _residuals(pair, estimate, posed, pose)
    shapes = agreement(posed.levels, pose)
    fit = _precision(posed.levels, pose, matches, estimate, centre)
    covariance[np.ix_(estimate.free, estimate.free)] = fit.covariance
    radius = float(np.sqrt(np.mean(row_norm(moved - centre) ** 2)))
    weak = name_directions(fit.weak, estimate.free, radius)
    measures |= {"agreement": shapes.correlation, "agreement_needed": shapes.needed}
    if estimate.ground is not None:
        measures["stable_share"] = float(estimate.ground.stable.mean())
        measures["rival_support"] = estimate.ground.rival_support

    found, notes = list(estimate.reasons), []
    if shapes.contradicted:
        weak = []
        found.append(
            "The fit is no better than a wrong one would be: the surfaces' details agree by "
            f"{shapes.correlation:.2f}, and a right fit reaches {shapes.needed:.2f}. Check that "
            "both show the same place, and give a rough pose with --init."
        )
    elif weak:
        found.append(_not_fixed(weak, largest_fixed_dof(fit.weak, estimate.free, radius)))
    elif measures.get("rival_support", 0) > MAX_RIVAL_SUPPORT:
        found.append(
            "Two parts of the ground, of about the same size, ask for different alignments, and "
            "nothing says which part moved. Mark the change with --unstable, or use --stable."
        )
    elif after.median >= before.median and measures["movement"] > posed.finest.spacing:
        found.append(
            "The fit moves the data a long way and brings them no closer, as when most of the "
            "area has itself moved. Mark the ground that has not with --stable."
        )
    elif (stable := measures.get("stable_share", 1)) < 0.9:
        notes.append(f"{1 - stable:.0%} of the overlap differs from the rest and was left out.")
    unfixed = unfixed_parameters(fit.weak, estimate.free, radius)
    return Verdict(
        reasons=tuple(found),
        overlap=float(overlap),
        before=before,
        after=after,
        centre=centre,
        covariance=covariance,
        unfixed=estimate.free if shapes.contradicted else tuple(unfixed),
        weak_directions=tuple(weak),
        measures=measures,
        notes=tuple(notes),
    )


def _residuals(
    pair: Pair, estimate: Estimate, posed: Pair, pose: Floats
) -> tuple[Residuals, Residuals]:
    """Before and after, of the same points: those that end up over the fixed surface."""
    level = Level(posed.finest.fixed, posed.moving.surface)
    matches = Matcher(level, RESIDUAL_SAMPLE).match(pose)
    points = pair.moving.points[matches.moving_index]
    if matches.from_moving.sum() >= MIN_MATCHES:
        points = points[matches.from_moving]
    before, after = (
        summarise(distances_to(level.fixed, xyz), "normal")
        for xyz in (points, pair.move(estimate.transform, points))
    )
    return before, after


def _precision(
    levels: list[Level], pose: Floats, finest: Matches, estimate: Estimate, centre: Floats
) -> Precision:
    """At the finest level that fixes the most. Gentle relief shows only once noise is averaged."""
    best = None
    for level in reversed(levels):
        matches = finest if best is None else Matcher(level, SAMPLE).match(pose)
        if estimate.ground is not None:
            stable = estimate.ground.contains(matches.position)
            matches = matches[stable] if stable.sum() >= MIN_MATCHES else matches
        if len(matches) < MIN_MATCHES:
            break
        # Averaging bends a curved surface at its border, in both surveys alike, which mimics shape.
        bend = np.sqrt(abs(1 - np.linalg.norm(matches.normal, 2) ** 2 / len(matches)))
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
    advice = f"Fit only what they fix, with --dof {dof}, or include" if dof else "Include"
    return f"The shapes do not fix {listed}. {advice} ground with more relief."


def _no_overlap(pair: Pair) -> str:
    """The reason, with the likely cause where the coordinates betray one."""
    fixed, moving = (
        pair.frame.to_world(np.array(core_bounds(side.points)))[:, :2]
        for side in (pair.fixed, pair.moving)
    )

    def meets(box: Floats) -> bool:
        return bool(((box[0] <= fixed[1]) & (fixed[0] <= box[1])).all())

    guesses = {
        "They would with x and y swapped, so check the order of the axes.": moving[:, ::-1],
        "They would if the moving data were in feet, so check the units.": moving * FOOT,
        "They would if the fixed data were in feet, so check the units.": moving / FOOT,
    }
    advice = "Check that both have the right CRS, or give a rough pose with --init."
    if not meets(moving):
        advice = next((guess for guess, box in guesses.items() if meets(box)), advice)
    return f"The data do not overlap. {advice}"
