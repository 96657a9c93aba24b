"""Read whatever rasterio reads, and write GeoTIFF."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from registration.core.arrays import Flags, PathLike
from registration.core.crs import units_of
from registration.core.errors import InputError, OutputError
from registration.core.grid import Grid, Window
from registration.core.raster import Raster
from registration.io.band_units import metres_in, to_crs_units
from registration.io.files import excerpt
from registration.io.fills import HUGE, Fills, equal_to
from registration.io.geotiff_crs import crs_of, replacing_geotiff, spelling_for_keys
from registration.io.guarded_writes import GuardedWrites, spans_of
from registration.io.other_formats import HOLDS_CONTROL, is_control_format, other_format
from registration.io.raster_size import is_cut_short
from registration.io.remote.gdal import look_for_sidecars, patience, retried, settings_for, vsi_path
from registration.io.remote.ranges import require_ranges
from registration.io.remote.urls import Url, keep_secrets_from_logs, located
from registration.io.text.grid import fit_for_gdal
from registration.runtime.remedies import remedy

if TYPE_CHECKING:
    from pyproj import CRS

GEOTIFF_SUFFIXES = (".tif", ".tiff")
_OTHER_SUFFIXES = (".vrt", ".img", ".hgt", ".dem", ".dt1", ".dt2", ".bil", ".jp2")
RASTER_SUFFIXES = GEOTIFF_SUFFIXES + _OTHER_SUFFIXES
NODATA = -9999.0
_DAMAGED = "is truncated or damaged"
_Outcome = TypeVar("_Outcome")
#: GDAL would keep blocks in a twentieth of the computer's memory.
_CACHE_BYTES = 128 << 20
_TIFF_SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")


class UnreadableRasterError(InputError):
    """GDAL cannot open or decode the file."""


@dataclass(frozen=True)
class RasterLayout:
    """A raster file's metadata. `settings` are rasterio's attributes for each band."""

    nodata: float | None = None
    tags: Mapping[str, str] = field(default_factory=dict)
    band_tags: tuple[Mapping[str, str], ...] = ()
    settings: Mapping[str, Any] = field(default_factory=dict)
    colormap: Any = None
    #: The band's own unit of height in metres, where it states one.
    band_unit: float | None = None
    #: The scale, offset and unit that made heights of a DEM's stored numbers.
    packing: tuple[float, float, float] = (1.0, 0.0, 1.0)
    #: The user's nodata value, once its cells have been made gaps.
    stated_nodata: float | None = None


@dataclass(frozen=True)
class Stated:
    """What the user or the job says of a raster file, beyond its header."""

    #: A number that marks gaps, as stored. With any, NaN too, no level area is guessed to be one.
    nodata: float | None = None
    crs: CRS | None = None
    #: Whether one band of plain bytes holds heights.
    dem: bool = False
    #: For `Fills`, so that a file that is opened many times is judged once.
    verdicts: dict[float, bool] = field(default_factory=dict, compare=False)


@contextmanager
def _gdal(**more: Any) -> Iterator[Any]:
    import rasterio

    settings = rasterio.Env(
        GDAL_TIFF_INTERNAL_MASK=True, GDAL_CACHEMAX=_CACHE_BYTES, **patience(), **more
    )
    with warnings.catch_warnings(), settings:
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        yield rasterio


def read_raster(path: PathLike, image: bool = False, stated: Stated | None = None) -> Raster:
    """A whole raster. One band is a DEM, unless it holds plain bytes or `image` is set."""
    with open_raster(path, image, stated=stated) as file:
        return whole_raster(file)


def whole_raster(file: RasterFile) -> Raster:
    try:
        raster = file.window((slice(0, file.grid.shape[0]), slice(0, file.grid.shape[1])))
    except MemoryError:
        raise InputError(f"{file.name}: its cells do not fit in this computer's memory") from None
    if not raster.valid.any():
        raise all_nodata(file.name)
    return raster


def read_values(path: PathLike) -> Raster:
    """A raster of something other than ground, such as a mask, in which 0 is never a fill."""
    return read_raster(path, stated=Stated(nodata=np.nan))


def all_nodata(path: PathLike) -> InputError:
    return InputError(f"{path}: has no valid cell; every one is nodata")


@contextmanager
def open_raster(
    path: PathLike, image: bool = False, overview: int | None = None, stated: Stated | None = None
) -> Iterator[RasterFile]:
    """The file, or one of its overviews, with no cell read yet."""
    options = {} if overview is None else {"overview_level": overview}
    if isinstance(path := located(path), Url):
        with _open_url(path, options) as source:
            yield _fetched(path, partial(RasterFile, source, path, image, stated or Stated()))
        return
    if not Path(path).exists():
        raise InputError(f"{path}: no such file")
    with _gdal() as rasterio, fit_for_gdal(Path(path)) as readable:
        with _decoding(path, _why_unopened), rasterio.Env(GDAL_NUM_THREADS="ALL_CPUS"):
            source = rasterio.open(readable.absolute(), **options)
        with source:
            if overview is None and is_cut_short(readable, source):
                raise UnreadableRasterError(
                    f"{path}: is truncated: it is too short for the {source.height:,} x "
                    f"{source.width:,} cells that its header claims"
                )
            with _decoding(path):
                file = RasterFile(source, str(path), image, stated or Stated())
            yield file


@contextmanager
def _open_url(url: Url, options: dict[str, int]) -> Iterator[Any]:
    require_ranges(url)
    look_for_sidecars(url)
    with _gdal(**settings_for(url)) as rasterio:
        keep_secrets_from_logs()
        cause = "is truncated, or is no point cloud or raster"
        with _fetched(url, partial(rasterio.open, vsi_path(url), **options), cause) as source:
            yield source


def _fetched(
    url: Url,
    action: Callable[[], _Outcome],
    cause: str = f"{_DAMAGED}, or some of it cannot be fetched",
) -> _Outcome:
    with _gdal(**settings_for(url)):  # Each thread has its own settings.
        if (outcome := retried(url, action)) is None:
            raise _unreadable(url, cause)
    return outcome


@contextmanager
def _decoding(path: PathLike, why: Callable[[Path], str] | None = None) -> Iterator[None]:
    from rasterio._err import CPLE_BaseError
    from rasterio.errors import RasterioError

    try:
        yield
    except (RasterioError, CPLE_BaseError) as error:
        error.args, error.__cause__, error.__context__ = (), None, None  # They may quote a URL.
        cause = _DAMAGED if why is None else why(Path(path))
        raise _unreadable(path, cause) from None


def _unreadable(path: PathLike, cause: str) -> UnreadableRasterError:
    if Path(path).suffix.lower() == ".vrt" and cause.startswith(_DAMAGED):
        cause = f"{_DAMAGED}, or a file that it names cannot be read"
    return UnreadableRasterError(f"{path}: {cause}")


def _why_unopened(path: Path) -> str:
    try:
        with path.open("rb") as file:
            start = file.read(16)
    except OSError as error:
        return f"cannot be read: {error.strerror}"
    if not start:
        return "the file is empty"
    if (cause := other_format(path, start)) is not None:
        return cause
    if path.suffix.lower() in RASTER_SUFFIXES or start.startswith(_TIFF_SIGNATURES):
        return "is truncated, or is no point cloud or raster"
    return "is no point cloud or raster of a format that we read; convert it to LAZ, PLY or GeoTIFF"


class RasterFile:
    """An open raster. Its attributes are a Raster's, and `notes` grows as cells are read."""

    def __init__(self, source: Any, name: str, image: bool, stated: Stated) -> None:
        if source.count == 0 and is_control_format(name):
            raise InputError(f"{name}: {HOLDS_CONTROL}")
        if source.count == 0 or source.dtypes[0].startswith("complex"):
            raise InputError(
                f"{name}: is {source.driver} with no band of real numbers of its own; "
                "extract one to GeoTIFF with gdal_translate"
            )
        if source.driver == "VRT":
            keep_secrets_from_logs()
            # Otherwise `overviews` opens its file, and stops all Python threads while it waits.
            source.read(1, window=((0, 1), (0, 1)))
        self._source, self._nodata = source, stated.nodata
        # Results keep the name, and must not carry the secret with it.
        self.name = name[:]
        self._url: Url | None = name if isinstance(name, Url) else None
        self.crs = stated.crs or crs_of(source, name)
        self.grid = Grid(source.transform, source.shape)
        self.overviews: list[int] = source.overviews(1)
        self._notes: list[str] = []
        if source.transform.is_identity:
            self._notes.append(f"{name} is not georeferenced: x and y are its columns and rows.")
        self._roles = roles = [role.name for role in source.colorinterp]
        self.is_dem = not image and roles[0] != "palette" and roles[1:] in ([], ["alpha"])
        self._has_heights = self.crs is not None and len(self.crs.axis_info) > 2
        # GDAL gives any band the unit of its CRS's heights, so that unit shows nothing.
        has_unit = metres_in(source.units[0]) and not self._has_heights
        is_scaled = (source.scales[0], source.offsets[0]) != (1, 0)
        if self.is_dem and source.dtypes[0] == "uint8" and not (is_scaled or has_unit):
            self.is_dem = stated.dem
            self._notes += [_bytes_note(name)] if stated.dem else []
        kept = ["descriptions", "units"]
        kept += [] if self.is_dem else ["scales", "offsets", "colorinterp"]
        count = 1 if self.is_dem else source.count
        self.layout = RasterLayout(
            source.nodata,
            source.tags(),
            tuple(source.tags(band + 1) for band in range(count)),
            {key: getattr(source, key)[:count] for key in kept},
            source.colormap(1) if roles[0] == "palette" else None,
        )
        self.fills: Fills | None = None
        if self.is_dem:
            self._read_unit()
            metres = self.layout.packing[2] * units_of(self.crs).metres_in_height
            self.fills = Fills(source, metres, stated.nodata is None, stated.verdicts)
            self.layout = replace(self.layout, stated_nodata=stated.nodata)
        # Spelt now, as cells may be read in a thread that does not know who called.
        self._advice = remedy(
            "If they are ground or sea, state another value with --fixed-nodata or "
            "--moving-nodata (--nodata to apply a transform)."
        )

    def _read_unit(self) -> None:
        """The band may state a unit of height that its CRS does not."""
        source, crs, settings = self._source, self.crs, dict(self.layout.settings)
        text = (source.units[0] or "").strip()
        band_unit = metres_in(text)
        factor = to_crs_units(band_unit, crs)
        silent = ["", "unknown", "unspecified", "none"]
        silent += [axis.unit_name.lower() for axis in crs.axis_info[2:]] if crs else []
        if factor != 1:
            self._notes.append(f"{self.name} has heights in {text}, which were converted.")
        elif band_unit is None and text.lower() not in silent:
            self._notes.append(
                f"{self.name} has heights in {excerpt(text)}, which is no unit of length that we "
                "know; they were taken as they are."
            )
        if self._has_heights and factor == 1:
            band_unit = None
            del settings["units"]
        packing = (source.scales[0], source.offsets[0], factor)
        self.layout = replace(self.layout, settings=settings, band_unit=band_unit, packing=packing)

    @property
    def notes(self) -> tuple[str, ...]:
        notes = list(self._notes)
        for value in sorted(self.fills.found) if self.fills else ():
            if self.fills and value in self.fills.levels:
                cause = (
                    f"far from the ground beside them, which were taken for nodata. {self._advice}"
                )
            else:
                cause = "which were taken for nodata."
            notes.append(f"{self.name} has cells of {value:.10g}, {cause}")
        return tuple(notes)

    def window(self, window: Window) -> Raster:
        read = partial(self._cells, spans_of(window))
        with _decoding(self.name):
            bands, valid = read() if self._url is None else _fetched(self._url, read)
        grid = self.grid.window(window)
        cells = Raster(
            bands, valid, grid, self.is_dem, self.crs, self.name, self.layout, self.notes
        )
        return with_nodata(cells, self._nodata)

    def _cells(self, spans: Any) -> tuple[NDArray[Any], Flags]:
        if self.fills is not None:
            bands = self._heights(spans, self.fills)
            return bands, np.isfinite(bands[0])
        bands = self._source.read(window=spans)
        return bands, self._valid_pixels(spans, bands)

    def _valid_pixels(self, spans: Any, bands: NDArray[Any]) -> Flags:
        """Where any band has data. rasterio's `dataset_mask` takes any fourth band for alpha."""
        is_alpha = np.array(self._roles) == "alpha"
        is_alpha[0] = False
        indexes = (np.flatnonzero(~is_alpha) + 1).tolist()
        if self._source.mask_flag_enums[0][0].name != "nodata":  # One mask serves all bands.
            indexes = indexes[:1]
        valid: Flags = self._source.read_masks(indexes, window=spans).any(axis=0)
        return valid & (bands[is_alpha] > 0).all(axis=0)

    def _heights(self, spans: Any, fills: Fills) -> NDArray[Any]:
        source = self._source
        stored = source.read(1, window=spans)
        heights = stored.astype(np.result_type(stored, np.float32), copy=False)
        # Most windows have no gap, which their range shows far sooner than GDAL's mask does.
        (low, high), nodata = _range_of(heights), source.nodata
        clear = nodata is None or not low - 1 - 1e-5 * abs(low) <= nodata <= high + 1 + 1e-5 * high
        masked = source.mask_flag_enums[0][0].name not in ("all_valid", "nodata")
        gaps = []
        if masked or not clear or max(-low, high) > HUGE:
            gaps.append(source.dataset_mask(window=spans) == 0)
        if source.count > 1:
            gaps.append(~(source.read(2, window=spans) > 0))
        if self._nodata is not None:
            gaps.append(equal_to(stored, self._nodata))
        for cells in gaps:
            heights[cells] = np.nan
        for cells in fills.among(heights, *(_range_of(heights) if gaps else (low, high))):
            heights[cells] = np.nan
        return _unpacked(heights, self.layout)[None]


