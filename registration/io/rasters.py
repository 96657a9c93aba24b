"""Read whatever rasterio reads, and write GeoTIFF."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from registration.core.arrays import Flags, PathLike
from registration.core.atomic import atomic_path
from registration.core.crs import parse_crs, units_of
from registration.core.errors import InputError, OutputError
from registration.core.grid import Grid
from registration.core.raster import Raster

GEOTIFF_SUFFIXES = (".tif", ".tiff")
RASTER_SUFFIXES = (
    *GEOTIFF_SUFFIXES,
    ".vrt",
    ".img",
    ".hgt",
    ".dem",
    ".dt1",
    ".dt2",
    ".bil",
    ".jp2",
)
NODATA = -9999.0
#: Files often use one of these for their gaps and forget to say so. No ground is at such a height.
_USUAL_NODATA = (-9999, -32767, -32768, -99999, -999999)
_METRES_IN = {"m": 1, "metre": 1, "meter": 1, "ft": 0.3048, "foot": 0.3048, "feet": 0.3048}
_METRES_IN |= {"us survey foot": 1200 / 3937, "ftus": 1200 / 3937, "us-ft": 1200 / 3937}


class UnreadableRasterError(InputError):
    """GDAL cannot open or decode the file."""


@dataclass(frozen=True)
class RasterLayout:
    """What a file said besides its cells. `settings` are rasterio's attributes for each band."""

    nodata: float | None = None
    tags: Mapping[str, str] = field(default_factory=dict)
    band_tags: tuple[Mapping[str, str], ...] = ()
    settings: Mapping[str, Any] = field(default_factory=dict)
    colormap: Any = None
    #: The band's own unit of height in metres, where it states one.
    band_unit: float | None = None


@contextmanager
def _gdal() -> Iterator[Any]:
    import rasterio

    with warnings.catch_warnings(), rasterio.Env(GDAL_TIFF_INTERNAL_MASK=True):
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        yield rasterio


def is_text_grid(path: PathLike) -> bool:
    """Esri's ASCII grids share their suffixes with lists of points."""
    try:
        with Path(path).open("rb") as file:
            return file.read(64).lstrip().lower().startswith((b"ncols", b"nrows"))
    except OSError:
        return False


def read_raster(path: PathLike, image: bool = False) -> Raster:
    """One band is a DEM, unless it holds bytes or colours or `image` is set."""
    if not Path(path).exists():
        raise InputError(f"{path}: no such file")
    with _gdal() as rasterio:
        try:
            with rasterio.open(Path(path).absolute()) as source:
                raster = _read(source, str(path), image)
        except rasterio.errors.RasterioError:
            empty = Path(path).is_file() and Path(path).stat().st_size == 0
            cause = "the file is empty" if empty else "is truncated, or is no point cloud or raster"
            raise UnreadableRasterError(f"{path}: {cause}") from None
        except MemoryError:
            raise InputError(f"{path}: its cells do not fit in this computer's memory") from None
    if not raster.valid.any():
        raise InputError(f"{path}: has no valid cell; every one is nodata")
    return raster


def _read(source: Any, name: str, image: bool) -> Raster:
    if source.count == 0 or source.dtypes[0].startswith("complex"):
        raise InputError(f"{name}: has no band of real numbers; extract one with gdal_translate")
    crs, grid = (
        parse_crs(source.crs and source.crs.to_wkt(), name),
        Grid(source.transform, source.shape),
    )
    notes = []
    if source.transform.is_identity:
        notes.append(f"{name} is not georeferenced: x and y are its columns and rows.")
    roles = [role.name for role in source.colorinterp]
    is_picture = image or source.dtypes[0] == "uint8" or roles[0] == "palette"
    is_dem = not is_picture and roles[1:] in ([], ["alpha"])
    kept = ["descriptions", "units"] + ([] if is_dem else ["scales", "offsets", "colorinterp"])
    count = 1 if is_dem else source.count
    layout = {
        "nodata": source.nodata,
        "tags": source.tags(),
        "band_tags": tuple(source.tags(band + 1) for band in range(count)),
        "settings": {key: getattr(source, key)[:count] for key in kept},
        "colormap": source.colormap(1) if roles[0] == "palette" else None,
    }
    valid = source.dataset_mask() > 0
    if not is_dem:
        return Raster(
            source.read(), valid, grid, False, crs, name, RasterLayout(**layout), tuple(notes)
        )

    stored = source.read(1)
    if roles[1:]:
        valid &= source.read(2) > 0
    unmarked = valid & (np.isin(stored, _USUAL_NODATA) | (np.abs(stored) > 1e30))
    if source.scales[0] == 1 and (unmarked & np.isfinite(stored)).any():
        value = stored[unmarked & np.isfinite(stored)][0]
        notes.append(f"{name} has cells of {value:g}, which were taken for nodata.")
        valid &= ~unmarked
    # The band may state a unit of height that its CRS does not.
    band_unit = _METRES_IN.get((source.units[0] or "").lower())
    if crs is not None and len(crs.axis_info) > 2 and _in_crs_units(band_unit, crs) == 1:
        band_unit = None
        layout["settings"].pop("units")
    if (unit := _in_crs_units(band_unit, crs)) != 1:
        notes.append(f"{name} has heights in {source.units[0]}, which were converted.")
    heights = np.where(valid, stored, 0).astype(np.result_type(stored, np.float32))
    if (source.scales[0], source.offsets[0], unit) != (1, 0, 1):
        heights = (heights.astype(np.float64) * source.scales[0] + source.offsets[0]) * unit
    valid &= np.isfinite(heights)
    heights[~valid] = np.nan
    described = RasterLayout(**layout, band_unit=band_unit)
    return Raster(heights[None], valid, grid, True, crs, name, described, tuple(notes))


