"""PLY, ascii or binary. The vertices are the points; other elements are carried as they are.

Why no library (benchmarks/readers.py): plyfile is GPL, gives the same points for 37 of 55 files,
and is 25 times slower on a Stanford scan. trimesh and Open3D manage 40 and 47, take over 0.5 s to
import, and rewrite none as it was.
"""

import re
from dataclasses import dataclass, field, replace
from typing import Any, BinaryIO, Literal

import numpy as np

from registration.core.arrays import Floats, Indices, PathLike
from registration.core.cloud import Cloud
from registration.core.mesh import Mesh
from registration.io.dimensions import COLOURS, crs_notes, exactly_as, pdal_name, same_values
from registration.io.files import FormatError, excerpt, read_bytes
from registration.io.meshes.parts import checked_faces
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
from registration.io.text.decoding import as_utf8_if_wide

_BYTE_ORDERS: dict[str, ByteOrder] = {
    "ascii": "=",
    "binary_little_endian": "<",
    "binary_big_endian": ">",
}
_TYPE_NAMES: dict[np.dtype[Any], str] = {
    np.dtype("i1"): "char",
    np.dtype("u1"): "uchar",
    np.dtype("i2"): "short",
    np.dtype("u2"): "ushort",
    np.dtype("i4"): "int",
    np.dtype("u4"): "uint",
    np.dtype("f4"): "float",
    np.dtype("f8"): "double",
}
# Files also say int8 and float32, as NumPy does, and a few have 64-bit whole numbers.
_TYPES: dict[str, np.dtype[Any]] = {name: dtype for dtype, name in _TYPE_NAMES.items()}
_TYPES |= {name: np.dtype(name) for name in (*map(str, _TYPE_NAMES), "int64", "uint64")}
_END = re.compile(rb"(?<=[\r\n])[ \t]*end_header[ \t]*(\r?\n|\r|\Z)")
_CORNERS = ("vertex_indices", "vertex_index")
_SPELLINGS = {"NormalX": "nx", "NormalY": "ny", "NormalZ": "nz"} | {
    name: name.lower() for name in ("X", "Y", "Z", *COLOURS, "Alpha", "Intensity")
}


@dataclass(frozen=True)
class Declaration:
    """A `property` line of the header. `length_dtype` is None unless it declares a list."""

    line: str
    spelling: str
    dtype: np.dtype[Any]
    length_dtype: np.dtype[Any] | None = None


@dataclass
class Element:
    """An `element` of the header. `body` is its data, unless it holds the vertices."""

    name: str
    count: int
    declarations: list[Declaration] = field(default_factory=list)
    body: bytes = b""

    @property
    def scalars(self) -> list[Declaration]:
        return [d for d in self.declarations if d.length_dtype is None]

    @property
    def lists(self) -> list[Declaration]:
        return [d for d in self.declarations if d.length_dtype is not None]


@dataclass(frozen=True, eq=False)
class PlyLayout:
    """A PLY file as it was read. `lists` has each vertex's list properties, if there are any."""

    format: str
    comments: list[str]
    elements: list[Element]
    vertex: Element
    properties: list[Property]
    lists: list[bytes]
    suffixes = (".ply",)

    @property
    def extras(self) -> str:
        """What a mesh of another format does not keep: "face red, edge"."""
        others = [e for e in self.elements if e is not self.vertex and e.count]
        named = [f"face {d.spelling}" for e in others for d in e.declarations if e.name == "face"]
        named = [name for name in named if name.removeprefix("face ") not in _CORNERS]
        return ", ".join(map(excerpt, [*named, *(e.name for e in others if e.name != "face")]))

    @property
    def other_elements(self) -> str:
        """What the file holds besides its vertices, in words: "12 faces"."""
        others = (e for e in self.elements if e is not self.vertex and e.count)
        return " or ".join(
            f"{e.count:,} {e.name if e.name in ('face', 'edge') else excerpt(e.name) + ' element'}"
            + "s" * (e.count > 1)
            for e in others
        )