def _range_of(values: NDArray[Any]) -> tuple[float, float]:
    """The lowest and highest values that are not NaN."""
    return float(np.fmin.reduce(values, None)), float(np.fmax.reduce(values, None))


def _unpacked(stored: NDArray[Any], layout: RasterLayout) -> NDArray[Any]:
    """Stored numbers as heights in the CRS's unit."""
    scale, offset, unit = layout.packing
    if layout.packing == (1, 0, 1):
        return stored
    return (stored.astype(np.float64) * scale + offset) * unit


def _layout_of(raster: Raster) -> RasterLayout:
    return raster.layout if isinstance(raster.layout, RasterLayout) else RasterLayout()


def _bytes_note(name: str) -> str:
    return f"{name} has one band of bytes, which were taken for heights."


def is_plain_bytes(raster: Raster) -> bool:
    """Whether an image is one band of bytes with no palette, and so might be a DEM."""
    is_bytes = len(raster.bands) == 1 and raster.bands.dtype == np.uint8
    return not raster.is_dem and is_bytes and _layout_of(raster).colormap is None


def as_dem(raster: Raster) -> Raster:
    """A raster in memory, with one band of plain bytes taken for heights."""
    if not is_plain_bytes(raster):
        return raster
    bands = np.where(raster.valid, raster.bands, np.float32(np.nan))
    layout = replace(_layout_of(raster), settings={})
    notes = (*raster.notes, _bytes_note(raster.name))
    return replace(raster, bands=bands, is_dem=True, layout=layout, notes=notes)


