"""The page and the notebook's card for each kind of result."""

from typing import Any

from registration.change_detection.result import ChangeResult
from registration.multiview.result import MultiscanResult
from registration.multiview.strips.result import StripsResult
from registration.quality.check_result import CheckResult
from registration.quality.result import Result
from registration.report.alignment_page import alignment_page, point_maps
from registration.report.change_page import change_maps, change_page
from registration.report.check_page import check_page
from registration.report.drawing import MapPlane
from registration.report.multiscan_page import multiscan_page
from registration.report.overview import (
    alignment_overview,
    change_overview,
    check_overview,
    multiscan_overview,
)
from registration.report.page import render_card, render_page
from registration.report.point_map import point_map
from registration.report.residual_pictures import residual_maps
from registration.report.strips_overview import strips_overview
from registration.report.strips_page import strips_page

AnyResult = Result | MultiscanResult | ChangeResult | CheckResult | StripsResult


def page(result: AnyResult, *inputs: Any, title: str | None = None) -> str:
    if isinstance(result, MultiscanResult):
        return render_page(multiscan_page(result, *inputs), title)
    if isinstance(result, ChangeResult):
        return render_page(change_page(result, *inputs), title)
    if isinstance(result, CheckResult):
        return render_page(check_page(result, *inputs), title)
    if isinstance(result, StripsResult):
        return render_page(strips_page(result, *inputs), title)
    return render_page(alignment_page(result, *inputs), title)


def card(result: AnyResult) -> str:
    """The HTML that a notebook shows. It is drawn from the result alone, with no file read."""
    if isinstance(result, MultiscanResult):
        return render_card(multiscan_overview(result), [])
    if isinstance(result, ChangeResult):
        plane = MapPlane.of(result.sample.position, result.sample.frame)
        return render_card(change_overview(result), [change_maps(plane, result)])
    if isinstance(result, CheckResult):
        points = point_map(result.accuracy, "Map of the checkpoints", result.frame)
        return render_card(check_overview(result), [points])
    if isinstance(result, StripsResult):
        return render_card(strips_overview(result), [])
    pictures = point_maps(result, None)
    if (found := result.sample) is not None and len(found.position):
        pictures.append(residual_maps(MapPlane.of(found.position, found.frame), found))
    return render_card(alignment_overview(result), pictures)
