"""A LAS or LAZ survey on disk, in one file or in tiles, that is read chunk by chunk."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import groupby
from typing import TYPE_CHECKING

import numpy as np

from registration.core.arrays import Flags, Floats, Indices, PathLike
from registration.core.cloud import Cloud
from registration.core.crs import same_crs
from registration.core.errors import InputError
from registration.io.files import reading
from registration.io.las.file import LasFile, LasIndex, PointRecords, node_boxes
from registration.io.las.reader import cloud_of, coordinates
from registration.io.remote.urls import is_url
from registration.io.scans import joined_attributes

if TYPE_CHECKING:
    from pyproj import CRS

LAS_SUFFIXES = (".las", ".laz")
#: Read at a time: enough for every core, and little enough to stay in the allocator's hands.
BATCH_POINTS = 500_000
#: So many points stand for the chunks of a survey on a server.
PROBES = 128
#: Says which of a chunk's points to keep, from the chunk's number and their coordinates.
PointSelector = Callable[[int, Floats], Flags | Indices]


@dataclass(frozen=True, eq=False)
class ChunkTable:
    """The chunks of all tiles, a row for each, in the files' order.

    Attributes:
        tiles, in_tile: The number of its tile, and its own number there.
        first_xyz: The coordinates of its first point, which costs nothing to read from a disk.
            On a server, a point near it: its node's centre, or the first of a nearby chunk.
        boxes: Its bounding box: its tile's, or, where `levels` is not -1, its COPC node's.
    """

    tiles: Indices
    in_tile: Indices
    counts: Indices
    first_xyz: Floats
    boxes: Floats
    levels: Indices


@dataclass(frozen=True, eq=False)
class CloudSource:
    """A point cloud that stays on disk, in one or more LAS or LAZ tiles."""

    indexes: Sequence[LasIndex]
    name: str
    stated_crs: CRS | None = None

    @classmethod
    def of(cls, paths: Iterable[PathLike], name: str) -> CloudSource:
        indexes = []
        for path in paths:
            with reading(path):
                indexes.append(LasIndex.of(path))
        return cls(indexes, name)

    def with_crs(self, crs: CRS) -> CloudSource:
        """The same files, whose points are all read as being in `crs`."""
        return replace(self, stated_crs=crs)

    def __len__(self) -> int:
        return sum(index.count for index in self.indexes)

    @cached_property
    def first_points(self) -> list[Cloud]:
        """For each tile, a cloud of the first points of its chunks; on a server, of a few."""
        first_points = []
        for index in self.indexes:
            with reading(index.path):
                head = cloud_of(self._few_points(index), str(index.path))
            first_points.append(replace(head, crs=self.stated_crs or head.crs))
        return first_points

    def _probed(self, index: LasIndex) -> Indices:
        """The chunks whose first points are read. On a server, each costs a request."""
        count = len(index.chunks)
        most = max(PROBES // len(self.indexes), 2) if is_url(index.path) else count
        return np.linspace(0, count - 1, min(count, most)).round().astype(np.intp)

    def _few_points(self, index: LasIndex) -> LasFile:
        if not is_url(index.path) or (nodes := node_boxes(index)) is None:
            return index.first_points(self._probed(index))
        # The root is an even sample, and is part of every excerpt.
        root = index.read([int(nodes[1].argmin())])
        return replace(root, points=root.points[:: 1 + len(root.points) // PROBES].copy())

    def within(self, region: Floats | None) -> CloudSource:
        """A survey that holds at least the points in a region, with fewer tiles to open."""
        return self

    def opened_part(self) -> CloudSource:
        """The tiles that are open already."""
        return self

    @cached_property
    def crs(self) -> CRS | None:
        stated = [head for head in self.first_points if head.crs is not None]
        for head in stated[1:]:
            if head.crs and stated[0].crs and not same_crs(head.crs, stated[0].crs):
                raise InputError(f"{head.name}: has another CRS than the tile {stated[0].name}")
        return stated[0].crs if stated else None

    @property
    def notes(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(note for head in self.first_points for note in head.notes))

    @cached_property
    def chunks(self) -> ChunkTable:
        columns = []
        for tile, (index, head) in enumerate(zip(self.indexes, self.first_points, strict=True)):
            count, box = len(index.chunks), index.las.header["max_and_min"].T[::-1]
            slack = 2 * np.abs(index.las.header["scales"])
            # Some programs leave a header's bounds unset, or as they were before a move.
            if not ((box[0] - slack <= head.xyz) & (head.xyz <= box[1] + slack)).all():
                box = np.array([head.xyz.min(axis=0), head.xyz.max(axis=0)])
                box += np.outer([-1, 1], np.ptp(box, axis=0))
            boxes, levels = node_boxes(index) or (np.tile(box, (count, 1, 1)), np.full(count, -1))
            counts = np.array([points for _, _, points in index.chunks])
            boxes = np.clip(boxes, box[0], box[1])
            if is_url(index.path) and levels[0] >= 0:
                first = boxes.mean(axis=1)
            else:
                first = head.xyz[np.linspace(0, len(head) - 1, count).round().astype(np.intp)]
            columns.append((np.full(count, tile), np.arange(count), counts, first, boxes, levels))
        return ChunkTable(*(np.concatenate(column) for column in zip(*columns, strict=True)))

    @cached_property
    def box(self) -> Floats:
        return np.array([self.chunks.boxes[:, 0].min(axis=0), self.chunks.boxes[:, 1].max(axis=0)])

    def batches(self, numbers: Indices) -> list[Indices]:
        """The numbers of chunks, split into runs that are of one tile and small enough to hold."""
        totals = np.cumsum(self.chunks.counts[numbers]) - 1
        keys = zip(self.chunks.tiles[numbers], totals // BATCH_POINTS, numbers, strict=True)
        return [np.array([key[2] for key in run]) for _, run in groupby(keys, lambda key: key[:2])]

    def select(self, numbers: Indices, selector: PointSelector) -> dict[int, PointRecords]:
        """For each of these chunks, the point records that `selector` keeps."""
        kept = {}
        for batch in self.batches(np.sort(numbers)):
            _, las = self._read_batch(batch)
            parts = np.split(las.points, np.cumsum(self.chunks.counts[batch])[:-1])
            for number, points in zip(batch.tolist(), parts, strict=True):
                rows = selector(number, coordinates(replace(las, points=points)))
                kept[number] = points.take(np.flatnonzero(rows) if rows.dtype == bool else rows, 0)
        return kept

    def cloud(self, kept: dict[int, PointRecords]) -> Cloud:
        """One cloud of the point records that `select` gave."""
        clouds = []
        for tile, numbers in groupby(sorted(kept) or [0], lambda number: self.chunks.tiles[number]):
            index = self.indexes[tile]
            points = np.concatenate([kept.get(number, index.las.points) for number in numbers])
            clouds.append(
                cloud_of(replace(index.las, points=points), self.name, self.first_points[tile])
            )
        return joined_tiles(clouds, self.name, self.crs)

    def read_batches(self) -> Iterator[tuple[int, LasFile]]:
        """All points in order, a batch of chunks at a time, each with the number of its tile."""
        return map(self._read_batch, self.batches(np.arange(len(self.chunks.counts))))

    def _read_batch(self, batch: Indices) -> tuple[int, LasFile]:
        index = self.indexes[tile := int(self.chunks.tiles[batch[0]])]
        with reading(index.path):
            return tile, index.read(self.chunks.in_tile[batch])

    def parts(self) -> Iterator[Cloud]:
        """All points in order, as a cloud for each batch of chunks."""
        return (
            cloud_of(las, self.name, self.first_points[tile]) for tile, las in self.read_batches()
        )

    def read(self) -> Cloud:
        """All points, in memory."""
        clouds = []
        for index in self.indexes:
            with reading(index.path):
                clouds.append(cloud_of(index.read(), str(index.path)))
        crs = self.crs if len(clouds) > 1 else self.stated_crs or clouds[0].crs
        return joined_tiles(clouds, self.name, crs)


def joined_tiles(clouds: Sequence[Cloud], name: str, crs: CRS | None) -> Cloud:
    """One cloud of several tiles, with every dimension that any of them has."""
    if len(clouds) == 1:
        return replace(clouds[0], crs=crs, name=clouds[0].name[:])
    notes = tuple(dict.fromkeys(note for cloud in clouds for note in cloud.notes))
    xyz = np.vstack([cloud.xyz for cloud in clouds])
    return Cloud(xyz, joined_attributes(clouds)[0], crs, name, notes=notes)
