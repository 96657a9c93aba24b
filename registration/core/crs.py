"""Coordinate reference systems and their units."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from registration.core.errors import InputError

if TYPE_CHECKING:
    from pyproj import CRS


class HasWkt(Protocol):
    """A CRS of pyproj or rasterio."""

    def to_wkt(self) -> str: ...


#: WKT, an authority's code such as "EPSG:2154" or 2154, a PROJ string, or a CRS object.
CRSLike = str | int | HasWkt

#: In metres.
FOOT = 0.3048
#: Of latitude, roughly, in metres.
DEGREE = 111_000
UNKNOWN_UNIT = "unit"
ELLIPSOID = "the ellipsoid"
_SYMBOLS = {"metre": "m", "foot": "ft", "US survey foot": "US ft", UNKNOWN_UNIT: ""}


def parse_crs(value: Any, owner: str = "the CRS") -> CRS | None:
    """A pyproj CRS from WKT, `EPSG:2154` and the like. None and "" mean unknown."""
    if value is None or (isinstance(value, str) and not value.strip()):
        return None
    from pyproj import CRS
    from pyproj.exceptions import CRSError

    if isinstance(value, CRS):
        return value
    try:
        crs = CRS.from_user_input(value)
        _ = crs.axis_info  # The parts of a compound CRS are parsed only now.
        return crs
    except CRSError:
        shown = " ".join(str(value).split())[:60]
        raise InputError(f"{owner}: {shown!r} is not a coordinate reference system") from None


def plan_crs(crs: CRS, keep_shift: bool = False) -> CRS:
    """The horizontal part of a CRS; with `keep_shift`, bound to its own TOWGS84 if it has one."""
    if crs.is_bound and crs.source_crs is not None:
        is_plain = not crs.source_crs.is_compound
        return crs if keep_shift and is_plain else plan_crs(crs.source_crs, keep_shift)
    if crs.is_compound:
        return plan_crs(crs.sub_crs_list[0], keep_shift)
    return crs if crs.is_geocentric or len(crs.axis_info) < 3 else crs.to_2d()


def georeferenced(crs: CRS | None) -> CRS | None:
    """The CRS, unless it is a LOCAL_CS, which says no more of where the data are than none does."""
    return None if crs is None or plan_crs(crs).is_engineering else crs


def height_crs(crs: CRS) -> CRS | None:
    """The vertical part of a CRS, where there is one."""
    return next((part for part in crs.sub_crs_list if part.is_vertical), None)


def height_datum(crs: CRS) -> str | None:
    """The name of what a CRS's heights are above, which may be ELLIPSOID. None if it is silent."""
    if crs.is_bound and crs.source_crs is not None:
        return height_datum(crs.source_crs)
    if georeferenced(crs) is None:
        return None
    if (part := height_crs(crs)) is None:
        return ELLIPSOID if len(crs.axis_info) == 3 and not crs.is_compound else None
    if part.is_bound and part.source_crs is not None:  # It names its own grid.
        return str((part.source_crs.datum or part).name)
    name = str((part.datum or part).name)
    if name.lower() in ("unknown", "unnamed", "unspecified", ""):  # It only states a unit.
        return None
    return ELLIPSOID if "ellipsoid" in name.lower() else name


def same_datum(a: CRS, b: CRS) -> bool:
    """Whether heights are above the same surface. An unstated datum matches any other."""
    datums = height_datum(a), height_datum(b)
    return None in datums or datums[0] == datums[1]


def same_plan(a: CRS, b: CRS) -> bool:
    """Whether x and y mean the same, however differently two programs spelt the definition."""
    if a is b or georeferenced(a) is None or georeferenced(b) is None:
        return True
    shifts = [_datum_shift(one) for one in (a, b)]
    if shifts[0] and shifts[1] and not np.allclose(shifts[0], shifts[1]):
        return False
    a, b = plan_crs(a), plan_crs(b)
    if a.equals(b, ignore_axis_order=True):
        return True
    code = a.to_epsg()
    return code is not None and code == b.to_epsg()


def _datum_shift(crs: CRS) -> list[float]:
    """The seven parameters of a CRS's own TOWGS84; none if it has none."""
    plan = plan_crs(crs, keep_shift=True)
    shift = plan.coordinate_operation.towgs84 if plan.is_bound and plan.coordinate_operation else []
    return [*shift, 0, 0, 0, 0][:7] if shift else []


def same_crs(a: CRS, b: CRS) -> bool:
    """Whether x, y and z mean the same. Only two vertical CRSs can differ in datum here."""
    if georeferenced(a) is None or georeferenced(b) is None:
        return True
    datums = [part.datum for part in (height_crs(a), height_crs(b)) if part is not None]
    return (
        same_plan(a, b)
        and math.isclose(units_of(a).rise, units_of(b).rise)
        and (len(datums) < 2 or datums[0] == datums[1])
    )


@dataclass(frozen=True)
class Units:
    """The one linear unit that a fit works in, and the size of a unit of height."""

    name: str
    metres: float
    metres_in_height: float
    is_depth: bool = False

    @property
    def rise(self) -> float:
        """The metres that a point rises for a unit of z, which is negative for depths."""
        return -self.metres_in_height if self.is_depth else self.metres_in_height


def symbol(units: str, power: int = 1) -> str:
    """A unit's symbol, such as m or m³. Empty where the unit is unknown."""
    short = _SYMBOLS.get(units, units)
    return short and short + ("", "²", "³")[power - 1]


def units_of(crs: CRS | None) -> Units:
    """The units of a CRS. Where it is silent, heights are in the plan's, or metres by degrees."""
    if crs is None or not crs.axis_info:
        return Units(UNKNOWN_UNIT, 1.0, 1.0)
    plan, *others = crs.axis_info
    name, metres = plan.unit_name, plan.unit_conversion_factor
    if crs.is_geographic or metres == 1:
        name, metres = "metre", 1.0
    if len(others) < 2:
        return Units(name, metres, metres)
    return Units(name, metres, others[1].unit_conversion_factor, others[1].direction == "down")


def metres_in_plan(crs: CRS) -> float:
    """Roughly the metres in a unit of x or y, which may be a degree."""
    return DEGREE if crs.is_geographic else units_of(crs).metres
