"""An E57 that stays on disk: a sample of each scan, and a moved copy made chunk by chunk."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from registration.core.arrays import Floats, Indices, PathLike
from registration.core.cloud import Cloud
from registration.core.motion import move_points
from registration.io.e57.cloud import E57Layout, file_of, scans_of
from registration.io.e57.fields import (
    CARTESIAN,
    Fields,
    dimensions,
    local_points,
    with_coordinates,
    with_dimensions,
)
from registration.io.e57.file import read_file, write_file
from registration.io.e57.limits import BOUNDS, with_bounds
from registration.io.e57.tree import (
    Field,
    Number,
    Records,
    StreamedRecords,
    Structure,
    Vector,
    child,
    pose_of,
    structures,
)
from registration.io.files import reading, writing
from registration.io.scans import join_scans, split_by_station
from registration.runtime.progress import announce
from registration.transforms.base import Transform

if TYPE_CHECKING:
    from pyproj import CRS

#: From so many points of a scan come its new pose, and whether it moves as a rigid body.
PROBES = 20_000


def scan_sizes(path: PathLike) -> list[int]:
    """The number of points in each scan, without reading any."""
    with reading(path):
        return [points.count for points in _points_of(read_file(path, streamed=True).root)]


def sample_scans(path: PathLike, count: int, seed: int = 0) -> list[Cloud]:
    """Each scan as `split_by_station` gives it, with at most `count` random points, in order."""
    scans = []
    for scan, points in zip(*_sampled(path, count, seed), strict=True):
        # Without its layout a part of a scan is written as a new one, as any subset is.
        scans.append(scan if len(scan) == points.count else replace(scan, layout=None))
    return split_by_station(join_scans(scans))


def write_moved_scans(
    path: PathLike,
    transforms: Transform | Mapping[int, Transform],
    output: PathLike,
    crs: CRS | None = None,
) -> list[str]:
    """Move an E57 into another, and return notes on what was assumed or not kept.

    Args:
        transforms: One for all scans; or one for each scan to write, by its index from 0.
        crs: The user's CRS for the input, which overrides the file's.
    """
    chosen = None if isinstance(transforms, Transform) else set(transforms)
    samples, points = _sampled(path, PROBES, 0, chosen)
    samples = [replace(sample, crs=crs or sample.crs) for sample in samples]
    if isinstance(transforms, Transform):
        transforms = dict.fromkeys(range(len(samples)), transforms)
    # One coordinate operation, if any is needed, serves all the scans and chunks.
    places = np.vstack([sample.xyz[:: 1 + len(sample) // 100] for sample in samples])
    moves = {n: transforms[n]._from_crs(samples[n].crs, places) for n in sorted(transforms)}
    parts, notes = [move.apply(samples[n]) for n, move in moves.items()], list(samples[-1].notes)
    announce(f"writing {output}")
    with writing(output) as stream:
        file = file_of(parts, np.vstack([part.xyz for part in parts]), parts[0].crs, notes)
        scans = [
            _MovedScan(samples[n], points[n], move, scan).streamed()
            for (n, move), scan in zip(moves.items(), structures(file.root, "data3D"), strict=True)
        ]
        write_file(replace(file, root=file.root | {"data3D": Vector(scans)}), Path(stream.name))
    return list(dict.fromkeys(notes))


def _points_of(root: Structure) -> list[StreamedRecords]:
    return [child(scan, "points", StreamedRecords) for scan in structures(root, "data3D")]


def _sampled(
    path: PathLike, count: int, seed: int, chosen: set[int] | None = None
) -> tuple[list[Cloud], list[StreamedRecords]]:
    """A sample of each scan, which is empty unless it is `chosen`, and all its records."""
    announce(f"reading {path}")
    with reading(path):
        file, scans = read_file(path, streamed=True), []
        points = _points_of(file.root)
        for index, (scan, own) in enumerate(
            zip(structures(file.root, "data3D"), points, strict=True)
        ):
            size = min(count, own.count) if chosen is None or index in chosen else 0
            rows = np.sort(np.random.default_rng([seed, index]).choice(own.count, size, False))
            parts, start = [own.fields], 0
            for chunk in own.chunks() if size else ():
                first, last = np.searchsorted(rows, [start, stop := start + _length(chunk)])
                parts.append(_rows(chunk, rows[first:last] - start))
                start = stop
            scans.append(scan | {"points": Records(size, _joined(parts))})
        return scans_of(replace(file, root=file.root | {"data3D": Vector(scans)}), path), points


class _MovedScan:
    """A scan whose records are written as its sample's were, in the elements `moved`."""

    def __init__(
        self, sample: Cloud, points: StreamedRecords, transform: Transform, moved: Structure
    ) -> None:
        assert isinstance(sample.layout, E57Layout)
        self._sample, self._points, self._transform, self._moved = sample, points, transform, moved
        self._scan, self._names = sample.layout.scan, sample.layout.names
        self._before, self._after = pose_of(self._scan), pose_of(moved)
        stored, written = self._scan["points"].fields, moved["points"].fields
        self._kept = {key for key, field in stored.items() if written.get(key) is field}
        self._is_rigid = written.get(CARTESIAN[0]) is stored.get(CARTESIAN[0])
        self._is_copy = self._kept == stored.keys() == written.keys()
        #: The outermost records so far, as read and as written. They have the bounds of all.
        self._outermost: list[tuple[Fields, Fields]] = []

    def streamed(self) -> Structure:
        if not self._points.count:
            return self._moved
        kinds = _rows(self._written(self._scan["points"].fields), np.arange(0))
        points = StreamedRecords(self._points.count, kinds, self._chunks)
        others = {name: element for name, element in self._moved.items() if name != BOUNDS}
        return others | {"points": points, BOUNDS: self._bounds}

    def _chunks(self) -> Iterator[Fields]:
        for stored in self._points.chunks():
            fields = self._written(stored)
            if BOUNDS in self._scan or not self._is_rigid:
                rows = np.r_[_outermost(stored, self._before), _outermost(fields, self._after)]
                self._outermost.append((_rows(stored, rows), _rows(fields, rows)))
            yield fields

    def _written(self, stored: Fields) -> Fields:
        """The fields to write, whose types are the same for every chunk."""
        if self._is_copy:
            return stored
        xyz = move_points(self._before, local_points(stored))
        attributes = dimensions(stored, self._names, self._before)
        part = self._transform.apply(Cloud(xyz, attributes, self._sample.crs, self._sample.name))
        names = {key: name for key, name in self._names.items() if key in self._kept}
        stale = self._names.keys() - names.keys()
        fields = {key: field for key, field in stored.items() if key not in stale}
        fields = with_dimensions(fields, names, part, self._after, [])
        for key, field in fields.items():
            if field is not stored.get(key) and field.type.kind == "integer":
                fields[key] = Field(Number("integer"), field.stored)
        if self._is_rigid:
            return fields
        return with_coordinates(fields, part.xyz, self._after, always_state=True)

    def _bounds(self) -> Structure | None:
        """Known only once the records have been written."""
        if not self._outermost:
            return None
        stored, fields = map(_joined, zip(*self._outermost, strict=True))
        fields = stored if self._is_rigid else fields
        return with_bounds(self._scan, stored, fields, self._before, self._after).get(BOUNDS)


def _outermost(fields: Fields, pose: Floats) -> Indices:
    """The rows that lie farthest along each axis, of the scanner's frame and of the file's."""
    points = local_points(fields)
    rows = np.flatnonzero(np.isfinite(points).all(axis=1))
    if len(rows) == 0:
        return rows
    both = np.hstack([points[rows], move_points(pose, points[rows])])
    return rows[np.concatenate([both.argmin(axis=0), both.argmax(axis=0)])]


def _length(fields: Fields) -> int:
    return len(next(iter(fields.values())).stored)


def _rows(fields: Fields, rows: Indices) -> Fields:
    return {key: Field(field.type, field.stored[rows]) for key, field in fields.items()}


def _joined(parts: Sequence[Fields]) -> Fields:
    return {
        key: Field(field.type, np.concatenate([part[key].stored for part in parts]))
        for key, field in parts[0].items()
    }
