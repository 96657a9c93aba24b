"""Whether two epochs differ by a rotation, or a shift is enough."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from registration.core.arrays import Floats
from registration.core.motion import DOF, ROTATION, motion_jacobian, motion_parameters, translation
from registration.estimation.height_matching import HeightMatcher
from registration.estimation.robust_icp import RobustICP
from registration.methods.local_registration import pose_of
from registration.methods.terrain.differences import Differences
from registration.methods.terrain.model_selection import MIN_TRIAL_SAMPLE, TRIAL_SAMPLE, WORTHWHILE
from registration.multiview.poses import Ends
from registration.preparation.pair import Pair
from registration.quality.estimate import Estimate
from registration.quality.verdict import Verdict
from registration.quality.verification import SAMPLE, judge

#: A rotation counts from this many of its standard deviations.
SIGNIFICANT = 5.0
#: An epoch is turned if it is so against this share of its partners.
MOST_PARTNERS = 0.75


def is_turned(pose: Floats) -> bool:
    return not np.allclose(pose[:3, :3], np.eye(3), rtol=0, atol=1e-10)


def is_any_epoch_turned(poses: Mapping[Ends, Floats]) -> bool:
    """Whether pairs' rotations are an epoch's. Change can mimic a tilt, but only in some pairs."""
    partners = Counter(end for ends in poses for end in ends)
    turned = Counter(end for ends, pose in poses.items() if is_turned(pose) for end in ends)
    return any(count >= MOST_PARTNERS * partners[epoch] for epoch, count in turned.items())


def with_rotation(pair: Pair, shift: Estimate, find_stable: bool) -> Estimate:
    """The rigid fit of the heights if the data support it, and else the `shift` itself."""
    pair, free = shift.pair or pair, DOF["rigid"]
    if shift.free == free or not (judge(pair, shift).reasons or _would_help(pair, shift)):
        return shift
    held = shift.held
    for _ in free:
        solver = RobustICP(HeightMatcher, free, pose_of(pair, shift), held=held)
        ground = solver.solve(pair, SAMPLE[HeightMatcher], find_stable)
        fit = Estimate(pair.transform_of(solver.pose), free, ground, vertical=True, held=held)
        verdict = judge(pair, fit)
        if (held := verdict.to_hold) is None:
            break
    if verdict.reasons or not _is_significant(solver.pose, verdict):
        return shift
    return replace(fit, steps=shift.steps, pair=shift.pair, verdict=verdict)


def supported(pose: Floats, verdict: Verdict) -> Floats:
    """The pose, or only its shift at the verdict's centre if its rotation may be noise."""
    if not is_turned(pose) or _is_significant(pose, verdict):
        return pose
    return translation(-motion_parameters(np.linalg.inv(pose), verdict.centre)[:3])


def _is_significant(pose: Floats, verdict: Verdict) -> bool:
    angles = motion_parameters(pose, verdict.centre)[ROTATION]
    information = np.linalg.pinv(verdict.covariance[ROTATION, ROTATION])
    return bool(angles @ information @ angles > SIGNIFICANT**2)


def _would_help(pair: Pair, shift: Estimate) -> bool:
    """Whether a rotation lowers the error on held-out stable ground, as `auto` asks of it."""
    if (differences := Differences.of(pair.after(shift.transform), TRIAL_SAMPLE)) is None:
        return False
    differences = differences if shift.ground is None else differences.on(shift.ground)
    if len(matches := differences.matches) < MIN_TRIAL_SAMPLE:
        return False
    lever_arms = matches.position - matches.position.mean(axis=0)
    shifted, turned = (
        differences.held_out_error(motion_jacobian(lever_arms, matches.normal, DOF[dof]))
        for dof in ("translation", "rigid")
    )
    return turned < WORTHWHILE * shifted
