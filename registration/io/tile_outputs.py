"""Move the tiles of one survey by one transform, so that a rerun does only what is left."""

import hashlib
import json
import re
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from registration.core.arrays import PathLike
from registration.core.crs import parse_crs
from registration.core.errors import InputError, OutputError
from registration.core.raster import Raster
from registration.core.version import __version__
from registration.io.chunked.moved_tiles import MovedTiles
from registration.io.chunked.rasters import RasterSource, open_mosaic
from registration.io.data import check_format, check_outputs, is_geotiff, make_folder
from registration.io.files import opened
from registration.io.moving import AnyRaster, is_e57_to_e57, move_file, write_moved
from registration.io.rasters import Stated
from registration.io.remote.ranges import head_of
from registration.io.remote.urls import Url, absolute, refuse_url
from registration.io.surveys import open_survey
from registration.io.tiles import are_rasters, is_raster
from registration.runtime.atomic import remove_scratch, write_text
from registration.runtime.progress import announce
from registration.runtime.workers import Kept, run_tasks
from registration.transforms import storage
from registration.transforms.base import Transform

#: A folder among the outputs, with the checksums of each finished tile and of its inputs.
MANIFESTS = ".pdalreg-tiles"
#: Moves a tile into an output, and returns notes.
_TileMover = Callable[[PathLike, Path], list[str]]


def tile_output(path: PathLike, folder: PathLike) -> Path:
    """A tile keeps its name. A raster becomes GeoTIFF, and COPC plain LAZ in the same order."""
    if is_raster(path) and not is_geotiff(path):
        return Path(folder) / Path(path).with_suffix(".tif").name
    return Path(folder) / re.sub(r"(?i)\.copc(?=\.laz$)", "", Path(path).name)


def check_tiles(
    paths: Sequence[PathLike], folder: PathLike, other_inputs: Iterable[Any] = ()
) -> None:
    """Make the folder, and refuse before any work what would lose a file."""
    refuse_url(folder)
    outputs = [tile_output(path, folder) for path in paths]
    taken: dict[str, PathLike] = {}
    for path, output in zip(paths, outputs, strict=True):
        check_format(output)
        # Many disks take names that differ only in case for one.
        if (name := output.name.casefold()) in taken:
            raise OutputError(f"{output}: both {taken[name]} and {path} would go there; rename one")
        taken[name] = path
    make_folder(folder)
    check_outputs(outputs, [*paths, *other_inputs])


def write_tiles(
    paths: Sequence[PathLike], transform: Transform, folder: PathLike, crs: Any = None
) -> list[str]:
    """Write each tile that is not already finished. `crs` overrides their own. Returns notes."""
    crs = parse_crs(crs, "the tiles")
    if are_rasters(paths):
        mosaic = open_mosaic(paths, "the tiles", False, Stated(crs=crs))
        return [*mosaic.notes, *write_raster_tiles(paths, mosaic, transform, folder)]
    return _write_each(paths, folder, partial(_move_cloud, transform, crs), _job(transform, crs))


def write_raster_tiles(
    paths: Sequence[PathLike],
    mosaic: AnyRaster,
    transform: Transform,
    folder: PathLike,
    relief: AnyRaster | None = None,
) -> list[str]:
    """As `write_tiles`, for the tiles of an open mosaic. Returns the notes that only now arose."""
    if relief is not None and not relief.is_dem:
        raise InputError(f"{relief.name}: the heights under an image must be a DEM")
    # A tile takes cells from its neighbours and its grid from them all, so all are its inputs.
    job = _job(transform, mosaic.crs) | {"mosaic": _digest(mosaic), "relief": _digest(relief)}
    known = mosaic.notes
    notes = _write_each(paths, folder, MovedTiles(mosaic, transform, relief).write, job)
    return [note for note in notes if note not in known]


def _job(transform: Transform, crs: Any) -> dict[str, str]:
    wkt = "" if crs is None else crs.to_wkt()
    return {"release": __version__, "transform": storage.digest(transform), "crs": wkt}


def _digest(raster: AnyRaster | None) -> str:
    """A checksum of a raster's cells, and of how they are read."""
    if raster is None:
        return ""
    cells = raster if isinstance(raster, Raster) else raster.corner()
    nodata = getattr(cells.layout, "stated_nodata", None)
    digest = hashlib.sha256(f"{raster.grid.shape} {raster.is_dem} {nodata}".encode())
    for array in (raster.grid.placement, cells.bands, cells.valid):
        digest.update(array.tobytes())
    if isinstance(raster, RasterSource):
        digest.update("".join(map(_checksum, raster.paths)).encode())
    return digest.hexdigest()


def _move_cloud(transform: Transform, crs: Any, path: PathLike, output: Path) -> list[str]:
    if is_e57_to_e57(path, output):
        return move_file(transform, path, output, crs)
    return write_moved(transform, open_survey(path, "the tile", crs), output)


def _write_each(
    paths: Sequence[PathLike], folder: PathLike, move: _TileMover, job: dict[str, str]
) -> list[str]:
    check_tiles(paths, folder)
    make_folder(Path(folder) / MANIFESTS)
    # A cluster's workers have other working folders.
    tiles = [(absolute(path), tile_output(path, folder).absolute()) for path in paths]
    written = [file for _, output in tiles for file in (output, _manifest_of(output))]
    done = []

    def count(tile: tuple[PathLike, Path], _: object) -> None:
        done.append(tile)
        announce(f"moved {len(done)} of {len(tiles)} tiles")

    announce(f"moving {len(tiles)} tiles")
    remove_scratch(written)
    try:
        outcomes = run_tasks(partial(_write_tile, Kept(move), job), tiles, count)
    finally:
        remove_scratch(written)
    notes = list(dict.fromkeys(note for _, own in outcomes for note in own))
    if skipped := sum(was_finished for was_finished, _ in outcomes):
        notes.append(f"Skipped {skipped} of {len(tiles)} tiles, which were already finished.")
    return notes


def _write_tile(
    move: Kept[_TileMover], job: dict[str, str], tile: tuple[PathLike, Path]
) -> tuple[bool, list[str]]:
    """Move one tile. Returns whether it was already finished, and its notes."""
    path, output = tile
    inputs = {**job, "input": _checksum(path)}
    # Whatever is wrong with the manifest or with the old output, the tile is done again.
    with suppress(OSError, InputError, ValueError, KeyError, TypeError):
        manifest = json.loads(_manifest_of(output).read_text(encoding="utf-8"))
        if manifest["recipe"] == inputs and manifest["output"] == _checksum(output):
            return True, list(manifest["notes"])
    notes = move.value(path, output)
    manifest = {"recipe": inputs, "output": _checksum(output), "notes": notes}
    write_text(_manifest_of(output), json.dumps(manifest))
    return False, notes


def _manifest_of(output: Path) -> Path:
    return output.parent / MANIFESTS / f"{output.name}.json"


def _checksum(path: PathLike) -> str:
    if isinstance(path, Url) and (head := head_of(path)).etag:  # It saves a second download.
        return hashlib.sha256(f"{path} {head.size} {head.etag}".encode() + head.content).hexdigest()
    with opened(path) as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()
