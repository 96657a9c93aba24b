"""PLY, ascii or binary. The vertices are the points; other elements are carried as they are."""

from dataclasses import dataclass, replace
from typing import BinaryIO, Literal

import numpy as np

from registration.core.arrays import PathLike
from registration.core.cloud import Cloud
from registration.io.dimensions import COLOURS, crs_notes, exactly_as, pdal_name, same_values
from registration.io.files import FormatError, read_bytes
from registration.io.ply_header import (
    BYTE_ORDERS,
    TYPE_NAMES,
    Declaration,
    Element,
    Header,
    parse_header,
)
from registration.io.properties import (
    ByteOrder,
    Property,
    attributes,
    coordinates,
    name_properties,
    pack_binary,
    parse_ascii,
    parse_binary,
    updated_properties,
    write_ascii,
)
from registration.io.scans import station_notes
from registration.io.text.decoding import narrowed

_SPELLINGS = {"NormalX": "nx", "NormalY": "ny", "NormalZ": "nz"} | {
    name: name.lower() for name in ("X", "Y", "Z", *COLOURS, "Alpha", "Intensity")
}


@dataclass(frozen=True, eq=False)
class PlyLayout:
    """`bodies` holds each element's data, and `lists` each vertex's list properties, if any."""

    header: Header
    vertex: Element
    properties: list[Property]
    bodies: list[bytes]
    lists: list[bytes]


def read(path: PathLike) -> Cloud:
    content = narrowed(read_bytes(path))
    header, start = parse_header(content)
    vertex = next((e for e in header.elements if e.name.lower() in ("vertex", "vertices")), None)
    if vertex is None or vertex.count == 0 or not vertex.scalars:
        raise FormatError("the file holds no points")
    dtypes = [declaration.dtype for declaration in vertex.scalars]
    is_ascii, order = header.format == "ascii", BYTE_ORDERS[header.format]
    # In ascii the unit of position is a line, and in binary a byte.
    lines = list(filter(bytes.strip, content[start:].splitlines())) if is_ascii else []
    position, bodies, lists = 0 if is_ascii else start, [], list[bytes]()

    for element in header.elements:
        if is_ascii:
            end = position + (element.count if element.declarations else 0)
        else:
            end = _binary_end(content, position, element, order)
        if end > len(lines if is_ascii else content):
            raise _truncated(element)
        if element is not vertex:
            rows = [*lines[position:end], b""]
            bodies.append(b"\n".join(rows) if is_ascii else content[position:end])
        elif is_ascii:
            rows, lists = _split_ascii_lists(lines[position:end], vertex)
            columns = parse_ascii(rows, dtypes)
            bodies.append(b"")
        else:
            scalars, lists = _split_binary_lists(content[position:end], vertex, order)
            columns = parse_binary(scalars, dtypes, order)
            bodies.append(b"")
        position = end

    properties = name_properties([d.spelling for d in vertex.scalars], dtypes, columns)
    layout = PlyLayout(header, vertex, properties, bodies, lists)
    left_over = lines[position:] if is_ascii else content[position:].strip()
    notes = ("The file holds more than its header declares; the rest was ignored.",)
    xyz = coordinates(properties)
    return Cloud(xyz, attributes(properties), None, str(path), layout, notes if left_over else ())


def write(cloud: Cloud, stream: BinaryIO, suffix: str) -> list[str]:
    notes = crs_notes(cloud, "PLY") + station_notes(cloud, "PLY")
    layout = _layout_for(cloud, notes)
    properties = updated_properties(cloud, layout.properties, _SPELLINGS, "PLY", notes)
    declared = {(d.spelling, d.dtype): d for d in layout.vertex.scalars}
    properties = [
        p if (p.spelling, p.dtype) in declared else _in_ply_type(p, notes) for p in properties
    ]
    declarations = [declared.get((p.spelling, p.dtype)) or _declare(p) for p in properties]
    vertex = Element(layout.vertex.name, len(cloud), declarations + layout.vertex.lists)
    elements = [vertex if e is layout.vertex else e for e in layout.header.elements]

    stream.write(replace(layout.header, elements=elements).packed())
    for element, body in zip(elements, layout.bodies, strict=True):
        if element is not vertex:
            stream.write(body)
        elif layout.header.format == "ascii":
            write_ascii(properties, stream, layout.lists)
        else:
            records = pack_binary(properties, BYTE_ORDERS[layout.header.format])
            if layout.lists:
                stream.writelines(
                    row.tobytes() + rest for row, rest in zip(records, layout.lists, strict=True)
                )
            else:
                stream.write(records.data)
    return notes


