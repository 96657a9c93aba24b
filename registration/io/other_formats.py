"""Formats that hold no survey that we read, and what to tell someone who brings one."""

import re
import warnings
from contextlib import closing, suppress
from pathlib import Path

import numpy as np

from registration.core.arrays import Flags, PathLike, Values
from registration.core.errors import InputError
from registration.io.files import read_bytes
from registration.runtime.extras import import_optional

HOLDS_CONTROL = "holds control points, which go first in `align` or second in `check`"
VECTOR_SUFFIXES = (".gpkg", ".shp", ".geojson", ".json", ".fgb", ".kml", ".kmz", ".gpx")
ICESAT2_BEAMS = ("gt1l", "gt1r", "gt2l", "gt2r", "gt3l", "gt3r")
#: The group, in each beam, of the products that we read.
ICESAT2_SEGMENTS = {"ATL06": "land_ice_segments", "ATL08": "land_segments"}
_HDF_SUFFIXES = (".h5", ".hdf5", ".he5", ".hdf")
_ICESAT2_PRODUCT = re.compile(r"ATL[0-9]{2}")
_GEOJSON_POINT = re.compile(rb'"type"\s*:\s*"(Multi)?Point"')

_MESH = "convert it to PLY, as MeshLab or CloudCompare can"
_EXPORT = "export it as E57 or LAZ from the software that made it"
_TABLE = "convert its points to LAZ or CSV, or its grid to GeoTIFF"
_VECTOR = "convert its points to CSV, as ogr2ogr can"
_UNPACK = "unpack it first"

#: Suffixes, the format's name, and the remedy.
_BY_SUFFIX = (
    (".off", "an OFF mesh", _MESH),
    (".fbx", "an FBX model", _MESH),
    (".dae", "a COLLADA model", _MESH),
    (".3ds .3mf .wrl .x3d .usd .usdz", "a 3D model", _MESH),
    (".vtk .vtp .vtu", "a VTK data set", "convert it to PLY, as ParaView can"),
    (".dxf .dwg .dgn .ifc .step .stp", "a CAD model", "export its surface as STL or PLY"),
    (".rcp .rcs", "a ReCap scan", _EXPORT),
    (".fls .fws .lsproj", "a FARO scan", _EXPORT),
    (".rxp .rdbx", "a RIEGL scan", _EXPORT),
    (".zfs", "a Z+F scan", _EXPORT),
    (".ptg .lgs .lgsx", "a Leica scan", _EXPORT),
    (".pod", "a Pointools cloud", _EXPORT),
    (".zlas", "an Esri zLAS cloud", _EXPORT),
    (".bpf", "a BPF cloud", "convert it to LAZ with pdal translate"),
    (".mcap .pcap", "a recording of a sensor", _EXPORT),
    (".gpkg", "a GeoPackage with no raster that GDAL can read", _VECTOR),
    (".shp", "a shapefile", _VECTOR),
    (".geojson .kml .kmz .gpx .fgb", "a file of vector features", _VECTOR),
    (".h5 .hdf5 .he5 .hdf", "an HDF file with no raster that GDAL can read", _TABLE),
    (".nc", "a netCDF file with no raster that GDAL can read", _TABLE),
    (".npy .npz", "a NumPy array", _TABLE),
    (".mat", "a MATLAB file", _TABLE),
    (".parquet .feather", "an Arrow table", _TABLE),
    (".xls .xlsx .ods", "a spreadsheet", "save it as CSV"),
    (".zip .7z .rar .tar .tgz .gz .bz2 .xz .zst", "an archive", _UNPACK),
)
#: The same by a file's first bytes, for a suffix that says nothing.
_BY_SIGNATURE = (
    (b"LASF", "a LAS or LAZ cloud", "give it that suffix"),
    (b"ASTM-E57", "an E57 cloud", "give it the suffix .e57"),
    ((b"ply\n", b"ply\r"), "a PLY file", "give it the suffix .ply"),
    (b"glTF", "a glTF model", "give it the suffix .glb"),
    (b"\x89HDF", "an HDF5 file", _TABLE),
    (b"SQLite format 3", "an SQLite database", _VECTOR),
    (b"CCB", "a CloudCompare project", _EXPORT),
    ((b"PK\x03\x04", b"\x1f\x8b"), "an archive", _UNPACK),
)


def other_format(path: Path, start: bytes) -> str | None:
    """What a file that begins with `start` is, and what to do with it. None if we cannot tell."""
    if is_control_format(path):
        return HOLDS_CONTROL
    known = [row for row in _BY_SUFFIX if path.suffix.lower() in row[0].split()]
    for _, name, remedy in (*known, *(row for row in _BY_SIGNATURE if start.startswith(row[0]))):
        return f"is {name}; to use it here, {remedy}"
    return None


def is_control_format(path: PathLike) -> bool:
    """Whether a file is an ICESat-2 granule, or a vector file with points and no raster."""
    suffix = Path(path).suffix.lower()
    if suffix not in VECTOR_SUFFIXES or not Path(path).is_file():
        return icesat2_product(path) is not None
    try:
        if suffix.endswith("json"):  # GDAL would parse all of it. UTF-16 has zero bytes.
            return bool(_GEOJSON_POINT.search(read_bytes(path, 1 << 20).replace(b"\0", b"")))
        return not (suffix == ".gpkg" and _has_raster(path)) and bool(point_layers(str(path)))
    except InputError:
        return False


def point_layers(source: str | bytes) -> dict[str, int]:
    """The number of each layer that holds points, by its name. A damaged file has none."""
    import pyogrio
    import shapely
    from pyogrio.errors import DataLayerError, DataSourceError

    found = {}
    with warnings.catch_warnings(), suppress(DataSourceError, DataLayerError, UnicodeDecodeError):
        warnings.simplefilter("ignore")
        for number, (name, kind) in enumerate(pyogrio.list_layers(source)):
            if kind is not None and ("Point" in kind or kind.startswith("Unknown")):
                first = pyogrio.raw.read(source, layer=number, columns=[], max_features=100)[2]
                if is_point(shapely.from_wkb(first, on_invalid="ignore")).any():
                    found[str(name)] = number
    return found


def is_point(shapes: Values) -> Flags:
    """Which shapely geometries are points or multipoints."""
    import shapely

    kinds = shapely.GeometryType
    return np.isin(shapely.get_type_id(shapes), (kinds.POINT, kinds.MULTIPOINT))


def _has_raster(path: PathLike) -> bool:
    import sqlite3

    query = "SELECT 1 FROM gpkg_contents WHERE data_type IN ('tiles', '2d-gridded-coverage')"
    address = f"{Path(path).absolute().as_uri()}?immutable=1"
    with suppress(sqlite3.Error), closing(sqlite3.connect(address, uri=True)) as database:
        return database.execute(query).fetchone() is not None
    return False


def icesat2_product(path: PathLike) -> str | None:
    """The product of an ICESat-2 granule, such as "ATL06". None for any other file."""
    if Path(path).suffix.lower() not in _HDF_SUFFIXES or not Path(path).is_file():
        return None
    try:
        with import_optional("h5py", ImportError).File(path) as file:
            label = str(file.attrs.get("short_name", ""))
            # A subset may have lost the granule's attributes.
            for product, group in ICESAT2_SEGMENTS.items():
                if not label and any(f"{beam}/{group}" in file for beam in ICESAT2_BEAMS):
                    return product
    except (ImportError, OSError, KeyError, RuntimeError):
        label = Path(path).name.upper()  # Its reader will say what is wrong.
    found = _ICESAT2_PRODUCT.search(label)
    return found[0] if found else None
