"""The check stage: it measures the points' absolute accuracy, and passes them on unchanged."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from pdal_filters.pairing import report_option, title_option
from pdal_filters.point_view import PointView
from pdal_filters.stage_type import Action, StageType, fields_of
from registration.core.arrays import PathLike
from registration.core.errors import UsageError
from registration.core.options import Options, option, path, popped, summary_of
from registration.core.types import Paths
from registration.jobs.check import CheckOptions, check


@dataclass(frozen=True, kw_only=True)
class CheckpointOptions(Options):
    """What the stage takes besides the options of `check`."""

    checkpoints: PathLike | None = option(None, "the file of checkpoints", path, metavar="FILE")
    report: Paths | None = report_option()
    title: str | None = title_option()


def _configure(given: dict[str, Any]) -> Action:
    own = popped(CheckpointOptions, given)
    if (checkpoints := own.checkpoints) is None:
        raise UsageError("the check stage needs 'checkpoints' in its pdalargs")
    CheckOptions(**given)

    def act(view: PointView) -> None:
        cloud, reports = view.nonempty_cloud("check"), view.own_files(own.report)
        result = check(cloud, checkpoints, report=reports, title=own.title, **given)
        view.publish("report", result.to_dict())
        result.raise_if_rejected()

    return act


CHECK = StageType(summary_of(CheckOptions), fields_of(CheckpointOptions, CheckOptions), _configure)
