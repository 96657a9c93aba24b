"""Sample a large cloud, evenly or in given places, and decompress as few chunks as possible.

A LAZ file does not say where a chunk lies. But its first point is stored as it is, and the chunks
before and after it usually lie beside it. So a search starts from the chunks that begin in the
right place, follows their neighbours, and probes the rest only while too little has been found.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from registration.core.arrays import Flags, Floats, Indices
from registration.core.cloud import Cloud
from registration.io.chunked.clouds import CloudSource
from registration.io.las.file import PointRecords
from registration.runtime.progress import announce

#: An excerpt has up to this many points.
EXCERPT_POINTS = 2_000_000
_TABLE_BITS = 22
CHUNKS_AT_A_TIME = 16


@dataclass(frozen=True, eq=False)
class SpatialHash:
    """A spatial hash of square cells in plan. Its size is fixed, so a stray point costs nothing."""

    side: float

    def numbers(self, xyz: Floats, shift: tuple[int, int] = (0, 0)) -> Indices:
        """The hash of each point's cell, or of the cell `shift` columns and rows from it."""
        column, row = (np.floor(xyz[:, k] / self.side).astype(np.int64) + shift[k] for k in (0, 1))
        return (column * 2053 + row * 7_368_787) & (2**_TABLE_BITS - 1)

    def filled(self, xyz: Floats, margin: int = 0) -> Flags:
        """For each hash, whether a point lies within `margin` cells of that cell."""
        table, steps = np.zeros(2**_TABLE_BITS, bool), range(-margin, margin + 1)
        for shift in ((column, row) for column in steps for row in steps):
            table[self.numbers(xyz, shift)] = True
        return table

    @classmethod
    def holding(cls, xyz: Floats, count: float) -> SpatialHash:
        """Cells of the size at which a typical one has `count` of these points."""
        some = xyz[:: 1 + int(count / 10)]
        spans = np.ptp(np.quantile(some[:, :2], [0.01, 0.99], axis=0), axis=0)
        cells = cls(float(spans.max() * np.sqrt(count / len(xyz))) or 1.0)
        for _ in range(3):
            own = len(xyz) / len(np.unique(cells.numbers(some)))
            cells = cls(cells.side * float(np.sqrt(count / own)))
        return cells


def meets(boxes: Floats, region: Floats) -> Flags:
    """Which bounding boxes overlap a region, in plan."""
    touching: Flags = (boxes[:, 0, :2] <= region[1, :2]) & (region[0, :2] <= boxes[:, 1, :2])
    return np.asarray(touching.all(axis=1))


def inside(xyz: Floats, region: Floats) -> Flags:
    """Which points lie in a region, given by its lowest and highest corner, in plan."""
    x, y = xyz[:, 0], xyz[:, 1]
    return np.asarray(
        (x >= region[0, 0]) & (x <= region[1, 0]) & (y >= region[0, 1]) & (y <= region[1, 1])
    )


def spread_out(count: int) -> Indices:
    """The numbers below `count` in van der Corput's order: any beginning spans them evenly."""
    numbers = np.arange(count)
    return np.argsort(sum(((numbers >> bit) & 1) * 0.5**bit for bit in range(40)), kind="stable")


class Reservoir:
    """A uniform random sample of the points offered, halved whenever it grows too large."""

    def __init__(self, source: CloudSource, share: float = 1.0) -> None:
        self.source, self.share, self.kept = source, share, dict[int, PointRecords]()

    @property
    def count(self) -> int:
        return sum(map(len, self.kept.values()))

    def add(self, numbers: Indices, wanted: Callable[[int, Floats], Flags]) -> None:
        def selector(number: int, xyz: Floats) -> Indices:
            rows = np.flatnonzero(wanted(number, xyz))
            if self.share < 1:
                rows = rows[np.random.default_rng(number).random(len(rows)) < self.share]
            return rows

        self.kept |= self.source.select(numbers, selector)
        while self.count > EXCERPT_POINTS:
            self.share, rng = self.share / 2, np.random.default_rng(len(self.kept))
            self.kept = {
                k: points[rng.random(len(points)) < 0.5] for k, points in self.kept.items()
            }


