"""`check`: measure a survey's absolute accuracy at checkpoints."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from registration.core.arrays import PathLike
from registration.core.control import ControlPoints
from registration.core.crs import CRSLike, georeferenced, symbol
from registration.core.options import (
    Options,
    files_named,
    number,
    option,
    options_of,
    path,
    positive,
    refuse_unknown,
    several,
    whole,
)
from registration.core.raster import Data
from registration.core.types import Paths, SurveyLike
from registration.io.control import read_control
from registration.io.data import check_outputs
from registration.io.surveys import Source, open_survey
from registration.io.tiles import files_of
from registration.jobs.reports import POINT_SUFFIXES, checked_reports, write_reports
from registration.preparation.control import in_crs_of, refuse_control_as_survey
from registration.preparation.control_site import ControlSite
from registration.preparation.options import SharedOptions, shared_option
from registration.quality.accuracy import Accuracy
from registration.quality.check_result import CheckResult
from registration.quality.checkpoints import accuracy_at, refuse_control
from registration.quality.reasons import Reason
from registration.quality.result import Result


@dataclass(frozen=True, kw_only=True)
class CheckOptions(Options):
    """Measure the survey's heights against checkpoints, by the ASPRS method."""

    limit: float | None = option(
        None, "the largest RMSE that passes, on open ground", positive, metavar="LENGTH"
    )
    classes: Sequence[int] | None = option(
        None, "the LAS classes of the ground; by default 2", several(whole(0)), metavar="LIST"
    )
    height_field: str | None = shared_option("height_field")
    columns: str | None = shared_option("columns")
    crs: CRSLike | None = option(
        None, "the survey's CRS, where its file has none or a wrong one", metavar="CRS"
    )
    checkpoints_crs: CRSLike | None = option(
        None, "the checkpoints' CRS, if it is not the survey's or their file's", metavar="CRS"
    )
    geoid: PathLike | None = option(
        None,
        "the grid of the geoid that the survey's heights are above, if its file does not say",
        path,
        metavar="GRID",
        reads_file=True,
    )
    checkpoints_geoid: PathLike | None = option(
        None, "the same for the checkpoints' heights", path, metavar="GRID", reads_file=True
    )
    nodata: float | None = option(
        None, "the number, as stored, in a DEM's gaps, if it does not say", number, metavar="NUMBER"
    )
    keep_flagged: bool = shared_option("keep_flagged")


def check(
    survey: SurveyLike,
    checkpoints: SurveyLike,
    *,
    report: Paths | None = None,
    title: str | None = None,
    **options: object,
) -> CheckResult:
    """Measure a survey's absolute accuracy: its ground's heights against surveyed checkpoints.

    Parameters
    ----------
    survey : path, Cloud, Raster or array
        A point cloud or a DEM of any size, or a folder or glob of tiles.
    checkpoints : path, Cloud or array
        Typed text, a vector file of points, or an ICESat-2 granule.
    report : path or list of paths, optional
        Where to write the report, as .json or .html, or the table of points as .csv.
    title : str, optional
        The report's heading.
    **options
        Those of ``pdalreg check``, such as `limit`, `height_field` and `checkpoints_crs`.

    Returns
    -------
    CheckResult
        One that is over the `limit` is returned, not raised: look at `accepted`.

    References
    ----------
    ASPRS (2023). Positional Accuracy Standards for Digital Geospatial Data, edition 2.

    Examples
    --------
    >>> round(reg.check("aligned.laz", "checkpoints.csv").accuracy.rmse_z, 1)
    0.0
    """
    refuse_unknown(options, options_of(CheckOptions), "option")
    settings = CheckOptions(**options)  # type: ignore[arg-type]
    reports = checked_reports(report, POINT_SUFFIXES)
    check_outputs(reports, [*files_of(survey), checkpoints, *files_named(settings)])
    points = read_control(
        checkpoints,
        settings.checkpoints_crs,
        settings.height_field,
        settings.columns,
    )
    opened = open_survey(survey, "the survey", settings.crs, settings.nodata)
    refuse_control_as_survey(opened, points, "the survey goes first, and then the checkpoints")
    points = in_crs_of(points, opened, settings.checkpoints_geoid, settings.geoid)
    site = ControlSite.of(
        points, opened, "--checkpoints-crs", settings.classes, settings.keep_flagged, exact=True
    )
    accuracy, notes = accuracy_at(site)
    reasons = _over_limit(accuracy, settings.limit, site.frame.unit)
    result = CheckResult(
        survey=opened.name,
        accuracy=accuracy,
        limit=settings.limit,
        reasons=tuple(map(str, reasons)),
        codes=tuple(reason.code for reason in reasons),
        notes=tuple(dict.fromkeys([*opened.notes, *notes])),
        crs=None if points.crs is None else points.crs.to_string(),
        units=site.frame.unit,
        frame=site.frame,
    )
    flags = {name: getattr(settings, name) for name in options}
    write_reports(result, reports, opened, (survey, checkpoints), flags, title=title)
    return result


def _over_limit(accuracy: Accuracy, limit: float | None, units: str) -> list[Reason]:
    """The standard sets no limit under vegetation. With no open ground, all points count."""
    judged = accuracy.open or accuracy
    rmse = judged.rmse_v if np.isfinite(judged.rmse_v) else judged.rmse_z
    if limit is None or rmse <= limit:
        return []
    where = " on open ground" * (judged.count < accuracy.count)
    sizes = (f"{one:.3g} {symbol(units)}".rstrip() for one in (rmse, limit))
    return [
        Reason.of("over-limit", "The RMSE{} is {}, over the limit of {}.".format(where, *sizes))
    ]


def read_checkpoints(
    source: Any, fixed: Data | Source, moving: Data | Source, options: SharedOptions
) -> ControlPoints:
    """The checkpoints of an alignment, in its result's CRS. With none, they have the fixed's."""
    points = read_control(source, None, options.height_field, options.columns)
    points = replace(points, crs=georeferenced(points.crs) or fixed.crs)
    if not isinstance(fixed, ControlPoints):
        return in_crs_of(
            points, fixed if fixed.crs else moving, options.fixed_geoid, options.fixed_geoid
        )
    points, control = (
        in_crs_of(one, moving, options.fixed_geoid, options.moving_geoid) for one in (points, fixed)
    )
    refuse_control(points, control)
    return points


def checked(
    result: Result, points: ControlPoints, moving: Data | Source, options: SharedOptions
) -> Result:
    """The result with the aligned survey's `accuracy`, for which no point of it need be moved."""
    xyz = points.moved_xyz(result.transform.inverse().move)
    behind = replace(points, xyz=xyz, crs=georeferenced(moving.crs) or points.crs)
    classes = options.classes if result.control else None
    site = ControlSite.of(behind, moving, "--fixed-crs", classes, options.keep_flagged, exact=True)
    accuracy, notes = accuracy_at(site, result.transform)
    return replace(result, accuracy=accuracy, notes=tuple(dict.fromkeys([*result.notes, *notes])))
