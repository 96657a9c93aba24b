"""Decompress LAZ with lazrs, after checking the sizes that it would take on trust."""

import io
import struct
from typing import Any, BinaryIO

import lazrs
import numpy as np
from numpy.typing import NDArray

from registration.io.files import FormatError

_ITEMS_START = 34  # in the LASzip record; each item is a type, a size and a version
# Point formats 6 to 10 are compressed in layers. By item: the point, RGB, RGB and NIR, waveform.
_LAYERS = {10: 9, 11: 1, 12: 2, 13: 1}
_LAYERED_EXTRA_BYTES = 14  # a layer for each byte


def check_count(claimed: int, held: int) -> None:
    if held < claimed:
        raise FormatError(
            f"truncated: the header claims {claimed:,} points and the file holds at most {held:,}"
        )


def decompress(
    content: bytes, start: int, count: int, size: int, settings: bytes | None
) -> NDArray[np.uint8]:
    """`count` points of `size` bytes. `settings` is the content of the LASzip record."""
    if settings is None:
        raise FormatError("damaged: the points are compressed, but the LASzip record is missing")
    try:
        laszip = lazrs.LazVlr(settings)
        if laszip.item_size() != size:
            raise FormatError("damaged: the header and the LASzip record differ on a point's size")
        source = io.BytesIO(content)
        source.seek(start)
        if settings.startswith(b"\1\0"):  # the earliest LASzip wrote no chunks
            points = np.empty(count * size, np.uint8)
            lazrs.LasZipDecompressor(source, settings).decompress_many(points)
            return points
        chunks = _chunks(content, source, laszip, count)
        _check_layers(content, start + 8, chunks, size, settings)
        points = np.empty(count * size, np.uint8)
        packed = np.frombuffer(content, np.uint8, sum(length for _, length in chunks), start + 8)
        lazrs.decompress_points_with_chunk_table(packed, settings, points, chunks)
    except BaseException as error:
        # A panic in lazrs is not an Exception, and its class cannot be imported.
        if isinstance(error, lazrs.LazrsError) or type(error).__name__ == "PanicException":
            raise FormatError(
                f"truncated or damaged: its {count:,} points cannot be decompressed"
            ) from None
        raise
    return points


def _chunks(content: bytes, source: BinaryIO, laszip: Any, count: int) -> list[tuple[int, int]]:
    """The number of points and of bytes in each chunk."""
    start = source.tell()
    table = int.from_bytes(content[start : start + 8], "little", signed=True)
    if table == -1:  # a writer that could not seek puts the position last
        table = int.from_bytes(content[-8:], "little", signed=True)
    if not start + 8 <= table <= len(content) - 8:
        raise FormatError("truncated: the file ends before its compressed points do")
    room = table - start - 8
    if int.from_bytes(content[table + 4 : table + 8], "little") > room:
        raise FormatError("damaged: its table of compressed chunks is impossible")
    listed = lazrs.read_chunk_table(source, laszip)
    if sum(length for _, length in listed) > room:
        raise FormatError("truncated or damaged: its compressed chunks do not fit in the file")
    check_count(count, sum(points for points, _ in listed))
    chunks = []
    for points, length in listed:
        if count:
            chunks.append((min(points, count), length))
            count -= chunks[-1][0]
    return chunks


def _check_layers(
    content: bytes, position: int, chunks: list[tuple[int, int]], size: int, settings: bytes
) -> None:
    """lazrs would fill gigabytes of memory for a layer whose length is damaged."""
    items = settings[_ITEMS_START:]
    layers = sum(
        length if kind == _LAYERED_EXTRA_BYTES else _LAYERS.get(kind, 0)
        for kind, length, _ in struct.iter_unpack("<HHH", items[: len(items) // 6 * 6])
    )
    # A chunk begins with its first point as it is, its number of points, and its layers' lengths.
    head = struct.Struct(f"<{size + 4}x{layers}I")
    for points, length in chunks:
        room = length - head.size
        if layers and points and (room < 0 or sum(head.unpack_from(content, position)) > room):
            raise FormatError("damaged: a chunk of its compressed points is cut short")
        position += length
