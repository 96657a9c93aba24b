"""A virtual point cloud (.vpc): a STAC item collection that lists a survey's tiles."""

import json
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from registration.core.arrays import Floats, PathLike
from registration.core.errors import InputError
from registration.io.remote.urls import Url, is_url, located
from registration.io.text.table import read_text


@dataclass(frozen=True, eq=False)
class ListedTile:
    """A tile's file, with its count of points, 2 x 3 bounds and CRS where they are given."""

    path: Path | Url
    count: int | None
    box: Floats | None
    crs: str | None


def is_vpc(source: PathLike) -> bool:
    return Path(located(source)).suffix.lower() == ".vpc"


def read_vpc(path: PathLike) -> list[ListedTile]:
    text = read_text(path := located(path))
    with suppress(ValueError, LookupError, TypeError, AttributeError, RecursionError):
        if tiles := [_tile(item, path) for item in json.loads(text)["features"]]:
            return tiles
    raise InputError(f"{path}: is not a virtual point cloud, or lists no tiles")


def _tile(item: dict[str, Any], index: PathLike) -> ListedTile:
    assets, stated = item["assets"], item.get("properties") or {}
    data = [one for one in assets.values() if "data" in one.get("roles", ())]
    href = (assets.get("data") or (data or list(assets.values()))[0])["href"]
    path: Path | Url
    if isinstance(index, Url):
        path = index.joined(href)
    else:
        path = Url(href) if is_url(href) else Path(index).parent / href
    corners, box = np.array(stated.get("proj:bbox") or (), float), None
    if corners.shape in ((4,), (6,)) and np.isfinite(corners).all():
        box = np.pad(corners.reshape(2, -1), ((0, 0), (0, 3 - len(corners) // 2)))
    code = stated.get("proj:epsg")
    crs = stated.get("proj:wkt2") or stated.get("proj:code") or (code and f"EPSG:{code}")
    return ListedTile(path, int(stated.get("pc:count") or 0) or None, box, crs or None)
