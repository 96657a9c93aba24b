"""Planes through small neighbourhoods, many at once.

A symmetric 3 x 3 matrix is a row of six: xx, yy, zz, xy, xz, yz. The closed forms here are about
ten times faster than `numpy.linalg.eigh` on a stack, and spare a fit the import of Open3D.
"""

import numpy as np

from registration.core.arrays import Floats, Indices, row_norm


def scatter(points: Floats, neighbours: Indices) -> tuple[Floats, Floats]:
    """The centroid and the covariance of each row of `neighbours`."""
    around = np.array([column[neighbours.T] for column in points.T])
    centroids = around.mean(axis=1)
    x, y, z = around - centroids[:, None]
    pairs = ((x, x), (y, y), (z, z), (x, y), (x, z), (y, z))
    products = np.array([np.einsum("kn,kn->n", a, b) for a, b in pairs])
    return centroids.T, products.T / neighbours.shape[1]


def outer_squares(vectors: Floats) -> Floats:
    """Each vector times its transpose, which is the same for either sign of a normal."""
    x, y, z = vectors.T
    return np.array([x * x, y * y, z * z, x * y, x * z, y * z]).T


def principal_variances(covariance: Floats) -> Floats:
    """The eigenvalues, least first, by the trigonometric solution of the cubic (Smith 1961)."""
    xx, yy, zz, xy, xz, yz = covariance.T
    mean = (xx + yy + zz) / 3
    a, b, c = xx - mean, yy - mean, zz - mean
    spread = np.sqrt((a * a + b * b + c * c + 2 * (xy * xy + xz * xz + yz * yz)) / 6)
    determinant = a * (b * c - yz * yz) - xy * (xy * c - yz * xz) + xz * (xy * yz - b * xz)
    cosine = determinant / np.maximum(2 * spread**3, np.finfo(float).tiny)
    angle = np.arccos(np.clip(cosine, -1, 1)) / 3
    most = mean + 2 * spread * np.cos(angle)
    least = mean + 2 * spread * np.cos(angle + 2 * np.pi / 3)
    return np.maximum(np.array([least, 3 * mean - least - most, most]).T, 0)


def principal_axis(covariance: Floats, eigenvalue: Floats) -> Floats:
    """The unit eigenvector: the longest column of the adjugate of (covariance - eigenvalue)."""
    xx, yy, zz, xy, xz, yz = covariance.T
    a, b, c = xx - eigenvalue, yy - eigenvalue, zz - eigenvalue
    aa, bb, cc = b * c - yz * yz, a * c - xz * xz, a * b - xy * xy
    ab, ac, bc = xz * yz - xy * c, xy * yz - xz * b, xy * xz - a * yz
    first, last = np.abs(aa) > np.abs(bb), np.abs(cc) >= np.maximum(np.abs(aa), np.abs(bb))
    axis = np.where(last, [ac, bc, cc], np.where(first, [aa, ab, ac], [ab, bb, bc]))
    length = np.sqrt((axis**2).sum(axis=0))
    axis[2, length == 0] = length[length == 0] = 1
    return (axis / length).T


def variance_along(covariance: Floats, directions: Floats) -> Floats:
    (xx, yy, zz, xy, xz, yz), (x, y, z) = covariance.T, directions.T
    variance = x * (xx * x + 2 * (xy * y + xz * z)) + y * (yy * y + 2 * yz * z) + zz * z * z
    return np.maximum(variance, 0)


def tangent_frames(normals: Floats) -> Floats:
    """For each normal, the rows u, v and normal of some right-handed frame."""
    u = np.cross(normals, np.eye(3)[np.abs(normals).argmin(axis=1)])
    u /= row_norm(u)[:, None]
    return np.stack([u, np.cross(normals, u), normals], axis=1)


def principal_axes(points: Floats) -> tuple[Floats, Floats]:
    """Of one set of points: its variances, least first, and their axes as rows."""
    variances, axes = np.linalg.eigh(np.cov(points.T, ddof=min(1, len(points) - 1)))
    return variances, axes.T
