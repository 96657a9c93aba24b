"""glTF 2.0 and GLB: the triangles of every node of the scene, where its transforms put them.

Vertices are single precision and a node's matrix is double. So a model is moved by a new root node,
which keeps its textures too, and a new file holds its vertices about their centre.
"""

import base64
import json
import struct
from collections.abc import Iterator
from copy import deepcopy
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO
from urllib.parse import unquote

import numpy as np

from registration.core.arrays import Floats, Indices, PathLike, Values
from registration.core.cloud import Cloud
from registration.core.mesh import Mesh
from registration.core.motion import move_points
from registration.io.dimensions import COLOURS
from registration.io.files import FormatError, excerpt, read_bytes
from registration.io.meshes import parts

Json = dict[str, Any]
_TYPES = {5120: "i1", 5121: "u1", 5122: "<i2", 5123: "<u2", 5125: "<u4", 5126: "<f4"}
_WIDTHS = {"SCALAR": 1, "VEC3": 3, "VEC4": 4}
_POINTS, _TRIANGLES, _STRIP, _FAN = 0, 4, 5, 6
_COMPRESSIONS = ("draco", "meshopt")


@dataclass(frozen=True, eq=False)
class GltfLayout:
    """A glTF file as it was read, with all its buffers joined into one."""

    document: Json
    buffer: bytes
    folder: Path
    xyz: Floats
    faces: Indices
    colours: Floats | None
    suffixes = (".gltf", ".glb")

    @property
    def extras(self) -> str:
        return ", ".join(k for k in ("materials", "textures", "animations") if self.document.get(k))


def read(path: PathLike) -> Cloud:
    folder = Path(path).resolve().parent
    try:
        document, buffer = _unpacked(read_bytes(path), folder)
        found = [
            _primitive(document, buffer, primitive, matrix)
            for mesh, matrix in _placed_meshes(document)
            for primitive in mesh["primitives"]
            if "POSITION" in primitive["attributes"]
        ]
    except (LookupError, TypeError, ValueError, AttributeError, RuntimeError, OverflowError):
        raise FormatError("truncated or damaged, or not a glTF 2 model") from None
    if not found:
        raise FormatError("its scene holds no mesh")
    places, triangles, colours = zip(*found, strict=True)
    starts = np.cumsum([0, *map(len, places)])
    xyz, attributes = np.vstack(places), {}
    faces = np.vstack([own + start for own, start in zip(triangles, starts, strict=False)])
    if not np.isnan(shares := np.vstack(colours)).all():
        attributes = parts.colour_attributes(np.nan_to_num(shares, nan=1))
    seen = parts.colour_shares(Cloud(xyz, attributes))
    layout = GltfLayout(document, buffer, folder, xyz.copy(), faces.copy(), seen)
    notes = (f"The axes of {path} were taken as stored, though y is up by glTF's convention.",)
    if len(faces) == 0:
        return Cloud(xyz, attributes, None, str(path), layout, notes)
    return Mesh(xyz, attributes, None, str(path), layout, notes, faces=faces)


def _unpacked(content: bytes, folder: Path) -> tuple[Json, bytes]:
    """The document, and the one buffer that all its views now refer to."""
    own = b""
    if content.startswith(b"glTF"):
        end = 20 + int.from_bytes(content[12:16], "little")
        content, own = content[20:end], content[end + 8 :]
    document, joined, starts = json.loads(content), bytearray(), []
    for name in document.get("extensionsRequired", []):
        if any(word in name for word in _COMPRESSIONS):
            raise FormatError(f"is compressed by {excerpt(name)}; export it without compression")
    for buffer in document.get("buffers", []):
        data = _referred(buffer["uri"], folder) if "uri" in buffer else own
        if len(data) < buffer["byteLength"]:
            raise ValueError
        starts.append(_append(joined, data))
    for view in document.get("bufferViews", []):
        view |= {"buffer": 0, "byteOffset": starts[view["buffer"]] + view.get("byteOffset", 0)}
    return document, bytes(joined)


def _append(buffer: bytearray, data: bytes) -> int:
    """Add data, padded to four bytes, and return where they begin."""
    start = len(buffer)
    buffer += data + bytes(-len(data) % 4)
    return start


def _referred(uri: str, folder: Path) -> bytes:
    """Data in the address itself, or a file within the model's folder. Nothing is fetched."""
    if uri.startswith("data:"):
        return base64.b64decode(uri.partition(",")[2])
    try:
        path = (folder / unquote(uri)).resolve()
        if path.is_relative_to(folder) and path.is_file():
            return path.read_bytes()
    except (OSError, ValueError):
        pass
    raise FormatError(f"needs {excerpt(uri.partition('?')[0])}, which is no file in its own folder")


