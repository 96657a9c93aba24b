"""The closest point on a set of triangles, exactly, in a heap of boxes like that of `BoxTree`."""

from __future__ import annotations

import numpy as np

from registration.change_detection.cylinders import morton_order
from registration.core.arrays import Floats, Indices
from registration.runtime.compiled import compiled

#: Where on a triangle a point is: at corner 0 to 2, on the edge that leaves corner k, or within.
EDGE, WITHIN = 3, 6


class TriangleTree:
    """A bounding volume hierarchy of triangles, given as M x 3 x 3 corners."""

    def __init__(self, corners: Floats) -> None:
        self._order = morton_order(corners.mean(axis=1), np.ptp(corners, axis=(0, 1)).max() / 2**19)
        self._corners = np.ascontiguousarray(corners[self._order])
        first = 1 << (len(corners) - 1).bit_length()
        # Node k has the children 2k and 2k + 1. A box of no triangles is turned inside out.
        self._low, self._high = (np.full((2 * first, 3), end) for end in (np.inf, -np.inf))
        self._low[first : first + len(corners)] = self._corners.min(axis=1)
        self._high[first : first + len(corners)] = self._corners.max(axis=1)
        while first := first // 2:
            for ends, extreme in ((self._low, np.minimum), (self._high, np.maximum)):
                children = ends[2 * first : 4 * first]
                ends[first : 2 * first] = extreme(children[::2], children[1::2])

    def closest(self, points: Floats) -> tuple[Floats, Indices, Indices]:
        """The vector from the surface to each point, its triangle, and where on that it starts."""
        offsets, found = np.zeros((len(points), 3)), np.zeros((len(points), 2), np.intp)
        points = np.array(points, np.float64, order="C")
        _search(self._corners, self._low, self._high, points, offsets, found)
        return offsets, self._order[found[:, 0]], found[:, 1]


@compiled
def _search(
    corners: Floats, low: Floats, high: Floats, points: Floats, offsets: Floats, found: Indices
) -> None:
    leaves, stack, gaps = len(low) // 2, np.empty(66, np.intp), np.empty(66)
    for row in range(len(points)):
        p, best, size = points[row], np.inf, 1
        stack[0], gaps[0] = 1, 0.0
        while size:
            size -= 1
            node = stack[size]
            if gaps[size] >= best:
                continue
            if node < leaves:
                for child in range(2 * node, 2 * node + 2):
                    gap = 0.0
                    for axis in range(3):
                        gap += max(low[child, axis] - p[axis], p[axis] - high[child, axis], 0) ** 2
                    stack[size], gaps[size] = child, gap
                    size += 1
                if gaps[size - 1] > gaps[size - 2]:  # The nearer child goes first.
                    stack[size - 1], stack[size - 2] = stack[size - 2], stack[size - 1]
                    gaps[size - 1], gaps[size - 2] = gaps[size - 2], gaps[size - 1]
                continue
            c = corners[node - leaves]
            ux, uy, uz = c[1, 0] - c[0, 0], c[1, 1] - c[0, 1], c[1, 2] - c[0, 2]
            vx, vy, vz = c[2, 0] - c[0, 0], c[2, 1] - c[0, 1], c[2, 2] - c[0, 2]
            nx, ny, nz = uy * vz - uz * vy, uz * vx - ux * vz, ux * vy - uy * vx
            is_within, x, y, z = True, 0.0, 0.0, 0.0
            for k in range(3):
                j = (k + 1) % 3
                ex, ey, ez = c[j, 0] - c[k, 0], c[j, 1] - c[k, 1], c[j, 2] - c[k, 2]
                x, y, z = p[0] - c[k, 0], p[1] - c[k, 1], p[2] - c[k, 2]
                if nx * (ey * z - ez * y) + ny * (ez * x - ex * z) + nz * (ex * y - ey * x) > 0:
                    continue
                is_within = False
                t = min(max((x * ex + y * ey + z * ez) / (ex * ex + ey * ey + ez * ez), 0.0), 1.0)
                x, y, z = x - t * ex, y - t * ey, z - t * ez
                if x * x + y * y + z * z < best:
                    best = x * x + y * y + z * z
                    offsets[row, 0], offsets[row, 1], offsets[row, 2] = x, y, z
                    found[row, 0] = node - leaves
                    found[row, 1] = k if t == 0 else j if t == 1 else EDGE + k
            if is_within:
                height = x * nx + y * ny + z * nz
                t = height / (nx * nx + ny * ny + nz * nz)
                if t * height < best:
                    best = t * height
                    offsets[row, 0], offsets[row, 1], offsets[row, 2] = t * nx, t * ny, t * nz
                    found[row, 0], found[row, 1] = node - leaves, WITHIN
