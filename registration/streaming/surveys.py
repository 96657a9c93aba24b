"""Open a survey of any size, and fit a pair on as little of each as will do."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from registration.core.arrays import Floats
from registration.core.cloud import Cloud
from registration.core.crs import parse_crs, same_plan
from registration.core.errors import InputError
from registration.core.parallel import in_parallel
from registration.core.progress import announce
from registration.core.raster import Data, Raster
from registration.core.result import Result
from registration.core.transform import Affine, Reprojection, Transform
from registration.fitting.method import Chain
from registration.fitting.selection import glimpse
from registration.io.clouds import CLOUD_SUFFIXES
from registration.io.data import is_path, load, read
from registration.io.poses import read_pose
from registration.io.tiles import files_of
from registration.streaming import gathering
from registration.streaming.clouds import LAS_SUFFIXES, CloudSource, joined_tiles
from registration.streaming.gathering import Cells, gathered, inside, thinned
from registration.streaming.patches import patches
from registration.streaming.rasters import RasterSource, open_large_raster

Source = CloudSource | RasterSource
#: Around the other survey, as a share of its width.
MARGIN = 0.25


def open_survey(source: Any, name: str, *, image: bool = False) -> Data | Source:
    """In memory, unless it is a LAS, LAZ or raster that is too large for that to be quick."""
    if not is_path(source):
        return source if isinstance(source, Source) else load(source, name)
    paths = files_of(source)
    if all(Path(path).suffix.lower() in LAS_SUFFIXES for path in paths):
        announce(f"reading {source}")
        clouds = CloudSource.of(paths, os.fspath(source))
        return clouds if len(clouds) > gathering.EXCERPT_POINTS else clouds.read()
    if paths != [source]:
        tiles = [tile for tile in map(read, paths) if isinstance(tile, Cloud)]
        return joined_tiles(tiles, os.fspath(source), tiles[0].crs)
    is_cloud = Path(source).suffix.lower() in CLOUD_SUFFIXES
    return (None if is_cloud else open_large_raster(source, image)) or read(source, image=image)


def whole(survey: Data | Source) -> Data:
    return survey.read() if isinstance(survey, Source) else survey


@dataclass(frozen=True, eq=False)
class Excerpts:
    """`coverage` is the share of the moving survey that they stand for."""

    fixed: Data
    moving: Data
    coverage: float = 1.0
    are_patches: bool = False


def fit_surveys(chain: Chain, fixed: Data | Source, moving: Data | Source) -> Result:
    """On the cheapest excerpts that give an accepted result, or else on the fullest."""
    if any(isinstance(step.weights, np.ndarray | list) for step in chain.steps):
        moving = whole(moving)  # There is a weight for each of its points.
    if any(isinstance(m, np.ndarray) for s in chain.steps for m in (s.stable, s.unstable)):
        fixed = whole(fixed)  # The mask has its cells.
    if not isinstance(fixed, Source) and not isinstance(moving, Source):
        return chain.fit(fixed, moving)
    outcome: Result | InputError | None = None
    for excerpts in _excerpts(chain, fixed, moving):
        fitting = chain.in_place if excerpts.are_patches else chain
        try:
            found = fitting.fit(excerpts.fixed, excerpts.moving)
        except InputError as error:  # Such as a mask that misses this excerpt.
            outcome = outcome if isinstance(outcome, Result) else error
            continue
        how = "in patches" if excerpts.are_patches else "in a sample"
        note = (
            f"The fit used {len(excerpts.moving):,} moving and {len(excerpts.fixed):,} fixed "
            f"points or cells, {how}. The overlap and the centroid are estimated from them."
        )
        outcome = replace(
            found, overlap=found.overlap * excerpts.coverage, notes=(*found.notes, note)
        )
        if outcome.accepted:
            break
    if not isinstance(outcome, Result):
        raise outcome or InputError(f"{moving.name}: has no points to fit")
    return outcome


def _excerpts(chain: Chain, fixed: Data | Source, moving: Data | Source) -> Iterator[Excerpts]:
    placing = _placing(chain, fixed, moving)
    if placing is not None:
        if isinstance(fixed, CloudSource) and isinstance(moving, CloudSource):
            wants_all = any(
                not step.fits_patches or step.stable is not None for step in chain.steps
            )
            if not wants_all and (found := patches(fixed, moving, placing)) is not None:
                yield Excerpts(*found, are_patches=True)
        ahead, back = outline(moving), outline(fixed)
        with np.errstate(invalid="ignore"):
            ahead, back = placing.move(ahead), placing.inverse().move(back)
        regions = [_region(fixed, ahead), _region(moving, back)]
        if any(region is not None for region in regions):
            share = 1.0
            if regions[1] is not None and isinstance(moving, Source):
                share = float(inside(outline(moving), regions[1]).mean()) or 0.01
            with suppress(InputError):  # The region holds no data.
                yield Excerpts(
                    _excerpt(fixed, regions[0], None if isinstance(moving, Source) else ahead),
                    _excerpt(moving, regions[1], None if isinstance(fixed, Source) else back),
                    share,
                )
    all_over = partial(_excerpt, region=None, places=None)
    if isinstance(fixed, RasterSource):  # Unlike lazrs, GDAL leaves a core idle much of the time.
        announce("reducing both surveys")
        sides = in_parallel(all_over, (fixed, moving))
    else:
        sides = [all_over(fixed), all_over(moving)]
    yield Excerpts(sides[0], sides[1])


def _placing(chain: Chain, fixed: Data | Source, moving: Data | Source) -> Transform | None:
    """Where the moving data lie at the start, if that is known before any are read."""
    first = chain.steps[0]
    if first.init is not None:
        pose = read_pose(first.init)
        return pose if isinstance(pose, Transform) else None
    source, target = (
        parse_crs(first.moving_crs or moving.crs),
        parse_crs(first.fixed_crs or fixed.crs),
    )
    if source is None or target is None or same_plan(source, target):
        return Affine(np.eye(4))
    return Reprojection(source, target)


def outline(survey: Data | Source) -> Floats:
    """Points all over it, or, for one on disk, over its bounds."""
    if not isinstance(survey, Source):
        return glimpse(survey)
    box = survey.box if isinstance(survey, CloudSource) else np.pad(survey.bounds, ((0, 0), (0, 1)))
    shares = np.stack(np.meshgrid(*[np.linspace(0, 1, 40)] * 2, [0.5]), axis=-1).reshape(-1, 3)
    return np.asarray(box[0] + shares * (box[1] - box[0]))


def excerpt_around(survey: Data | Source, places: Floats) -> Data:
    """What is near some places, or a sample of that, for a picture."""
    with suppress(InputError):  # The region holds no data.
        if len(near := _excerpt(survey, _region(survey, places), None)):
            return near
    return _excerpt(survey, None, None)


def _region(survey: Data | Source, other: Floats) -> Floats | None:
    """The corners in plan around the other survey. None if that is all of this one, or none."""
    if not isinstance(survey, Source) or not np.isfinite(other).all():
        return None
    region = np.array([other.min(axis=0), other.max(axis=0)])[:, :2]
    region += np.outer([-MARGIN, MARGIN], np.ptp(region, axis=0))
    own = outline(survey)[[0, -1], :2]
    is_apart = not gathering.meets(own[None], region)[0]
    return None if is_apart or inside(own, region).all() else region


def _excerpt(survey: Data | Source, region: Floats | None, places: Floats | None) -> Data:
    """`places` are points of the other survey, which the excerpt should cover."""
    if isinstance(survey, Cloud | Raster):
        return survey
    if isinstance(survey, RasterSource):
        return survey.excerpt(region)
    if region is None or places is None or survey.pieces.levels.min() >= 0:
        return thinned(survey, region)
    cells = Cells.holding(places, 8)
    return gathered(survey, places, cells, lambda xyz: inside(xyz, region), 0.97, follow=True)[0]
