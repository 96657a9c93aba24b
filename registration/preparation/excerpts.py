"""The parts of large surveys that a fit reads: patches, the overlap, or an even sample."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from registration.core.arrays import Floats
from registration.core.cloud import Cloud
from registration.core.crs import same_plan
from registration.core.errors import InputError
from registration.core.raster import Data, Raster
from registration.io.chunked import sampling
from registration.io.chunked.clouds import CloudSource
from registration.io.chunked.patches import patches
from registration.io.chunked.rasters import RasterSource
from registration.io.chunked.sampling import SpatialHash, even_sample, inside, sample_near
from registration.io.poses import read_pose
from registration.io.remote.urls import is_url
from registration.io.surveys import Source
from registration.preparation.options import SharedOptions
from registration.preparation.selection import sample_xyz
from registration.runtime.parallel import in_parallel
from registration.runtime.progress import announce
from registration.transforms.affine import Affine
from registration.transforms.base import Reprojection, Transform

#: Around the other survey, as a share of its width: in all, and in full detail.
MARGIN, DETAILED_MARGIN = 0.25, 0.05


@dataclass(frozen=True, eq=False)
class Excerpts:
    """A part of each survey. `coverage` is the share of the moving one that they stand for."""

    fixed: Data
    moving: Data
    coverage: float = 1.0
    are_patches: bool = False


def excerpts_for(
    options: SharedOptions, fixed: Data | Source, moving: Data | Source, may_use_patches: bool
) -> Iterator[Excerpts]:
    """Ever fuller excerpts of two surveys, to be tried in turn."""
    placing = _placing(options.init, fixed, moving)
    if placing is not None:
        ahead, back = outline(moving), outline(fixed)
        with np.errstate(invalid="ignore"):
            ahead, back = placing.move(ahead), placing.inverse().move(back)
        regions = [_region(fixed, ahead), _region(moving, back)]
        if may_use_patches and isinstance(fixed, CloudSource) and isinstance(moving, CloudSource):
            near = moving.within(regions[1])
            if (found := patches(fixed.within(regions[0]), near, placing)) is not None:
                yield Excerpts(*found[:2], found[2] * len(near) / len(moving), are_patches=True)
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


def _placing(init: Any, fixed: Data | Source, moving: Data | Source) -> Transform | None:
    """Where the moving data lie at the start, if that is known before any are read."""
    if init is not None:
        pose = read_pose(init)
        return pose if isinstance(pose, Transform) else None
    source, target = moving.crs, fixed.crs
    if source is None or target is None or same_plan(source, target):
        return Affine(np.eye(4))
    return Reprojection.between(source, target, outline(moving))


def outline(survey: Data | Source) -> Floats:
    """Points all over a survey, or over its bounds if it is on disk."""
    if not isinstance(survey, Source):
        return sample_xyz(survey)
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
    is_apart = not sampling.meets(own[None], region)[0]
    return None if is_apart or inside(own, region).all() else region


def _core(survey: CloudSource, region: Floats | None) -> Floats | None:
    """The part of a region that is worth fetching from a server in full detail."""
    if region is None or not is_url(survey.indexes[0].path):
        return None
    share = (MARGIN - DETAILED_MARGIN) / (1 + 2 * MARGIN)
    return np.asarray(region + np.outer([share, -share], np.ptp(region, axis=0)))


def _excerpt(survey: Data | Source, region: Floats | None, places: Floats | None) -> Data:
    """A survey's part in a region, which should cover `places` of the other survey."""
    if isinstance(survey, Cloud | Raster):
        return survey
    if isinstance(survey, RasterSource):
        return survey.excerpt(region)
    survey = survey.within(region)
    if region is None or places is None or survey.chunks.levels.min() >= 0:
        return even_sample(survey, region, _core(survey, region))
    cells = SpatialHash.holding(places, 8)
    return sample_near(survey, places, cells, lambda xyz: inside(xyz, region), 0.97, follow=True)[0]
