"""The tiles of one flight, read once: which strips there are, and patches of each for the fit."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from registration.core.arrays import Flags, Floats, Indices, Values, bounds
from registration.core.cloud import Cloud
from registration.core.crs import georeferenced, metres_in_plan, parse_crs, same_crs
from registration.core.errors import InputError
from registration.core.frame import Frame
from registration.geometry.sampling import sample
from registration.io.chunked.clouds import LAS_SUFFIXES, CloudSource
from registration.io.chunked.sampling import SpatialHash
from registration.io.data import is_path
from registration.io.surveys import read_survey
from registration.preparation.coordinates import check_coordinates
from registration.preparation.flagged import is_flagged
from registration.preparation.selection import MIN_POINTS, real_rows
from registration.runtime.progress import announce
from registration.transforms.boresight import SENSOR_ATTITUDE, SENSOR_POSITION
from registration.transforms.strip_correction import FILE, SOURCE_ID, TIME, TURN, StripKeys

if TYPE_CHECKING:
    from pyproj import CRS

#: The points that are kept for the fit, and those in one patch.
KEPT_POINTS, PATCH_POINTS = 2_500_000, 1200
#: In metres. However dense the points, a patch must be wider than an error of navigation.
NARROWEST_PATCH = 5.0
#: More source IDs than this are not the numbers of strips.
MAX_STRIPS = 5000
_KEPT_DIMENSIONS = (SOURCE_ID, TIME, *SENSOR_POSITION, *SENSOR_ATTITUDE)
#: Steps of the R2 sequence (Roberts 2018), by which patches are spread evenly over the cells.
_STEPS = np.array([0.7548776662466927, 0.5698402909980532])


@dataclass(frozen=True, eq=False)
class Tiles:
    """The files of a survey in one CRS. LAS and LAZ stay on disk."""

    sources: Sequence[CloudSource | Cloud]
    crs: CRS | None

    @classmethod
    def of(cls, sources: Sequence[Any], crs: Any = None) -> Tiles:
        opened = [_opened(source, number, crs) for number, source in enumerate(sources, 1)]
        stated = [(one.name, one.crs) for one in opened if one.crs and georeferenced(one.crs)]
        for name, own in stated[1:]:
            if not same_crs(own, stated[0][1]):
                raise InputError(f"{name}: has another CRS than {stated[0][0]}")
        return cls(opened, stated[0][1] if stated else None)

    def __len__(self) -> int:
        return sum(map(len, self.sources))

    @property
    def name(self) -> str:
        others = len(self.sources) - 1
        return self.sources[0].name + f" and {others} more" * bool(others)

    @property
    def as_one(self) -> Cloud:
        """No points, under the whole survey's name and CRS."""
        return Cloud(np.empty((0, 3)), crs=self.crs, name=self.name)

    @property
    def notes(self) -> list[str]:
        return list(dict.fromkeys(note for one in self.sources for note in one.notes))

    def parts(self) -> Iterator[tuple[int, Cloud]]:
        """All points in order, some at a time, each with the number of its file."""
        for number, source in enumerate(self.sources):
            announce(f"reading {source.name}")
            for part in [source] if isinstance(source, Cloud) else source.parts():
                yield number, part


def _opened(source: Any, number: int, crs: Any) -> CloudSource | Cloud:
    if is_path(source) and Path(source).suffix.lower() in LAS_SUFFIXES:
        on_disk = CloudSource.of([source], os.fspath(source))
        return on_disk if (own := parse_crs(crs)) is None else on_disk.with_crs(own)
    if not isinstance(cloud := read_survey(source, f"strip {number}", crs), Cloud):
        raise InputError(
            f"{cloud.name}: is a raster, and strips are points; for DEMs use multiscan"
        )
    return cloud


