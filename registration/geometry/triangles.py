"""Triangles on plain arrays: their areas, points all over them, and polygons cut into them."""

import numpy as np

from registration.core.arrays import Floats, Indices, row_dot, row_norm


def area_vectors(corners: Floats) -> Floats:
    """Each triangle's normal, as long as its area. It is zero if a corner is not finite."""
    with np.errstate(invalid="ignore", over="ignore"):
        vectors = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]) / 2
        return np.where(np.isfinite(row_norm(vectors))[:, None], vectors, 0)


def unit(vectors: Floats) -> Floats:
    """Each row with a length of one, unless it has none."""
    return vectors / np.maximum(row_norm(vectors), np.finfo(float).tiny)[:, None]


def sample_faces(xyz: Floats, faces: Indices, count: int) -> tuple[Floats, Indices]:
    """Points spread by area, the same on every run, and the vertex that weighs most in each."""
    ends = np.cumsum(row_norm(area_vectors(xyz[faces])))
    chosen = faces[np.searchsorted(ends, (np.arange(count) + 0.5) / count * ends[-1])]
    weights = np.random.default_rng(0).dirichlet(np.ones(3), count)
    first = xyz[chosen[:, 0]]
    points = first + np.einsum("nk,nkj->nj", weights, xyz[chosen] - first[:, None])
    return points, chosen[np.arange(count), weights.argmax(axis=1)]


def welded(xyz: Floats) -> tuple[Floats, Indices]:
    """The distinct points in the order that they first come, and which of them each point is."""
    keys = np.ascontiguousarray(xyz + 0.0).view("V24").ravel()
    _, first, labels = np.unique(keys, return_index=True, return_inverse=True)
    order = np.argsort(first)
    return xyz[first[order]], np.argsort(order)[labels]


def triangulated(xyz: Floats, corners: Indices, counts: Indices) -> Indices:
    """The triangles of polygons, whose `corners` are end to end and have these `counts`."""
    if (counts == 3).all():
        return corners.reshape(-1, 3)
    starts, cuts = np.cumsum(counts) - counts, np.maximum(counts - 2, 0)
    polygon = np.repeat(np.arange(len(counts)), cuts)
    second = starts[polygon] + np.arange(len(polygon)) - (np.cumsum(cuts) - cuts)[polygon] + 1
    fans = corners[np.column_stack([starts[polygon], second, second + 1])]
    vectors, normals = area_vectors(xyz[fans]), np.zeros((len(counts), 3))
    np.add.at(normals, polygon, vectors)
    # The fan of a concave polygon may fold over, and cover what the polygon does not.
    for k in np.unique(polygon[row_dot(vectors, normals[polygon]) < 0]).tolist():
        ring = corners[starts[k] : starts[k] + counts[k]]
        first = np.searchsorted(polygon, k)
        if (cut := _cut_concave(xyz, ring, normals[k])) is not None:
            fans[first : first + cuts[k]] = ring[0]  # Any that are left over have no area.
            fans[first : first + len(cut)] = cut
    return fans


def _cut_concave(xyz: Floats, ring: Indices, normal: Floats) -> Indices | None:
    """None for a polygon that crosses itself."""
    import shapely

    flat = np.delete(xyz[ring], np.abs(normal).argmax(), axis=1)
    if not np.isfinite(flat).all() or not (outline := shapely.Polygon(flat)).is_valid:
        return None
    cut = shapely.get_coordinates(shapely.constrained_delaunay_triangles(outline))
    vertex_at = dict(zip(map(tuple, flat), ring, strict=True))
    faces = np.array([vertex_at[tuple(place)] for place in cut]).reshape(-1, 4)[:, :3]
    return np.where((area_vectors(xyz[faces]) @ normal < 0)[:, None], faces[:, ::-1], faces)
