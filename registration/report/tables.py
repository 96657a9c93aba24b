"""The tables that several pages share: the job's files and CRS, matrices, and surveyed points."""

from __future__ import annotations

import base64
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from registration.core.arrays import Floats
from registration.core.crs import height_crs, plan_crs
from registration.core.mesh import Mesh
from registration.core.raster import Data, Raster
from registration.io.chunked.rasters import RasterSource
from registration.io.surveys import Source
from registration.quality.accuracy import Accuracy
from registration.quality.point_table import points_csv
from registration.report import wording
from registration.report.wording import counted, labelled, rounded

if TYPE_CHECKING:
    from pyproj import CRS

#: The limits of a table or list, and of the bytes of a CSV. They keep a page under 10 MB.
MOST_ROWS, MOST_CSV = 300, 2_500_000
NOT_DECLARED = "not declared"
_FIGURE = re.compile(r"[-+±\d.,% ]{0,40}(m|ft|US ft)?[²³]?")

#: A label and its text.
Fact = tuple[str, str]


@dataclass(frozen=True)
class Table:
    """A table on a page.

    Attributes:
        limit: The most rows that are shown.
        together: So many rows at a time are printed on one sheet.
        points: Those that it lists, which a page also offers as CSV.
    """

    title: str
    heads: Sequence[str]
    rows: Sequence[Sequence[str]]
    caption: str = ""
    limit: int = MOST_ROWS
    together: int = 1
    points: Accuracy | None = None

    @property
    def figures(self) -> list[bool]:
        """Which columns hold numbers, which are set to the right and never broken."""
        columns = zip(*self.rows[: self.limit], strict=True)
        return [all(map(_FIGURE.fullmatch, column)) for column in columns]

    @property
    def csv_url(self) -> str | None:
        if self.points is None or len(data := points_csv(self.points).encode()) > MOST_CSV:
            return None
        return f"data:text/csv;charset=utf-8;base64,{base64.b64encode(data).decode()}"


def crs_name(crs: CRS | None) -> str:
    """The name and code of a CRS's horizontal part."""
    return NOT_DECLARED if crs is None else _named(plan_crs(crs))


def height_datum(crs: CRS | None) -> str:
    if crs is not None and crs.is_bound:
        return height_datum(crs.source_crs)
    if crs is None or len(crs.axis_info) < 3:
        return NOT_DECLARED
    if crs.is_geocentric:
        return "none: the coordinates are Earth-centred"
    if (vertical := height_crs(crs)) is None:
        is_ellipsoidal = crs.ellipsoid is not None and not crs.is_compound
        return (
            f"the {crs.ellipsoid.name} ellipsoid"
            if crs.ellipsoid and is_ellipsoidal
            else NOT_DECLARED
        )
    vertical = (vertical.is_bound and vertical.source_crs) or vertical
    datum = "unknown" if vertical.datum is None else vertical.datum.name
    if datum.lower() == "unknown":  # As for a file that states only the unit of its heights.
        return NOT_DECLARED if vertical.name.lower() == "unknown" else _named(vertical)
    return f"{_named(vertical)}, on {datum}"


def _named(crs: CRS) -> str:
    name = crs.name
    if name.lower() in ("unknown", "unnamed") and crs.coordinate_operation is not None:
        name = f"an unnamed {crs.coordinate_operation.method_name} projection"
    return f"{name} ({':'.join(code)})" if (code := crs.to_authority()) else name


def crs_facts(crs: CRS | None) -> list[Fact]:
    return [("CRS", crs_name(crs)), ("Height datum", height_datum(crs))]


def described(survey: Data | Source, crs: CRS | None) -> str:
    """A survey's name and size, and its own CRS and height datum where they are not `crs`'s."""
    if isinstance(survey, Raster | RasterSource):
        rows, columns = survey.grid.shape
        size = f"{columns:,} by {rows:,} cells"
    elif isinstance(survey, Mesh):
        size = counted(len(survey.faces), "face")
    else:
        size = counted(len(survey), "point")
    own = [
        f"its {'CRS' if label == 'CRS' else label.lower()} is {text}"
        for (label, text), usual in zip(crs_facts(survey.crs), crs_facts(crs), strict=True)
        if text != usual[1]
    ]
    return "; ".join([f"{survey.name}, {size}", *own])


