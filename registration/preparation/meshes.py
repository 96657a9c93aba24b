"""A mesh as points on its faces, so that a model of a few large faces is fitted as a scan is."""

from dataclasses import replace

import numpy as np

from registration.core.arrays import row_norm
from registration.core.cloud import Cloud
from registration.core.mesh import Mesh
from registration.core.raster import Data
from registration.core.robust import weighted_quantile
from registration.geometry.sampling import distinct_rows, sample
from registration.geometry.surface import Surface
from registration.geometry.triangles import area_vectors, sample_faces

#: The points on a mesh: at least, where no other survey says how many, and at most.
FEWEST, USUAL, MOST = 20_000, 100_000, 500_000
#: The vertices are sample enough if this share of the area has no edge of over so many spacings.
FINE_SHARE, FINE_EDGE = 0.8, 4
#: A mesh faces one way if its outline from there is this share of its area.
ONE_SIDED = 0.3


class SolidSample(Cloud):
    """Points on a mesh that faces all ways. No scanner saw them, even if one could have."""


def area_of(mesh: Mesh) -> float:
    return float(row_norm(area_vectors(mesh.xyz[mesh.faces])).sum())


def has_surface(data: object) -> bool:
    """Whether this is a mesh whose faces have any area."""
    return isinstance(data, Mesh) and area_of(data) > 0


def edge_length(mesh: Mesh) -> float:
    """The length that no edge passes on most of the area."""
    corners = mesh.xyz[mesh.faces]
    areas = row_norm(area_vectors(corners))
    corners = corners[areas > 0]
    longest = np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2).max(axis=1)
    return weighted_quantile(longest, areas[areas > 0], FINE_SHARE)


def on_surface(data: Data, other: Data | None = None) -> Data:
    """Points on a mesh's faces, as dense as the `other` survey's. Anything else stays as it is.

    So does a mesh whose vertices are that dense, as a range scan's are: they were measured, and its
    faces only guessed. Each point has the attributes of a vertex of its face.
    """
    if not isinstance(data, Mesh) or not (area := area_of(data)) > 0:
        return data
    needed, count = FEWEST, USUAL
    if other is not None and not isinstance(other, Mesh) and (spacing := _spacing(other)) > 0:
        needed = count = int(np.clip(area / spacing**2, FEWEST, MOST))
    is_fine = edge_length(data) <= FINE_EDGE * np.sqrt(area / needed)
    # Faces may cover only a scrap of a cloud.
    if (is_fine and len(data) > needed / 2) or len(data) > max(FEWEST, 3 * len(data.faces)):
        return data
    points, vertices = sample_faces(data.xyz, data.faces, count)
    cloud = replace(data.subset(vertices), xyz=points)
    outline = np.linalg.norm(area_vectors(data.xyz[data.faces]).sum(axis=0))
    return SolidSample(**vars(cloud)) if outline < ONE_SIDED * area else cloud


def _spacing(data: Data) -> float:
    """Roughly, from a sample."""
    points = sample(data.xyz, USUAL)
    points = points[np.isfinite(points).all(axis=1)]
    if len(points := points[distinct_rows(points)]) < 100:
        return 0.0
    return Surface(points - points[0]).spacing * min(1, (USUAL / len(data)) ** 0.5)
