"""What the formats of meshes share: checked faces, colours, and notes on what was not kept."""

from collections.abc import Collection

import numpy as np

from registration.core.arrays import Floats, Indices, Values
from registration.core.cloud import Cloud
from registration.core.mesh import Mesh
from registration.core.motion import best_motion, move_points
from registration.geometry.triangles import triangulated
from registration.io.dimensions import COLOURS, crs_notes
from registration.io.files import FormatError
from registration.io.precision import linear_part
from registration.io.scans import station_notes

#: Single precision is given up where it would round by this share of the mesh's width.
ROUNDING = 1e-6


def checked_faces(xyz: Floats, corners: Indices, counts: Indices) -> Indices:
    """The triangles of a file's polygons."""
    if len(corners) and not 0 <= corners.min() <= corners.max() < len(xyz):
        raise FormatError(f"truncated or damaged: a face has a vertex beyond its {len(xyz):,}")
    return triangulated(xyz, corners.astype(np.intp), counts)


def faces_of(cloud: Cloud) -> Indices:
    return cloud.faces if isinstance(cloud, Mesh) else np.empty((0, 3), np.intp)


def fits_single_precision(xyz: Floats) -> bool:
    xyz = xyz[np.isfinite(xyz).all(axis=1)]
    loss = np.abs(xyz.astype(np.float32) - xyz).max(initial=0)
    return bool(loss == 0 or loss <= ROUNDING * np.ptp(xyz, axis=0).max())


def colour_attributes(shares: Floats) -> dict[str, Values]:
    """Red, Green and Blue as bytes, from shares of one."""
    colours = np.rint(np.clip(np.nan_to_num(shares), 0, 1) * 255).astype(np.uint8)
    return dict(zip(COLOURS, colours.T, strict=True))


def colour_shares(cloud: Cloud) -> Floats | None:
    """The vertices' colours as shares of one, whether they are such, bytes or LAS's 16 bits."""
    if not all(name in cloud.attributes for name in COLOURS):
        return None
    colours = np.nan_to_num(np.column_stack([cloud.attributes[name] for name in COLOURS]))
    if colours.dtype.kind == "f" and colours.max() <= 1:
        return colours.astype(float)
    return colours / (255 if colours.max() <= 255 else 65535)


def losses(cloud: Cloud, format_name: str, kept: Collection[str]) -> list[str]:
    """A note on the CRS, the stations and each dimension that is not `kept`."""
    notes = crs_notes(cloud, format_name) + station_notes(cloud, format_name)
    if lost := [name for name in cloud.attributes if name not in kept]:
        notes.append(f"{format_name} did not keep {', '.join(lost)}. PLY would.")
    return notes


def motion_of(before: Floats, after: Floats) -> Floats:
    """The affine matrix that best takes vertices to their new places. A flat mesh turns rigidly."""
    finite = np.isfinite(before + after).all(axis=1)
    before, after = before[finite], after[finite]
    if len(before) < 3 or np.array_equal(before, after):
        return np.eye(4)
    matrix = best_motion(before, after)
    matrix[:3, :3] = linear_part(move_points(matrix, before), after) @ matrix[:3, :3]
    matrix[:3, 3] = after.mean(axis=0) - matrix[:3, :3] @ before.mean(axis=0)
    return matrix
