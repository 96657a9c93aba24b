"""Decompress LAZ with lazrs, after checking the sizes that it would take on trust."""

import struct
from collections.abc import Sequence
from contextlib import AbstractContextManager
from io import BytesIO
from typing import BinaryIO

import lazrs
import numpy as np
from numpy.typing import NDArray

from registration.io.files import FormatError
from registration.io.las.panics import lazrs_errors
from registration.io.remote.ranges import RemoteFile, read_spans

#: A chunk's place in the file, its length in bytes, and its number of points.
Chunk = tuple[int, int, int]
_ITEMS_START = 34  # in the LASzip record; each item is a type, a size and a version
# Point formats 6 to 10 are compressed in layers. By item: the point, RGB, RGB and NIR, waveform.
_LAYERS = {10: 9, 11: 1, 12: 2, 13: 1}
_LAYERED_EXTRA_BYTES = 14  # a layer for each byte
#: LAZ of identical points holds some hundreds in a byte.
_MOST_POINTS_IN_A_BYTE = 5000


def check_count(claimed: int, held: int) -> None:
    if held < claimed:
        raise FormatError(
            f"truncated: the header claims {claimed:,} points and the file holds at most {held:,}"
        )


def _lazrs_errors(count: int) -> AbstractContextManager[None]:
    return lazrs_errors(f"truncated or damaged: its {count:,} points cannot be decompressed")


def is_unchunked(settings: bytes) -> bool:
    """Whether all points are in one stream, as the earliest LASzip wrote them."""
    return settings.startswith(b"\1\0")


def chunk_table(
    source: BinaryIO, start: int, end: int, count: int, size: int, settings: bytes
) -> list[Chunk]:
    """The chunks of `count` points of `size` bytes. `settings` is the LASzip VLR's content."""
    with _lazrs_errors(count):
        laszip = lazrs.LazVlr(settings)
        if laszip.item_size() != size:
            raise FormatError("damaged: the header and the LASzip record differ on a point's size")
        if is_unchunked(settings):
            check_count(count, _MOST_POINTS_IN_A_BYTE * (end - start))
            return [(start, end - start, count)]

        def number(position: int, length: int) -> int:
            source.seek(position)
            return int.from_bytes(source.read(length), "little", signed=length == 8)

        table = number(start, 8)
        if table == -1:  # a writer that could not seek puts the position last
            table = number(end - 8, 8)
        if not start + 8 <= table <= end - 8:
            raise FormatError("truncated: the file ends before its compressed points do")
        room = table - start - 8
        if number(table + 4, 4) > room:
            raise FormatError("damaged: its table of compressed chunks is impossible")
        source.seek(start)
        listed = lazrs.read_chunk_table(source, laszip)
    if sum(length for _, length in listed) > room:
        raise FormatError("truncated or damaged: its compressed chunks do not fit in the file")
    check_count(count, min(sum(points for points, _ in listed), _MOST_POINTS_IN_A_BYTE * room))
    chunks, position = [], start + 8
    for points, length in listed:
        if count and points:
            chunks.append((position, length, min(points, count)))
            count -= chunks[-1][2]
        position += length
    return chunks


def decompress(
    source: BinaryIO, chunks: Sequence[Chunk], size: int, settings: bytes
) -> NDArray[np.uint8]:
    """The point records of these chunks, end to end, decompressed on all cores."""
    count, table = sum(chunk[2] for chunk in chunks), [(n, length) for _, length, n in chunks]
    with _lazrs_errors(count):
        if is_unchunked(settings):
            source.seek(chunks[0][0])
            points = np.empty(count * size, np.uint8)
            lazrs.LasZipDecompressor(source, settings).decompress_many(points)
            return points
        packed = read_chunks(source, chunks)
        _check_layers(packed.data, table, size, settings)
        points = np.empty(count * size, np.uint8)
        lazrs.decompress_points_with_chunk_table(packed, settings, points, table)
    return points


def read_chunks(source: BinaryIO, chunks: Sequence[Chunk]) -> NDArray[np.uint8]:
    """The bytes of these chunks as they are stored, end to end."""
    packed, filled = np.empty(sum(length for _, length, _ in chunks), np.uint8), 0
    if isinstance(file := getattr(source, "raw", None), RemoteFile):
        content = b"".join(read_spans(file.url, [chunk[:2] for chunk in chunks]))
        source, chunks = BytesIO(content), [(0, len(packed), 0)]
    for position, length, _ in chunks:
        source.seek(position)
        if source.readinto(packed[filled : filled + length].data) < length:  # type: ignore[attr-defined]
            raise FormatError("truncated: the file ends before its points do")
        filled += length
    return packed


def _check_layers(
    content: memoryview, chunks: list[tuple[int, int]], size: int, settings: bytes
) -> None:
    """Refuse a damaged length of a layer, for which lazrs would fill gigabytes of memory."""
    items = settings[_ITEMS_START:]
    layers = sum(
        length if kind == _LAYERED_EXTRA_BYTES else _LAYERS.get(kind, 0)
        for kind, length, _ in struct.iter_unpack("<HHH", items[: len(items) // 6 * 6])
    )
    # A chunk begins with its first point as it is, its number of points, and its layers' lengths.
    head, position = struct.Struct(f"<{size + 4}x{layers}I"), 0
    for points, length in chunks:
        room = length - head.size
        if layers and points and (room < 0 or sum(head.unpack_from(content, position)) > room):
            raise FormatError("damaged: a chunk of its compressed points is cut short")
        position += length