def read(path: PathLike) -> Cloud:
    content = as_utf8_if_wide(read_bytes(path))
    form, comments, elements, start = _parse_header(content)
    vertex = next((e for e in elements if e.name.lower() in ("vertex", "vertices")), None)
    if vertex is None or vertex.count == 0 or not vertex.scalars:
        raise FormatError("the file holds no points")
    dtypes = [declaration.dtype for declaration in vertex.scalars]
    is_ascii, order = form == "ascii", _BYTE_ORDERS[form]
    # In ascii the unit of position is a line, and in binary a byte.
    lines = list(filter(bytes.strip, content[start:].splitlines())) if is_ascii else []
    position = 0 if is_ascii else start

    for element in elements:
        if is_ascii:
            end = position + (element.count if element.declarations else 0)
        else:
            end = _binary_end(content, position, element, order)
        if end > len(lines if is_ascii else content):
            raise _truncated(element)
        if element is not vertex:
            rows = [*lines[position:end], b""]
            element.body = b"\n".join(rows) if is_ascii else content[position:end]
        elif is_ascii:
            rows, lists = _split_ascii_lists(lines[position:end], vertex)
            columns = parse_ascii(rows, dtypes)
        else:
            scalars, lists = _split_binary_lists(content[position:end], vertex, order)
            columns = parse_binary(scalars, dtypes, order)
        position = end

    properties = name_properties([d.spelling for d in vertex.scalars], dtypes, columns)
    layout = PlyLayout(form, comments, elements, vertex, properties, lists)
    left_over = lines[position:] if is_ascii else content[position:].strip()
    notes = ("The file holds more than its header declares; the rest was ignored.",)
    xyz = coordinates(properties)
    cloud = Cloud(xyz, attributes(properties), None, str(path), layout, notes if left_over else ())
    try:
        faces = _faces(layout, xyz)
    except (FormatError, ValueError, IndexError, OverflowError):
        note = f"The faces of {path} are damaged, so only its vertices were used."
        return replace(cloud, notes=(*cloud.notes, note))
    return Mesh(**vars(cloud), faces=faces) if len(faces) else cloud


def _faces(layout: PlyLayout, xyz: Floats) -> Indices:
    """The triangles of the element "face"."""
    for element in layout.elements:
        names = [declaration.spelling for declaration in element.declarations]
        if element.name == "face" and element.count and (found := set(names) & set(_CORNERS)):
            column, order = names.index(min(found)), _BYTE_ORDERS[layout.format]
            if layout.format == "ascii":
                return checked_faces(xyz, *_ascii_polygons(element, column))
            return checked_faces(xyz, *_binary_polygons(element, column, order))
    return np.empty((0, 3), np.intp)


def _ascii_polygons(element: Element, column: int) -> tuple[Indices, Indices]:
    """The lists of one property end to end, and their lengths."""
    rows = element.body.splitlines()
    if column == 0 and all(row.startswith(b"3 ") for row in rows):
        return np.loadtxt(rows, np.intp, usecols=(1, 2, 3)).ravel(), np.full(len(rows), 3)
    corners, counts = [], []
    for cells in map(bytes.split, rows):
        start = 0
        for declaration in element.declarations[:column]:
            start += 1 if declaration.length_dtype is None else 1 + int(cells[start])
        counts.append(max(int(cells[start]), 0))
        corners += [int(cells[start + 1 + k]) for k in range(counts[-1])]
    return np.array(corners, np.intp), np.array(counts)


