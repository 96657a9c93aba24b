"""Write Cloud Optimized Point Clouds (COPC 1.0): LAZ with a chunk for each node of an octree.

Why not copclib: it keeps no VLRs but its own, fails on undocumented extra bytes and on a path that
is not ASCII, and does not notice a full disk.
"""

import io
import struct
from collections.abc import Iterable
from dataclasses import replace
from itertools import islice
from typing import BinaryIO

import lazrs
import numpy as np

from registration.core.arrays import Floats
from registration.core.cloud import Cloud
from registration.geometry.octree import NODE_CELLS, octree_nodes
from registration.io.las import cloud as las_format
from registration.io.las.crs import WKT_BIT, WKT_KEY, with_crs
from registration.io.las.decompression import chunk_table
from registration.io.las.extra_bytes import with_extra_bytes_vlr
from registration.io.las.fields import LasAttributes, standard_fields
from registration.io.las.file import (
    COMPRESSED_BIT,
    COPC_ENTRY,
    COPC_HIERARCHY_KEY,
    COPC_INFO_KEY,
    EVLR_HEADER,
    LasFile,
    PointRecords,
    Vlr,
    las_in,
)
from registration.io.las.reader import LasLayout, cloud_of, coordinates
from registration.io.las.writer import (
    FailureKeeper,
    point_format_for,
    write_evlrs_and_header,
    write_vlrs,
)

#: An octree node's depth, x, y and z, and its points.
Node = tuple[tuple[int, ...], PointRecords]
_NODES_AT_ONCE = 32
_POINT_FORMATS = (6, 7, 8)
#: The cube's centre and half side, the root's spacing, the hierarchy's place and size, GPS times.
_INFO = struct.Struct("<5d2Q2d88x")
_WAVEFORM_BITS = 0x06  # in the header's global encoding
_WAVEFORM_KEYS = {(b"LASF_Spec", number) for number in (*range(100, 355), 65535)}


def write(cloud: Cloud, stream: BinaryIO, suffix: str) -> list[str]:
    """The LAS writer packs the points, and those same bytes are compressed node by node."""
    notes: list[str] = []
    cloud, layout = _through_las(cloud, notes)
    if (converted := in_copc_format(cloud, notes)) is not cloud:
        cloud, layout = _through_las(converted, notes)
    points = layout.file.points
    nodes = ((key, points[rows]) for key, rows in octree_nodes(places_in(layout.file, points)))
    return list(dict.fromkeys(notes + write_nodes(layout, nodes, stream)))


def in_copc_format(cloud: Cloud, notes: list[str]) -> Cloud:
    """A cloud that was read from LAS, such that it is written in one of COPC's point formats."""
    layout = cloud.layout
    if not isinstance(layout, LasLayout) or (old := layout.file.point_format) in _POINT_FORMATS:
        return cloud
    if any(vlr.key in _WAVEFORM_KEYS for vlr in layout.file.all_vlrs):
        notes.append("COPC has no place for the waveforms.")
    notes.append(f"COPC has no point format {old}, so it is now {point_format_for(cloud)}.")
    return replace(cloud, layout=_in_copc_format(cloud, layout))


def _through_las(cloud: Cloud, notes: list[str]) -> tuple[Cloud, LasLayout]:
    """The cloud as a LAS file gives it back."""
    buffer = io.BytesIO()
    notes += las_format.write(cloud, buffer, ".las")
    stored = cloud_of(las_in(buffer), "")
    assert isinstance(stored.layout, LasLayout)
    return stored, stored.layout


def _in_copc_format(cloud: Cloud, layout: LasLayout) -> LasLayout:
    """The layout as LAS 1.4 in one of COPC's point formats, whose standard fields are yet blank."""
    las = layout.file.without_vlrs(lambda vlr: vlr.key in _WAVEFORM_KEYS)
    las.header["version"], las.header["point_format"] = (1, 4), point_format_for(cloud)
    las.header["global_encoding"] &= 0xFFFF ^ _WAVEFORM_BITS
    standard = standard_fields(las.point_format)
    blocks, extras = [np.zeros((len(cloud), standard[-1].end), np.uint8)], []
    blocks[0][:, : standard[0].start] = las.points[:, : standard[0].start]  # X, Y and Z
    for extra in layout.extras:
        if extra.fields[0].name not in [field.name for field in standard]:
            extras.append(extra.starting_at(sum(block.shape[1] for block in blocks)))
            blocks.append(las.points[:, extra.span])
    las = with_extra_bytes_vlr(replace(las, points=np.hstack(blocks)), extras)
    return LasLayout(with_crs(las, layout.crs), extras, layout.crs)


def _cube(las: LasFile) -> tuple[Floats, float]:
    """The lowest corner of the octree's root, and its side."""
    high, low = las.header["max_and_min"].T
    return low, float(max((high - low).max(), las.header["scales"].max()))


def places_in(las: LasFile, points: PointRecords) -> Floats:
    """Where some of a file's points lie in its octree, as in a unit cube."""
    low, side = _cube(las)
    return (coordinates(replace(las, points=points)) - low) / side


def write_nodes(layout: LasLayout, nodes: Iterable[Node], stream: BinaryIO) -> list[str]:
    """Write a LAS file's points, node by node, into a stream that can be read too."""
    las = with_extra_bytes_vlr(layout.file, [replace(e, described=True) for e in layout.extras])
    if not (las.header["global_encoding"] & WKT_BIT and WKT_KEY in [v.key for v in las.vlrs]):
        las = with_crs(las, layout.crs)
    size, fields = las.points.shape[1], standard_fields(las.point_format)
    laszip = lazrs.LazVlr.new_for_compression(las.point_format, size - fields[-1].end, True)

    def with_info(content: bytes) -> LasFile:
        """It must directly follow the standard header."""
        info = Vlr(*COPC_INFO_KEY, content, b"COPC info")
        return replace(las, vlrs=(info, *las.vlrs), after_header=b"", after_vlrs=b"")

    write_vlrs(with_info(bytes(_INFO.size)), stream, laszip)
    start, guarded, waiting = stream.tell(), FailureKeeper(stream), iter(nodes)
    keys, times, count = [], [], 0
    with guarded.failures():
        compressor = lazrs.ParLasZipCompressor(guarded, laszip)
    while batch := list(islice(waiting, _NODES_AT_ONCE)):
        for key, points in batch:
            own = LasAttributes(points, fields)["GpsTime"]
            keys.append(key)
            times += [own.min(), own.max()]
            count += len(points)
        with guarded.failures():
            compressor.compress_chunks([points.reshape(-1) for _, points in batch])
    with guarded.failures():
        compressor.done()
    end = stream.seek(0, io.SEEK_END)
    chunks = chunk_table(stream, start, end, count, size, bytes(laszip.record_data()))
    entries = [(key[0], key[1:], *chunk) for key, chunk in zip(keys, chunks, strict=True)]
    page = np.array(entries, COPC_ENTRY).tobytes()

    low, side = _cube(las)
    cube, span = (*(low + side / 2), side / 2, side / NODE_CELLS), (np.min(times), np.max(times))
    las = with_info(_INFO.pack(*cube, end + EVLR_HEADER.size, len(page), *span))
    stream.seek(0)
    write_vlrs(las, stream, laszip)
    las.header["point_format"] |= COMPRESSED_BIT
    hierarchy = Vlr(*COPC_HIERARCHY_KEY, page, b"EPT hierarchy")
    write_evlrs_and_header(replace(las, evlrs=(hierarchy, *las.evlrs)), stream)
    return ["COPC sorts the points into an octree, so their order has changed."]
