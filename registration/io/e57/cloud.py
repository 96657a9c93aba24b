"""E57 files as clouds. A rigid move changes the poses and leaves the measurements alone."""

from __future__ import annotations

import hashlib
import uuid
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, BinaryIO

import numpy as np

from registration.core.arrays import Floats, PathLike
from registration.core.cloud import Cloud
from registration.core.crs import parse_crs
from registration.core.errors import InputError
from registration.core.motion import move_points
from registration.core.station import STATION_DIMENSION, Station
from registration.io.dimensions import wkt1
from registration.io.e57.fields import (
    EXTENSIONS,
    dimension_names,
    dimensions,
    local_points,
    with_coordinates,
    with_dimensions,
)
from registration.io.e57.file import read_file, write_file
from registration.io.e57.limits import with_bounds, with_limits
from registration.io.e57.photographs import (
    SCAN_REFERENCE,
    E57Photograph,
    moved_image,
    photographs_of,
    scan_of_image,
)
from registration.io.e57.tree import (
    E57File,
    Records,
    Structure,
    Vector,
    child,
    integer,
    pose_of,
    structures,
    with_pose,
)
from registration.io.files import FormatError, excerpt
from registration.io.scans import join_scans, order_notes, split_by_station
from registration.io.station_poses import carries, without_stretch

if TYPE_CHECKING:
    from pyproj import CRS

_NEW_ROOT = {
    "formatName": "ASTM E57 3D Imaging Data File",
    "guid": "",
    "versionMajor": integer(1),
    "versionMinor": integer(0),
}


@dataclass(frozen=True, eq=False)
class E57Layout:
    """One scan of an E57 file, as it was read.

    Attributes:
        file: What the file holds besides scans and images.
        images: The scan's images, by their places in the file.
        names: The dimension that each field became.
    """

    file: E57File
    crs: CRS | None
    scan: Structure
    images: dict[int, Structure]
    names: dict[str, str]


def read(path: PathLike) -> Cloud:
    return join_scans(scans_of(read_file(path), path))


def scans_of(file: E57File, path: PathLike) -> list[Cloud]:
    notes: list[str] = []
    scans, images = structures(file.root, "data3D"), structures(file.root, "images2D")
    if not scans:
        raise FormatError("the file holds no points")
    poses = [pose_of(scan) for scan in scans]
    for image in images:
        pose_of(image)  # a damaged one is refused now, not once the work is done
    owners = [scan_of_image(image, scans, poses) for image in images]
    crs = _read_crs(file.root, notes)
    rest = replace(file, root=file.root | {"data3D": Vector([]), "images2D": Vector([])})

    clouds = []
    for index, (scan, pose) in enumerate(zip(scans, poses, strict=True)):
        fields = child(scan, "points", Records).fields
        names = dimension_names(fields, [STATION_DIMENSION] if len(scans) > 1 else [])
        own = {place: image for place, image in enumerate(images) if owners[place] == index}
        photographs = photographs_of(list(own.values()), pose, str(path), notes)
        station = Station(pose, child(scan, "name", str, ""), photographs=photographs)
        xyz, attributes = move_points(pose, local_points(fields)), dimensions(fields, names, pose)
        layout = E57Layout(rest, crs, scan, own, names)
        clouds.append(Cloud(xyz, attributes, crs, str(path), layout, tuple(notes), (station,)))
    return clouds


def write(cloud: Cloud, stream: BinaryIO, suffix: str) -> list[str]:
    notes = order_notes(cloud)
    file = file_of(split_by_station(cloud), cloud.xyz, cloud.crs, notes)
    write_file(file, stream.name)  # the library opens it
    return list(dict.fromkeys(notes))


