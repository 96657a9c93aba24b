"""Turn an estimate and its verdict into the Result that users read."""

from collections.abc import Sequence
from functools import reduce

import numpy as np

from registration.core.arrays import Floats, Indices
from registration.core.cloud import Cloud
from registration.core.motion import (
    PARAMETERS,
    SCALE,
    SHIFT,
    TURN,
    best_motion,
    motion_jacobian,
    move_points,
    rms_distance,
    rotation_vector,
    scale_of,
)
from registration.core.result import Result, Sigma, Step
from registration.core.transform import Reprojection, Transform
from registration.geometry.pair import Pair
from registration.geometry.sampling import sample
from registration.quality.estimate import Estimate
from registration.quality.verdict import Verdict


def build_result(
    *,
    method: str,
    moving: Cloud,
    rows: Indices,
    placing: Sequence[Transform],
    pair: Pair,
    estimate: Estimate,
    verdict: Verdict,
    max_shift: float | None,
    steps: Sequence[Step],
    notes: Sequence[str],
) -> Result:
    """`placing` are the reprojection and the start, which took `moving` to where `pair` has it."""
    frame, reasons, notes = pair.frame, list(verdict.reasons), [*notes, *verdict.notes]
    transform = reduce(Transform.then, [*placing, estimate.transform])
    own = moving.xyz[sample(rows, 5000)]
    given, centroid = own, np.array([column[rows].mean() for column in moving.xyz.T])
    movement = transform
    if placing and isinstance(placing[0], Reprojection):
        given, centroid = placing[0].move(own), placing[0].move(centroid[None])[0]
        movement = reduce(Transform.then, [*placing[1:], estimate.transform])

    if movement.is_affine:
        local = frame.matrix_to_local(movement.to_matrix())
    else:
        local = best_motion(frame.to_local(given), frame.to_local(movement.move(given)))
    matrix = movement.to_matrix() if movement.is_affine else frame.matrix_to_world(local)
    if movement is not transform:
        linear = _linearised(placing[0], own)
        matrix = matrix @ linear
        if not placing[0].is_affine:
            miss = rms_distance(frame.to_local(move_points(linear, own)), frame.to_local(given))
            notes.append(f"The matrix follows the reprojection to {miss:.2g} {frame.unit} (RMS).")

    moved = verdict.measures["movement"]
    if max_shift is not None and moved > max_shift:
        reasons.append(
            f"The fit moves the points by {moved:.4g}, and --max-shift allows {max_shift:g}. "
            "Check the inputs' CRSs and height datums, or raise the limit."
        )
    start, end = frame.to_local(np.array([centroid, movement.move(centroid[None])[0]]))
    return Result(
        transform=transform,
        method=method,
        fixed=pair.fixed.data.name,
        moving=moving.name,
        reasons=tuple(reasons),
        notes=tuple(dict.fromkeys(notes)),
        matrix=matrix,
        centroid=centroid,
        shift=end - start,
        rotation=np.degrees(rotation_vector(local)),
        scale=round(scale_of(local), 13),
        sigma=_sigma(verdict, end),
        weak_directions=verdict.weak_directions,
        overlap=verdict.overlap,
        before=verdict.before,
        after=verdict.after,
        units=frame.unit,
        measures=verdict.measures,
        steps=tuple(steps),
    )


def _linearised(transform: Transform, points: Floats) -> Floats:
    """The matrix nearest to a transform over some points, given heights of their own."""
    if transform.is_affine:
        return transform.to_matrix()
    points = np.vstack([points, points + np.array([0, 0, 1.0])])
    source, target = points.mean(axis=0), transform.move(points)
    matrix = np.eye(4)
    matrix[:3, :3] = np.linalg.lstsq(points - source, target - target.mean(axis=0))[0].T
    matrix[:3, 3] = target.mean(axis=0) - matrix[:3, :3] @ source
    return matrix


def _sigma(verdict: Verdict, at: Floats) -> Sigma:
    """With the shift's carried from the verdict's centre to the point `at`."""
    carry = np.eye(PARAMETERS)
    arms = np.tile(at - verdict.centre, (3, 1))
    carry[SHIFT] = motion_jacobian(arms, np.eye(3), range(PARAMETERS))
    sigma = np.sqrt(np.abs(np.diag(carry @ verdict.covariance @ carry.T)))
    sigma[list(verdict.unfixed)] = np.inf
    return Sigma(sigma[SHIFT], np.degrees(sigma[TURN]), float(sigma[SCALE]))
