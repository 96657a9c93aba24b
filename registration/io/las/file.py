"""The parts of a LAS or LAZ file: header, variable-length records and packed points.

The parts are carried as bytes. laspy would parse and respell them, which shortens descriptions,
rebuilds the extra-bytes record and loses the waveforms of LAS 1.3.
"""

import io
import struct
from dataclasses import dataclass
from typing import Any, BinaryIO

import lazrs
import numpy as np
from numpy.typing import NDArray

from registration.io.files import FormatError
from registration.io.las.decompression import check_count, decompress

Bytes = NDArray[np.uint8]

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
_HEADER_SIZES = (227, 227, 227, 235, 375)  # by minor version
_VLR_HEAD = struct.Struct("<H16sHH32s")
_EVLR_HEAD = struct.Struct("<H16sHQ32s")
_COMPRESSED_BIT = 0x80
_LASZIP = (b"laszip encoded", 22204)
_WAVEFORMS = (b"LASF_Spec", 65535)


@dataclass(frozen=True)
class Record:
    """A VLR or an EVLR."""

    user: bytes
    number: int
    content: bytes
    description: bytes = b""
    reserved: int = 0

    @property
    def key(self) -> tuple[bytes, int]:
        return self.user.partition(b"\0")[0], self.number

    def packed(self, head: struct.Struct) -> bytes:
        fields = self.reserved, self.user, self.number, len(self.content), self.description
        return head.pack(*fields) + self.content


@dataclass(frozen=True, eq=False)
class LasFile:
    """`header` is one HEADER, and `points` has a row of bytes for each point."""

    header: NDArray[Any]
    points: Bytes
    vlrs: tuple[Record, ...] = ()
    evlrs: tuple[Record, ...] = ()
    after_header: bytes = b""
    after_vlrs: bytes = b""

    @property
    def point_format(self) -> int:
        return int(self.header["point_format"])

    @property
    def minor_version(self) -> int:
        return int(self.header["version"][1])


def parse_las(content: bytes) -> LasFile:
    header, standard_size = _parse_header(content)
    header_size, start = int(header["header_size"]), int(header["points_start"])
    view = memoryview(content)
    vlrs, vlrs_end = _parse_records(view[:start], header_size, header["vlr_count"], _VLR_HEAD)

    evlr_start, evlr_count = int(header["evlr_start"]), int(header["evlr_count"])
    if not evlr_count and header["waveform_start"] and header["global_encoding"] & 2:
        evlr_start, evlr_count = int(header["waveform_start"]), 1
    evlrs, _ = _parse_records(view, evlr_start, evlr_count, _EVLR_HEAD)

    count, size = int(header["count"] or header["legacy_count"]), int(header["point_size"])
    if count == 0:
        raise FormatError("the file holds no points")
    if header["point_format"] & _COMPRESSED_BIT:
        settings = next((vlr.content for vlr in vlrs if vlr.key == _LASZIP), None)
        points = decompress(content, start, count, size, settings)
    else:
        held = max(0, (evlr_start if evlrs else len(content)) - start) // size
        check_count(count, held)
        points = np.frombuffer(content, np.uint8, count * size, start)
    header["point_format"] &= 0x3F
    return LasFile(
        header,
        points.reshape(count, size),
        tuple(vlr for vlr in vlrs if vlr.key != _LASZIP),
        evlrs,
        after_header=content[standard_size:header_size],
        after_vlrs=content[vlrs_end:start],
    )


def write_las(las: LasFile, stream: BinaryIO, compress: bool, extra_size: int) -> None:
    """Write the parts, with the header's sizes and positions made to match them."""
    header, vlrs = las.header.copy(), las.vlrs
    if compress:
        laszip = lazrs.LazVlr.new_for_compression(las.point_format, extra_size)
        vlrs = (*vlrs, Record(*_LASZIP, bytes(laszip.record_data()), b"LASzip"))
        header["point_format"] |= _COMPRESSED_BIT
    if any(len(vlr.content) > 0xFFFF for vlr in vlrs):
        raise FormatError("LAS cannot describe so many dimensions; write .ply or .pcd")
    standard_size = _HEADER_SIZES[las.minor_version]
    stream.write(bytes(standard_size) + las.after_header)
    header["header_size"] = stream.tell()
    stream.write(b"".join(vlr.packed(_VLR_HEAD) for vlr in vlrs) + las.after_vlrs)
    header["points_start"], header["vlr_count"] = stream.tell(), len(vlrs)
    header["point_size"] = las.points.shape[1]

    if compress:
        try:
            compressor = lazrs.ParLasZipCompressor(stream, laszip)
            compressor.compress_many(las.points.reshape(-1))
            compressor.done()
        except lazrs.LazrsError as error:
            raise FormatError(f"cannot be written: {error}") from None
    else:
        stream.write(las.points.data)

    end = stream.seek(0, io.SEEK_END)
    header["evlr_start"], header["evlr_count"] = end if las.evlrs else 0, len(las.evlrs)
    header["waveform_start"] = 0
    for evlr in las.evlrs:
        if evlr.key == _WAVEFORMS:
            header["waveform_start"] = stream.tell()
        stream.write(evlr.packed(_EVLR_HEAD))
    stream.seek(0)
    stream.write(header.tobytes()[:standard_size])


def _parse_header(content: bytes) -> tuple[NDArray[Any], int]:
    if not content.startswith(b"LASF"):
        raise FormatError("not a LAS or LAZ file: it does not begin with LASF")
    if len(content) < _HEADER_SIZES[0]:
        raise FormatError("truncated: the file ends inside its header")
    major, minor = content[24:26]
    if major != 1 or minor >= len(_HEADER_SIZES):
        raise FormatError(f"LAS {major}.{minor} is not supported, only 1.0 to 1.4")
    size = _HEADER_SIZES[minor]
    header = np.frombuffer(content[:size].ljust(HEADER.itemsize, b"\0"), HEADER).reshape(()).copy()
    if header["points_start"] > len(content):
        raise FormatError("truncated: the file ends before its first point")
    if not size <= header["header_size"] <= header["points_start"] or not header["point_size"]:
        raise FormatError("damaged: the sizes in its header are impossible")
    scales = np.abs(header["scales"])
    if not ((scales > 1e-30) & (scales < 1e30) & (np.abs(header["offsets"]) < 1e30)).all():
        raise FormatError("damaged: a scale or an offset in its header is impossible")
    return header, size


def _parse_records(
    content: memoryview, position: int, count: Any, head: struct.Struct
) -> tuple[tuple[Record, ...], int]:
    records = []
    for _ in range(int(count)):
        start = position + head.size
        if start > len(content):
            break
        reserved, user, number, size, description = head.unpack_from(content, position)
        position = start + size
        if position > len(content):
            break
        records.append(Record(user, number, bytes(content[start:position]), description, reserved))
    if len(records) < count:
        raise FormatError("truncated or damaged: a variable-length record is cut short")
    return tuple(records), position
