"""The parts of a LAS or LAZ file: header, variable-length records (VLRs) and point records."""

import io
import struct
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import filterfalse
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from registration.core.arrays import Floats, Indices, PathLike
from registration.io.files import FormatError, opened
from registration.io.las.decompression import (
    Chunk,
    check_count,
    chunk_table,
    decompress,
    read_chunks,
)
from registration.io.remote.ranges import require_ranges
from registration.io.remote.urls import Url, located

PointRecords = NDArray[np.uint8]

# The public header block of ASPRS LAS 1.4. Earlier versions end sooner.
HEADER = np.dtype(
    [
        ("signature", "S4"),
        ("file_source_id", "<u2"),
        ("global_encoding", "<u2"),
        ("project_id", "V16"),
        ("version", "u1", 2),
        ("system", "S32"),
        ("software", "S32"),
        ("day_and_year", "<u2", 2),
        ("header_size", "<u2"),
        ("points_start", "<u4"),
        ("vlr_count", "<u4"),
        ("point_format", "u1"),
        ("point_size", "<u2"),
        ("legacy_count", "<u4"),
        ("legacy_by_return", "<u4", 5),
        ("scales", "<f8", 3),
        ("offsets", "<f8", 3),
        ("max_and_min", "<f8", (3, 2)),
        ("waveform_start", "<u8"),
        ("evlr_start", "<u8"),
        ("evlr_count", "<u4"),
        ("count", "<u8"),
        ("by_return", "<u8", 15),
    ]
)
HEADER_SIZES = (227, 227, 227, 235, 375)  # by minor version
VLR_HEADER = struct.Struct("<H16sHH32s")
EVLR_HEADER = struct.Struct("<H16sHQ32s")
COMPRESSED_BIT = 0x80
#: Plain LAS is read in chunks of the size that LAZ usually has.
CHUNK_POINTS = 50_000
LASZIP_KEY = (b"laszip encoded", 22204)
COPC_INFO_KEY, COPC_HIERARCHY_KEY = (b"copc", 1), (b"copc", 1000)
COPC_ENTRY = np.dtype(
    [("level", "<i4"), ("place", "<i4", 3), ("start", "<u8"), ("length", "<i4"), ("count", "<i4")]
)


@dataclass(frozen=True)
class Vlr:
    """A variable-length record, or an extended one (EVLR)."""

    user_id: bytes
    record_id: int
    content: bytes
    description: bytes = b""
    reserved: int = 0

    @property
    def key(self) -> tuple[bytes, int]:
        return self.user_id.partition(b"\0")[0], self.record_id

    def packed(self, header_format: struct.Struct) -> bytes:
        fields = self.reserved, self.user_id, self.record_id, len(self.content), self.description
        return header_format.pack(*fields) + self.content


@dataclass(frozen=True, eq=False)
class LasFile:
    """A LAS file in memory: one HEADER, a row of bytes for each point, and the VLRs."""

    header: NDArray[Any]
    points: PointRecords
    vlrs: tuple[Vlr, ...] = ()
    evlrs: tuple[Vlr, ...] = ()
    after_header: bytes = b""
    after_vlrs: bytes = b""
    notes: tuple[str, ...] = ()

    @property
    def point_format(self) -> int:
        return int(self.header["point_format"])

    @property
    def minor_version(self) -> int:
        return int(self.header["version"][1])

    @property
    def all_vlrs(self) -> tuple[Vlr, ...]:
        return self.vlrs + self.evlrs

    def without_vlrs(self, unwanted: Callable[[Vlr], bool]) -> "LasFile":
        """A copy, with a header of its own, less some VLRs and EVLRs."""
        vlrs, evlrs = (tuple(filterfalse(unwanted, each)) for each in (self.vlrs, self.evlrs))
        return replace(self, header=self.header.copy(), vlrs=vlrs, evlrs=evlrs)


@dataclass(frozen=True, eq=False)
class LasIndex:
    """A LAS file on disk, with its table of chunks. `las` has everything but the points."""

    path: PathLike
    las: LasFile
    chunks: list[Chunk]
    laszip: bytes | None

    @classmethod
    def of(cls, path: PathLike) -> "LasIndex":
        if isinstance(path := located(path), Url):
            require_ranges(path)
        with opened(path) as source:
            return cls(path, *parse(source))

    @property
    def count(self) -> int:
        return sum(count for _, _, count in self.chunks)

    def read(self, numbers: Iterable[int] | None = None) -> LasFile:
        """The file with the points of the chunks that have these numbers, or of all."""
        chunks = self.chunks if numbers is None else [self.chunks[number] for number in numbers]
        size = self.las.points.shape[1]
        with opened(self.path) as source:
            if self.laszip is None:
                points = read_chunks(source, chunks)
            else:
                points = decompress(source, chunks, size, self.laszip)
        return replace(self.las, points=points.reshape(-1, size))

    def first_points(self, numbers: Iterable[int]) -> LasFile:
        """The file with the first point of these chunks, which LAZ stores uncompressed."""
        size = self.las.points.shape[1]
        with opened(self.path) as source:
            points = read_chunks(source, [(self.chunks[k][0], size, 1) for k in numbers])
        return replace(self.las, points=points.reshape(-1, size))


def las_in(source: BinaryIO) -> LasFile:
    """All of an uncompressed file that is open, or in memory."""
    las, chunks, _ = parse(source)
    return replace(las, points=read_chunks(source, chunks).reshape(-1, las.points.shape[1]))


