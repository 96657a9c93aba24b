"""An alignment's fingerprint: a few points of each survey, by which it is recognised later.

Points survive what a hash would not: another format, another rounding, a crop, a tile.
"""

from __future__ import annotations

from copy import copy

import numpy as np

from registration.core.arrays import Floats
from registration.core.cloud import Cloud
from registration.core.raster import Data, Raster
from registration.geometry.sampling import random_subset, sample
from registration.io.chunked.clouds import CloudSource, joined_tiles
from registration.io.chunked.rasters import RasterSource
from registration.io.chunked.sampling import spread_out
from registration.io.chunked.tiles import Windowed
from registration.io.surveys import Source
from registration.preparation.ground import GROUND_CLASS
from registration.preparation.selection import real_rows
from registration.transforms.base import Transform

#: So many points are kept of each survey, out of so many that are looked at.
POINTS, CANDIDATES = 64, 4000
#: A DEM on disk is sampled in windows of this many cells a side, with so many cells from each.
WINDOW, PER_WINDOW = 16, 4
#: Where windows fall on gaps, more are read, up to this many times as many.
ROUNDS = 12
_PREFIX = "MULTIPOINT Z "


def fingerprint(
    fixed: Data | Source, moving: Data | Source, transform: Transform
) -> dict[str, str]:
    """Points of the `fixed` and the `moving` survey, and the latter once `aligned`, as WKT."""
    given = _chosen(moving)
    aligned = transform.apply(given).xyz if len(given) else given.xyz
    placed = np.isfinite(aligned).all(axis=1)
    points = {"fixed": _chosen(fixed).xyz, "moving": given.xyz[placed], "aligned": aligned[placed]}
    return {role: _as_wkt(xyz) for role, xyz in points.items()}


def _as_wkt(xyz: Floats) -> str:
    points = ", ".join("({:.13g} {:.13g} {:.13g})".format(*point) for point in xyz)
    return _PREFIX + (f"({points})" if points else "EMPTY")


def points_of(wkt: str) -> Floats:
    """The N x 3 coordinates of one survey in a fingerprint. Raises ValueError if it is damaged."""
    numbers = wkt.removeprefix(_PREFIX).removesuffix("EMPTY").translate(str.maketrans("(),", "   "))
    return np.array(numbers.split(), float).reshape(-1, 3)


def sample_cells(dem: Windowed, count: int) -> Floats:
    """Cells from windows all over a DEM, until `count` of them differ in height."""
    shape, found = np.array(dem.grid.shape), [np.empty((0, 3))]
    rng = np.random.default_rng(0)
    for _ in range(ROUNDS):
        corners = rng.integers(0, np.maximum(shape - WINDOW, 0) + 1, (count // PER_WINDOW, 2))
        for corner in sorted(corners.tolist()):
            rows, columns = map(slice, corner, np.minimum(np.add(corner, WINDOW), shape).tolist())
            cells = dem.window((rows, columns)).xyz
            found.append(sample(cells, PER_WINDOW, seed=len(found)))
        if len(np.unique(np.vstack(found)[:, 2])) >= 0.75 * count:
            break
    return np.vstack(found)


def _chosen(survey: Data | Source) -> Cloud:
    """The points to keep. Up to half are ground, so that a ground-only copy has some of them."""
    cloud = _candidates(survey)
    rows = real_rows(cloud)
    # One point for each height, since any survey of a sea or a fill has those points.
    rows = np.random.default_rng(0).permutation(rows)
    rows = rows[np.sort(np.unique(cloud.xyz[rows, 2], return_index=True)[1])]
    if (classes := cloud.attributes.get("Classification")) is not None:
        ground = rows[classes[rows] == GROUND_CLASS][: POINTS // 2]
        rows = np.concatenate([ground, rows[~np.isin(rows, ground)]])
    return cloud.subset(np.sort(rows[:POINTS]))


def _candidates(survey: Data | Source) -> Cloud:
    """Points from all over a survey, at a cost that does not grow with it."""
    if isinstance(survey, Cloud):
        return survey.subset(random_subset(len(survey), CANDIDATES))
    if isinstance(survey, Raster):
        cells = sample(survey.cells, CANDIDATES)
        return Cloud(np.c_[survey.grid.centres(cells), survey.heights.take(cells)], crs=survey.crs)
    if isinstance(survey, RasterSource):
        with copy(survey).opened() as file:  # Notes on the cells are left for the fit to find.
            return Cloud(sample_cells(file, POINTS), crs=survey.crs)
    return _from_chunks(survey.opened_part())


def _from_chunks(source: CloudSource) -> Cloud:
    """The first point of each chunk, which is stored as it is; or more, of few chunks."""
    if (count := len(source.chunks.counts)) >= POINTS / 2:
        return joined_tiles(source.first_points, source.name, source.crs)
    chunks = spread_out(count)[:8]
    return source.cloud(source.select(chunks, lambda _, xyz: random_subset(len(xyz), POINTS)))