def is_last_return(cloud: Cloud) -> Flags:
    """Earlier returns are from leaves, wires and edges."""
    if not {"ReturnNumber", "NumberOfReturns"} <= cloud.attributes.keys():
        return np.ones(len(cloud), bool)
    numbers, counts = cloud.attributes["ReturnNumber"], cloud.attributes["NumberOfReturns"]
    # Some software writes the most that the scanner can give, for every pulse.
    return np.asarray((numbers >= counts) | (len(cloud) > 0 and np.ptp(counts) == 0))


@dataclass(frozen=True, eq=False)
class Flight:
    """A survey's strips.

    Attributes:
        counts: Of each strip's points in all the files.
        excerpts: Each strip's usable points within the same patches, at their full density.
        patch: The side of those patches, in the CRS's unit.
        seconds: Every whole second of GPS time that has points.
        box: The lowest and the highest corner of all points.
    """

    tiles: Tiles
    keys: StripKeys
    counts: Indices
    excerpts: Sequence[Cloud]
    patch: float
    box: Floats
    seconds: Floats = field(default_factory=lambda: np.empty(0))

    @cached_property
    def frame(self) -> Frame:
        some = np.vstack([sample(one.xyz, 500) for one in self.excerpts])
        return Frame.around(some, self.tiles.crs)

    def has(self, *dimensions: str) -> bool:
        """Whether every strip has these, and the first of them is more than a filler."""
        filled = [one.attributes for one in self.excerpts if len(one)]
        has_all = all(name in own for own in filled for name in dimensions)
        return has_all and any(np.ptp(own[dimensions[0]]) > 0 for own in filled)

    @classmethod
    def read(
        cls, tiles: Tiles, by: str | None, classes: Sequence[int] | None, keep_flagged: bool
    ) -> Flight:
        """One pass over all the points. `by` is what tells the strips apart, if the user says."""
        share, patch = KEPT_POINTS / max(len(tiles), 1), 0.0
        census, kept, files, corners = _Census(by), list[Cloud](), list[int](), list[Floats]()
        for number, part in tiles.parts():
            if len(part) == 0:
                continue
            census.add(part)
            rows = real_rows(part)
            xyz = part.xyz if len(rows) == len(part) else part.xyz[rows]
            if not patch and len(rows) >= MIN_POINTS:
                check_coordinates(replace(part, crs=tiles.crs), sample(xyz, 2000), "--crs")
                patch = _patch_side(xyz, tiles.crs)
            corners += [*bounds(xyz)] if len(rows) else []
            if share < 1:
                rows = rows[np.floor(xyz[:, :2] / (patch or 1)) @ _STEPS % 1 < share]
            kept.append(_usable(part.subset(rows), classes, keep_flagged))
            files.append(number)
        if sum(map(len, kept)) < 2 * MIN_POINTS:
            raise InputError(
                f"{tiles.name}: has too few usable points" + " of those classes" * bool(classes)
            )
        keys, counts = census.strips(tiles)
        excerpts = _by_strip(kept, files, keys, tiles)
        return cls(
            tiles,
            keys,
            counts,
            excerpts,
            patch or 1.0,
            np.array(bounds(np.array(corners))),
            np.array(sorted(census.seconds), float),
        )


def _patch_side(xyz: Floats, crs: CRS | None) -> float:
    # At least a hundred to a file, however small, so that an overlap's outline shows.
    side = SpatialHash.holding(xyz, min(PATCH_POINTS, max(len(xyz) / 100, 10))).side
    if crs is None or len(xyz) < 100 * PATCH_POINTS:
        return side
    return max(side, NARROWEST_PATCH / metres_in_plan(crs))


def _usable(part: Cloud, classes: Sequence[int] | None, keep_flagged: bool) -> Cloud:
    is_usable = is_last_return(part) & (keep_flagged | ~is_flagged(part, classes))
    if classes:
        is_usable &= np.isin(part.attributes.get("Classification", np.zeros(len(part))), classes)
    names = [name for name in _KEPT_DIMENSIONS if name in part.attributes]
    attributes = {name: part.attributes[name][is_usable] for name in names}
    return Cloud(part.xyz[is_usable], attributes, name=part.name)


