"""A made-up valley to survey, so that the demo and the doctor need no download."""

import numpy as np

from registration.core.arrays import Floats
from registration.core.cloud import Cloud
from registration.core.crs import parse_crs
from registration.core.grid import Grid
from registration.core.motion import motion_matrix
from registration.core.raster import Raster
from registration.transforms.affine import Affine

CRS = "EPSG:32632"
CORNER = np.array([465_000.0, 5_100_000.0, 800.0])
SIZE = 120.0
GROUND, VEGETATION, BUILDING = 2, 5, 6
_HOUSES = ((22, 30, 0.3), (48, 20, 1.2), (30, 88, 2.0), (62, 100, 0.8), (98, 18, 2.6))
_LANDSLIDE, _LANDSLIDE_RADIUS = (88, 70), 32


def survey(seed: int, count: int = 60_000, deposit: float = 0.0) -> Cloud:
    """Lidar with 2 cm of noise over hills, houses and trees, and a landslide `deposit` thick."""
    rng = np.random.default_rng(seed)
    xy = rng.uniform(0, SIZE, (count, 2))
    z, classes = _ground(xy) + deposit * _landslide(xy), np.full(count, GROUND, np.uint8)

    for centre in np.random.default_rng(0).uniform(0, SIZE, (40, 2)):
        crown = np.sqrt(np.maximum(1 - np.sum((xy - centre) ** 2, axis=1) / 3.5**2, 0))
        leaves = (crown > 0) & (rng.random(count) < 0.7) & (classes == GROUND)
        z[leaves] += 6 + 5 * crown[leaves] * rng.uniform(-0.3, 1, leaves.sum())
        classes[leaves] = VEGETATION
    for x, y, heading in _HOUSES:
        along = (xy - (x, y)) @ [np.cos(heading), np.sin(heading)]
        across = (xy - (x, y)) @ [-np.sin(heading), np.cos(heading)]
        roof = (np.abs(along) < 8) & (np.abs(across) < 5)
        z[roof] = _ground(np.array([[x, y]])) + 9 - 0.7 * np.abs(across[roof])
        classes[roof] = BUILDING

    xyz = np.column_stack([xy, z + rng.normal(0, 0.02, count)]) + CORNER
    return Cloud(xyz.round(3), {"Classification": classes}, parse_crs(CRS), f"survey {seed}")


def dem(seed: int, deposit: float = 0.0) -> Raster:
    """The bare ground of a survey, in cells of a metre."""
    grid = Grid(np.array([1, 0, CORNER[0], 0, -1, CORNER[1] + SIZE]), (int(SIZE), int(SIZE)))
    xy = grid.centres() - CORNER[:2]
    z = CORNER[2] + _ground(xy) + deposit * _landslide(xy)
    z += np.random.default_rng(seed).normal(0, 0.01, len(z))
    return Raster.from_array(z.reshape(grid.shape).astype(np.float32), grid, CRS, f"DEM {seed}")


def surveyed_points(seed: int, count: int, prefix: str) -> str:
    """A CSV of GNSS points with 1 cm of noise, on open ground that the landslide has spared."""
    rng = np.random.default_rng(seed)
    xy = rng.uniform(4, SIZE - 4, (4 * count, 2))
    to_houses = np.linalg.norm(xy[:, None] - np.array(_HOUSES)[:, :2], axis=2).min(axis=1)
    xy = xy[(to_houses > 12) & (np.linalg.norm(xy - _LANDSLIDE, axis=1) > _LANDSLIDE_RADIUS + 3)][
        :count
    ]
    xyz = np.column_stack([xy, _ground(xy) + rng.normal(0, 0.01, count)]) + CORNER
    rows = [f"{prefix}{k},{x:.3f},{y:.3f},{z:.3f}" for k, (x, y, z) in enumerate(xyz, 1)]
    return "\n".join(["name,easting,northing,height", *rows, ""])


def georeferencing_error() -> Affine:
    """A shift of about a metre and a turn of a third of a degree."""
    parameters = np.array([0.9, -0.6, 0.4, *np.radians([0.05, -0.08, 0.3]), 0])
    return Affine(motion_matrix(parameters, CORNER + np.array([SIZE / 2, SIZE / 2, 0])))


def _ground(xy: Floats) -> Floats:
    x, y = xy.T
    return 0.08 * x + 3 * np.sin(x / 19) * np.cos(y / 23) + 0.6 * np.sin(x / 5 + 2 * np.sin(y / 9))


def _landslide(xy: Floats) -> Floats:
    """Its thickness, from 0 to 1."""
    from_middle = np.linalg.norm(xy - _LANDSLIDE, axis=1) / _LANDSLIDE_RADIUS
    thickness: Floats = np.sqrt(np.maximum(1 - from_middle**2, 0))
    return thickness