def parse(source: BinaryIO) -> tuple[LasFile, list[Chunk], bytes | None]:
    """All of an open file but its points, its chunks, and its LASzip record."""
    length = source.seek(0, io.SEEK_END)
    source.seek(0)
    header, standard_size = _parse_header(source.read(HEADER.itemsize), length)
    header_size, start = int(header["header_size"]), int(header["points_start"])
    source.seek(0)
    content = source.read(start)
    vlrs, vlrs_end = _parse_vlrs(source, header_size, start, header["vlr_count"], VLR_HEADER)

    evlr_start, evlr_count = int(header["evlr_start"]), int(header["evlr_count"])
    if not evlr_count and header["waveform_start"] and header["global_encoding"] & 2:
        evlr_start, evlr_count = int(header["waveform_start"]), 1
    evlrs, _ = _parse_vlrs(source, evlr_start, length, evlr_count, EVLR_HEADER)

    size, laszip = int(header["point_size"]), None
    if header["point_format"] & COMPRESSED_BIT:
        laszip = next((vlr.content for vlr in vlrs if vlr.key == LASZIP_KEY), None)

    def chunks_of(count: int) -> list[Chunk]:
        if laszip is not None:
            return chunk_table(source, start, length, count, size, laszip)
        if header["point_format"] & COMPRESSED_BIT:
            raise FormatError(
                "damaged: the points are compressed, but the LASzip record is missing"
            )
        check_count(count, max(0, (min(evlr_start, length) if evlrs else length) - start) // size)
        counts = {row: min(CHUNK_POINTS, count - row) for row in range(0, count, CHUNK_POINTS)}
        return [(start + row * size, n * size, n) for row, n in counts.items()]

    chunks, notes = _counted_chunks(int(header["legacy_count"]), int(header["count"]), chunks_of)
    header["point_format"] &= 0x3F
    user_data = content[standard_size:header_size], content[vlrs_end:start]
    vlrs = tuple(vlr for vlr in vlrs if vlr.key != LASZIP_KEY)
    las = LasFile(header, np.zeros((0, size), np.uint8), vlrs, evlrs, *user_data, notes)
    return las, chunks, laszip


def _counted_chunks(
    legacy: int, extended: int, chunks_of: Callable[[int], list[Chunk]]
) -> tuple[list[Chunk], tuple[str, ...]]:
    """The chunks of as many points as the header's two counts give, and a note if they differ."""
    if not (legacy or extended):
        raise FormatError("the file holds no points")
    if legacy == extended or not (legacy and extended):
        return chunks_of(legacy or extended), ()
    readings = {}
    for count in (legacy, extended):
        with suppress(FormatError):
            readings[count] = chunks_of(count)
    # LAS 1.4, section 2.1, prefers the legacy count. It yields only to one that fills more bytes.
    count = max(readings, key=lambda n: sum(chunk[1] for chunk in readings[n]), default=legacy)
    note = (
        f"The header's legacy count is {legacy:,} points and its 64-bit count {extended:,};"
        f" {count:,} were read."
    )
    return readings.get(count) or chunks_of(count), (note,)


def _parse_header(content: bytes, length: int) -> tuple[NDArray[Any], int]:
    if not content.startswith(b"LASF"):
        raise FormatError("not a LAS or LAZ file: it does not begin with LASF")
    if len(content) < HEADER_SIZES[0]:
        raise FormatError("truncated: the file ends inside its header")
    major, minor = content[24:26]
    if major != 1 or minor >= len(HEADER_SIZES):
        raise FormatError(f"LAS {major}.{minor} is not supported, only 1.0 to 1.4")
    size = HEADER_SIZES[minor]
    header = np.frombuffer(content[:size].ljust(HEADER.itemsize, b"\0"), HEADER).reshape(()).copy()
    if header["points_start"] > length:
        raise FormatError("truncated: the file ends before its first point")
    if not size <= header["header_size"] <= header["points_start"] or not header["point_size"]:
        raise FormatError("damaged: the sizes in its header are impossible")
    scales = np.abs(header["scales"])
    if not ((scales > 1e-30) & (scales < 1e30) & (np.abs(header["offsets"]) < 1e30)).all():
        raise FormatError("damaged: a scale or an offset in its header is impossible")
    return header, size


def _parse_vlrs(
    source: BinaryIO, position: int, end: int, count: Any, header_format: struct.Struct
) -> tuple[tuple[Vlr, ...], int]:
    """The records that begin at `position`, and where they end."""
    records = []
    for _ in range(int(count)):
        if position + header_format.size > end:
            break
        source.seek(position)
        reserved, user, number, size, description = header_format.unpack(
            source.read(header_format.size)
        )
        position += header_format.size + size
        if position > end:
            break
        records.append(Vlr(user, number, source.read(size), description, reserved))
    if len(records) < count:
        raise FormatError("truncated or damaged: a variable-length record is cut short")
    return tuple(records), position


def node_boxes(index: LasIndex) -> tuple[Floats, Indices] | None:
    """Each chunk's bounding box and level in a COPC's octree. None unless it lists them all."""
    records = {record.key: record.content for record in index.las.all_vlrs}
    info, pages = records.get(COPC_INFO_KEY, b""), records.get(COPC_HIERARCHY_KEY, b"")
    if len(info) < 32:
        return None
    *centre, half = np.frombuffer(info, "<f8", 4)
    entries = np.frombuffer(pages, COPC_ENTRY, len(pages) // COPC_ENTRY.itemsize)
    by_start = {int(entry["start"]): k for k, entry in enumerate(entries) if entry["count"] > 0}
    if not all(start in by_start for start, _, _ in index.chunks):
        return None
    nodes = entries[[by_start[start] for start, _, _ in index.chunks]]
    levels = nodes["level"].clip(0, 40).astype(np.intp)
    sides = (2 * half / 2.0**levels)[:, None]
    low = np.array(centre) - half + nodes["place"] * sides
    boxes = np.stack([low, low + sides], axis=1)
    return (boxes, levels) if np.isfinite(boxes).all() else None
