"""The survey of a virtual point cloud, whose tiles are opened only when they are needed."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from registration.core.arrays import Floats
from registration.core.crs import parse_crs
from registration.io.chunked.clouds import CloudSource
from registration.io.chunked.sampling import meets
from registration.io.files import reading
from registration.io.las.file import LasIndex
from registration.io.vpc import ListedTile

if TYPE_CHECKING:
    from pyproj import CRS


class _LazyIndexes(Sequence[LasIndex]):
    def __init__(self, tiles: Sequence[ListedTile]) -> None:
        self.tiles, self.opened = tiles, dict[int, LasIndex]()

    def __len__(self) -> int:
        return len(self.tiles)

    def __getitem__(self, number: Any) -> Any:
        if number not in self.opened:
            with reading(path := self.tiles[number].path):
                self.opened[number] = LasIndex.of(path)
        return self.opened[number]


@dataclass(frozen=True, eq=False)
class VirtualSource(CloudSource):
    """Tiles whose counts, bounds and CRS are known from their list."""

    indexes: _LazyIndexes

    @classmethod
    def listed(cls, tiles: Sequence[ListedTile], name: str) -> CloudSource:
        """If the list leaves out a count or a box, or has several CRSs, every tile is opened."""
        crss = {tile.crs for tile in tiles}
        if len(crss) > 1 or any(tile.count is None or tile.box is None for tile in tiles):
            return CloudSource.of([tile.path for tile in tiles], name)
        return cls(_LazyIndexes(tiles), name, parse_crs(crss.pop(), name))

    def __len__(self) -> int:
        return sum(tile.count or 0 for tile in self.indexes.tiles)

    @cached_property
    def crs(self) -> CRS | None:
        return self.stated_crs or self.opened_part().crs

    @property
    def notes(self) -> tuple[str, ...]:
        return self.opened_part().notes if self.indexes.opened else ()

    @cached_property
    def _boxes(self) -> Floats:
        return np.array([tile.box for tile in self.indexes.tiles])

    @cached_property
    def box(self) -> Floats:
        return np.array([self._boxes[:, 0].min(axis=0), self._boxes[:, 1].max(axis=0)])

    def within(self, region: Floats | None) -> CloudSource:
        if region is None or not (wanted := meets(self._boxes, region)).any():
            return self
        return self._of_tiles(np.flatnonzero(wanted).tolist())

    def opened_part(self) -> CloudSource:
        return self._of_tiles(sorted(self.indexes.opened) or [0])

    def _of_tiles(self, numbers: list[int]) -> CloudSource:
        return CloudSource([self.indexes[k] for k in numbers], self.name, self.stated_crs)
