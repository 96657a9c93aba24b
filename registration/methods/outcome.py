"""Turn an estimate and its verdict into the Result that users read."""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce

import numpy as np

from registration.core.arrays import Floats
from registration.core.cloud import Cloud
from registration.core.crs import symbol
from registration.core.frame import Frame
from registration.core.grid import Grid
from registration.core.motion import (
    PARAMETERS,
    ROTATION,
    SCALE,
    SHIFT,
    best_motion,
    motion_jacobian,
    move_points,
    rms_distance,
    rotation_vector,
    scale_of,
)
from registration.core.raster import Data, Raster
from registration.geometry.neighbours import Tree
from registration.geometry.sampling import core_bounds, sample
from registration.methods.report_figures import all_measures, steps_with_search
from registration.preparation.coordinates import frame_notes
from registration.preparation.datums import geoid_notes
from registration.preparation.pair import Pair
from registration.preparation.placement import Placement
from registration.preparation.selection import MIN_POINTS, Selection, real_rows
from registration.quality.blunders import scale_notes
from registration.quality.estimate import Estimate
from registration.quality.residuals import RESIDUAL_SAMPLE
from registration.quality.result import ResidualSample, Result, Sigma
from registration.quality.stable_area import StableArea
from registration.quality.verdict import Verdict
from registration.transforms.base import Reprojection, Transform
from registration.transforms.draped import Draped
from registration.transforms.resample import ground_heights

RELIEF_CELLS = 100


def build_result(
    method: str,
    placement: Placement,
    selections: Sequence[Selection],
    pair: Pair,
    estimate: Estimate,
    verdict: Verdict,
) -> Result:
    """The result in the files' own coordinates. `selections` are those of the chain's steps."""
    notes = [*placement.notes, *frame_notes(pair.frame)]
    notes += selections[0].advice() if verdict.reasons and verdict.overlap > 0 else []
    notes += [note for selection in selections for note in selection.notes]
    return result_in(
        pair.frame,
        method,
        replace(placement, notes=notes),
        replace(estimate, steps=steps_with_search(pair, estimate, verdict)),
        replace(verdict, measures=all_measures(pair, estimate, verdict)),
        StableArea(pair.frame, selections[-1].masks_with_water(), estimate.ground),
    )