def _scene(document: Json) -> Json:
    """The default scene. A document with none is given one of all its root nodes."""
    if not document.get("scenes"):
        nodes = document.setdefault("nodes", [])
        children = {child for node in nodes for child in node.get("children", [])}
        document["scenes"] = [{"nodes": [k for k in range(len(nodes)) if k not in children]}]
    return document["scenes"][document.get("scene", 0)]


def _placed_meshes(document: Json) -> Iterator[tuple[Json, Floats]]:
    from scipy.spatial.transform import Rotation

    waiting = [(number, np.eye(4)) for number in _scene(document).get("nodes", [])[::-1]]
    seen = set()
    while waiting:
        number, parent = waiting.pop()
        if number in seen:  # Nodes make a tree.
            raise ValueError
        seen.add(number)
        node, own = document["nodes"][number], np.eye(4)
        turn = Rotation.from_quat(node.get("rotation", [0, 0, 0, 1])).as_matrix()
        own[:3, :3], own[:3, 3] = turn * node.get("scale", 1), node.get("translation", 0)
        matrix = parent @ (np.reshape(node["matrix"], (4, 4)).T if "matrix" in node else own)
        if "mesh" in node:
            yield document["meshes"][node["mesh"]], matrix
        waiting += [(child, matrix) for child in node.get("children", [])[::-1]]


def _primitive(
    document: Json, buffer: bytes, primitive: Json, matrix: Floats
) -> tuple[Floats, Indices, Floats]:
    """Its vertices, its triangles, and its colours, which are NaN if it has none."""
    named, mode = primitive["attributes"], primitive.get("mode", _TRIANGLES)
    xyz = move_points(matrix, _accessed(document, buffer, named["POSITION"]).astype(float))
    colours, order = np.full(xyz.shape, np.nan), np.arange(len(xyz))
    if "COLOR_0" in named:
        colours[:] = _accessed(document, buffer, named["COLOR_0"])[:, :3]
    if "indices" in primitive:
        order = _accessed(document, buffer, primitive["indices"]).ravel().astype(np.intp)
    if mode in (_STRIP, _FAN):
        faces = np.column_stack([order[:-2], order[1:-1], order[2:]])
        if mode == _FAN:
            faces[:, 0] = order[0]
        else:
            faces[1::2] = faces[1::2, ::-1]
    else:
        faces = order[: None if mode == _TRIANGLES else 0].reshape(-1, 3)
    faces = parts.checked_faces(xyz, faces.ravel(), np.full(len(faces), 3))
    return xyz, faces[:, ::-1] if np.linalg.det(matrix) < 0 else faces, colours


def _accessed(document: Json, buffer: bytes, number: int) -> Values:
    def table(source: Json, kind: int, count: int, width: int) -> Values:
        view, dtype = document["bufferViews"][source["bufferView"]], np.dtype(_TYPES[kind])
        strides = view.get("byteStride", width * dtype.itemsize), dtype.itemsize
        start = view["byteOffset"] + source.get("byteOffset", 0)
        if count > len(buffer):
            raise ValueError
        return np.ndarray((count, width), dtype, buffer, start, strides).copy()

    accessor = document["accessors"][number]
    kind, width = accessor["componentType"], _WIDTHS[accessor["type"]]
    values = table(accessor, kind, accessor["count"], width)
    if sparse := accessor.get("sparse"):
        rows = table(sparse["indices"], sparse["indices"]["componentType"], sparse["count"], 1)
        values[rows.ravel()] = table(sparse["values"], kind, sparse["count"], width)
    return values / np.iinfo(values.dtype).max if accessor.get("normalized") else values


def write(cloud: Cloud, stream: BinaryIO, suffix: str) -> list[str]:
    if not np.isfinite(cloud.xyz).all():
        raise FormatError("glTF cannot hold points with no coordinates; use .ply")
    notes, layout = parts.losses(cloud, "glTF", COLOURS), cloud.layout
    if isinstance(layout, GltfLayout) and (matrix := _whole_move(layout, cloud)) is not None:
        document, buffer = _under_root(layout, matrix, notes)
    else:
        document, buffer = _new_model(cloud)
        if isinstance(layout, GltfLayout) and layout.extras:
            notes.append(f"The model was changed in shape, so its {layout.extras} were not kept.")
    document["buffers"] = [{"byteLength": len(buffer)}]
    if suffix == ".gltf":
        encoded = base64.b64encode(buffer).decode()
        document["buffers"][0]["uri"] = f"data:application/octet-stream;base64,{encoded}"
    text = json.dumps(document, separators=(",", ":")).encode()
    if suffix == ".gltf":
        stream.write(text)
        return notes
    text += b" " * (-len(text) % 4)
    if (size := 28 + len(text) + len(buffer)) >= 2**32:
        raise FormatError("GLB holds no more than 4 GB; use .ply")
    stream.write(struct.pack("<4s3I4s", b"glTF", 2, size, len(text), b"JSON") + text)
    stream.write(struct.pack("<I4s", len(buffer), b"BIN\0") + buffer)
    return notes


