"""The header of a PLY file."""

import re
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from registration.io.files import FormatError, excerpt
from registration.io.properties import ByteOrder

BYTE_ORDERS: dict[str, ByteOrder] = {
    "ascii": "=",
    "binary_little_endian": "<",
    "binary_big_endian": ">",
}
TYPE_NAMES: dict[np.dtype[Any], str] = {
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
_TYPES: dict[str, np.dtype[Any]] = {name: dtype for dtype, name in TYPE_NAMES.items()}
_TYPES |= {name: np.dtype(name) for name in (*map(str, TYPE_NAMES), "int64", "uint64")}
_END = re.compile(rb"(?<=[\r\n])[ \t]*end_header[ \t]*(\r?\n|\r|\Z)")


@dataclass(frozen=True)
class Declaration:
    """A `property` line. `length_dtype` is None unless it is a list."""

    line: str
    spelling: str
    dtype: np.dtype[Any]
    length_dtype: np.dtype[Any] | None = None


@dataclass
class Element:
    name: str
    count: int
    declarations: list[Declaration] = field(default_factory=list)

    @property
    def scalars(self) -> list[Declaration]:
        return [d for d in self.declarations if d.length_dtype is None]

    @property
    def lists(self) -> list[Declaration]:
        return [d for d in self.declarations if d.length_dtype is not None]


@dataclass
class Header:
    format: str
    comments: list[str] = field(default_factory=list)
    elements: list[Element] = field(default_factory=list)

    def packed(self) -> bytes:
        lines = ["ply", f"format {self.format} 1.0", *self.comments]
        for element in self.elements:
            lines.append(f"element {element.name} {element.count}")
            lines += [declaration.line for declaration in element.declarations]
        return "\n".join([*lines, "end_header\n"]).encode(errors="surrogateescape")


def parse_header(content: bytes) -> tuple[Header, int]:
    """The header, and where the data begin."""
    if not content.removeprefix(b"\xef\xbb\xbf").lower().startswith(b"ply"):
        raise FormatError("not a PLY file: it does not begin with 'ply'")
    end = _END.search(content)
    if end is None:
        raise FormatError("truncated or damaged: its header has no end_header")
    header = Header("")
    for number, raw in enumerate(content[: end.start()].splitlines()[1:], 2):
        line = raw.decode(errors="surrogateescape").strip()
        try:
            _add_line(header, line)
        except (KeyError, IndexError, ValueError):
            raise FormatError(f"line {number} of its header is not PLY: {excerpt(line)}") from None
    if not header.format:
        raise FormatError("damaged: its header does not say whether it is ascii or binary")
    return header, end.end()


def _add_line(header: Header, line: str) -> None:
    match line.split():
        case []:
            pass
        case ["comment" | "obj_info", *_]:
            header.comments.append(line)
        case ["format", name, _] if name in BYTE_ORDERS:
            header.format = name
        case ["element", name, count] if int(count) >= 0:
            header.elements.append(Element(name, int(count)))
        case ["property", "list", length, item, name] if _TYPES[length].kind != "f":
            declaration = Declaration(line, name, _TYPES[item], _TYPES[length])
            header.elements[-1].declarations.append(declaration)
        case ["property", kind, *words] if words:
            declaration = Declaration(line, " ".join(words), _TYPES[kind])
            header.elements[-1].declarations.append(declaration)
        case _:
            raise ValueError(line)
