"""Turn joined scans into the result that users read, with the field inspection."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from registration.core.arrays import Floats, Indices
from registration.core.motion import ROTATION, SCALE, SHIFT, move_points, rotation_vector
from registration.geometry.planes import principal_axes
from registration.multiview.edge import Edge
from registration.multiview.inputs import Input
from registration.multiview.inspection.findings import Finding, PlacedScan
from registration.multiview.inspection.inspect import inspect
from registration.multiview.pose_graph import anchors, in_a_loop
from registration.multiview.registration import JointRegistration
from registration.multiview.result import EdgeResult, ScanResult
from registration.multiview.scan_set import ScanSet
from registration.preparation.viewpoints import has_scanner_beams, viewpoints
from registration.quality.residuals import summarise
from registration.quality.result import Residuals, Sigma
from registration.runtime.parallel import in_parallel
from registration.runtime.progress import announce
from registration.transforms.affine import Affine

RESIDUAL_SAMPLE = 2000
Dimensions = Callable[[Floats], dict[str, NDArray[Any]]]


def ranked_groups(groups: Indices, held: Collection[int]) -> list[list[int]]:
    """The scans of each group: the held scans' group first, and else the largest."""
    found = [np.flatnonzero(groups == group).tolist() for group in np.unique(groups)]
    return sorted(found, key=lambda scans: (not set(scans) & set(held), -len(scans), scans[0]))


def scan_results(
    inputs: Sequence[Input],
    scan_set: ScanSet,
    joined: JointRegistration,
    held: Collection[int],
    failures: Mapping[int, str],
    is_free: bool,
) -> list[ScanResult]:
    frame, results = scan_set.selection.frame, {}
    still = set() if is_free else anchors(joined.kept_edges, len(inputs), held)
    degrees = np.bincount([end for e in joined.kept_edges for end in e.ends], minlength=len(inputs))
    for group, scans in enumerate(ranked_groups(joined.groups, held)):
        for k in scans:
            one, pose, sigma = inputs[k], joined.poses[k], joined.sigmas[k]
            result = ScanResult(one.name, one.file, one.points, group, edges=int(degrees[k]))
            matrix, centre = (
                frame.matrix_to_world(pose),
                move_points(pose, scan_set.centres[[k]])[0],
            )
            if group == 0:
                move = Affine(matrix, frame.crs)
                results[k] = replace(
                    result,
                    transform=move if one.reprojection is None else one.reprojection.then(move),
                    matrix=matrix,
                    held=k in still,
                    centre=frame.to_world(centre),
                    shift=centre - scan_set.centres[k],
                    rotation=np.degrees(rotation_vector(pose)),
                    sigma=Sigma(sigma[SHIFT], np.degrees(sigma[ROTATION]), float(sigma[SCALE])),
                )
            elif len(scans) == 1:
                last = f" The last try: {failures[k]}" if k in failures else " It meets none."
                results[k] = replace(result, reason=f"It fits no other scan.{last}")
            else:
                reason = f"It is in a group of {len(scans)} scans that fit only each other."
                results[k] = replace(result, reason=reason, matrix_in_group=matrix)
    return [results[k] for k in range(len(inputs))]


def edge_results(
    scan_set: ScanSet, joined: JointRegistration, numbers: Sequence[int], of_epochs: bool
) -> list[EdgeResult]:
    """The report's edges. `numbers` gives each usable scan's place among those given."""

    def residuals(edge: Edge, pose: Floats) -> Residuals:
        overlap = scan_set.constraint(*edge.ends).overlap(pose, RESIDUAL_SAMPLE, is_rough=True)
        return summarise(np.empty(0) if overlap is None else overlap.gaps, "normal")

    def result(number: int) -> EdgeResult:
        edge, pose = joined.edges[number], joined.edges[number].pose_by(joined.poses)
        # Scans that were given in frames of their own may cross by chance.
        lay_together = of_epochs or edge.measured.miss(np.eye(4)) < 60
        return EdgeResult(
            scans=(numbers[edge.fixed], numbers[edge.moving]),
            source=edge.source,
            kept=bool(joined.kept[number]),
            overlap=edge.measured.overlap,
            matrix=scan_set.selection.frame.matrix_to_world(edge.measured.pose),
            miss=edge.measured.miss(pose) * edge.measured.tolerance,
            before=residuals(edge, np.eye(4)) if lay_together else summarise(np.empty(0), "normal"),
            after=residuals(edge, pose),
        )

    return sorted(in_parallel(result, range(len(joined.edges))), key=lambda e: sorted(e.scans))


