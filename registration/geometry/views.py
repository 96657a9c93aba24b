"""Where a scan was seen from, and the empty space that this proves."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from registration.core.arrays import Floats, row_dot, row_norm, unit_rows
from registration.geometry.neighbours import Tree
from registration.geometry.sampling import random_subset
from registration.geometry.surface import Surface

#: From a scan's true viewpoint, hardly any of it lies behind the rest.
MAX_HIDDEN = 0.08


@dataclass(frozen=True, eq=False)
class View:
    """From the point `eye`, or, unless `is_point`, from far away in that direction."""

    eye: Floats
    is_point: bool

    @classmethod
    def from_above(cls) -> View:
        return cls(np.array([0.0, 0, 1]), False)

    def towards(self, points: Floats) -> Floats:
        if not self.is_point:
            return np.broadcast_to(self.eye, points.shape)
        return unit_rows(self.eye - points)

    def project(self, points: Floats) -> tuple[Floats, Floats, Floats]:
        """Each point's line of sight, its depth, and the length of a unit step between lines."""
        if self.is_point:
            depth = row_norm(points - self.eye)
            return self.towards(points), depth, depth
        depth = -points @ self.eye
        return points + np.outer(depth, self.eye), depth, np.ones(len(points))


class EmptySpace:
    """The space between a viewpoint and the surface that was seen from it."""

    def __init__(self, view: View, points: Floats, spacing: float) -> None:
        lines, self.depth, _ = view.project(points)
        self.view, self.spacing, self.lines = view, spacing, Tree(lines)

    def clearance(self, points: Floats) -> tuple[Floats, Floats]:
        """How far each point is before the nearest, and behind the farthest, of what is around its
        line of sight. NaN where nothing was seen that way.
        """
        lines, depth, width = self.view.project(points)
        distance, near = self.lines.around(lines, 6)
        seen = np.where(distance[:, 2] * width < 1.3 * self.spacing, 1, np.nan)
        around = self.depth[near]
        return (around.min(axis=1) - depth) * seen, (depth - around.max(axis=1)) * seen


def find_view(whole: Surface, thinned: Surface, normals: Floats, origin: Floats) -> View | None:
    """The file's origin, or some direction, if the scan hides none of itself from there."""
    candidates = [_parallel_view(whole, normals, thinned.points, by) for by in (True, False)]
    if np.linalg.norm(origin - whole.centre) < 3 * whole.extent:
        candidates.append(View(origin, True))
    hidden = [_hidden_share(view, thinned, normals) for view in candidates]
    best = int(np.argmin(np.round(hidden, 2)))
    return candidates[best] if hidden[best] < MAX_HIDDEN else None


def _parallel_view(whole: Surface, normals: Floats, points: Floats, by_density: bool) -> View:
    """Evenly spaced beams strike a surface the more densely the more it faces them.

    A scan that has been thinned has lost that, and only its commonest normal is left to go by.
    """
    planes = whole.planes(random_subset(len(whole), 2000))
    density = 1 / np.sqrt(planes.variances[:, 1] * planes.variances[:, 2] + 1e-300)
    density = np.minimum(density, np.quantile(density, 0.9))
    eye = np.linalg.eigh(planes.normals.T @ planes.normals)[1][:, -1]
    for _ in range(6 * by_density):
        facing = planes.normals * np.copysign(1, planes.normals @ eye)[:, None]
        # The ridge keeps a flat scan, whose normals say nothing sideways, looking straight on.
        ridge = 0.01 * len(facing) * (np.eye(3) - np.outer(eye, eye))
        eye = np.linalg.solve(facing.T @ facing + ridge, facing.T @ density)
        eye /= np.linalg.norm(eye)
    facing = normals * np.copysign(1, normals @ eye)[:, None]
    is_convex = row_dot(facing, points - points.mean(axis=0)).sum() > 0
    return View(eye if is_convex else -eye, False)


def _hidden_share(view: View, surface: Surface, normals: Floats) -> float:
    """The share of the points that are behind others, or that are seen edge on."""
    some = random_subset(len(surface), 1500)
    lines, depth, width = view.project(surface.points)
    distance, near = Tree(lines).around(lines[some], 6)
    in_line = distance * width[some, None] < 0.5 * surface.spacing
    behind = (in_line & (depth[some, None] - depth[near] > 4 * surface.spacing)).any(axis=1)
    edge_on = np.abs(row_dot(normals[some], view.towards(surface.points[some]))) < 0.08
    return float(np.mean(behind) + 0.3 * np.mean(edge_on))
