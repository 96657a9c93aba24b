"""The nodes of a COPC octree over any number of points, through scratch files."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryFile
from typing import IO

import numpy as np

from registration.core.arrays import Floats
from registration.geometry import octree
from registration.io.las.copc import Node
from registration.io.las.file import PointRecords

#: A node with more points than this below it is split on disk.
HELD_POINTS = 1_000_000


def nodes_of(
    batches: Iterable[PointRecords],
    count: int,
    places_of: Callable[[PointRecords], Floats],
    folder: Path,
    key: tuple[int, ...] = (0, 0, 0, 0),
) -> Iterator[Node]:
    """The node `key` and all below it, parents first. `places_of` maps into the unit cube."""
    depth, corner = key[0], np.array(key[1:])

    def within(points: PointRecords) -> Floats:
        return places_of(points) * 2**depth - corner

    if count <= HELD_POINTS or depth == octree.MAX_DEPTH:
        points = np.concatenate(list(batches))
        for (below, *place), rows in octree.octree_nodes(within(points)):
            yield (depth + below, *(corner * 2**below + place).tolist()), points.take(rows, 0)
        return
    with ExitStack() as stack:
        children = [stack.enter_context(TemporaryFile(dir=folder)) for _ in range(8)]
        yield key, (own := _split(batches, within, children))
        for number, file in enumerate(children):
            if held := file.tell() // own.shape[1]:
                place = 2 * corner + np.unravel_index(number, (2, 2, 2))
                parts = _batches_in(file, own.shape[1])
                yield from nodes_of(parts, held, places_of, folder, (depth + 1, *place.tolist()))
            file.close()


def _split(
    batches: Iterable[PointRecords],
    within: Callable[[PointRecords], Floats],
    children: Sequence[IO[bytes]],
) -> PointRecords:
    """A random point of each of a node's cells. Every other goes to its child's file."""
    across, random = octree.NODE_CELLS, np.random.default_rng(0)
    lowest, ranks, kept = np.ones(across**3), np.empty(0), list[PointRecords]()
    for batch in batches:
        points = np.concatenate([*kept, batch])
        ranks = np.concatenate([ranks, random.random(len(batch))])
        index = (within(points) * across).astype(np.intp).clip(0, across - 1)
        cells = index @ [across**2, across, 1]
        np.minimum.at(lowest, cells, ranks)
        stays = ranks == lowest[cells]
        child = np.where(stays, -1, (index >= across // 2) @ [4, 2, 1])
        for number, file in enumerate(children):
            file.write(points.take(np.flatnonzero(child == number), 0).tobytes())
        kept, ranks = [points[stays]], ranks[stays]
    return kept[0]


def _batches_in(file: IO[bytes], size: int) -> Iterator[PointRecords]:
    file.seek(0)
    while content := file.read(HELD_POINTS // 2 * size):
        yield np.frombuffer(content, np.uint8).reshape(-1, size)
