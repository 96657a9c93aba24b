"""From what the user names to a list of scans, each with a name of its own and an excerpt."""

import os
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np

from registration.core.arrays import Floats, PathLike
from registration.core.cloud import Cloud
from registration.core.crs import parse_crs
from registration.core.errors import InputError, UsageError
from registration.core.options import refuse_unknown
from registration.core.raster import Data, Raster
from registration.core.station import STATION_DIMENSION
from registration.geometry.sampling import random_subset
from registration.io.chunked.clouds import CloudSource
from registration.io.chunked.rasters import EXCERPT_CELLS, RasterSource
from registration.io.chunked.sampling import Reservoir
from registration.io.data import can_read, is_geotiff, is_path
from registration.io.moving import AnyRaster
from registration.io.objects import adapter_for
from registration.io.rasters import Stated
from registration.io.remote.urls import located
from registration.io.scans import split_by_station
from registration.io.surveys import Source, open_survey, whole
from registration.io.tiles import files_of, is_raster_tiles
from registration.preparation.excerpts import outline
from registration.preparation.selection import MAX_POINTS
from registration.transforms.base import Reprojection

#: More values than this in a dimension are measurements, and not the numbers of scans.
MAX_SCANS = 5000
#: The points that the fit keeps of all the files together, and of each scan at least.
BUDGET, FLOOR = 1_800_000, 90_000


@dataclass(frozen=True)
class Reading:
    """What the user said of the files: how to split them, their CRS, and the DEMs' nodata."""

    split_by: str | None = None
    crs: Any = None
    nodata: float | None = None

    def open(self, source: Any, name: str = "the scan") -> Data | Source:
        survey = open_survey(source, name, self.crs)
        if self.nodata is not None and isinstance(survey, AnyRaster):
            return open_survey(source, name, self.crs, self.nodata)
        return survey

    def parts(self, survey: Data | Source) -> list[tuple[Data | Source, str, float | None]]:
        """Each scan of a survey, with its label and its value of `split_by`."""
        if isinstance(survey, AnyRaster):
            return [(survey, "", None)]
        is_one = isinstance(survey, CloudSource) and len(survey.first_points[0].stations) < 2
        if is_one and self.split_by is None:
            return [(survey, "", None)]
        cloud = whole(survey)
        assert isinstance(cloud, Cloud)
        if self.split_by is None:
            return [
                (part, _label(part, k), None) for k, part in enumerate(split_by_station(cloud), 1)
            ]
        values = _values(cloud, self.split_by)
        if len(values) == 1:
            return [(cloud, "", values[0])]
        return [(_part(cloud, self.split_by, one), f"{one:.15g}", one) for one in values]


@dataclass(frozen=True, eq=False)
class Input:
    """One scan or epoch.

    Attributes:
        cloud: What the fit sees: the points or the DEM, or an excerpt, in the job's CRS.
        source: What it came from, and is opened from again to be written.
        points: How many it has in all. Of a DEM that stays on disk, its cells.
        part, value: Its number and its value of `split_by`, where a source has several scans.
        outline: Of all of it, in its own coordinates, if it stays on disk.
        tiles: Its files, if it is a folder or glob of rasters.
        reprojection: From its own CRS to the job's, where they differ.
        is_streamed: Whether it is of an E57 that is read and written in chunks.
    """

    cloud: Data
    name: str
    source: Any
    points: int
    part: int | None = None
    value: float | None = None
    outline: Floats | None = None
    tiles: tuple[Path, ...] = ()
    reprojection: Reprojection | None = None
    is_streamed: bool = False

    @property
    def file(self) -> str | None:
        return os.fspath(self.source) if is_path(self.source) else None

    @property
    def is_part(self) -> bool:
        return self.part is not None

    @property
    def is_dem(self) -> bool:
        return isinstance(self.cloud, Raster)

    @property
    def suffix(self) -> str:
        if self.tiles:
            return ""
        if self.is_dem and not is_geotiff(self.file or ""):
            return ".tif"
        return ".laz" if self.file is None else Path(self.file).suffix


def listed(sources: Any) -> list[Any]:
    """The sources, with each folder or glob replaced by the files in it.

    Beside other sources, a folder or glob of rasters is the tiles of one epoch.
    """
    is_one = (
        is_path(sources)
        or isinstance(sources, Data)
        or adapter_for(sources)
        or getattr(sources, "ndim", 3) < 3
    )
    given = [sources] if is_one else list(sources)
    found: list[Any] = []
    for source in given:
        found += [source] if len(given) > 1 and is_raster_tiles(source) else files_of(source)
    return found


