"""Choose the one coordinate operation that reprojects a whole survey.

Left to itself, PROJ picks an operation for each point by its area of use. A survey that lies across
the border between two is then torn by metres.
"""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from functools import lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np

from registration.core.arrays import Floats
from registration.core.crs import plan_crs, same_plan
from registration.core.errors import InputError

if TYPE_CHECKING:
    from pyproj import CRS, Transformer


@dataclass(frozen=True)
class Operation:
    """A coordinate operation between two CRSs in plan, with x or longitude first.

    Attributes:
        pipeline: Its PROJ string.
        accuracy: In metres; None where it is unknown.
        missing_grids: Those of a better operation, which are not installed.
    """

    pipeline: str
    name: str = ""
    accuracy: float | None = 0
    missing_grids: tuple[str, ...] = ()

    @property
    def is_ballpark(self) -> bool:
        """Whether PROJ knows no shift between the two datums, and so applies none."""
        return "ballpark" in self.name.lower()


def choose_operation(source: CRS, target: CRS, xy: Floats) -> Operation:
    """The best operation that is installed, for the area of these places in `source`."""
    if same_plan(source, target):
        return Operation("+proj=noop")
    return _best(plan_crs(source, True), plan_crs(target, True), area_of(plan_crs(source), xy))


def area_of(crs: CRS, xy: Floats) -> tuple[float, ...] | None:
    """West, south, east and north in degrees, rounded outwards so that choices can be cached."""
    from pyproj.exceptions import ProjError

    some = xy[:: 1 + len(xy) // 500, : 3 if crs.is_geocentric else 2]
    try:
        degrees = np.array(_to_degrees(crs).transform(*some.T)[:2]).T
    except ProjError:
        return None
    if len(degrees := degrees[(np.abs(degrees) <= [360, 90]).all(axis=1)]) == 0:
        return None
    # About the first longitude, so that a survey across the antimeridian stays narrow.
    degrees[:, 0] = (degrees[:, 0] - degrees[0, 0] + 180) % 360 - 180 + degrees[0, 0]
    low, high = np.quantile(degrees, [0.01, 0.99], axis=0, method="nearest")
    west, south, east, north = np.append(np.floor(100 * low), np.floor(100 * high) + 1) / 100
    return (west + 180) % 360 - 180, south, 180 - (180 - east) % 360, min(north, 90)


@lru_cache(32)
def transformer_of(pipeline: str) -> Transformer:
    from pyproj import Transformer
    from pyproj.exceptions import ProjError

    try:
        return Transformer.from_pipeline(pipeline)
    except ProjError:
        raise InputError(f"PROJ cannot run the operation {pipeline!r}") from None


@lru_cache(32)
def _to_degrees(crs: CRS) -> Transformer:
    from pyproj import Transformer

    return Transformer.from_crs(crs, "EPSG:4326", always_xy=True)


@lru_cache(64)
def _best(source: CRS, target: CRS, area: tuple[float, ...] | None) -> Operation:
    from pyproj.aoi import AreaOfInterest
    from pyproj.exceptions import ProjError
    from pyproj.transformer import TransformerGroup

    within: Any = None if area is None else AreaOfInterest(*area)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # A missing grid gets a note of ours.
            group = TransformerGroup(source, target, always_xy=True, area_of_interest=within)
    except ProjError:
        group = None
    if group is None or not group.transformers:
        if area is not None:  # The data lie outside the areas that the CRSs are meant for.
            return _best(source, target, None)
        raise InputError(f"there is no way to reproject from {source.name} to {target.name}")
    best, better = (
        group.transformers[0],
        [] if group.best_available else group.unavailable_operations,
    )
    grids = [grid.short_name for one in better[:1] for grid in one.grids if not grid.available]
    accuracy = best.accuracy if best.accuracy >= 0 else None
    return Operation(best.to_proj4(), best.description, accuracy, tuple(grids))