def _binary_polygons(element: Element, column: int, order: ByteOrder) -> tuple[Indices, Indices]:
    body, declaration = element.body, element.declarations[column]
    if declaration.length_dtype is None:
        raise ValueError
    dtype, skip = declaration.dtype.newbyteorder(order), declaration.length_dtype.itemsize
    ends = [0, *_row_ends(body, 0, element, order)]
    if len(body) == ends[-1] * element.count:
        rows = np.frombuffer(body, np.uint8).reshape(element.count, -1)
        lists = rows[:, ends[column] : ends[column + 1]]
        if (lists[:, :skip] == lists[0, :skip]).all():
            corners = np.frombuffer(lists[:, skip:].tobytes(), dtype)
            return corners, np.full(element.count, len(corners) // element.count)
    pieces, ends = [], [0]
    for _ in range(element.count):
        ends = [ends[-1], *_row_ends(body, ends[-1], element, order)]
        pieces.append(body[ends[column] + skip : ends[column + 1]])
    return np.frombuffer(b"".join(pieces), dtype), np.array([*map(len, pieces)]) // dtype.itemsize


def _face_element(faces: Indices) -> Element:
    """Triangles, little-endian."""
    rows = np.zeros(len(faces), [("count", "u1"), ("corners", "<i4", 3)])
    rows["count"], rows["corners"] = 3, faces
    line = f"property list uchar int {_CORNERS[0]}"
    corners = Declaration(line, _CORNERS[0], np.dtype("i4"), np.dtype("u1"))
    return Element("face", len(faces), [corners], rows.tobytes())


def write(cloud: Cloud, stream: BinaryIO, suffix: str) -> list[str]:
    notes = crs_notes(cloud, "PLY") + station_notes(cloud, "PLY")
    layout = _layout_for(cloud, notes)
    properties = updated_properties(cloud, layout.properties, _SPELLINGS, "PLY", notes)
    declared = {(d.spelling, d.dtype): d.line for d in layout.vertex.scalars}
    properties = [
        p if (p.spelling, p.dtype) in declared else _in_ply_type(p, notes) for p in properties
    ]
    header = ["ply", f"format {layout.format} 1.0", *layout.comments]
    for element in layout.elements:
        is_vertex = element is layout.vertex
        header.append(f"element {element.name} {len(cloud) if is_vertex else element.count}")
        for p in properties if is_vertex else ():
            line = declared.get((p.spelling, p.dtype))
            header.append(line or f"property {_TYPE_NAMES[p.dtype]} {p.spelling}")
        header += [d.line for d in (element.lists if is_vertex else element.declarations)]
    stream.write("\n".join([*header, "end_header\n"]).encode(errors="surrogateescape"))

    for element in layout.elements:
        if element is not layout.vertex:
            stream.write(element.body)
        elif layout.format == "ascii":
            write_ascii(properties, stream, layout.lists)
        elif layout.lists:
            rows = zip(
                pack_binary(properties, _BYTE_ORDERS[layout.format]), layout.lists, strict=True
            )
            stream.writelines(row.tobytes() + rest for row, rest in rows)
        else:
            stream.write(pack_binary(properties, _BYTE_ORDERS[layout.format]).data)
    return notes


def _parse_header(content: bytes) -> tuple[str, list[str], list[Element], int]:
    """The format, the comments, the elements, and where the data begin."""
    if not content.removeprefix(b"\xef\xbb\xbf").lower().startswith(b"ply"):
        raise FormatError("not a PLY file: it does not begin with 'ply'")
    if (end := _END.search(content)) is None:
        raise FormatError("truncated or damaged: its header has no end_header")
    form, comments, elements = "", [], list[Element]()
    for number, raw in enumerate(content[: end.start()].splitlines()[1:], 2):
        line = raw.decode(errors="surrogateescape").strip()
        try:
            match line.split():
                case ["comment" | "obj_info", *_]:
                    comments.append(line)
                case ["format", name, _] if name in _BYTE_ORDERS:
                    form = name
                case ["element", name, count] if int(count) >= 0:
                    elements.append(Element(name, int(count)))
                case ["property", "list", length, item, name] if _TYPES[length].kind != "f":
                    declaration = Declaration(line, name, _TYPES[item], _TYPES[length])
                    elements[-1].declarations.append(declaration)
                case ["property", kind, *words] if words:
                    declaration = Declaration(line, " ".join(words), _TYPES[kind])
                    elements[-1].declarations.append(declaration)
                case [_, *_]:
                    raise ValueError(line)
        except (KeyError, IndexError, ValueError):
            raise FormatError(f"line {number} of its header is not PLY: {excerpt(line)}") from None
    if not form:
        raise FormatError("damaged: its header does not say whether it is ascii or binary")
    return form, comments, elements, end.end()


def _layout_for(cloud: Cloud, notes: list[str]) -> PlyLayout:
    """As much of the cloud's original file as still holds for its points."""
    layout, vertex = cloud.layout, Element("vertex", 0)
    if not isinstance(layout, PlyLayout):
        faces = [_face_element(cloud.faces)] if isinstance(cloud, Mesh) else []
        return PlyLayout("binary_little_endian", [], [vertex, *faces], vertex, [], [])
    others = [e for e in layout.elements if e is not layout.vertex and e.count]
    if len(cloud) != layout.vertex.count:
        if others or layout.lists:
            notes.append("The number of points has changed, so faces and lists were left out.")
        return replace(layout, elements=[vertex], vertex=vertex, lists=[])
    for element in others:
        names = {pdal_name(declaration.spelling) for declaration in element.declarations}
        is_spatial = element.name == "camera" or names & {"X", "NormalX"}
        if is_spatial and not same_values(cloud.xyz, coordinates(layout.properties)):
            notes.append(f"The positions and directions in {element.name!r} were not moved.")
    return layout


def _in_ply_type(item: Property, notes: list[str]) -> Property:
    """The property in a type that PLY has, which 64-bit integers are not."""
    if item.dtype in _TYPE_NAMES:
        return item
    for dtype in ("i4", "u4", "f8"):
        if (values := exactly_as(item.values, dtype)) is not None:
            break
    else:
        values = item.values.astype(np.float64)
        notes.append(f"{item.name} has more digits than PLY can hold, and was rounded.")
    return replace(item, dtype=values.dtype, values=values)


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
    """Where the binary data of an element end."""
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
    """The scalar properties of all vertices, end to end, and each one's list properties."""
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
    """Each vertex's scalar properties, and its list properties."""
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