def read_inputs(sources: Sequence[Any], reading: Reading) -> list[Input]:
    """The scans of all the sources. Only one file is in memory at a time."""
    inputs = []
    for number, source in enumerate(sources, 1):
        inputs += _inputs_of(source, number, reading, BUDGET // len(sources))
    if len(inputs) < 2:
        raise UsageError("multiscan needs two scans or more; to split one cloud, give split_by")
    return _named_apart(inputs)


def reopened(inputs: Iterable[Input], reading: Reading) -> Iterator[Data | Source]:
    """All of each input in its own CRS, with one reading of a file for all its scans."""
    for _, same in groupby(inputs, lambda one: id(one.source)):
        own = list(same)
        parts = reading.parts(reading.open(own[0].source))
        yield from (parts[one.part or 0][0] for one in own)
        del parts


def _inputs_of(source: Any, number: int, reading: Reading, budget: int) -> list[Input]:
    is_e57 = is_path(source) and Path(source).suffix.lower() == ".e57" and Path(source).is_file()
    if is_e57 and reading.split_by is None and (sampled := _large_e57(source, reading, budget)):
        return sampled
    survey = reading.open(source, f"scan {number}")
    if isinstance(survey, AnyRaster) and not survey.is_dem:
        raise InputError(f"{survey.name}: is an image, and multiscan joins point clouds and DEMs")
    name = Path(survey.name).stem if is_path(source) or can_read(survey.name) else f"scan{number}"
    if tiles := tuple(files_of(source)) if is_raster_tiles(source) else ():
        name = Path(os.path.commonpath([tile.absolute().parent for tile in tiles])).name
    parts, inputs = reading.parts(survey), []
    for k, (part, label, value) in enumerate(parts):
        # What the caller holds in memory costs nothing more to keep.
        count = max(budget // len(parts), FLOOR) if is_path(source) else None
        size = int(np.prod(part.grid.shape)) if isinstance(part, RasterSource) else len(part)
        around = outline(part) if isinstance(part, Source) else None
        one = Input(
            _excerpt(part, count, source, reading), name, source, size, None, value, around, tiles
        )
        inputs.append(one if len(parts) == 1 else replace(one, name=f"{name}-{label}", part=k))
    return inputs


def _large_e57(path: PathLike, reading: Reading, budget: int) -> list[Input]:
    """A sample of each scan, or nothing if the whole file is within the budget."""
    from registration.io.e57.chunked import sample_scans, scan_sizes

    sizes, stem, inputs = scan_sizes(path), Path(path).stem, []
    if not sizes or max(sizes) <= (count := max(budget // len(sizes), FLOOR)):
        return []
    for k, (scan, size) in enumerate(zip(sample_scans(path, count), sizes, strict=False)):
        cloud = replace(scan, crs=parse_crs(reading.crs) or scan.crs)
        one = Input(cloud, stem, path, size, is_streamed=True)
        name = f"{stem}-{_label(scan, k + 1)}"
        inputs.append(one if len(sizes) == 1 else replace(one, name=name, part=k))
    return inputs


def _label(scan: Cloud, number: int) -> str:
    return (scan.stations and scan.stations[0].name) or str(number)


def _excerpt(survey: Data | Source, count: int | None, source: Any, reading: Reading) -> Data:
    """An even sample of about `count` points, or a DEM with wider cells."""
    if isinstance(survey, RasterSource):
        return survey.excerpt(None)
    if isinstance(survey, CloudSource):
        reservoir = Reservoir(survey, min(count or MAX_POINTS, MAX_POINTS) / len(survey))
        reservoir.add(np.arange(len(survey.chunks.counts)), lambda _, xyz: np.ones(len(xyz), bool))
        return replace(survey.cloud(reservoir.kept), layout=None)
    if count is None or len(survey) <= count:
        return survey
    if isinstance(survey, Cloud):
        return replace(survey.subset(random_subset(len(survey), count)), layout=None)
    if len(survey) <= EXCERPT_CELLS or not is_geotiff(source) or is_raster_tiles(source):
        return survey
    stated = Stated(reading.nodata, parse_crs(reading.crs), True)
    return replace(RasterSource(source, stated=stated).excerpt(None), crs=survey.crs)


def _values(cloud: Cloud, dimension: str) -> list[float]:
    refuse_unknown([dimension], cloud.attributes, f"dimension of {cloud.name}")
    column = cloud.attributes[dimension]
    if column.dtype.kind not in "iub" and not (
        column.dtype.kind == "f" and np.isfinite(column).all()
    ):
        raise InputError(f"{cloud.name}: {dimension} must be a number at every point")
    if len(values := np.unique(column).tolist()) > MAX_SCANS:
        raise InputError(
            f"{cloud.name}: {dimension} has {len(values):,} values, too many to be scans"
        )
    return list(values)


def _part(cloud: Cloud, dimension: str, value: float) -> Cloud:
    own = (replace(one, source_id=None) for one in cloud.stations if one.source_id == value)
    part = cloud.subset(np.flatnonzero(cloud.attributes[dimension] == value))
    return replace(part, stations=tuple(own) if dimension == STATION_DIMENSION else ())


def _named_apart(inputs: list[Input]) -> list[Input]:
    """The inputs with names that are fit for files, and that differ in more than case."""
    taken, named = set[str](), []
    for one in inputs:
        name = stem = re.sub(r'[\x00-\x1f<>:"/\\|?*]', "_", one.name).lstrip(".")[:120] or "scan"
        number = 1
        while name.casefold() in taken:
            name = f"{stem}-{(number := number + 1)}"
        taken.add(name.casefold())
        named.append(replace(one, name=name))
    return named


def held_scans(inputs: Sequence[Input], wanted: Iterable[Any]) -> set[int]:
    """The scans that `fixed` names. A file of several scans names them all."""
    held = set()
    for name in wanted:
        text = os.fspath(located(name)) if is_path(name) else f"{name:.15g}"
        for test in (_is_its_file, _is_its_name, _is_its_value):
            if found := {k for k, one in enumerate(inputs) if test(one, text)}:
                held |= found
                break
        else:
            refuse_unknown([text], [one.name for one in inputs], "fixed scan")
    return held


def _is_its_file(one: Input, text: str) -> bool:
    return one.file is not None and os.path.realpath(one.file) == os.path.realpath(text)


def _is_its_name(one: Input, text: str) -> bool:
    return text in (one.name, one.name + one.suffix)


def _is_its_value(one: Input, text: str) -> bool:
    return one.value is not None and text == f"{one.value:.15g}"