def findings(
    scan_set: ScanSet,
    joined: JointRegistration,
    placed: Sequence[int],
    numbers: Sequence[int],
    of_epochs: bool,
) -> tuple[list[Finding], Dimensions]:
    """What to scan again: flaws in the surface by size, and then the scans held weakly.

    An epoch cannot be surveyed again, and what looks like a flaw is change, so it has no findings.
    """
    announce("inspecting the joined surface")
    frame, scans = scan_set.selection.frame, [_placed(scan_set, k, joined.poses[k]) for k in placed]
    inspection = cache(lambda: inspect(scans))

    def dimensions(xyz: Floats) -> dict[str, NDArray[Any]]:
        return inspection().dimensions(frame.to_local(xyz))

    if of_epochs:
        return [], dimensions
    found = [replace(f, scans=tuple(placed[k] for k in f.scans)) for f in inspection().findings]
    found += sorted(_weakly_held(scan_set, joined, placed, scans), key=lambda one: -one.size)
    return (
        [
            replace(
                f, position=frame.to_world(f.position), scans=tuple(numbers[k] for k in f.scans)
            )
            for f in found
        ],
        dimensions,
    )


def _placed(scan_set: ScanSet, scan: int, pose: Floats) -> PlacedScan:
    survey, frame = scan_set.surveys[scan], scan_set.selection.frame
    views, viewpoint = viewpoints(survey, frame), None
    if has_scanner_beams(survey, views) and views[0][0].is_certain:
        viewpoint = move_points(pose, views[0][0].position[None])[0]
    from_above = viewpoint is None and frame.crs is not None and _is_level(survey.points)
    up = np.array([0, 0, 1.0]) if from_above else None
    return PlacedScan(move_points(pose, survey.points), viewpoint, up, from_above)


def _thinnest_axis(points: Floats) -> Floats:
    axis: Floats = principal_axes(points[:: 1 + len(points) // 2000])[1][0]
    return axis


def _is_level(points: Floats) -> bool:
    return bool(abs(_thinnest_axis(points)[2]) > 0.8)


def _weakly_held(
    scan_set: ScanSet, joined: JointRegistration, placed: Sequence[int], scans: Sequence[PlacedScan]
) -> list[Finding]:
    """A finding for each scan in no loop, placed where it meets its neighbour."""
    edges, found = joined.kept_edges, []
    looped = in_a_loop(edges, len(scan_set))
    for scan, seen in zip(placed, scans, strict=True):
        own = [edge for edge in edges if scan in edge.ends]
        if not own or looped[scan]:
            continue
        edge = min(own, key=lambda edge: edge.measured.overlap)
        position = move_points(joined.poses[edge.fixed], edge.measured.centre[None])[0]
        surface = scan_set.surveys[scan].surface
        if seen.viewpoint is not None:
            direction = (seen.viewpoint - position) / np.linalg.norm(seen.viewpoint - position)
        else:
            middle = np.mean([one.points[0] for one in scans], axis=0)
            outward = position - middle if seen.outward is None else seen.outward
            direction = _thinnest_axis(seen.points)
            direction *= np.copysign(1, direction @ outward)
        kind = "one edge" if len(own) == 1 else "no loop"
        state = "overlaps only one other" if len(own) == 1 else "is in no loop of overlaps"
        found.append(
            Finding(
                kind,
                len(surface) * surface.spacing**2,
                surface.extent,
                position,
                direction,
                (scan, edge.other(scan)),
                f"A scan {state}, so nothing checks its pose.",
            )
        )
    return found