def _in_crs_units(band_unit: float | None, crs: Any) -> float:
    ratio = 1.0 if band_unit is None or crs is None else band_unit / units_of(crs).metres_in_height
    return 1.0 if abs(ratio - 1) < 1e-5 else ratio


def write_raster(raster: Raster, path: PathLike) -> None:
    """A tiled, compressed GeoTIFF. A DEM is written as floats, since its heights are not whole."""
    layout = raster.layout if isinstance(raster.layout, RasterLayout) else RasterLayout()
    bands, nodata = raster.bands, layout.nodata
    if raster.is_dem:
        if raster.crs is not None and len(raster.crs.axis_info) > 2:
            # GDAL gives the band the CRS's unit of height, so the two must not be made to differ.
            settings = {key: value for key, value in layout.settings.items() if key != "units"}
            layout = replace(layout, settings=settings, band_unit=None)
        bands = bands / _in_crs_units(layout.band_unit, raster.crs)
        nodata = _free_nodata(bands, nodata)
    if nodata is not None:
        bands = np.where(raster.valid, bands, bands.dtype.type(nodata))
    with _gdal() as rasterio, atomic_path(path) as scratch:
        profile = {
            "driver": "GTiff",
            "count": len(bands),
            "height": raster.grid.shape[0],
            "width": raster.grid.shape[1],
            "dtype": bands.dtype,
            "nodata": nodata,
            "crs": raster.crs and raster.crs.to_wkt(),
            "transform": rasterio.Affine(*raster.grid.placement.ravel()),
            "tiled": True,
            "compress": "deflate",
            "predictor": 3 if bands.dtype.kind == "f" else 2,
            "bigtiff": "if_safer",
            "num_threads": "all_cpus",
        }
        # GDAL only logs a write that fails as it closes a file, so Python does the writing.
        try:
            with rasterio.Env(GDAL_PAM_ENABLED=False), rasterio.MemoryFile() as memory:
                with memory.open(**profile) as target:
                    _describe(target, layout)
                    target.write(bands)
                    _mask(target, raster.valid)
                scratch.write_bytes(memory.getbuffer())
        except rasterio.errors.RasterioError as error:
            raise OutputError(f"{path}: cannot be written: {error}") from None


def _free_nodata(heights: NDArray[Any], wanted: float | None) -> float:
    """The file's own value, unless heights have now moved onto it."""
    low, high = np.fmin.reduce(heights, None), np.fmax.reduce(heights, None)
    for value in (wanted, NODATA):
        if value is not None and not low <= value <= high:
            return value
    return np.nan


def _describe(target: Any, layout: RasterLayout) -> None:
    for band, tags in enumerate((layout.tags, *layout.band_tags)):
        # Statistics are no longer true, and the other two are names of rasterio's own arguments.
        kept = (k for k in tags if not k.startswith("STATISTICS_") and k not in ("bidx", "ns"))
        target.update_tags(band, **{key: tags[key] for key in kept})
    for key, values in layout.settings.items():
        if any(values):
            setattr(target, key, ["" if value is None else value for value in values])
    if layout.colormap is not None:
        target.write_colormap(1, layout.colormap)


def _mask(target: Any, valid: Flags) -> None:
    """An image with no nodata value and no alpha band marks its gaps in a mask."""
    has_alpha = any(role.name == "alpha" for role in target.colorinterp)
    if target.nodata is None and not has_alpha and not valid.all():
        target.write_mask(valid)
