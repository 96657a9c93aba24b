"""Fit a scan to targets: points that were surveyed, and also measured in the scan."""

from __future__ import annotations

from itertools import combinations
from math import comb

import numpy as np

from registration.core.arrays import Flags, Floats, row_norm
from registration.core.control import ControlPoints
from registration.core.crs import FOOT
from registration.core.errors import InputError
from registration.core.frame import Frame
from registration.core.motion import (
    DOF,
    best_motion,
    motion_jacobian,
    motion_metric,
    move_points,
    rms_distance,
    scale_of,
)
from registration.core.robust import TUKEY_CUTOFF, student_factor
from registration.estimation.control import RISK
from registration.methods.control.fit import ControlFit
from registration.quality.accuracy import point_residuals
from registration.quality.control_evidence import ControlEvidence
from registration.quality.uncertainty import Equations, precision_of_few
from registration.runtime.remedies import remedy

TRIALS = 300
#: Targets lie on a line if they spread across it by less than this share of their spread along it.
COLLINEAR = 0.01
_UNITS = {
    "the scan is in feet": FOOT,
    "the control is in feet": 1 / FOOT,
    "the scan is in millimetres": 0.001,
    "the control is in millimetres": 1000,
    "the scan is in centimetres": 0.01,
    "the control is in centimetres": 100,
}


def fit_to_targets(control: ControlPoints, measured: Floats, frame: Frame, dof: str) -> ControlFit:
    """The weighted least-squares fit of `measured`, in `frame`, without the blunders."""
    surveyed, free = frame.to_local(control.xyz), DOF[dof]
    causes = {
        "has no height": np.isnan(surveyed).any(axis=1),
        "not measured in the scan": np.isnan(measured).any(axis=1),
    }
    reasons = np.select(list(causes.values()), list(causes), "").astype(object)
    paired, given = reasons == "", control.sigmas * abs(frame.scale[2])
    if paired.sum() < (least := _fewest(dof)):
        raise InputError(
            f"{control.name}: has {paired.sum()} targets with both coordinates, and a fit with "
            f"--dof {dof} needs {least}"
        )
    is_weighted = bool((given[paired] > 0).any())
    usual = float(np.median(given[paired & (given > 0)])) if is_weighted else 1.0
    sigmas = np.where(given > 0, given, usual)
    _refuse_mistakes(control.name, measured[paired], surveyed[paired], dof)

    used = paired.copy()
    used[paired] = _sound(measured[paired], surveyed[paired], sigmas[paired], dof, is_weighted)
    pose = best_motion(measured[used], surveyed[used], dof, sigmas[used] ** -2.0)
    offsets, centre = move_points(pose, measured) - surveyed, surveyed[used].mean(axis=0)
    lever_arms, count = surveyed[used] - centre, int(used.sum())
    axes = [2] if dof == "z" else [0, 1, 2]
    design = motion_jacobian(
        np.repeat(lever_arms, len(axes), axis=0), np.tile(np.eye(3)[axes], (count, 1)), free
    )
    radius = rms_distance(surveyed[used], centre) or 1.0
    # Of a ball as wide as the targets, so that a rotation about their line shows as weak.
    ball = radius * np.vstack([np.eye(3), -np.eye(3)])
    residual, noise = offsets[used][:, axes].ravel(), np.repeat(sigmas[used], len(axes))
    equations = Equations(
        lever_arms,
        residual,
        noise,
        np.ones(len(noise)),
        design,
        (design, design),
        motion_metric(ball, free),
    )
    redundancy = len(residual) - len(free)
    scatter = float(np.sqrt(residual @ residual / max(redundancy, 1)))
    blunders = paired & ~used
    return ControlFit(
        frame=frame,
        pose=pose,
        free=free,
        precision=precision_of_few(equations, min_slope=COLLINEAR),
        centre=centre,
        radius=radius,
        evidence=ControlEvidence.of(
            surveyed[used], redundancy, scatter, usual * is_weighted + 1e-9, radius / 4
        ),
        points=point_residuals(
            control, offsets, np.where(blunders, "a blunder", reasons), blunders, given
        ),
        before=row_norm(measured - surveyed)[used],
        after=row_norm(offsets)[used],
        notes=_notes(pose),
    )