def with_nodata(raster: Raster, nodata: float | None) -> Raster:
    """A raster in memory, with gaps where its file stored `nodata` (in every colour)."""
    layout = _layout_of(raster)
    if nodata is None or np.isnan(nodata) or nodata == layout.stated_nodata:
        return raster
    layout, bands = replace(layout, stated_nodata=nodata), raster.bands
    if raster.is_dem:
        # The file may have held the number in single precision.
        with np.errstate(over="ignore"):
            marks = _unpacked(np.array([nodata, np.float32(nodata)]), layout)
        gaps = equal_to(bands[0], marks[0]) | equal_to(bands[0], marks[1])
        bands = np.where(gaps, bands.dtype.type(np.nan), bands)
    else:
        roles = layout.settings.get("colorinterp", ())
        colours = [band for band, role in enumerate(roles) if role.name != "alpha"]
        gaps = np.asarray(equal_to(bands[colours or slice(None)], nodata).all(axis=0))
        with np.errstate(invalid="ignore", over="ignore"):
            if equal_to(np.array(nodata).astype(bands.dtype), nodata):
                layout = replace(layout, nodata=nodata)
    return replace(raster, bands=bands, valid=raster.valid & ~gaps, layout=layout)


def write_raster(raster: Raster, path: PathLike) -> list[str]:
    """Write a tiled, compressed GeoTIFF, with a DEM's heights as floats. Returns notes."""
    return write_blocks(raster.grid, raster.window, raster.grid.blocks(256, 4096), path)


