"""The one decision: from the evidence for a pose and for its competitor, to a verdict."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from registration.quality.blunders import Blunder
from registration.quality.confidence import FLAT, fitted_model
from registration.quality.control_evidence import ControlEvidence
from registration.quality.directions import listed
from registration.quality.evidence import Evidence
from registration.quality.reasons import Reason
from registration.quality.result import WeakDirection

#: A result is accepted from this confidence on. docs/benchmarks.md shows what others would give.
ACCEPTED = 0.85
#: A search ends at this confidence, and a pose is not worth refining below that one.
DECIDED, HOPELESS = 0.95, 0.02
#: For what has other evidence besides, such as an edge that the other scans imply.
LIKELY = 0.5
#: In log odds: how far one pose must be ahead of another to be clearly the better.
CLEAR_LEAD = 2.0
#: With this much support for another fit, nothing says which part of the ground moved.
SECOND_BODY = 0.8
#: So it is with this share of the area, if its relief lined up as given and the fit parts it.
BODY_AS_GIVEN = 0.05
#: In voxels: with half of the ground this far from the fit, it has flowed. A mere bend
#: shows as much across the surface as along it, and is left to the residuals.
DEFORMED = 0.5
#: The share of a scan off its model: that which says nothing against a pose, and that which leaves
#: even odds. They were chosen by reasoning, and not fitted.
LEAST_ASTRAY, EVEN_ASTRAY = 0.02, 0.15
#: With fewer spare observations, a blunder cannot be told from a sound point.
MIN_REDUNDANCY = 2
#: The codes that say that the pose is wrong altogether, so that its precision means nothing.
WRONG = ("no-pose", "mismatch", "free-space", "brightness", "control-mismatch")


class Fault(NamedTuple):
    """A way in which a pose looks wrong, and the measures of a pose that is free of it."""

    code: str
    sentence: str
    mended: dict[str, float]


_FREE_SPACE = Fault(
    "free-space",
    "one surface stands where the other scanner saw empty space.",
    {"violation": 0, "deep_violation": 0, "violation_spread": 0},
)
_BRIGHTNESS = Fault(
    "brightness",
    "the patterns of brightness do not agree.",
    {"brightness_agreement": 0.6, "tone_agreement": 0.8},
)
_DETAIL = Fault(
    "mismatch",
    "the small shapes of the two surfaces do not line up.",
    {"fine_agreement": 0.4, "agreement": 0.7, "height_agreement": 0.8, "offset_ratio": 0.1},
)
_OVERLAP = Fault(
    "mismatch",
    "too little of the surfaces coincides to show that the pose is right.",
    {"coinciding_area": 0.5, "constraint": 0.05, "rigid_constraint": 0.03, "overlap_radius": 35},
)
_OFF_MODEL = Fault("mismatch", "much of the scan lies off the model; crop it to the part.", {})
_AMBIGUOUS = Fault("ambiguous", "others fit about as well, as on a shape that repeats.", {})


@dataclass(frozen=True)
class Circumstances:
    """What bears on a result besides the evidence for its pose.

    Attributes:
        objections: The method's own.
        movement: The RMS distance by which the result moves the points.
        searched: Whether the pose is the best of a global registration.
        unconstrained: The directions that were free and that the data do not constrain.
        constrained_dof: The freest `dof` that has none of them.
        second_body: The support for a fit on other ground, as a share of that for this one.
        better_as_given: The share of the area whose relief lined up better before the fit.
        local_shift: How far in plan the ground lies from the fit, at the median.
        scatter: The NMAD of the residuals.
        is_plan_given: Whether the fit left the position in plan as it was.
        broad_shapes_differ: Whether the residuals vary smoothly over the area, beyond their noise.
    """

    objections: tuple[Reason | str, ...]
    movement: float
    max_shift: float | None = None
    searched: bool = False
    blunder: Blunder | None = None
    unconstrained: tuple[WeakDirection, ...] = ()
    constrained_dof: str | None = None
    second_body: float = 0
    better_as_given: float = 0
    local_shift: float = 0
    scatter: float = 0
    is_plan_given: bool = False
    broad_shapes_differ: bool = False


def log_odds(evidence: Evidence) -> float:
    """The log odds that a pose is right, by its own evidence alone."""
    if evidence.on_model is None:
        return fitted_model().log_odds(evidence.measures)
    # A model's flat faces have none of the detail that scans are judged by. But it is complete, so
    # in the right pose nothing lies off it. Of symmetric poses, the one as given wins.
    astray = max(1 - evidence.on_model, LEAST_ASTRAY)
    return float(3 * (np.log(EVEN_ASTRAY / astray) + evidence.prior))


def confidence(best: Evidence, competitor: Evidence | None = None) -> float:
    """The probability that the best pose is right, and not its competitor or neither."""
    odds = [log_odds(one) for one in (best, competitor) if one is not None]
    return float(np.exp(odds[0] - np.logaddexp.reduce([0, *odds])))


def is_sure(local: Evidence) -> bool:
    """Whether a local fit needs no global search beside it. A scan's always does."""
    return not local.are_scans and local.prior > LIKELY and log_odds(local) > fitted_model().sure