def file_of(parts: list[Cloud], xyz: Floats, crs: CRS | None, notes: list[str]) -> E57File:
    """The file with a scan for each part. Its GUID follows from `xyz`."""
    layout = next((part.layout for part in parts if isinstance(part.layout, E57Layout)), None)
    file = layout.file if layout else E57File(_NEW_ROOT, {})
    if file.unread:
        notes.append(f"Fields of text cannot be read, and were left out: {', '.join(file.unread)}.")

    scans, images = [], list[tuple[int, Structure]]()
    for index, part in enumerate(parts):
        if not len(part) and not isinstance(part.layout, E57Layout):
            notes.append("Scans without points were left out.")  # PDAL cannot read past one
            continue
        station = part.stations[0] if part.stations else Station(np.eye(4))
        scan, own = _scan_and_images(part, station, index, notes)
        scans.append(scan)
        images += own.items()
    root = file.root | {
        "guid": _guid(xyz, [scan.get("guid") for scan in scans]),
        "data3D": Vector(scans),
        "images2D": Vector([image for _, image in sorted(images, key=lambda pair: pair[0])]),
    }
    if crs != (layout.crs if layout else None):
        root["coordinateMetadata"] = wkt1(crs) if crs else ""
    if crs and any(axis.unit_name != "metre" for axis in crs.axis_info):
        notes.append(f"E57 is meant for metres, and the coordinates are in {crs.name}.")
    prefixes = {key.partition(":")[0] for scan in scans for key in scan["points"].fields}
    needed = {prefix: uri for prefix, uri in EXTENSIONS.items() if prefix in prefixes}
    return E57File(root, needed | file.extensions)


def _scan_and_images(
    part: Cloud, station: Station, index: int, notes: list[str]
) -> tuple[Structure, dict[int, Structure]]:
    """The elements of a station's scan and of its images, reusing what was read."""
    layout = part.layout if isinstance(part.layout, E57Layout) else None
    scan: Structure = dict(layout.scan) if layout else {"guid": _guid(part.xyz, index)}
    before = pose_of(scan)
    pose = without_stretch(station.pose, before)
    stored, names = {}, {}
    if layout and scan["points"].count == len(part):
        stored, names = scan["points"].fields, layout.names
    elif scan.pop("pointGroupingSchemes", None):
        notes.append("A scan's points are no longer the same, so its groups were left out.")

    fields = with_dimensions(stored, names, part, pose, notes)
    if not stored or not carries(pose, local_points(stored), part.xyz):
        fields = with_coordinates(fields, part.xyz, pose)
        if stored:
            notes.append(
                "The points did not move as one rigid body with their scanner, so new Cartesian"
                " coordinates replace the measured ones. Poses have the nearest rigid move."
            )
    if station.name:
        scan["name"] = station.name
    scan = with_bounds(with_limits(scan, stored, fields), stored, fields, before, pose)
    scan = with_pose(scan, pose) | {"points": Records(len(part), fields)}
    if layout:
        return scan, {n: moved_image(image, before, pose) for n, image in layout.images.items()}
    return scan, dict(enumerate(_images_of(station, pose, scan["guid"], notes)))


def _images_of(station: Station, pose: Floats, guid: str, notes: list[str]) -> list[Structure]:
    """The images of a scan that has lost its layout, as a subset has, without extensions."""
    own = [each for each in station.photographs if isinstance(each, E57Photograph)]
    if len(own) < len(station.photographs):
        notes.append("Photographs that did not come from an E57 were left out.")
    return [
        with_pose(_without_extensions(each.image), pose @ each.pose) | {SCAN_REFERENCE: guid}
        for each in own
    ]


def _without_extensions(structure: Structure) -> Structure:
    return {
        name: _without_extensions(element) if isinstance(element, dict) else element
        for name, element in structure.items()
        if ":" not in name
    }


def _read_crs(root: Structure, notes: list[str]) -> CRS | None:
    text = child(root, "coordinateMetadata", str, "")
    try:
        # PROJ would find some CRS for a loose word such as "local".
        if text.strip() and not any(mark in text for mark in "[(:=") and not text.isdigit():
            raise InputError(text)
        return parse_crs(text)
    except InputError:
        notes.append(f"The file's CRS, {excerpt(text)}, is not understood; E57 output keeps it.")
        return None


def _guid(xyz: Floats, context: object) -> str:
    """A GUID made from the content, so that the same input gives the same bytes."""
    digest = hashlib.sha256(repr(context).encode())
    digest.update(np.ascontiguousarray(xyz).ravel().data)
    return f"{{{uuid.uuid5(uuid.NAMESPACE_OID, digest.hexdigest())}}}"