def result_in(
    frame: Frame,
    method: str,
    placement: Placement,
    estimate: Estimate,
    verdict: Verdict,
    is_stable: StableArea,
) -> Result:
    """The result of a fit that was made in `frame`, to a surface or to control points."""
    moving, placing = placement.moving, placement.transforms
    notes = [*placement.notes, *frame_notes(frame), *estimate.notes, *verdict.notes]
    transform = reduce(Transform.then, [*placing, estimate.transform])
    rows = real_rows(moving)
    some = moving.subset(sample(rows, 20_000))
    own, centroid = some.xyz, np.array([column[rows].mean() for column in moving.xyz.T])
    given, movement = own, transform
    if placing and isinstance(placing[0], Reprojection):
        given, centroid = placing[0].move(own), placing[0].move(centroid[None])[0]
        movement = reduce(Transform.then, [*placing[1:], estimate.transform])
    if frame.is_projected:  # Longitudes that wrap have no mean.
        centroid = frame.to_world(frame.to_local(given).mean(axis=0))
        notes.append(
            "Across the antimeridian or at a pole the matrix is rough; save the transform."
        )
    local = frame.similarity_of(movement)
    if local is None:
        local = best_motion(frame.to_local(given), frame.to_local(transform.apply(some).xyz))
    matrix = movement.to_matrix() if movement.is_affine else frame.matrix_to_world(local)
    start, end = frame.to_local(np.vstack([centroid, move_points(matrix, centroid[None])]))
    end = move_points(local, start[None])[0] if frame.is_projected else end
    if movement is not transform:
        linear = _linearised(placing[0], own)
        matrix = matrix @ linear
        if not placing[0].is_affine:
            miss = rms_distance(frame.to_local(move_points(linear, own)), frame.to_local(given))
            apart = f"{miss:.2g} {symbol(frame.unit)}"
            notes.append(
                f"The matrix follows the reprojection to {apart} (RMS). It ends in the fixed CRS, "
                "so give PDAL's writer that as a_srs."
            )

    notes += () if verdict.reasons else scale_notes(scale_of(local))
    notes += geoid_notes(float(end[2] - start[2]), centroid, frame.crs)
    covariance = _covariance(verdict, end)
    sigma = np.sqrt(np.abs(np.diag(covariance)))
    return Result(
        transform=_draped(transform, moving, some, frame),
        method=method,
        fixed=placement.fixed.name,
        moving=moving.name,
        reasons=tuple(map(str, verdict.reasons)),
        codes=tuple(reason.code for reason in verdict.reasons),
        confidence=verdict.confidence,
        held=verdict.held,
        crs=None if frame.crs is None else frame.crs.to_string(),
        notes=tuple(dict.fromkeys(notes)),
        matrix=matrix,
        centroid=centroid,
        shift=end - start,
        rotation=np.degrees(rotation_vector(local)),
        scale=round(scale_of(local), 13),
        sigma=Sigma(sigma[SHIFT], sigma[ROTATION], float(sigma[SCALE]) * scale_of(local)),
        covariance=covariance,
        sample=_sample(verdict, frame),
        weak_directions=verdict.weak_directions,
        overlap=verdict.overlap,
        before=verdict.before,
        after=verdict.after,
        units=frame.unit,
        measures=verdict.measures,
        steps=estimate.steps,
        simulations=tuple(
            _draped(reduce(Transform.then, [*placing, one]), moving, some, frame)
            for one in estimate.simulations
        ),
        is_stable=is_stable,
        bends=estimate.transform.matrix_in(frame) is None,
    )


def _draped(transform: Transform, moving: Data, some: Cloud, frame: Frame) -> Transform:
    """The transform, with rough heights of its ground if an orthoimage would need them."""
    if (
        not frame.has_plan
        or len(some) < MIN_POINTS
        or (moving.crs is None and not isinstance(moving, Raster))
    ):
        return transform
    low, high = core_bounds(some.xyz)
    grid = Grid.covering(
        np.array([low, high])[:, :2], np.diag((high - low)[:2] / RELIEF_CELLS + 1e-12)
    )
    raised = replace(some, xyz=some.xyz + [0, 0, 1])
    if np.array_equal(transform.apply(some).xyz[:, :2], transform.apply(raised).xyz[:, :2]):
        return transform
    if isinstance(moving, Raster):
        heights = ground_heights(moving)(grid.centres())
    else:
        heights = some.xyz[Tree(some.xyz[:, :2]).nearest(grid.centres(), 3)[1], 2].mean(axis=1)
    return Draped(transform, grid, heights.reshape(grid.shape).round(2))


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


def _covariance(verdict: Verdict, at: Floats) -> Floats:
    """The covariance in degrees, carried from the verdict's centre to the point `at`."""
    carry = np.eye(PARAMETERS)
    lever_arms = np.tile(at - verdict.centre, (3, 1))
    carry[SHIFT] = motion_jacobian(lever_arms, np.eye(3), range(PARAMETERS))
    carry[ROTATION] = np.degrees(carry[ROTATION])
    covariance = carry @ verdict.covariance @ carry.T
    covariance[list(verdict.unconstrained)] = covariance[:, list(verdict.unconstrained)] = np.inf
    return covariance


def _sample(verdict: Verdict, frame: Frame) -> ResidualSample | None:
    if (found := verdict.distances) is None:
        return None
    some = slice(None, None, 1 + len(found.after) // (2 * RESIDUAL_SAMPLE))
    columns = found.position, found.before, found.after
    position, before, after = (column[some].copy() for column in columns)
    return ResidualSample(position, before, after, frame)
