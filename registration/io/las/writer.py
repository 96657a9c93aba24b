"""Write a cloud as LAS or LAZ, whole or in parts."""

from __future__ import annotations

import io
import struct
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, BinaryIO

import lazrs
import numpy as np

from registration.core.arrays import Floats, Indices, bounds
from registration.core.cloud import AXES, Cloud
from registration.io.dimensions import COLOURS
from registration.io.files import FormatError
from registration.io.las.crs import WKT_BIT, with_crs
from registration.io.las.extra_bytes import ExtraDimension, with_extra_bytes_vlr
from registration.io.las.fields import (
    FIRST_EXTENDED_FORMAT,
    LasAttributes,
    standard_fields,
    stored_xyz,
)
from registration.io.las.file import (
    COMPRESSED_BIT,
    EVLR_HEADER,
    HEADER,
    HEADER_SIZES,
    LASZIP_KEY,
    VLR_HEADER,
    LasFile,
    PointRecords,
    Vlr,
)
from registration.io.las.panics import lazrs_errors
from registration.io.las.points import pack_attributes
from registration.io.las.reader import LasLayout, coordinates, mixes_waveform_channels
from registration.io.las.scaling import carried_scales, new_scales, scale_and_offset
from registration.io.precision import linear_part, sample_rows

# Records about where points lie in the file or on the ground: COPC's, and LAStools' index and tile.
_COPC_USERS = (b"copc", b"entwine")
_INDEX_KEYS = ((b"LAStools", 30),)
_PLACE_KEYS = ((b"LAStools", 10), (b"LAStools", 20))
_WAVEFORMS_KEY = (b"LASF_Spec", 65535)
_EXTERNAL_WAVEFORMS_BIT = 0x04
_ADJUSTED_GPS_TIME_BIT = 0x01
_SECONDS_IN_WEEK = 604_800
CANNOT_COMPRESS = "cannot be written: its points cannot be compressed"


@dataclass(frozen=True, eq=False)
class PackedPoints:
    """A cloud's attributes as point records, and the coordinates that are yet to go in."""

    xyz: Floats
    points: PointRecords
    extras: list[ExtraDimension]
    layout: LasLayout

    @classmethod
    def of(cls, cloud: Cloud, notes: list[str]) -> PackedPoints:
        if not isinstance(layout := cloud.layout, LasLayout):
            _check_coordinates(cloud.xyz, np.array(bounds(cloud.xyz)))
            layout = _new_layout(cloud)
        standard = standard_fields(layout.file.point_format)
        points, extras = pack_attributes(cloud, layout.file.points, standard, layout.extras, notes)
        return cls(cloud.xyz, points, extras, layout)

    def without_new_ranges(self) -> PackedPoints:
        """A copy that states no range for changed dimensions, since it is one part of many."""
        kept = self.layout.extras
        return replace(self, extras=[e if e in kept else e.without_range() for e in self.extras])


#: Complete point records, the corners around their integer coordinates, and counts by return.
Quantized = tuple[PointRecords, Floats, Indices]


class OutOfRangeError(Exception):
    """Points lie further out than the box that the scales and offsets were chosen for."""