def decide(
    best: Evidence | ControlEvidence | None, competitor: Evidence | None, facts: Circumstances
) -> tuple[float, tuple[Reason, ...]]:
    """The confidence, and the reasons to reject, the main one first. `best` is None for no overlap.

    A ground of rejection that the model does not weigh leaves a confidence of 0.
    """
    reasons = [Reason.of("method", r) if isinstance(r, str) else r for r in facts.objections]
    if best is None and not reasons:
        missing = Reason.of("no-pose" if facts.searched else "no-overlap")
        if facts.blunder is not None:
            missing = Reason("blunder", f"{missing.finding} {facts.blunder.sentence}", "")
        return 0.0, (missing,)
    if facts.blunder is not None:
        reasons.append(Reason.of("blunder", facts.blunder.sentence))
    if best is None:
        return 0.0, tuple(reasons)

    has_two_bodies = facts.second_body > SECOND_BODY or facts.better_as_given > BODY_AS_GIVEN
    if has_two_bodies:
        reasons.append(Reason.of("two-bodies"))
    elif isinstance(best, Evidence) and facts.local_shift > max(
        DEFORMED * best.voxel, 2 * facts.scatter
    ):
        reasons.append(Reason.of("deformed"))
    # With two bodies, what one of them leaves open is beside the point.
    if facts.unconstrained and not has_two_bodies:
        reasons.append(_unconstrained(facts))
    if facts.max_shift is not None and facts.movement > facts.max_shift:
        detail = f"The fit moves the points by {facts.movement:.4g}, past {facts.max_shift:g}."
        reasons.append(Reason.of("max-shift", detail))
    if isinstance(best, ControlEvidence):
        if best.redundancy < MIN_REDUNDANCY:
            reasons.append(Reason.of("too-few-points"))
        elif best.confidence < ACCEPTED:
            doubt = Reason.of(
                "control-mismatch", f"They scatter by {best.scatter:.3g} after the fit."
            )
            return best.confidence, (doubt,)
        return (0.0 if reasons else best.confidence), tuple(reasons)
    probability = confidence(best, competitor)
    is_plain = best.relief_angle < FLAT and best.coinciding_area > 0.3
    # Two parts of an ice cap have no detail either, but they curve differently.
    is_plain &= not facts.broad_shapes_differ
    if facts.is_plan_given and is_plain and competitor is None:
        # The model weighs a choice of place. None was made, and no detail could speak against it.
        probability = max(probability, ACCEPTED)
    if probability >= ACCEPTED:
        return (0.0 if reasons else probability), tuple(reasons)

    has_competitor = competitor is not None and confidence(competitor) > LIKELY
    fault = _AMBIGUOUS if has_competitor and confidence(best) > ACCEPTED else _main_fault(best)
    # A bare plane has too little to show, and fits anywhere: its weak directions say so better.
    is_bare = fault in (_AMBIGUOUS, _OVERLAP) or best.relief_angle < FLAT
    if facts.unconstrained and is_bare and best.coinciding_area > 0.3:
        return 0.0, tuple(reasons)
    if facts.searched and fault is not _AMBIGUOUS:
        doubt = Reason.of("no-pose", f"In the best one, {fault.sentence}")
    else:
        doubt = Reason.of(fault.code, fault.sentence)
    # What was measured on a wrong pose means nothing.
    known = [one for one in reasons if one.code not in ("two-bodies", "deformed", "unconstrained")]
    return (0.0 if known else probability), (*known, doubt)


def _main_fault(evidence: Evidence) -> Fault:
    """The fault whose mending would raise the odds the most."""
    measures, log_odds = evidence.measures, fitted_model().log_odds
    if evidence.on_model is not None:
        return _OFF_MODEL
    faults = [_DETAIL, _OVERLAP]
    if evidence.are_scans:
        faults = [_FREE_SPACE, *[_BRIGHTNESS] * bool(evidence.pattern > 0.1), *faults]
    return max(faults, key=lambda fault: log_odds(measures | fault.mended))


def _unconstrained(facts: Circumstances) -> Reason:
    finding = f"The shapes do not constrain {listed(facts.unconstrained)}."
    if (dof := facts.constrained_dof) is None:
        return Reason.of("unconstrained", finding)
    way = f"--dof {dof}" + (" or --method vertical-shift" if dof == "z" else "")
    advice = f"Fit only what they constrain, with {way}, or include ground with more relief."
    return Reason.of("unconstrained", finding, advice)
