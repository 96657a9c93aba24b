"""Small surfaces with known answers, shared by the tests."""

import numpy as np
from scipy.spatial.transform import Rotation

import registration as reg
from registration.core.grid import Grid
from registration.core.motion import translation

UTM = np.array([500_000.0, 5_000_000.0, 300.0])


def hills(x, y):
    return 3 * np.sin(x / 9) * np.cos(y / 11) + 0.8 * np.sin(x / 3 + 2 * np.sin(y / 5))


def flat(x, y):
    return np.zeros_like(x)


def terrain(seed, height=hills, count=6000, noise=0.01, size=60.0):
    """Random points on a height function, at UTM coordinates."""
    rng = np.random.default_rng(seed)
    x, y = rng.uniform(0, size, (2, count))
    return np.column_stack([x, y, height(x, y) + rng.normal(0, noise, count)]) + UTM


def misplaced(xyz, shift=(0.5, -0.4, 0.3), degrees=(0.2, -0.3, 0.8), scale=1.0):
    centre = xyz.mean(axis=0)
    return scale * Rotation.from_rotvec(degrees, degrees=True).apply(xyz - centre) + centre + shift


def error(result, moving, truth):
    """The RMS distance from where the points were put to where they belong."""
    return np.sqrt(np.mean(np.sum((result.transform.apply(moving) - truth) ** 2, axis=1)))


def dem(height=hills, cell=0.5, corner=(0.0, 0.0), size=60.0, noise=0.0, crs="EPSG:32632"):
    """A north-up DEM of a height function, whose south-west corner is `corner` past UTM."""
    count = round(size / cell)
    grid = Grid([cell, 0, UTM[0] + corner[0], 0, -cell, UTM[1] + corner[1] + size], (count, count))
    x, y = (grid.centres() - UTM[:2]).T
    z = (
        UTM[2]
        + height(x, y)
        + np.random.default_rng(round(abs(corner[0]) * 99)).normal(0, noise, len(x))
    )
    return reg.Raster.from_array(z.reshape(grid.shape), grid, crs)


def height_errors(data, height=hills):
    """How far each cell or point lies above the true surface."""
    x, y, z = (data.xyz - UTM).T
    return z - height(x, y)


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def shifted(data, shift):
    return reg.Affine(translation(shift)).apply(data)
