"""Read and write an E57 file's tree of elements, through pye57's bindings of libE57Format."""

import os
import re
import struct
from collections.abc import Generator, Iterator
from contextlib import closing, suppress
from functools import partial
from typing import Any

import numpy as np

from registration.core.arrays import PathLike
from registration.core.errors import InputError
from registration.io.dimensions import Column
from registration.io.e57.tree import (
    E57File,
    Field,
    Number,
    Records,
    StreamedRecords,
    Structure,
    Vector,
)
from registration.io.files import FormatError, local_file, read_bytes
from registration.runtime.extras import import_optional

libe57 = import_optional("pye57").libe57

# The signature, the version, and the length of the file; then where its XML lies.
_HEADER = struct.Struct("<8s8xQ24x")
_SIGNATURE = b"ASTM-E57"
_RECORDS_AT_ONCE = 100_000


def read_file(path: PathLike, streamed: bool = False) -> E57File:
    """The whole tree; or, if `streamed`, all but the scans' points, which stay on disk."""
    size = _checked_size(path)
    try:
        opened = libe57.ImageFile(os.fsencode(path), "r")
        try:
            reader = _Reader(opened, size, path if streamed else None)
            root = reader.element(opened.root())
            extensions = {
                opened.extensionsPrefix(index): opened.extensionsUri(index)
                for index in range(opened.extensionsCount())
            }
        finally:
            opened.close()
    except (libe57.E57Exception, UnicodeDecodeError, RecursionError) as error:
        raise FormatError(f"damaged: {_cause(error)}") from None
    return E57File(root, extensions, tuple(dict.fromkeys(reader.unread)))


def write_file(file: E57File, path: PathLike) -> None:
    opened = None
    try:
        opened = libe57.ImageFile(os.fsencode(path), "w")
        for prefix, uri in ({"": libe57.E57_V1_0_URI} | file.extensions).items():
            opened.extensionsAdd(prefix, uri)
        for key, element in file.root.items():
            _attach(opened, opened.root(), key, element)
        opened.close()
    except libe57.E57Exception as error:
        raise FormatError(f"cannot be written: {_cause(error)}") from None
    finally:
        if opened is not None and opened.isOpen():
            with suppress(libe57.E57Exception):
                opened.cancel()


def _cause(error: Exception) -> str:
    if "ErrorBadChecksum" in str(error):
        return "a checksum does not match; copy or export the file again"
    return str(error).strip().partition("\n")[0]


def _checked_size(path: PathLike) -> int:
    file = local_file(path, "E57")
    header, size = read_bytes(path, _HEADER.size), file.stat().st_size
    if not _SIGNATURE.startswith(header[: len(_SIGNATURE)]):
        raise FormatError("not an E57 file: it does not begin with ASTM-E57")
    if len(header) < _HEADER.size:
        raise FormatError("truncated: it ends inside its header")
    if (claimed := _HEADER.unpack(header)[1]) > size:
        raise FormatError(f"truncated: the header claims {claimed:,} bytes and it has {size:,}")
    return size


class _Reader:
    """A converter of the library's nodes to plain values. `unread` lists fields of text."""

    def __init__(self, opened: Any, size: int, streamed: PathLike | None) -> None:
        self.opened, self.size, self.streamed = opened, size, streamed
        self.unread: list[str] = []

    def element(self, node: Any) -> Any:
        if isinstance(node, libe57.StructureNode):
            return {each.elementName(): self.element(each) for each in _children(node)}
        if isinstance(node, libe57.VectorNode):
            return Vector(list(map(self.element, _children(node))), node.allowHeteroChildren())
        if isinstance(node, libe57.CompressedVectorNode):
            return self._records(node)
        if isinstance(node, libe57.StringNode):
            return node.value()
        if isinstance(node, libe57.BlobNode):
            if not 0 <= node.byteCount() <= self.size:
                raise FormatError(f"damaged: {node.pathName()} claims more than the file holds")
            content = np.empty(node.byteCount(), np.uint8)
            if len(content):
                node.read(content, 0, len(content))
            return content.tobytes()
        limits = node.minimum(), node.maximum()
        if isinstance(node, libe57.IntegerNode):
            return Number("integer", node.value(), limits)
        if isinstance(node, libe57.ScaledIntegerNode):
            return Number("scaled", node.rawValue(), limits, node.scale(), node.offset())
        is_single = node.precision() == libe57.E57_SINGLE
        return Number("single" if is_single else "double", node.value(), limits)

    def _field_types(self, structure: Structure, above: str = "") -> Iterator[tuple[str, Number]]:
        for name, element in structure.items():
            if isinstance(element, Number):
                yield above + name, element
            elif isinstance(element, dict):
                yield from self._field_types(element, f"{above}{name}/")
            else:  # the bindings have no buffer for text
                self.unread.append(above + name)

    def _records(self, node: Any) -> Records:
        prototype = self.element(libe57.StructureNode(node.prototype()))
        types, count = dict(self._field_types(prototype)), node.childCount()
        if not 0 <= count * max(1, sum(map(_bits, types.values()))) <= 8 * self.size:
            raise FormatError(f"damaged: it claims {count:,} records, more than it can hold")
        if self.streamed and re.fullmatch(r"/data3D/\d+/points", place := node.pathName()):
            kinds = {name: Field(kind, np.empty(0, kind.dtype)) for name, kind in types.items()}
            return StreamedRecords(count, kinds, partial(_stream, self.streamed, place, kinds))
        fields = {name: Field(kind, np.empty(count, kind.dtype)) for name, kind in types.items()}
        for rows, arrays in _read_chunks(self.opened, node, fields):
            for field, array in zip(fields.values(), arrays, strict=True):
                field.stored[rows] = array
        return Records(count, fields)