def _by_strip(kept: list[Cloud], files: list[int], keys: StripKeys, tiles: Tiles) -> list[Cloud]:
    pieces: list[list[Cloud]] = [[] for _ in keys.names]
    while kept:
        part, file = kept.pop(0), files.pop(0)
        strips = np.full(len(part), file) if keys.by == FILE else keys.of(part)
        for strip in np.unique(strips[strips >= 0]):
            pieces[strip].append(part.subset(strips == strip))
    excerpts = []
    for name, own in zip(keys.names, pieces, strict=True):
        shared = [
            key for key in _KEPT_DIMENSIONS if own and all(key in one.attributes for one in own)
        ]
        attributes = {key: np.concatenate([one.attributes[key] for one in own]) for key in shared}
        excerpts.append(
            Cloud(
                np.vstack([np.empty((0, 3)), *(one.xyz for one in own)]),
                attributes,
                tiles.crs,
                name,
            )
        )
    return excerpts


class _Census:
    """Counts the points of each source ID and of each second, to find the strips."""

    def __init__(self, by: str | None) -> None:
        self.by, self.lacking = by, set[str]()
        self.ids, self.seconds = Counter[int](), Counter[int]()

    def add(self, part: Cloud) -> None:
        self.lacking |= {SOURCE_ID, TIME} - part.attributes.keys()
        if SOURCE_ID not in self.lacking:
            self.ids.update(_counted(part.attributes[SOURCE_ID]))
        if TIME not in self.lacking:
            self.seconds.update(_counted(part.attributes[TIME]))

    def strips(self, tiles: Tiles) -> tuple[StripKeys, Indices]:
        """The first way of telling them apart that gives more than one."""
        if (
            self.by in (None, SOURCE_ID)
            and SOURCE_ID not in self.lacking
            and 1 < len(self.ids) <= MAX_STRIPS
        ):
            ids = sorted(self.ids)
            return StripKeys(SOURCE_ID, tuple(map(str, ids))), np.array([self.ids[k] for k in ids])
        if self.by in (None, TIME) and TIME not in self.lacking and self.seconds:
            seconds, counts = np.array(sorted(self.seconds.items())).T
            starts = np.flatnonzero(np.diff(seconds, prepend=-np.inf) > TURN)
            if 1 < len(starts) <= MAX_STRIPS:
                spans = np.column_stack(
                    [seconds[starts], seconds[np.append(starts[1:], 0) - 1] + 1.0]
                )
                names = tuple(str(k) for k in range(1, len(starts) + 1))
                return StripKeys(TIME, names, spans), np.add.reduceat(counts, starts)
        if self.by in (None, FILE) and len(tiles.sources) > 1:
            names = tuple(Path(one.name).name for one in tiles.sources)
            if len(set(names)) < len(names):
                raise InputError(
                    f"{tiles.name}: the strips go by file, so each needs a name of its own"
                )
            return StripKeys(FILE, names), np.array([len(one) for one in tiles.sources])
        ways = self.by or f"{SOURCE_ID}, by gaps of {TURN:g} s in {TIME} and by {FILE}"
        raise InputError(f"{tiles.name}: holds only one strip, by {ways}; two or more are needed")


def _counted(values: Values) -> dict[int, int]:
    """How many of the values round down to each whole number."""
    if values.dtype.kind == "f":
        values = np.floor(values[np.abs(values) < 1e15])
    whole = values.astype(np.int64)
    if len(whole) == 0 or np.ptp(whole) > 10**6:
        found, counts = np.unique(whole, return_counts=True)
    else:
        counts = np.bincount(whole - (low := whole.min()))
        found, counts = np.flatnonzero(counts) + low, counts[counts > 0]
    return dict(zip(found.tolist(), counts.tolist(), strict=True))
