"""A survey as a function from x and y to height, whether it came as a DEM or as points."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from registration.core.arrays import Floats
from registration.core.frame import Frame
from registration.core.grid import Grid
from registration.core.raster import Raster
from registration.geometry.neighbours import Tree
from registration.geometry.sampling import sample

#: The points in a local quadric: twice its six coefficients.
NEIGHBOURS = 12


@dataclass(frozen=True, eq=False)
class Heights:
    """A height surface's value, slope and roughness at some places of the local frame.

    Attributes:
        z: NaN where the survey has no usable ground.
        slope: The rise for a unit of x and of y.
        variance: How rough the surface is there.
        weight: The user's.
    """

    z: Floats
    slope: Floats
    variance: Floats
    weight: Floats

    @classmethod
    def unknown(cls, count: int) -> Heights:
        return cls(np.full(count, np.nan), np.zeros((count, 2)), np.zeros(count), np.zeros(count))


class HeightField(Protocol):
    """A surface with one height for each x and y."""

    def at(self, xy: Floats) -> Heights: ...


@dataclass(frozen=True, eq=False)
class GridHeights:
    """A DEM as a `HeightField`. `weights` is zero for the cells that must not be used."""

    dem: Raster
    frame: Frame
    weights: Floats

    def at(self, xy: Floats) -> Heights:
        origin, scale, grid = self.frame.origin, self.frame.scale, self.dem.grid
        per_length = np.linalg.inv(self.frame.linear[:2, :2])
        world = on_grid(xy, self.frame, grid)
        around, (cell, inside) = self.dem.interpolator.around(world), grid.cell_of(world)
        weight = self.weights.take(cell) * inside
        return Heights(
            np.where(weight > 0, (around.value() - origin[2]) * scale[2], np.nan),
            around.slopes() @ np.linalg.inv(grid.steps) @ per_length * scale[2],
            # White noise gives second differences of six times its variance.
            around.roughness() * scale[2] ** 2 / 6,
            weight,
        )


def on_grid(xy: Floats, frame: Frame, grid: Grid) -> Floats:
    """Places of the local frame in the coordinates of a grid."""
    if not frame.is_projected:
        return np.asarray(xy[:, :2] @ np.linalg.inv(frame.linear[:2, :2]).T + frame.origin[:2])
    world = frame.to_world(np.pad(xy[:, :2], ((0, 0), (0, 1))))[:, :2]
    # A grid across the antimeridian counts on past 180 degrees.
    world[:, 0] += 360 * np.rint((grid.corners[0, 0] - world[:, 0]) / 360)
    return world


@dataclass(frozen=True, eq=False)
class CloudHeights:
    """A cloud as a `HeightField`, by moving least squares: a quadric through the nearest points."""

    points: Floats
    weights: Floats
    neighbours: int = NEIGHBOURS

    @cached_property
    def _tree(self) -> Tree:
        return Tree(self.points[:, :2])

    @cached_property
    def _usual_radius(self) -> float:
        distance = self._tree.nearest(sample(self.points, 500)[:, :2], self.neighbours)[0]
        return float(np.median(distance[:, -1]))

    def at(self, xy: Floats) -> Heights:
        parts = [self._fit(xy[start : start + 8192, :2]) for start in range(0, len(xy), 8192)]
        z, east, north, variance, weight = np.hstack(parts) if parts else np.empty((5, 0))
        return Heights(z, np.column_stack([east, north]), variance, weight)

    def _fit(self, xy: Floats) -> Floats:
        distance, near = self._tree.nearest(xy, self.neighbours)
        radius = np.maximum(distance[:, -1:], 1e-6 * self._usual_radius + np.finfo(float).tiny)
        x, y = ((self.points[:, axis][near] - xy[:, axis, None]) / radius for axis in (0, 1))
        z = self.points[:, 2][near]
        level = z[:, 0].copy()
        z -= level[:, None]
        design = np.stack([np.ones_like(x), x, y, x * x, x * y, y * y], axis=1)
        nearness = np.exp(-2.5 * (distance / radius) ** 2)
        weighted = design * nearness[:, None]
        # A touch of ridge on the curvature, for points that lie on two scan lines.
        normal = weighted @ design.transpose(0, 2, 1) + np.diag([0, 1e-8, 1e-8, 1e-3, 1e-3, 1e-3])
        first = np.broadcast_to(np.eye(6)[:, :1], (len(xy), 6, 1))
        solved = np.linalg.solve(normal, np.concatenate([weighted @ z[:, :, None], first], axis=2))
        coefficients, leverage = solved[:, :, 0], solved[:, 0, 1]
        misfit = z - np.einsum("nck,nc->nk", design, coefficients)
        variance = 2 * (nearness * misfit**2).sum(axis=1) / nearness.sum(axis=1)
        # The leverage soars where the quadric would have to reach past its points.
        covered = (leverage < 3) & (distance[:, 0] < 2 * self._usual_radius)
        return np.array(
            [
                np.where(covered, level + coefficients[:, 0], np.nan),
                *(coefficients[:, 1:3] / radius).T,
                variance * (0.5 + leverage),
                self.weights[near[:, 0]],
            ]
        )


def slope_and_aspect(gradient: Floats) -> tuple[Floats, Floats]:
    """Slope and aspect in degrees. The aspect is the way downhill, clockwise from north."""
    east, north = gradient.T
    return np.degrees(np.arctan(np.hypot(east, north))), np.degrees(np.arctan2(-east, -north)) % 360


@dataclass(frozen=True, eq=False)
class TinHeights(CloudHeights):
    """A cloud as a `HeightField` that passes through its points: a Delaunay triangulation.

    The slope and the roughness are still the quadric's, since one triangle's are mostly noise.
    """

    def at(self, xy: Floats) -> Heights:
        from scipy.interpolate import LinearNDInterpolator
        from scipy.spatial import QhullError

        distance, near = self._tree.around(xy[:, :2], 4 * self.neighbours)
        corners = self.points[np.unique(near)]
        try:
            z = LinearNDInterpolator(corners[:, :2], corners[:, 2])(xy[:, :2])
        except QhullError:  # They lie on one line.
            z = np.full(len(xy), np.nan)
        z[distance[:, 0] >= 2 * self._usual_radius] = np.nan
        return replace(super().at(xy), z=z)