def _layout_for(cloud: Cloud, notes: list[str]) -> PlyLayout:
    layout, vertex = cloud.layout, Element("vertex", 0)
    if not isinstance(layout, PlyLayout):
        return PlyLayout(Header("binary_little_endian", [], [vertex]), vertex, [], [b""], [])
    others = [e for e in layout.header.elements if e is not layout.vertex and e.count]
    if len(cloud) != layout.vertex.count:
        if others or layout.lists:
            notes.append("The number of points has changed, so faces and lists were left out.")
        header = replace(layout.header, elements=[vertex])
        return PlyLayout(header, vertex, layout.properties, [b""], [])
    for element in others:
        names = {pdal_name(declaration.spelling) for declaration in element.declarations}
        is_spatial = element.name == "camera" or names & {"X", "NormalX"}
        if is_spatial and not same_values(cloud.xyz, coordinates(layout.properties)):
            notes.append(f"The positions and directions in {element.name!r} were not moved.")
    return layout


def _in_ply_type(item: Property, notes: list[str]) -> Property:
    """PLY has no 64-bit whole numbers."""
    if item.dtype in TYPE_NAMES:
        return item
    for dtype in ("i4", "u4", "f8"):
        if (values := exactly_as(item.values, dtype)) is not None:
            break
    else:
        values = item.values.astype(np.float64)
        notes.append(f"{item.name} has more digits than PLY can hold, and was rounded.")
    return replace(item, dtype=values.dtype, values=values)


def _declare(item: Property) -> Declaration:
    line = f"property {TYPE_NAMES[item.dtype]} {item.spelling}"
    return Declaration(line, item.spelling, item.dtype)


def _truncated(element: Element) -> FormatError:
    return FormatError(
        f"truncated or damaged: the header claims {element.count:,} of {element.name!r}"
        " and the file holds fewer"
    )


def _row_ends(content: bytes, position: int, element: Element, order: ByteOrder) -> list[int]:
    """Where each property of the binary row at `position` ends."""
    ends = []
    endian: Literal["big", "little"] = "big" if order == ">" else "little"
    for declaration in element.declarations:
        length = 1
        if declaration.length_dtype is not None:
            start, position = position, position + declaration.length_dtype.itemsize
            length = int.from_bytes(content[start:position], endian)
        position += length * declaration.dtype.itemsize
        ends.append(position)
    if position > len(content):
        raise _truncated(element)
    return ends


def _binary_end(content: bytes, start: int, element: Element, order: ByteOrder) -> int:
    if not element.count or not element.declarations:
        return start
    ends = _row_ends(content, start, element, order)
    size = ends[-1] - start
    # Most meshes are all triangles, which spares walking through them row by row.
    if start + size * element.count <= len(content):
        rows = np.frombuffer(content, np.uint8, size * element.count, start).reshape(-1, size)
        lengths = [
            rows[:, first - start : first - start + declaration.length_dtype.itemsize]
            for first, declaration in zip([start, *ends], element.declarations, strict=False)
            if declaration.length_dtype is not None
        ]
        if all((length == length[0]).all() for length in lengths):
            return start + rows.size
    if not element.lists:
        raise _truncated(element)
    for _ in range(element.count):
        start = _row_ends(content, start, element, order)[-1]
    return start


def _split_binary_lists(
    body: bytes, vertex: Element, order: ByteOrder
) -> tuple[bytes, list[bytes]]:
    """The single numbers of all vertices, and the lists of each."""
    if not vertex.lists:
        return body, []
    scalars, lists, start = bytearray(), [], 0
    for _ in range(vertex.count):
        lists.append(b"")
        ends = _row_ends(body, start, vertex, order)
        for declaration, end in zip(vertex.declarations, ends, strict=True):
            if declaration.length_dtype is None:
                scalars += body[start:end]
            else:
                lists[-1] += body[start:end]
            start = end
    return bytes(scalars), lists


def _split_ascii_lists(rows: list[bytes], vertex: Element) -> tuple[list[bytes], list[bytes]]:
    """The single numbers of each vertex, and its lists."""
    if not vertex.lists:
        return rows, []
    scalars, lists = [], []
    for number, row in enumerate(rows, 1):
        cells, single, listed = row.split(), list[bytes](), list[bytes]()
        for declaration in vertex.declarations:
            if declaration.length_dtype is None:
                single, cells = [*single, *cells[:1]], cells[1:]
                continue
            length = int(cells[0][:18]) + 1 if cells and cells[0].isdigit() else 0
            if not 0 < length <= len(cells):
                raise FormatError(f"truncated or damaged: a list of point {number:,} is cut short")
            listed, cells = [*listed, *cells[:length]], cells[length:]
        scalars.append(b" ".join(single + cells) or b"?")
        lists.append(b" ".join(listed))
    return scalars, lists