class LasWriter:
    """A writer of a cloud in parts. `first` is one of them, and `box` bounds them all."""

    def __init__(
        self, first: Cloud, packed: PackedPoints, box: Floats, stream: BinaryIO, suffix: str
    ) -> None:
        _check_coordinates(first.xyz, box)
        layout, self.notes = packed.layout, list[str]()
        las = _after_move(layout, first, self.notes) if layout is first.layout else layout.file
        if first.crs is not layout.crs and first.crs != layout.crs:
            las = with_crs(las, first.crs)
        las = replace(las, header=las.header.copy(), points=packed.points[:0])
        if packed.extras != layout.extras:
            las = with_extra_bytes_vlr(las, packed.extras)
        for axis, name in enumerate(AXES):
            wanted, offset = las.header["scales"][axis], las.header["offsets"][axis]
            scale, las.header["offsets"][axis] = scale_and_offset(wanted, offset, *box[:, axis])
            if scale != wanted:
                self.notes.append(
                    f"{name} spans too much for a scale of {wanted:g}; it now has {scale:g}."
                )
            las.header["scales"][axis] = scale
        self._las, self._fields = las, [extra.fields for extra in packed.extras]
        self._by_return, self._corners = np.zeros(16, np.int64), list[Floats]()
        extra_size = packed.points.shape[1] - standard_fields(las.point_format)[-1].end
        is_laz, self._file, self._stream = suffix == ".laz", stream, FailureKeeper(stream)
        laszip = _laszip_record(las.point_format, extra_size) if is_laz else None
        write_vlrs(las, stream, laszip)
        self._compressor = lazrs.ParLasZipCompressor(self._stream, laszip) if is_laz else None

    def quantized(self, packed: PackedPoints) -> Quantized:
        """Put the coordinates into the records. Several threads may call this at once."""
        las, stored = replace(self._las, points=packed.points), stored_xyz(packed.points)
        if [extra.fields for extra in packed.extras] != self._fields:
            raise FormatError(
                "a dimension fits its type in one part of the file and not in another"
            )
        if self._compressor is not None and mixes_waveform_channels(las):
            raise FormatError(
                "LAZ would garble the waveforms of several scanner channels; write .las"
            )
        box = np.empty((2, 3))
        for axis in range(3):
            steps = packed.xyz[:, axis] - las.header["offsets"][axis]
            steps /= las.header["scales"][axis]
            box[:, axis] = np.rint(steps, out=steps).min(), steps.max()
            if not np.abs(box[:, axis]).max() < 2**31:
                _check_coordinates(packed.xyz, box[:, axis])
                raise OutOfRangeError
            stored[:, axis] = steps
        returns = LasAttributes(las.points, standard_fields(las.point_format))["ReturnNumber"]
        return packed.points, box, np.bincount(returns, minlength=16)

    def add(self, *quantized: Quantized) -> None:
        points, boxes, by_return = zip(*quantized, strict=True)
        records = points[0] if len(points) == 1 else np.concatenate(points)
        if self._compressor is None:
            self._file.write(records.data)
        else:
            with self._stream.failures():
                self._compressor.compress_many(records.reshape(-1))
        self._corners = list(bounds(np.vstack([*self._corners, *boxes])))
        self._by_return += np.sum(by_return, axis=0)

    def close(self) -> list[str]:
        """Write the EVLRs and the header. Returns a sentence for each thing that was not kept."""
        las, header, count = self._las, self._las.header, int(self._by_return.sum())
        corners = np.array(self._corners) * header["scales"] + header["offsets"]
        header["max_and_min"] = np.sort(corners, axis=0)[::-1].T
        header["count"], header["by_return"] = count, self._by_return[1:]
        # The older counts must be zero where an older reader could not use the points.
        is_extended = las.point_format >= FIRST_EXTENDED_FORMAT or count >= 2**32
        legacy = las.minor_version < 4 or not is_extended
        header["legacy_count"] = count if legacy else 0
        header["legacy_by_return"] = header["by_return"][:5] if legacy else 0
        if self._compressor is not None:
            header["point_format"] |= COMPRESSED_BIT
            with self._stream.failures():
                self._compressor.done()
        write_evlrs_and_header(las, self._file)
        return self.notes


def _laszip_record(point_format: int, extra_size: int) -> lazrs.LazVlr:
    """The settings of the compression, as LASzip can read them."""
    record = bytes(lazrs.LazVlr.new_for_compression(point_format, extra_size).record_data())
    # lazrs calls its WAVEPACKET13 item version 2. It is version 1, the only one that LASzip has.
    return lazrs.LazVlr(record.replace(struct.pack("<3H", 9, 29, 2), struct.pack("<3H", 9, 29, 1)))


def write_evlrs_and_header(las: LasFile, stream: BinaryIO) -> None:
    """Write all that comes after the points, and then the header."""
    header, end = las.header, stream.seek(0, io.SEEK_END)
    header["evlr_start"], header["evlr_count"] = end if las.evlrs else 0, len(las.evlrs)
    header["waveform_start"] = 0
    for evlr in las.evlrs:
        if evlr.key == _WAVEFORMS_KEY:
            header["waveform_start"] = stream.tell()
        stream.write(evlr.packed(EVLR_HEADER))
    stream.seek(0)
    stream.write(header.tobytes()[: HEADER_SIZES[las.minor_version]])