def _fewest(dof: str) -> int:
    return {"z": 1, "translation": 1, "yaw": 2}.get(dof, 3)


def _least_median(source: Floats, target: Floats, dof: str) -> Floats:
    """The motion that fits the better half of some pairs best (Rousseeuw 1984)."""
    count, size, rng = len(source), _fewest(dof), np.random.default_rng(0)
    if comb(count, size) <= TRIALS:
        subsets = [list(rows) for rows in combinations(range(count), size)]
    else:
        subsets = [rng.choice(count, size, replace=False).tolist() for _ in range(TRIALS)]
    with np.errstate(invalid="ignore", divide="ignore"):
        poses = [best_motion(source[rows], target[rows], dof) for rows in subsets]
    misfits = [_misfit(pose, source, target) for pose in poses]
    return poses[int(np.argmin(np.nan_to_num(misfits, nan=np.inf)))]


def _misfit(pose: Floats, source: Floats, target: Floats) -> float:
    """The distance within which just over half of the pairs meet."""
    distances = np.sort(row_norm(move_points(pose, source) - target))
    return float(distances[min(max(len(source) // 2, 2), len(source) - 1)])


def _sound(source: Floats, target: Floats, sigmas: Floats, dof: str, is_weighted: bool) -> Flags:
    """Which pairs are no blunders. Each is judged by a fit and a scatter of the sound ones."""
    distances = row_norm(move_points(_least_median(source, target, dof), source) - target) / sigmas
    core = max(len(source) // 2 + 1, 3)
    sound = distances <= np.sort(distances)[min(core, len(source)) - 1]
    floor = 1.0 if is_weighted else 1e-5 * rms_distance(target, target.mean(axis=0))
    while not sound.all():
        pose = best_motion(source[sound], target[sound], dof, sigmas[sound] ** -2.0)
        distances = row_norm(move_points(pose, source) - target) / sigmas
        redundancy = max(3 * int(sound.sum()) - len(DOF[dof]), 1)
        scale = np.sqrt(np.sum(distances[sound] ** 2) / redundancy) * student_factor(
            redundancy, RISK
        )
        # A target that was left out is predicted, and less surely the farther out it lies.
        middle = target[sound].mean(axis=0)
        leverage = (
            1 + (row_norm(target - middle) / (rms_distance(target[sound], middle) or np.inf)) ** 2
        ) / sound.sum()
        limit = TUKEY_CUTOFF * max(scale, floor) * np.sqrt(1 + 2 * leverage)
        if not (more := ~sound & (distances < limit)).any():
            break
        sound |= more
    return sound


def _refuse_mistakes(name: str, measured: Floats, surveyed: Floats, dof: str) -> None:
    """Raise an InputError for swapped axes or another unit, which no rotation can make up for."""
    if len(measured) < 3:
        return
    swapped = surveyed[:, [1, 0, 2]]
    poses = [_least_median(measured, one, "similarity") for one in (surveyed, swapped)]
    if not np.isfinite(poses).all():
        raise InputError(f"{name}: the targets lie at one place")
    own, other = _misfit(poses[0], measured, surveyed), _misfit(poses[1], measured, swapped)
    if len(measured) > 4 and other < own / 10:
        raise InputError(
            remedy(f"{name}: the targets would match with x and y swapped; see --columns")
        )
    for cause, factor in _UNITS.items() if dof != "similarity" else ():
        if abs(scale_of(poses[0]) / factor - 1) < 0.01:
            raise InputError(
                remedy(f"{name}: the targets suggest that {cause}; if so, use --dof similarity")
            )


def _notes(pose: Floats) -> tuple[str, ...]:
    # Targets in one plane have no handedness, so a mirror image fits them by turning over.
    if pose[2, 2] > -0.9 * scale_of(pose):
        return ()
    return (
        "The fit turns the scan upside down. If it was upright, x and y are swapped in one list.",
    )
