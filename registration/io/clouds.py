"""Read and write point clouds and meshes, in the format that the suffix names."""

from importlib import import_module
from pathlib import Path
from types import ModuleType

from registration.core.arrays import PathLike
from registration.core.cloud import Cloud
from registration.core.errors import InputError, OutputError
from registration.core.mesh import Mesh
from registration.io.files import reading, writing

# A module has `read(path) -> Cloud` and `write(cloud, stream, suffix) -> notes`.
_MODULES = {
    "las.cloud": (".las", ".laz"),
    "ply": (".ply",),
    "pcd": (".pcd",),
    "e57.cloud": (".e57",),
    "ptx": (".ptx",),
    "text.cloud": (".csv", ".txt", ".xyz", ".pts", ".asc", ".tsv"),
    "meshes.obj": (".obj",),
    "meshes.stl": (".stl",),
    "meshes.gltf": (".gltf", ".glb"),
}
TEXT_SUFFIXES = _MODULES["text.cloud"]
CLOUD_SUFFIXES = tuple(suffix for suffixes in _MODULES.values() for suffix in suffixes)
MESH_SUFFIXES = (*_MODULES["meshes.obj"], *_MODULES["meshes.stl"], *_MODULES["meshes.gltf"])
#: The files that a folder or a glob stands for. A model beside them is none of its tiles.
TILE_SUFFIXES = tuple(suffix for suffix in CLOUD_SUFFIXES if suffix not in MESH_SUFFIXES)


def read_cloud(path: PathLike) -> Cloud:
    """Every point of the file, in order. Any failure is an InputError of one line."""
    module = _format_of(path)
    if module is None:
        raise InputError(f"{path}: not a point cloud's suffix; use {', '.join(CLOUD_SUFFIXES)}")
    with reading(path):
        cloud: Cloud = module.read(path)
    if len(cloud) == 0:
        raise InputError(f"{path}: the file holds no points")
    return cloud


def write_cloud(cloud: Cloud, path: PathLike) -> list[str]:
    """Write the file whole or not at all. Returns a sentence for each thing that was not kept."""
    module = _writer_of(path)
    if len(cloud) == 0:
        raise OutputError(f"{path}: there are no points to write")
    suffix = Path(path).suffix.lower()
    with writing(path) as stream:
        notes: list[str] = module.write(cloud, stream, suffix)
    return notes + _layout_notes(cloud, suffix)


def _layout_notes(cloud: Cloud, suffix: str) -> list[str]:
    """What a mesh's file held besides its vertices, and a format with this suffix does not."""
    if suffix != ".ply" and suffix not in MESH_SUFFIXES:
        faces = f"{len(cloud.faces):,} faces" if isinstance(cloud, Mesh) else None
        lost = getattr(cloud.layout, "other_elements", faces)
        note = f"Only the vertices were kept, not the {lost}. PLY would keep them."
        return [note] if lost else []
    lost, own = getattr(cloud.layout, "extras", ""), getattr(cloud.layout, "suffixes", (suffix,))
    if suffix in own or not lost:
        return []
    return [f"The mesh's {lost} were not kept. A {own[-1]} file would keep them."]


def check_cloud_output(path: PathLike) -> None:
    """Refuse a name that `write_cloud` would refuse, before any work is done."""
    _writer_of(path)


def is_copc(path: PathLike) -> bool:
    return Path(path).name.lower().endswith(".copc.laz")


def _format_of(path: PathLike) -> ModuleType | None:
    for name, suffixes in _MODULES.items():
        if Path(path).suffix.lower() in suffixes:
            return import_module(f"registration.io.{name}")
    return None


def _writer_of(path: PathLike) -> ModuleType:
    """The module that writes this name, or an OutputError."""
    if is_copc(path):
        return import_module("registration.io.las.copc")
    if (module := _format_of(path)) is None:
        raise OutputError(f"{path}: points cannot be written so; use {', '.join(CLOUD_SUFFIXES)}")
    return module
