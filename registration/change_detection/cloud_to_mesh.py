"""Cloud-to-mesh (C2M) distances: from each point of a scan to the nearest face of a model."""

from __future__ import annotations

import numpy as np

from registration.change_detection.cell_sums import cloud_cells
from registration.change_detection.cylinders import CYLINDER_POINTS, WIDER, BoxTree, radius_for
from registration.change_detection.distances import SurfaceChange
from registration.change_detection.epochs import XYZ, CloudEpoch, MeshEpoch
from registration.change_detection.options import ChangeOptions
from registration.core.arrays import Floats, Indices
from registration.core.robust import MAD_TO_SIGMA, Z95
from registration.geometry.neighbours import Tree
from registration.geometry.sampling import distinct_rows

POINTS_AT_A_TIME = 100_000
#: No noise is taken as less than this share of the spacing, which is single precision's.
ROUNDING = 1e-5


class CloudToMesh:
    """Signed distances to a fixed mesh, which is taken as exact. All the noise is the scan's."""

    method = "c2m"

    def __init__(self, fixed: MeshEpoch, moving: CloudEpoch, options: ChangeOptions) -> None:
        self.fixed, self.moving, self.reach = fixed, moving, options.max_distance or np.inf
        self.settings: dict[str, object] = {"closed": fixed.distance.is_closed}
        if options.max_distance is not None:
            self.settings["max_distance"] = options.max_distance

    def of_tile(self, tile: int, rows: Floats) -> tuple[SurfaceChange, Indices]:
        """The distances of a tile's points, and the cell that each is summed in."""
        spacing, tiles, count = self.moving.spacing, self.moving.points, len(rows)
        radius = radius_for(spacing)
        points = np.vstack([rows, tiles.around(rows, WIDER * radius, tile)])[:, XYZ]
        distance, normals, beyond = self.fixed.distance(points)
        distinct, areas = distinct_rows(points), np.zeros((count, 2))
        error = _noise(points[distinct], distance[distinct], points[:count]) + ROUNDING * spacing
        distance[(beyond > spacing) | (np.abs(distance) > self.reach)] = np.nan

        own, tree = distinct[distinct < count], BoxTree(points[distinct], radius / 4)
        own = own[np.isfinite(distance[own]) & normals[own].any(axis=1)]
        where = points[own], normals[own], radius
        areas[own] = tree.areas(*where, tree.cylinders(*where, radius, with_area=True))
        (area, area_error), distance = areas.T, distance[:count]
        volumes = area * distance, area * error, area_error * distance
        found = SurfaceChange(distance, normals[:count], error, Z95, area, *volumes)
        return found, cloud_cells(points[:count], radius, tiles.counts.sum())


def _noise(points: Floats, distances: Floats, places: Floats) -> Floats:
    """The standard deviation of the distances around each place.

    The wall of a dent would pass for noise, so it is held to twice what the median difference
    between nearest neighbours implies.
    """
    if len(points) < 3:
        return np.full(len(places), np.nan)
    tree, found = Tree(points), []
    steps = np.abs(distances - distances[tree.nearest(points, 2)[1][:, 1]]) / np.sqrt(2)
    for start in range(0, len(places), POINTS_AT_A_TIME):
        near = tree.around(places[start : start + POINTS_AT_A_TIME], CYLINDER_POINTS)[1]
        robust = MAD_TO_SIGMA * np.median(steps[near], axis=1)
        spread = distances[near].std(axis=1, ddof=1)
        # Rounded coordinates make most steps zero.
        found.append(np.where(robust > 0, np.minimum(spread, 2 * robust), spread))
    return np.concatenate(found)
