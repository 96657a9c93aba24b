"""Move or add to a LAS, LAZ or COPC file of any size, a batch of chunks at a time."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryFile
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from registration.core.arrays import Floats, PathLike, bounds
from registration.core.cloud import Cloud
from registration.io.chunked.clouds import BATCH_POINTS, LAS_SUFFIXES, CloudSource
from registration.io.chunked.octree import nodes_of
from registration.io.clouds import is_copc
from registration.io.files import writing
from registration.io.las.copc import in_copc_format, places_in, write_nodes
from registration.io.las.decompression import read_chunks
from registration.io.las.file import CHUNK_POINTS, LasFile, PointRecords, parse
from registration.io.las.reader import LasLayout, cloud_of
from registration.io.las.writer import LasWriter, OutOfRangeError, PackedPoints
from registration.runtime.parallel import in_parallel
from registration.runtime.progress import announce

#: Points that are moved at once: few enough for the processor's cache.
BLOCK_POINTS = 32_768
Change = Callable[[Cloud], Cloud]


#: Further dimensions for the points from one row of the file up to another.
Added = Callable[[int, int], Mapping[str, NDArray[Any]]]


def can_rewrite(survey: object, output: PathLike) -> bool:
    is_las = Path(output).suffix.lower() in LAS_SUFFIXES
    return isinstance(survey, CloudSource) and len(survey.indexes) == 1 and is_las


def rewrite(
    source: CloudSource,
    output: PathLike,
    change: Change = lambda part: part,
    added: Added = lambda start, stop: {},
) -> list[str]:
    """Write what `change` makes of each part of one file. Returns what could not be kept."""
    rewritten = _as_copc if is_copc(output) else _as_las
    with writing(output) as stream:
        return rewritten(source, stream, Path(output), change, added)


def _as_copc(
    source: CloudSource, stream: BinaryIO, output: Path, change: Change, added: Added
) -> list[str]:
    """Through a scratch LAS file, as the octree needs the bounds of the moved points."""
    notes, folder = list[str](), output.absolute().parent

    def converted(part: Cloud) -> Cloud:
        return in_copc_format(change(part), notes)

    with TemporaryFile(dir=folder) as scratch:
        notes += _as_las(source, scratch, output, converted, added, ".las")
        las, chunks, _ = parse(scratch)
        layout = cloud_of(las, "").layout
        assert isinstance(layout, LasLayout)

        def batches() -> Iterator[PointRecords]:
            for first in range(0, len(chunks), step := BATCH_POINTS // CHUNK_POINTS or 1):
                announce(f"sorting {output}: {first / len(chunks):.0%}")
                packed = read_chunks(scratch, chunks[first : first + step])
                yield packed.reshape(-1, las.points.shape[1])
            scratch.close()
            announce(f"writing {output}")

        nodes = nodes_of(batches(), len(source), partial(places_in, las), folder)
        return list(dict.fromkeys(notes + write_nodes(layout, nodes, stream)))


def _as_las(
    source: CloudSource,
    stream: BinaryIO,
    output: Path,
    change: Change,
    added: Added,
    suffix: str | None = None,
) -> list[str]:
    write = partial(
        _rewritten, source, stream, output, suffix or output.suffix.lower(), change, added
    )
    corners = source.box[np.argwhere(np.ones((2, 2, 2))), np.arange(3)]
    corner_points = replace(source.first_points[0].subset(np.zeros(8, np.intp)), xyz=corners)
    try:
        return write(np.array(bounds(change(corner_points).xyz)))
    except OutOfRangeError:  # The header's bounds were wrong, so they are measured.
        pass
    # Only now is the first writer gone, with what it had yet to flush.
    boxes = [bounds(change(part).xyz) for part in source.parts()]
    stream.seek(0)
    stream.truncate()
    return write(np.array(bounds(np.vstack(boxes))))


def _rewritten(
    source: CloudSource,
    stream: BinaryIO,
    output: Path,
    suffix: str,
    change: Change,
    added: Added,
    box: Floats,
) -> list[str]:
    """Write the file, with scales and offsets that suit the bounding box `box`."""
    head, notes, writer, done = source.first_points[0], list[str](), None, 0

    def changed(las: LasFile, more: Mapping[str, NDArray[Any]], start: int) -> Cloud:
        rows = slice(start, start + BLOCK_POINTS)
        part = change(cloud_of(replace(las, points=las.points[rows]), head.name, head))
        return part.with_attributes({n: v[rows] for n, v in more.items()}) if more else part

    def quantized(writer: LasWriter, block: Callable[[int], Cloud], start: int) -> tuple:
        with np.errstate(over="ignore", invalid="ignore"):
            return writer.quantized(PackedPoints.of(block(start), []))

    for _, las in source.read_batches():
        announce(f"writing {output}: {done / len(source):.0%}")
        block = partial(changed, las, added(done, done := done + len(las.points)))
        if writer is None:
            first = block(0)
            packed = PackedPoints.of(first, notes).without_new_ranges()
            writer = LasWriter(first, packed, box, stream, suffix)
        starts = range(0, len(las.points), BLOCK_POINTS)
        writer.add(*in_parallel(partial(quantized, writer, block), starts))
    assert writer is not None
    return notes + writer.close()
