"""The page and the notebook's card for each kind of result."""

from typing import Any

from registration.change_detection.result import ChangeResult
from registration.multiview.result import MultiscanResult
from registration.quality.result import Result
from registration.report.alignment_page import alignment_page
from registration.report.change_page import change_maps, change_page
from registration.report.drawing import MapPlane
from registration.report.multiscan_page import multiscan_page
from registration.report.overview import alignment_overview, change_overview, multiscan_overview
from registration.report.page import render_card
from registration.report.residual_pictures import residual_maps


def page(
    result: Result | MultiscanResult | ChangeResult, *inputs: Any, title: str | None = None
) -> str:
    if isinstance(result, MultiscanResult):
        return multiscan_page(result, *inputs)
    if isinstance(result, ChangeResult):
        return change_page(result, *inputs)
    return alignment_page(result, *inputs)


def card(result: Result | MultiscanResult | ChangeResult) -> str:
    """The HTML that a notebook shows. It is drawn from the result alone, with no file read."""
    if isinstance(result, MultiscanResult):
        return render_card(multiscan_overview(result), [])
    if isinstance(result, ChangeResult):
        plane = MapPlane.of(result.sample.position, result.sample.frame)
        return render_card(change_overview(result), [change_maps(plane, result)])
    pictures = []
    if (found := result.sample) is not None and len(found.position):
        pictures.append(residual_maps(MapPlane.of(found.position, found.frame), found))
    return render_card(alignment_overview(result), pictures)