def _whole_move(layout: GltfLayout, cloud: Cloud) -> Floats | None:
    """The matrix that moved the model, if nothing else was done to it that a node cannot do."""
    if not (
        len(cloud) == len(layout.xyz)
        and np.array_equal(parts.faces_of(cloud), layout.faces)
        and np.array_equal(parts.colour_shares(cloud), layout.colours)  # type: ignore[arg-type]
    ):
        return None
    matrix = parts.motion_of(layout.xyz, cloud.xyz)
    miss = np.abs(move_points(matrix, layout.xyz) - cloud.xyz).max()
    squares = matrix[:3, :3].T @ matrix[:3, :3]
    shear = np.abs(squares - np.diag(np.diag(squares))).max() / squares.max()
    is_exact = miss <= parts.ROUNDING * np.ptp(cloud.xyz, axis=0).max()
    return matrix if is_exact and shear < 1e-5 else None


def _under_root(layout: GltfLayout, matrix: Floats, notes: list[str]) -> tuple[Json, bytearray]:
    """The model under a node that moves it, with its images brought into its buffer."""
    document, buffer = deepcopy(layout.document), bytearray(layout.buffer)
    scene, nodes, views = _scene(document), document["nodes"], document["bufferViews"]
    if not np.array_equal(matrix, np.eye(4)):
        nodes.append({"matrix": matrix.T.ravel().tolist(), "children": scene["nodes"]})
        document |= {"scene": 0, "scenes": [scene | {"nodes": [len(nodes) - 1]}]}
    for image in document.get("images", []):
        if isinstance(image, dict) and not str(image.get("uri", "data:")).startswith("data:"):
            try:
                data = _referred(str(image["uri"]), layout.folder)
            except FormatError as error:
                notes.append(f"A texture {error}; the output names it as before.")
                continue
            kind = {b"\x89P": "png", b"\xff\xd8": "jpeg", b"RI": "webp"}.get(data[:2])
            if kind is None:
                notes.append("A texture is no PNG, JPEG or WebP; the output names it as before.")
                continue
            del image["uri"]
            image |= {"bufferView": len(views), "mimeType": f"image/{kind}"}
            views.append(
                {"buffer": 0, "byteOffset": _append(buffer, data), "byteLength": len(data)}
            )
    return document, buffer


def _new_model(cloud: Cloud) -> tuple[Json, bytearray]:
    buffer, views, accessors = bytearray(), list[Json](), list[Json]()

    def stored(values: Values, kind: int, shape: str) -> int:
        data = (values := values.astype(_TYPES[kind])).tobytes()
        views.append({"buffer": 0, "byteOffset": _append(buffer, data), "byteLength": len(data)})
        limits = {"min": values.min(axis=0).tolist(), "max": values.max(axis=0).tolist()}
        accessor = {"bufferView": len(views) - 1, "componentType": kind, "count": len(values)}
        accessors.append({**accessor, "type": shape, **limits})
        return len(accessors) - 1

    centre = np.zeros(3) if parts.fits_single_precision(cloud.xyz) else cloud.xyz.mean(axis=0)
    named = {"POSITION": stored(cloud.xyz - centre, 5126, "VEC3")}
    if (colours := parts.colour_shares(cloud)) is not None:
        named["COLOR_0"] = stored(colours, 5126, "VEC3")
    primitive = {"attributes": named, "mode": _POINTS}
    if len(faces := parts.faces_of(cloud)):
        primitive |= {"mode": _TRIANGLES, "indices": stored(faces.reshape(-1, 1), 5125, "SCALAR")}
    return {
        "asset": {"version": "2.0"},
        "scene": 0,
        "scenes": [{"nodes": [0]}],
        "nodes": [{"mesh": 0, "translation": centre.tolist()}],
        "meshes": [{"primitives": [primitive]}],
        "accessors": accessors,
        "bufferViews": views,
    }, buffer