def _plan_decimals(crs: CRS | None) -> int:
    """The decimals that x and y need beyond those of a length, since a degree is 100 km."""
    return 5 if crs is not None and crs.is_geographic else 0


def position_cells(position: Floats, crs: CRS | None, decimals: int = 3) -> list[str]:
    places = decimals + _plan_decimals(crs) * np.array([1, 1, 0])
    return list(map(rounded, position, places.tolist()))


def matrix_rows(matrix: Floats, centre: Floats, crs: CRS | None, decimals: int) -> list[list[str]]:
    """A world matrix, with the digits that keep `decimals` in points around `centre`.

    The rotation multiplies whole coordinates, so a northing of millions needs seven more.
    """
    # A matrix that also reprojects starts from other coordinates than it ends in.
    ends = [centre, np.linalg.pinv(matrix[:3, :3]) @ (centre - matrix[:3, 3])]
    reach = math.ceil(math.log10(1000 + 2 * float(np.abs(np.nan_to_num(ends)).max())))
    rows = []
    for row, extra in zip(matrix, (_plan_decimals(crs),) * 2 + (0, 0), strict=True):
        places = decimals + 1 + extra + np.array([reach, reach, reach, 0])
        rows.append([re.sub(r"\.0+$", "", text) for text in map(rounded, row, places.tolist())])
    return rows


def statistics_table(found: Accuracy, title: str, units: str, caption: str) -> Table:
    groups, decimals = wording.cover_groups(found), wording.point_decimals(found)
    sizes = {"Standard deviation": "std_z", "95th percentile of the sizes": "p95_z"}
    if math.isfinite(found.rmse_v):
        sizes |= {"RMSE_V1": "rmse_z", "RMSE_V2": "rmse_checkpoints", "RMSE_V": "rmse_v"}
        own = "RMSE_V1 is the fit to the points, RMSE_V2 their own stated error, and RMSE_V both."
    else:
        sizes["RMSE_V"] = "rmse_z"
        own = "RMSE_V is the fit to the points alone, as not all of them state their own error."
    signed = {"Mean": "mean_z", "Median": "median_z", "Minimum": "min_z", "Maximum": "max_z"}
    rows = [["Points", *(f"{one.count:,}" for one in groups.values())]]
    for fields, sign in ((signed, "+"), (sizes, "")):
        rows += [
            [label, *(rounded(getattr(one, name), decimals, sign) for one in groups.values())]
            for label, name in fields.items()
        ]
    if found.rmse_xy is not None:
        own += f" In plan, RMSE_H is {wording.sized(found.rmse_xy, decimals, units)}."
    caption = f"{wording.RESIDUAL} {own} {caption}"
    return Table(labelled(title, units), ["", *groups], rows, caption)


def points_table(found: Accuracy, title: str, units: str, crs: CRS | None) -> Table:
    points, caption = list(found.points), wording.RESIDUAL
    if len(points) > MOST_ROWS:
        points.sort(key=wording.worst_first)
        caption += " Blunders come first, and then the largest residuals."
    axes, decimals = wording.residual_axes(found), wording.point_decimals(found)
    has_cover = any(one.land_cover for one in points)
    rows = [
        [
            one.name,
            *position_cells(one.position, crs, decimals),
            *(rounded(getattr(one, axis), decimals, "+") for axis in axes),
            *[one.land_cover] * has_cover,
            wording.point_remark(one),
        ]
        for one in points
    ]
    residuals = (labelled(axis, units) for axis in axes)
    heads = ["Name", "x", "y", "z", *residuals, *["Land cover"] * has_cover, "Remark"]
    return Table(title, heads, rows, caption, points=found)
