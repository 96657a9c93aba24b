"""Maps of slope, aspect and curvature, and points as a DEM."""

import numpy as np

from registration.core.arrays import Floats, bounds, row_norm
from registration.core.cloud import Cloud
from registration.core.frame import Frame
from registration.core.grid import Grid, fill_gaps
from registration.core.raster import Data, Raster
from registration.geometry.heights import CloudHeights, GridHeights, HeightField, slope_and_aspect
from registration.geometry.pair import Pair
from registration.geometry.sampling import distinct_rows

TERRAIN_MAPS = ("slope", "aspect", "curvature")
#: A map is saved with its transform, so it is coarsened to this many cells.
MAX_MAP_CELLS = 4_000_000


def whole_heights(data: Data, frame: Frame) -> HeightField:
    """The heights of all the data, whatever the masks say."""
    if isinstance(data, Raster):
        return GridHeights(data, frame, data.valid.astype(np.float32))
    points = frame.to_local(data.xyz[np.isfinite(data.xyz).all(axis=1)])
    points = points[distinct_rows(points)]
    return CloudHeights(points, np.ones(len(points)))


def gridded(cloud: Cloud, grid: Grid) -> Raster:
    """A DEM of the surface through the points."""
    frame = Frame.about(np.nanmedian(cloud.xyz, axis=0), cloud.crs)
    places = (grid.centres() - frame.origin[:2]) * frame.scale[:2]
    heights = whole_heights(cloud, frame).at(places).z / frame.scale[2] + frame.origin[2]
    return Raster.from_array(heights.reshape(grid.shape), grid, cloud.crs, cloud.name)


def map_grid(pair: Pair) -> Grid:
    """A grid over the moving data in the local frame: their own, if they have one."""
    data, frame = pair.moving.data, pair.frame
    if isinstance(data, Raster):
        placement = data.grid.shifted(-frame.origin[:2]).placement * frame.scale[:2, None]
        grid = Grid(placement, data.grid.shape)
    else:
        corners = frame.to_local(np.array(bounds(data.xyz[np.isfinite(data.xyz).all(axis=1)])))
        grid = Grid.covering(corners[:, :2], pair.finest.spacing * np.eye(2))
    step = int(np.ceil(np.sqrt(np.prod(grid.shape, dtype=float) / MAX_MAP_CELLS)))
    rows, columns = (-(-count // step) for count in grid.shape)
    return Grid(grid.placement * [step, step, 1], (rows, columns))


def terrain_map(pair: Pair, grid: Grid, name: str) -> Floats:
    """Of the fixed surface, and of the moving one where only that has data."""
    values = np.full(grid.shape, np.nan)
    for data in (pair.fixed.data, pair.moving.data):
        if np.isnan(values).any():
            found = _terrain_map(whole_heights(data, pair.frame), grid, name)
            values = np.where(np.isnan(values), found, values)
    return fill_gaps(values)


def _terrain_map(field: HeightField, grid: Grid, name: str) -> Floats:
    cells = np.arange(grid.shape[0] * grid.shape[1])
    parts = [
        field.at(grid.centres(some)) for some in np.array_split(cells, 1 + len(cells) // 65536)
    ]
    z = np.concatenate([part.z for part in parts]).reshape(grid.shape)
    if name != "curvature":
        angles = slope_and_aspect(np.vstack([part.slope for part in parts]))[name == "aspect"]
        return np.where(np.isnan(z), np.nan, angles.reshape(grid.shape))
    # The Laplacian, which is positive in hollows.
    (width, height), z = row_norm(grid.steps.T), np.pad(z, 1, constant_values=np.nan)
    across, down = np.diff(z[1:-1], 2, axis=1), np.diff(z[:, 1:-1], 2, axis=0)
    return across / width**2 + down / height**2
