"""The signed distance to a mesh.

A face's normal gives the wrong side near a sharp edge or corner. The angle-weighted pseudonormal
(Baerentzen and Aanaes 2005) gives the right one everywhere.
"""

from __future__ import annotations

import numpy as np

from registration.change_detection.cell_sums import group_sums
from registration.change_detection.triangle_tree import TriangleTree
from registration.core.arrays import Flags, Floats, Indices, row_dot, row_norm
from registration.geometry.components import component_labels
from registration.geometry.triangles import area_vectors, unit, welded


class SignedDistance:
    """Distances to triangles: positive outside a closed mesh, and in front of an open one.

    Attributes:
        is_closed: Whether it has no border.
        rewound: How many faces were turned over to agree with their neighbours.
        facing: The mean of the faces' unit normals, by area.
    """

    def __init__(self, xyz: Floats, faces: Indices, viewpoint: Floats | None = None) -> None:
        xyz, labels = welded(xyz)
        faces = labels[faces]
        faces = faces[np.isfinite(xyz[faces]).all(axis=(1, 2))]
        faces = faces[(faces != np.roll(faces, 1, axis=1)).all(axis=1)]
        # The two sides of a double-sided face would cancel.
        faces = faces[np.sort(np.unique(np.sort(faces, axis=1), axis=0, return_index=True)[1])]
        turned = _against_neighbours(faces, row_norm(area_vectors(xyz[faces])))
        faces[turned] = faces[turned, ::-1]
        edges, corners = _edge_labels(faces), xyz[faces]
        on_border, vectors = np.bincount(edges.ravel())[edges] == 1, area_vectors(corners)
        self.is_closed, self.rewound = not on_border.any(), int(turned.sum())
        if self.is_closed:  # Its volume must be positive.
            vectors *= np.sign(row_dot(corners[:, 0] - corners[0, 0], vectors).sum()) or 1
        elif viewpoint is not None:
            vectors *= np.sign(row_dot(unit(viewpoint - corners.mean(axis=1)), vectors).sum()) or 1
        self.facing = vectors.sum(axis=0) / row_norm(vectors).sum()

        normals = np.repeat(unit(vectors), 3, axis=0)
        ahead, behind = (unit((np.roll(corners, k, 1) - corners).reshape(-1, 3)) for k in (-1, 1))
        angles = np.arccos(np.clip(row_dot(ahead, behind), -1, 1))
        at_vertices = unit(group_sums(normals * angles[:, None], faces.ravel()))
        at_edges = unit(group_sums(normals, edges.ravel()))
        self._normals = np.vstack([at_vertices, at_edges, normals[::3]])
        first_face = len(at_vertices) + len(at_edges)
        #: For each place on each face, its row of `_normals`.
        self._rows = np.c_[faces, len(at_vertices) + edges, first_face + np.arange(len(faces))]
        self._is_border = np.zeros(len(self._normals), bool)
        for own in (faces, np.roll(faces, -1, axis=1), len(at_vertices) + edges):
            self._is_border[own[on_border]] = True
        self._tree = TriangleTree(corners)

    def __call__(self, points: Floats) -> tuple[Floats, Floats, Floats]:
        """Each point's distance, the normal there, and how far it lies past the mesh's border."""
        offsets, faces, places = self._tree.closest(points)
        normals = self._normals[rows := self._rows[faces, places]]
        beyond = row_norm(np.cross(offsets, normals)) * self._is_border[rows]
        return np.copysign(row_norm(offsets), row_dot(offsets, normals)), normals, beyond


def _edge_labels(faces: Indices) -> Indices:
    """The number of the edge that leaves each corner, which its two faces share."""
    ends = np.roll(faces, -1, axis=1)
    keys = np.minimum(faces, ends) * (faces.max() + 1) + np.maximum(faces, ends)
    return np.unique(keys, return_inverse=True)[1].reshape(-1, 3)


def _against_neighbours(faces: Indices, areas: Floats) -> Flags:
    """The faces that are wound against most of the area that they are joined to."""
    edges, count = _edge_labels(faces).ravel(), len(faces)
    order = np.argsort(edges, kind="stable")
    first, second = order[np.bincount(edges)[edges[order]] == 2].reshape(-1, 2).T
    # Each face is a node as it is, and another turned over. Neighbours pass an edge opposite ways.
    clash = faces.ravel()[first] == faces.ravel()[second]
    own = np.r_[first // 3, first // 3 + count]
    beside = np.r_[second // 3 + count * clash, second // 3 + count * ~clash]
    labels = component_labels(2 * count, own, beside)
    agreeing = np.bincount(labels[:count], areas, labels.max() + 1)
    kept, turned = agreeing[labels[:count]], agreeing[labels[count:]]
    return (turned > kept) | ((turned == kept) & (labels[count:] < labels[:count]))
