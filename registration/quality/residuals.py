"""How far apart the surfaces are."""

import numpy as np

from registration.core.arrays import Floats, row_dot
from registration.core.result import Residuals
from registration.core.robust import nmad
from registration.geometry.surface import Surface


def distances_to(surface: Surface, points: Floats) -> Floats:
    """From the plane through each point's nearest neighbour; positive on the upper side."""
    nearest = surface.tree.nearest(points)[1]
    normals = surface.planes(nearest).normals
    distances: Floats = row_dot(points - surface.points[nearest], normals)
    return distances * np.copysign(1, normals[:, 2])


def summarise(distances: Floats, direction: str) -> Residuals:
    distances = distances[np.isfinite(distances)]
    if len(distances) == 0:
        return Residuals(np.nan, np.nan, np.nan, np.nan, 0, direction)
    median, p95 = np.quantile(np.abs(distances), [0.5, 0.95]).tolist()
    signed = float(np.median(distances))
    return Residuals(median, nmad(distances), p95, signed, len(distances), direction)