def write_vlrs(las: LasFile, stream: BinaryIO, laszip: lazrs.LazVlr | None) -> None:
    """Write all that comes before the points, but leave the header's place blank."""
    header, vlrs = las.header, las.vlrs
    if laszip is not None:
        vlrs = (*vlrs, Vlr(*LASZIP_KEY, bytes(laszip.record_data()), b"LASzip"))
    if any(len(vlr.content) > 0xFFFF for vlr in vlrs):
        raise FormatError("LAS cannot describe so many dimensions; write .ply or .pcd")
    stream.write(bytes(HEADER_SIZES[las.minor_version]) + las.after_header)
    header["header_size"], header["point_size"] = stream.tell(), las.points.shape[1]
    stream.write(b"".join(vlr.packed(VLR_HEADER) for vlr in vlrs) + las.after_vlrs)
    header["points_start"], header["vlr_count"] = stream.tell(), len(vlrs)


def _check_coordinates(xyz: Floats, box: Floats) -> None:
    if not (np.abs(box) < 1e30).all():
        count = np.count_nonzero(~(np.abs(xyz) < 1e30).all(axis=1))
        raise FormatError(
            f"LAS cannot hold points without coordinates ({count:,} here); write .ply, .pcd or .csv"
        )


def point_format_for(cloud: Cloud) -> int:
    """The smallest of the point formats 6 to 8 that has a field for each of the cloud's colours."""
    coloured = any(name in cloud.attributes for name in COLOURS)
    return 8 if "Infrared" in cloud.attributes else 7 if coloured else 6


def _new_layout(cloud: Cloud) -> LasLayout:
    """An empty LAS 1.4 file whose point format and scales suit the cloud."""
    header, today = np.zeros((), HEADER), time.gmtime()
    header["signature"], header["version"] = b"LASF", (1, 4)
    header["system"], header["software"] = b"TRANSFORMATION", b"pdal-registration"
    header["day_and_year"] = today.tm_yday, today.tm_year
    header["global_encoding"] = WKT_BIT
    times = np.asarray(cloud.attributes.get("GpsTime", [0]))
    if times.dtype.kind in "iuf" and (np.abs(times) > _SECONDS_IN_WEEK).any():
        header["global_encoding"] |= _ADJUSTED_GPS_TIME_BIT
    header["point_format"] = point_format = point_format_for(cloud)
    header["scales"] = new_scales(cloud.xyz, cloud.crs is not None and cloud.crs.is_geographic)
    no_points = np.zeros((0, standard_fields(point_format)[-1].end), np.uint8)
    return LasLayout(LasFile(header, no_points), [], None)


def _after_move(layout: LasLayout, cloud: Cloud, notes: list[str]) -> LasFile:
    """The file that was read, with scales that suit the cloud and without what is now false."""
    las = layout.file
    before = coordinates(las, sample_rows(len(las.points)))
    after = cloud.xyz[sample_rows(len(cloud))]
    if len(cloud) != len(las.points):
        after = after[:1]  # the rows no longer pair up, so only the units can be compared
    stale = _INDEX_KEYS if np.array_equal(before, after) else _INDEX_KEYS + _PLACE_KEYS
    moved = las.without_vlrs(lambda vlr: vlr.key in stale or vlr.key[0] in _COPC_USERS)
    header = moved.header
    header["scales"] = carried_scales(header["scales"], before, layout.crs, after, cloud.crs)
    header["offsets"][header["scales"] != las.header["scales"]] = 0

    if "WaveformXt" in cloud.attributes:
        if not np.allclose(linear_part(before, after), np.eye(3), rtol=0, atol=1e-7):
            notes.append("The waveforms' direction vectors were not turned with the points.")
        if header["global_encoding"] & _EXTERNAL_WAVEFORMS_BIT:
            notes.append("The waveforms are in a .wdp file; copy it to the output's name.")
    return moved


class FailureKeeper:
    """A stream that remembers why it failed, since lazrs turns a full disk or Ctrl-C into noise."""

    def __init__(self, stream: BinaryIO) -> None:
        self._stream, self._failures = stream, list[BaseException]()

    def __getattr__(self, name: str) -> Any:
        action = getattr(self._stream, name)

        def recorded(*arguments: Any) -> Any:
            try:
                return action(*arguments)
            except BaseException as failure:
                self._failures.append(failure)
                raise

        return recorded

    @contextmanager
    def failures(self) -> Iterator[None]:
        try:
            with lazrs_errors(CANNOT_COMPRESS):
                yield
        except FormatError as error:
            raise (self._failures[0] if self._failures else error) from None