def even_sample(source: CloudSource, region: Floats | None, core: Floats | None = None) -> Cloud:
    """An even sample of a region, or of everything. Outside `core`, a COPC's may be coarser."""
    chunks = source.chunks
    wanted = np.ones(len(chunks.counts), bool) if region is None else meets(chunks.boxes, region)
    # COPC's upper levels are such a sample already. Each holds about a quarter of the next.
    for level in range(chunks.levels.max()) if chunks.levels.min() >= 0 else ():
        whole = wanted & (chunks.levels <= level)
        if region is not None:
            whole &= inside(chunks.boxes[:, 0], region) & inside(chunks.boxes[:, 1], region)
        if chunks.counts[whole].sum() > EXCERPT_POINTS / 2:
            wanted &= chunks.levels <= level
            break
    if core is not None and chunks.levels.min() >= 0 and wanted.any():
        totals = np.bincount(chunks.levels[wanted], chunks.counts[wanted]).cumsum()
        is_coarse = chunks.levels < np.searchsorted(totals, totals[-1] / 3)
        wanted &= is_coarse | meets(chunks.boxes, core)
    is_all = region is None or bool(inside(source.box, region).all())
    share = 0.75 * EXCERPT_POINTS / max(chunks.counts[wanted].sum(), 1) if is_all else 1
    reservoir, batches = Reservoir(source, min(share, 1)), source.batches(np.flatnonzero(wanted))
    for number, batch in enumerate(batches):
        announce(f"sampling {source.name}: {number / len(batches):.0%}")
        reservoir.add(
            batch, lambda _, xyz: np.ones(len(xyz), bool) if region is None else inside(xyz, region)
        )
    return source.cloud(reservoir.kept)


def sample_near(
    source: CloudSource,
    places: Floats,
    cells: SpatialHash,
    wanted: Callable[[Floats], Flags],
    enough: float,
    follow: bool,
) -> tuple[Cloud, Flags]:
    """The `wanted` points, until they cover `enough` of the `places`, and the cells they fill.

    With `follow`, the neighbours of every chunk that had such points are read too.
    """
    announce(f"reading parts of {source.name}")
    chunks, asked, covered = source.chunks, cells.numbers(places), np.zeros(2**_TABLE_BITS, bool)
    region = np.array([places.min(axis=0), places.max(axis=0)])
    unread = meets(chunks.boxes, region + np.outer([-0.25, 0.25], np.ptp(region, axis=0)))
    likely = wanted(chunks.first_xyz)
    likely[:-1] |= likely[1:]
    for node in np.flatnonzero(unread & (chunks.levels >= 0)):
        near = inside(places, chunks.boxes[node] + [[-cells.side], [cells.side]])
        likely[node] = unread[node] = near.any()
    order, reservoir = spread_out(len(unread)), Reservoir(source)

    def note(number: int, xyz: Floats) -> Flags:
        flags = wanted(xyz)
        covered[cells.numbers(xyz[flags][::4])] = True
        likely[max(number - 1, 0) : number + 2] |= follow and flags.any()
        return flags

    while unread.any():
        is_enough = covered[asked].mean() >= enough
        is_full = reservoir.share < 1 or reservoir.count > 0.75 * EXCERPT_POINTS
        if is_enough and (not (likely & unread).any() or (is_full and not follow)):
            break
        queue = order[(likely & unread if (likely & unread).any() else unread)[order]]
        unread[queue[:CHUNKS_AT_A_TIME]] = False
        reservoir.add(queue[:CHUNKS_AT_A_TIME], note)
    return source.cloud(reservoir.kept), covered
