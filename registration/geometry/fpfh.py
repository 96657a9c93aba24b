"""Fast point feature histograms (Rusu, Blodow and Beetz 2009), by Open3D, and their matches."""

import numpy as np

from registration.core.arrays import Floats, Indices, row_dot
from registration.geometry.normals import import_open3d


def oriented_normals(points: Floats, outward: Floats, radius: float) -> Floats:
    """Open3D's normals, on the same side as `outward`."""
    open3d = import_open3d()
    cloud = open3d.geometry.PointCloud(open3d.utility.Vector3dVector(points))
    cloud.estimate_normals(open3d.geometry.KDTreeSearchParamHybrid(radius, 30))
    normals = np.array(cloud.normals)
    return normals * np.copysign(1, row_dot(normals, outward))[:, None]


def histograms(points: Floats, normals: Floats, radius: float) -> Floats:
    """33 numbers for each point."""
    open3d = import_open3d()
    cloud = open3d.geometry.PointCloud(open3d.utility.Vector3dVector(points))
    cloud.normals = open3d.utility.Vector3dVector(normals)
    search = open3d.geometry.KDTreeSearchParamHybrid(radius, 120)
    return np.array(open3d.pipelines.registration.compute_fpfh_feature(cloud, search).data).T


def best_matches(moving: Floats, fixed: Floats, count: int) -> tuple[Indices, Indices]:
    """Up to `count` pairs of descriptors that are nearest one way or the other; mutual ones first."""
    # The root makes the distance Hellinger's, which suits histograms.
    a, b = (np.sqrt(np.abs(side)).astype(np.float32) for side in (moving, fixed))
    ahead, cost = np.empty(len(a), np.intp), np.empty(len(a))
    behind, cost_behind = np.zeros(len(b), np.intp), np.full(len(b), np.inf)
    step = max(1, 1_000_000 // len(b))
    for start in range(0, len(a), step):
        some = a[start : start + step]
        squares = some @ (-2 * b.T) + row_dot(b, b) + row_dot(some, some)[:, None]
        ahead[start : start + step], cost[start : start + step] = squares.argmin(1), squares.min(1)
        least = squares.min(axis=0)
        better = np.flatnonzero(least < cost_behind)
        behind[better], cost_behind[better] = (
            start + squares[:, better].argmin(axis=0),
            least[better],
        )
    # A large survey has mostly points with no partner, so only the smaller side asks.
    own, other = np.arange(len(a)), np.flatnonzero(ahead[behind] != np.arange(len(b)))
    if len(b) > 3 * len(a):
        other = other[:0]
    elif len(a) > 3 * len(b):
        own = own[behind[ahead] == own]
    first, second = np.append(own, behind[other]), np.append(ahead[own], other)
    one_way = (ahead[first] != second) | (behind[second] != first)
    # Plain surfaces match each other best of all, so the rest are drawn and not ranked.
    kept = np.lexsort([np.random.default_rng(0).random(len(first)), one_way])[:count]
    return first[kept], second[kept]
