"""Open3D's point clouds and triangle meshes, legacy and tensor. They have no CRS."""

from copy import deepcopy
from typing import Any

import numpy as np

from registration.core.arrays import Floats, Values
from registration.core.cloud import NORMAL_DIMENSIONS, Cloud
from registration.core.mesh import Mesh
from registration.core.motion import best_motion
from registration.geometry.sampling import sample
from registration.io.dimensions import COLOURS, pdal_name
from registration.runtime.open3d_import import import_open3d

_VECTORS = {"normals": NORMAL_DIMENSIONS, "colors": COLOURS}
#: Single precision is given up where it would round by this share of the data's width.
ROUNDING = 1e-5


def survey_of(value: Any, name: str) -> Cloud:
    arrays, faces = _arrays(value)
    attributes: dict[str, Values] = {}
    for key, values in arrays.items():
        if key in _VECTORS and values.shape[1:] == (3,):
            if key == "colors" and values.dtype.kind == "f":
                values = np.rint(np.clip(np.nan_to_num(values), 0, 1) * 255).astype(np.uint8)
            attributes |= dict(zip(_VECTORS[key], values.T, strict=True))
        elif values.shape[1:] in ((), (1,)):
            attributes[pdal_name(key)] = values.ravel()
    xyz = np.array(arrays.get("positions", np.empty((0, 3))), float)
    if faces is None:
        return Cloud(xyz, attributes, name=name)
    return Mesh(xyz, attributes, name=name, faces=faces.astype(np.intp))


def _arrays(value: Any) -> tuple[dict[str, Values], Values | None]:
    """Each point's or vertex's attributes under the tensor API's names, and a mesh's faces."""
    is_mesh = hasattr(value, "triangle") or hasattr(value, "triangles")
    if hasattr(value, "to_legacy"):
        own = value.vertex if is_mesh else value.point
        arrays = {key: own[key].cpu().numpy() for key in own}
        has_faces = is_mesh and "indices" in value.triangle
        return arrays, value.triangle["indices"].cpu().numpy() if has_faces else None
    names = ("vertices", "vertex_normals", "vertex_colors") if is_mesh else ("points", *_VECTORS)
    found = {
        key: np.asarray(getattr(value, name))
        for key, name in zip(("positions", *_VECTORS), names, strict=True)
    }
    faces = np.asarray(value.triangles) if is_mesh and value.has_triangles() else None
    return {key: values for key, values in found.items() if len(values)}, faces


def like(value: Any, moved: Cloud) -> Any:
    return (_tensor_like if hasattr(value, "to_legacy") else _legacy_like)(value, moved)


def _legacy_like(value: Any, moved: Cloud) -> Any:
    vectors, copy = import_open3d().utility.Vector3dVector, deepcopy(value)
    is_mesh = hasattr(value, "triangles")
    if not is_mesh and value.has_covariances():  # Open3D turns them.
        copy.transform(best_motion(sample(np.asarray(value.points), 2000), sample(moved.xyz, 2000)))
    setattr(copy, "vertices" if is_mesh else "points", vectors(np.ascontiguousarray(moved.xyz)))
    if is_mesh and value.has_triangle_normals():
        copy.compute_triangle_normals()
    if (normals := moved.normals) is not None:
        setattr(copy, "vertex_normals" if is_mesh else "normals", vectors(normals))
    return copy


def _tensor_like(value: Any, moved: Cloud) -> Any:
    copy, (arrays, faces) = value.clone(), _arrays(value)
    if "positions" not in arrays:
        return copy
    own = copy.vertex if hasattr(copy, "triangle") else copy.point

    def put(key: str, values: Values) -> None:
        own[key] = import_open3d().core.Tensor(np.ascontiguousarray(values), device=value.device)

    kind = _precision_for(moved.xyz, arrays["positions"].dtype)
    put("positions", moved.xyz.astype(kind))
    if (normals := moved.normals) is not None:
        put("normals", normals.astype(kind))
    for name in moved.attributes.keys() - survey_of(value, "").attributes.keys():
        put(name, moved.attributes[name][:, None])
    if faces is not None and "normals" in copy.triangle:
        copy.compute_triangle_normals()
    return copy


def _precision_for(xyz: Floats, given: np.dtype) -> np.dtype:
    finite = xyz[np.isfinite(xyz).all(axis=1)]
    if (
        len(finite)
        and np.abs(finite.astype(given) - finite).max() > ROUNDING * np.ptp(finite, axis=0).max()
    ):
        return np.dtype(float)
    return given