def write_blocks(
    grid: Grid,
    cells_in: Callable[[Window], Raster],
    blocks: list[Window],
    path: PathLike,
    if_empty: Exception | None = None,
) -> list[str]:
    """As `write_raster`, for a raster that is made a block of whole 256 x 256 tiles at a time.

    If no cell has data, `if_empty` is raised and nothing is written.
    """
    corner = cells_in((slice(0, 1), slice(0, 1)))
    layout, crs = _layout_of(corner), corner.crs
    with _gdal():
        profile = geotiff_profile(grid, corner.bands.dtype, len(corner.bands), crs)
        sidecar_crs = None if spelling_for_keys(crs)[1] else crs
    if corner.is_dem and crs is not None and len(crs.axis_info) > 2:
        # GDAL gives the band the keys' unit of height, so the two must not be made to differ.
        units = [crs.axis_info[2].unit_name if sidecar_crs else None]
        layout = replace(layout, settings={**layout.settings, "units": units}, band_unit=None)
    choices = [layout.nodata]
    if corner.is_dem:
        choices = [value for value in (layout.nodata, NODATA, np.nan) if value is not None]
    with (
        _gdal() as rasterio,
        rasterio.Env(GDAL_PAM_ENABLED=False),
        replacing_geotiff(path, sidecar_crs) as scratch,
    ):
        # The file's own nodata value serves, unless heights turn out to have moved onto it.
        for nodata in dict.fromkeys(choices):
            try:
                with GuardedWrites(scratch, nodata=nodata, **profile) as target:
                    _describe(target.dataset, layout)
                    any_valid = _fill(target, ((b, cells_in(b)) for b in blocks), layout, nodata)
            except _NodataTakenError:
                continue
            except rasterio.errors.RasterioError as error:
                raise OutputError(f"{path}: cannot be written: {error}") from None
            if if_empty is not None and not any_valid:
                raise if_empty
            break
    if sidecar_crs is None:
        return []
    return [f"GeoTIFF's keys cannot hold this CRS, so keep {path}.aux.xml beside {path}."]