def _read_chunks(
    opened: Any, node: Any, fields: dict[str, Field]
) -> Generator[tuple[slice, list[Column]], None, None]:
    """Each chunk's rows and raw values, in arrays that the next chunk overwrites."""
    if not (count := node.childCount()) or not fields:
        return
    arrays, buffers = _buffers(opened, fields, count)
    reader, done = node.reader(buffers), 0
    try:
        while done < count and (got := min(reader.read(), count - done)):
            yield slice(done, done + got), [array[:got] for array in arrays]
            done += got
    finally:
        reader.close()
    if done < count:
        raise FormatError(f"damaged: it claims {count:,} records and holds {done:,}")


def _stream(path: PathLike, place: str, kinds: dict[str, Field]) -> Iterator[dict[str, Field]]:
    """The records at a place in a file. Its errors name it, as another may be being written."""
    try:
        with (
            closing(libe57.ImageFile(os.fsencode(path), "r")) as opened,
            closing(_read_chunks(opened, opened.root()[place], kinds)) as chunks,
        ):
            for _, arrays in chunks:
                yield {
                    name: Field(field.type, array.astype(field.type.dtype))
                    for (name, field), array in zip(kinds.items(), arrays, strict=True)
                }
    except libe57.E57Exception as error:
        raise InputError(f"{path}: damaged: {_cause(error)}") from None
    except FormatError as error:
        raise InputError(f"{path}: {error}") from None


def _children(node: Any) -> list[Any]:
    return [node[index] for index in range(node.childCount())]


def _bits(kind: Number) -> int:
    if kind.dtype.kind == "f" or kind.limits is None:
        return 8 * kind.dtype.itemsize
    return int(kind.limits[1] - kind.limits[0]).bit_length()


def _buffers(opened: Any, fields: dict[str, Field], count: int) -> tuple[list[Column], Any]:
    """Arrays for some records, and the library's handles on them, which do not keep them alive."""
    size = max(1, min(count, _RECORDS_AT_ONCE))
    arrays, buffers = [], libe57.VectorSourceDestBuffer()
    for name, field in fields.items():
        # The bindings take NumPy's usual 64-bit code, "l", for 32 bits. "q" is safe everywhere.
        arrays.append(np.zeros(size, field.type.dtype if field.type.dtype.kind == "f" else "q"))
        buffers.append(libe57.SourceDestBuffer(opened, name, arrays[-1], size, True, False))
    return arrays, buffers


def _attach(opened: Any, parent: Any, name: str | None, element: Any) -> None:
    """Add an element to the file, and then its content: only an attached node can be filled."""
    if callable(element) and (element := element()) is None:
        return
    node = _node(opened, element)
    if name is None:
        parent.append(node)
    else:
        parent.set(name, node)
    if isinstance(element, dict):
        for key, each in element.items():
            _attach(opened, node, key, each)
    elif isinstance(element, Vector):
        for each in element.items:
            _attach(opened, node, None, each)
    elif isinstance(element, bytes) and element:
        node.write(np.frombuffer(element, np.uint8), 0, len(element))
    elif isinstance(element, Records) and element.fields:
        _write_records(opened, node, element)


def _node(opened: Any, element: Any) -> Any:
    if isinstance(element, dict):
        return libe57.StructureNode(opened)
    if isinstance(element, Vector):
        # The library would compare each structure with the others while it is still empty.
        nested = any(isinstance(item, dict | Vector) for item in element.items)
        return libe57.VectorNode(opened, element.mixed or nested)
    if isinstance(element, str):
        return libe57.StringNode(opened, element)
    if isinstance(element, bytes):
        return libe57.BlobNode(opened, len(element))
    if isinstance(element, Records):
        prototype = libe57.StructureNode(opened)
        for name, field in element.fields.items():
            *outer, inner = name.split("/")
            parent = prototype
            for key in outer:
                if not parent.isDefined(key):
                    parent.set(key, libe57.StructureNode(opened))
                parent = parent[key]
            parent.set(inner, _node(opened, field.type))
        return libe57.CompressedVectorNode(opened, prototype, libe57.VectorNode(opened, True))
    return _number_node(opened, element)


def _number_node(opened: Any, number: Number) -> Any:
    if number.dtype.kind == "f":
        most = float(np.finfo(number.dtype).max)
        low, high = np.clip(number.limits or (-most, most), -most, most)
        precision = libe57.E57_SINGLE if number.kind == "single" else libe57.E57_DOUBLE
        return libe57.FloatNode(opened, min(max(number.stored, low), high), precision, low, high)
    low, high = number.limits or (-(2**63), 2**63 - 1)
    value = min(max(number.stored, low), high)
    if number.kind == "integer":
        return libe57.IntegerNode(opened, value, low, high)
    return libe57.ScaledIntegerNode(opened, value, low, high, number.scale, number.offset)


def _write_records(opened: Any, node: Any, records: Records) -> None:
    arrays, buffers = _buffers(opened, records.fields, records.count)
    writer = node.writer(buffers)
    try:
        for fields in (
            records.chunks() if isinstance(records, StreamedRecords) else [records.fields]
        ):
            columns = [fields[name].stored for name in records.fields]
            for start in range(0, max(1, len(columns[0])), _RECORDS_AT_ONCE):
                count = min(_RECORDS_AT_ONCE, len(columns[0]) - start)
                for column, array in zip(columns, arrays, strict=True):
                    array[:count] = column[start : start + count]
                writer.write(count)
    finally:
        writer.close()
