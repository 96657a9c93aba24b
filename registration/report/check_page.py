"""The HTML report of `check`."""

from collections.abc import Mapping
from typing import Any

from registration.core.raster import Data
from registration.io.pipelines import python_stage
from registration.io.surveys import Source
from registration.quality.check_result import CheckResult
from registration.report.overview import check_overview
from registration.report.page import Page
from registration.report.point_map import point_map
from registration.report.rerun import Rerun
from registration.report.scene import load_scene
from registration.report.tables import described


def check_page(
    result: CheckResult, survey: Data | Source, files: tuple[Any, Any], options: Mapping[str, Any]
) -> Page:
    """The page. `files` are the survey and the checkpoints, as the user gave them."""
    (drawn,) = load_scene([survey]).surveys
    relief = result.frame.to_local(drawn.cloud.xyz)
    pictures = [point_map(result.accuracy, "Map of the checkpoints", result.frame, relief)]

    rerun = Rerun()
    name = rerun.add_reader(files[0], "survey", survey, drawn.own_xyz[:, 2])
    checkpoints, chosen = rerun.file(files[1], "checkpoints.csv"), rerun.as_json(options)
    rerun.arguments += ["check", name, checkpoints]
    rerun.add_flags(chosen)
    stage = python_stage("check", {"checkpoints": checkpoints, **chosen})
    rerun.stages += [stage, {"type": "writers.null"}]

    overview = check_overview(result, described(survey, result.frame.crs))
    names = result.survey, result.accuracy.source
    return Page(f"Accuracy of {result.survey}", names, overview, pictures, None, rerun)
