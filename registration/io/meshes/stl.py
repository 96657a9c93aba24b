"""STL, text or binary. It repeats each vertex for every face, so equal ones are joined."""

import re
from dataclasses import dataclass
from typing import BinaryIO

import numpy as np

from registration.core.arrays import Floats, PathLike, Values
from registration.core.cloud import Cloud
from registration.core.mesh import Mesh
from registration.geometry.triangles import area_vectors, unit, welded
from registration.io.files import FormatError, read_bytes
from registration.io.meshes import parts

_RECORD = np.dtype([("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("colour", "<u2")])
_TITLE, _HEADER = 80, 84
_VERTEX = re.compile(rb"\sloop\s+" + rb"vertex\s+(\S+)\s+(\S+)\s+(\S+)\s+" * 3 + rb"endloop")
_FACET = (
    b"facet normal %.7g %.7g %.7g\n outer loop\n"
    + b"  vertex %r %r %r\n" * 3
    + b" endloop\nendfacet\n"
)


@dataclass(frozen=True, eq=False)
class StlLayout:
    """An STL file's title, and the two spare bytes of each face if it is binary."""

    title: bytes
    colours: Values | None
    suffixes = (".stl",)

    @property
    def extras(self) -> str:
        return "face colours" if self.colours is not None and self.colours.any() else ""


def read(path: PathLike) -> Cloud:
    content = read_bytes(path)
    count = int.from_bytes(content[_TITLE:_HEADER], "little")
    # A binary file's title may begin with "solid" too, but text never claims so few faces.
    if len(content) >= _HEADER + count * _RECORD.itemsize:
        records = np.frombuffer(content, _RECORD, count, _HEADER)
        corners = records["corners"].reshape(-1, 3).astype(float)
        layout = StlLayout(content[:_TITLE], records["colour"].copy())
    elif (title := re.match(rb"(?i)\W*solid(.*)", content)) and b"\0" not in content[:1000]:
        corners, layout = _text_corners(content.lower()), StlLayout(title[1].strip()[:_TITLE], None)
    else:
        raise FormatError("truncated, or not an STL mesh: it holds fewer faces than it claims")
    if len(corners) == 0:
        raise FormatError("the STL mesh holds no faces")
    xyz, faces = welded(corners)
    notes = []
    step = np.spacing(np.float32(np.abs(finite := np.nan_to_num(xyz, posinf=0, neginf=0)).max()))
    if layout.colours is not None and step > 100 * parts.ROUNDING * np.ptp(finite, axis=0).max():
        notes.append(f"{path} is in single precision, so its vertices are rounded to {step:.2g}.")
    return Mesh(xyz, {}, None, str(path), layout, tuple(notes), faces=faces.reshape(-1, 3))


def _text_corners(text: bytes) -> Floats:
    facets = _VERTEX.findall(text)
    if len(facets) < text.count(b"endloop") or b"endsolid" not in text[text.rfind(b"endloop") :]:
        raise FormatError("truncated or damaged: a face lacks its three vertices, or the end")
    try:
        return np.array([list(map(float, facet)) for facet in facets]).reshape(-1, 3)
    except ValueError:
        raise FormatError("damaged: a vertex is not three numbers") from None


def write(cloud: Cloud, stream: BinaryIO, suffix: str) -> list[str]:
    if len(faces := parts.faces_of(cloud)) == 0:
        raise FormatError("STL holds only faces, and these points have none; use .ply or .laz")
    notes, corners = parts.losses(cloud, "STL", ()), cloud.xyz[faces]
    if unused := len(cloud) - len(np.unique(faces)):
        notes.append(f"STL did not keep the {unused:,} vertices that are in no face.")
    normals, layout = unit(area_vectors(corners)), cloud.layout
    if not isinstance(layout, StlLayout):
        layout = StlLayout(b"", np.zeros(len(faces), np.uint16))
    if layout.colours is not None and parts.fits_single_precision(cloud.xyz):
        records = np.zeros(len(faces), _RECORD)
        records["normal"], records["corners"] = normals, corners
        records["colour"] = layout.colours if len(layout.colours) == len(faces) else 0
        stream.write(layout.title.ljust(_TITLE) + len(faces).to_bytes(4, "little"))
        stream.write(records.tobytes())
        return notes
    name = layout.title if layout.colours is None else b"mesh"
    stream.write(b"solid %s\n" % name)
    rows = np.hstack([normals, corners.reshape(-1, 9)])
    stream.writelines(_FACET % tuple(row.tolist()) for row in rows)
    stream.write(b"endsolid %s\n" % name)
    if layout.colours is not None:
        lost = f", without its {layout.extras}" if layout.extras else ""
        notes.append(f"Binary STL would round these coordinates, so it was written as text{lost}.")
    return notes
