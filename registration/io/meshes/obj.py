"""Wavefront OBJ. Only `v`, `vn` and `f` lines are read; the others are carried as they are."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

import numpy as np

from registration.core.arrays import Floats, Indices, PathLike
from registration.core.cloud import Cloud
from registration.core.mesh import Mesh
from registration.geometry.triangles import unit
from registration.io.dimensions import COLOURS
from registration.io.files import FormatError, excerpt, read_bytes
from registration.io.meshes import parts
from registration.io.text.decoding import as_utf8_if_wide


@dataclass(frozen=True, eq=False)
class ObjLayout:
    """An OBJ file as it was read. `rows` has the numbers of the lines of each keyword."""

    lines: list[bytes]
    rows: dict[bytes, list[int]]
    xyz: Floats
    faces: Indices
    colours: Floats | None
    normals: Floats
    suffixes = (".obj",)

    @property
    def extras(self) -> str:
        names = {b"usemtl": "materials", b"vt": "texture coordinates", b"vn": "normals"}
        names |= {b"g": "groups", b"l": "lines"}
        return ", ".join(name for keyword, name in names.items() if keyword in self.rows)


def read(path: PathLike) -> Cloud:
    content = as_utf8_if_wide(read_bytes(path)).removeprefix(b"\xef\xbb\xbf")
    lines = re.sub(rb"\\\r?\n", b" ", content).splitlines()
    rows: dict[bytes, list[int]] = {}
    vertices: list[list[float]] = []
    normals, corners, counts = [], [], []
    for number, line in enumerate(lines):
        keyword, *cells = line.partition(b"#")[0].split() or [b""]
        rows.setdefault(keyword, []).append(number)
        try:
            if keyword in (b"v", b"vn", b"f") and len(cells) < 3:
                raise ValueError
            if keyword == b"v":
                vertices.append(list(map(float, cells)))
            elif keyword == b"vn":
                normals.append(list(map(float, cells[:3])))
            elif keyword == b"f":  # A negative index counts back from the latest vertex.
                indices = [int(cell.partition(b"/")[0][:18]) for cell in cells]
                corners += [k - 1 if k >= 0 else len(vertices) + k for k in indices]
                counts.append(len(indices))
        except ValueError:
            shown = excerpt(line.decode("latin-1"))
            raise FormatError(f"truncated or damaged: line {number + 1:,} is {shown}") from None
    if not vertices:
        raise FormatError("not an OBJ mesh: it has no vertices")
    xyz, attributes = np.array([row[:3] for row in vertices]), {}
    if any(len(row) >= 6 for row in vertices):
        colours = np.array([row[3:6] if len(row) >= 6 else [0.0] * 3 for row in vertices])
        attributes = parts.colour_attributes(colours / (255 if colours.max() > 1.5 else 1))
    faces = parts.checked_faces(xyz, np.array(corners, np.intp), np.array(counts, np.intp))
    shares = parts.colour_shares(Cloud(xyz, attributes))
    layout = ObjLayout(lines, rows, xyz.copy(), faces, shares, np.reshape(normals, (-1, 3)))
    if len(faces) == 0:
        return Cloud(xyz, attributes, None, str(path), layout)
    return Mesh(xyz, attributes, None, str(path), layout, faces=faces.copy())


def write(cloud: Cloud, stream: BinaryIO, suffix: str) -> list[str]:
    notes, layout = parts.losses(cloud, "OBJ", COLOURS), cloud.layout
    colours, faces = parts.colour_shares(cloud), parts.faces_of(cloud)
    vertices = [b"v %r %r %r" % tuple(row) for row in cloud.xyz.tolist()]
    tails = [b""] * len(cloud)
    if colours is not None:
        tails = [b" %.6g %.6g %.6g" % tuple(row) for row in colours.tolist()]
    if not (
        isinstance(layout, ObjLayout)
        and len(cloud) == len(layout.xyz)
        and np.array_equal(faces, layout.faces)
    ):
        stream.writelines(b"%s%s\n" % pair for pair in zip(vertices, tails, strict=True))
        stream.writelines(b"f %d %d %d\n" % tuple(row) for row in (faces + 1).tolist())
        return notes
    lines = list(layout.lines)
    if np.array_equal(colours, layout.colours):  # type: ignore[arg-type]
        tails = [b" ".join([b"", *lines[number].split()[4:]]) for number in layout.rows[b"v"]]
    for number, vertex, tail in zip(layout.rows[b"v"], vertices, tails, strict=True):
        lines[number] = vertex + tail
    normals = unit(layout.normals @ np.linalg.pinv(parts.motion_of(layout.xyz, cloud.xyz)[:3, :3]))
    for number, normal in zip(layout.rows.get(b"vn", []), normals.tolist(), strict=True):
        lines[number] = b"vn %.7g %.7g %.7g" % tuple(normal)
    stream.writelines(line + b"\n" for line in lines)
    if b"mtllib" in layout.rows and Path(stream.name).parent != Path(cloud.name).resolve().parent:
        notes.append("The OBJ names its materials' files as before; copy them to its folder.")
    return notes
