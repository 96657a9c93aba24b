"""The strips stage: it adjusts the flight strips among its points."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

from pdal_filters.pairing import report_option, title_option
from pdal_filters.point_view import PointView
from pdal_filters.stage_type import Action, StageType, fields_of
from registration.core.arrays import PathLike
from registration.core.options import Options, option, path, popped, summary_of, switch
from registration.core.types import Paths
from registration.jobs.strips import strips
from registration.multiview.strips.options import StripsOptions


@dataclass(frozen=True, kw_only=True)
class StripOutputOptions(Options):
    """What the stage takes besides the options of `strips`."""

    report: Paths | None = report_option()
    title: str | None = title_option()
    save: PathLike | None = option(None, "where to write the corrections", path, metavar="FILE")
    separation: PathLike | None = option(
        None, "where to write the swath separation, as .tif", path, metavar="FILE"
    )
    force: bool = option(False, "go on with a rejected result", switch)


def _configure(given: dict[str, Any]) -> Action:
    own = popped(StripOutputOptions, given)
    if (settings := StripsOptions(**given)).model is None and settings.trajectory is None:
        given["model"] = "auto"

    def act(view: PointView) -> None:
        cloud = view.nonempty_cloud("strips")
        result = strips(
            cloud,
            report=view.own_files(own.report),
            title=own.title,
            save=view.own_file(own.save),
            separation=view.own_file(own.separation),
            force=own.force,
            **given,
        )
        view.publish("report", result.to_dict())
        if not own.force:
            result.raise_if_rejected()
        assert result.transform is not None
        view.put_changes(result.transform.apply(replace(cloud, crs=None)))

    return act


STRIPS = StageType(
    summary_of(StripsOptions), fields_of(StripsOptions, StripOutputOptions), _configure
)
