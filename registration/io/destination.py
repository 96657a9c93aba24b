"""Where a job's moved data go, checked before any work is done."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from registration.core.arrays import PathLike
from registration.core.errors import UsageError
from registration.core.raster import Data
from registration.io.chunked.clouds import CloudSource
from registration.io.chunked.moved_tiles import window_under, write_window
from registration.io.data import can_read, check_format, check_outputs
from registration.io.moving import AnyRaster, write_moved
from registration.io.rasters import open_raster
from registration.io.remote.urls import refuse_url
from registration.io.surveys import Source
from registration.io.tile_outputs import check_tiles, tile_output, write_raster_tiles, write_tiles
from registration.io.tiles import files_of, is_raster_tiles, tile_paths
from registration.transforms.base import Transform


@dataclass(frozen=True)
class Destination:
    """An output: one file, or a folder for `tiles`, each opened anew with the user's `crs`."""

    output: PathLike | None
    tiles: list[Path] | None = None
    template: AnyRaster | None = None
    relief: AnyRaster | None = None
    crs: Any = None

    @classmethod
    def checked(cls, source: Any, output: PathLike | None, inputs: list[Any]) -> "Destination":
        """The destination for a source. Tiles are joined if the output is named like a file."""
        refuse_url(output)
        mosaics = [tile for one in inputs if is_raster_tiles(one) for tile in files_of(one)]
        inputs = [*inputs, *mosaics]
        if output is not None and not can_read(output) and (tiles := tile_paths(source)):
            check_tiles(tiles, output, inputs)
            return cls(output, tiles)
        if output is not None:
            check_outputs([output], mosaics)
            check_format(output)
        return cls(output)

    def check(self, survey: Data | Source) -> None:
        """Refuse a survey that cannot be written here."""
        if self.tiles and self.template is not None:
            raise UsageError("grid makes one raster of all the tiles, so name a .tif as the output")
        if self.output is not None and not self.tiles:
            kind = survey if self.template is None else self.template
            if isinstance(kind, CloudSource):
                kind = kind.first_points[0]
            if not isinstance(kind, Source):
                check_format(self.output, kind)

    @contextmanager
    def one_raster(self) -> Iterator[PathLike | None]:
        """Where to write a raster on the survey's own grid. For tiles, it is then cut into them."""
        if self.output is None or not self.tiles:
            yield self.output
            return
        with TemporaryDirectory(prefix=".partial-", dir=self.output) as folder:
            yield (joined := Path(folder, "joined.tif"))
            with open_raster(joined, image=True) as file:
                for tile in self.tiles:
                    window = window_under(tile, file.grid)
                    write_window(file, window, tile_output(tile, self.output))

    def write(self, transform: Transform, survey: Data | Source) -> list[str]:
        if self.output is None:
            return []
        if self.tiles and isinstance(survey, AnyRaster):
            return write_raster_tiles(self.tiles, survey, transform, self.output, self.relief)
        if self.tiles:
            return write_tiles(self.tiles, transform, self.output, self.crs)
        return write_moved(transform, survey, self.output, self.template, self.relief)