def geotiff_profile(grid: Grid, dtype: Any, count: int, crs: Any) -> dict[str, Any]:
    from rasterio import Affine

    return {
        "driver": "GTiff",
        "count": count,
        "height": grid.shape[0],
        "width": grid.shape[1],
        "dtype": dtype,
        "crs": spelling_for_keys(crs)[0],
        "transform": Affine(*grid.placement.ravel()),
        "tiled": True,
        "compress": "deflate",
        "predictor": 3 if np.dtype(dtype).kind == "f" else 2,
        "bigtiff": "if_safer",
        "num_threads": "all_cpus",
    }


class _NodataTakenError(Exception):
    """There are heights on both sides of the nodata value, or on it."""


def _fill(
    target: GuardedWrites,
    blocks: Iterable[tuple[Window, Raster]],
    layout: RasterLayout,
    nodata: Any,
) -> bool:
    """Write the blocks, and say whether any cell had data."""
    has_alpha = any(role.name == "alpha" for role in target.dataset.colorinterp)
    low, high, any_valid, has_mask = np.inf, -np.inf, False, False
    unmasked = []
    for window, block in blocks:
        bands, has_gaps = block.bands, not block.valid.all()
        any_valid = any_valid or bool(block.valid.any())
        if block.is_dem:
            if (unit := to_crs_units(layout.band_unit, block.crs)) != 1:
                bands = bands / unit
            low = np.fmin(low, np.fmin.reduce(bands, None))
            high = np.fmax(high, np.fmax.reduce(bands, None))
            if low <= nodata <= high:
                raise _NodataTakenError
        if nodata is not None and has_gaps:
            bands = np.where(block.valid, bands, bands.dtype.type(nodata))
        target.write(bands, window)
        # An image with no nodata value and no alpha band marks its gaps in a mask.
        if nodata is None and not has_alpha:
            has_mask = has_mask or has_gaps
            if has_mask:
                target.write_mask(block.valid, window)
            else:
                unmasked.append((block.valid.shape, window))
    for shape, window in unmasked if has_mask else ():
        target.write_mask(np.ones(shape, bool), window)
    return any_valid


def _describe(target: Any, layout: RasterLayout) -> None:
    """Give a dataset the tags, band settings and colours of the file that was read."""
    for band, tags in enumerate((layout.tags, *layout.band_tags)):
        # Statistics are no longer true, and the other two are names of rasterio's own arguments.
        kept = (k for k in tags if not k.startswith("STATISTICS_") and k not in ("bidx", "ns"))
        target.update_tags(band, **{key: tags[key] for key in kept})
    for key, values in layout.settings.items():
        if any(values):
            setattr(target, key, ["" if value is None else value for value in values])
    if layout.colormap is not None:
        target.write_colormap(1, layout.colormap)
