"""The change stage: it adds to the later survey its distances from the earlier one."""

from typing import Any

import numpy as np

from pdal_filters.pairing import PairOptions
from pdal_filters.point_view import PointView
from pdal_filters.stage_type import Action, StageType, fields_of
from registration.change_detection.distances import DIMENSIONS
from registration.change_detection.options import ChangeOptions
from registration.core.cloud import Cloud
from registration.core.options import summary_of
from registration.jobs.change import change


def _configure(given: dict[str, Any]) -> Action:
    options = PairOptions.taken_from(given, "change")
    ChangeOptions(**given)

    def act(view: PointView) -> None:
        view.require(DIMENSIONS)
        reports = view.own_files(options.report)
        fixed, moving, is_moving = options.surveys(view, "change", reports)
        result = change(fixed, moving, report=reports, title=options.title, **given)
        view.publish("report", result.to_dict())
        assert isinstance(result.data, Cloud)
        columns = np.tile([[np.nan], [np.nan], [0]], len(is_moving))
        columns[:, is_moving] = [result.data.attributes[name] for name in DIMENSIONS]
        view.put(dict(zip(DIMENSIONS, columns, strict=True)))

    return act


CHANGE = StageType(
    summary_of(ChangeOptions), fields_of(PairOptions, ChangeOptions), _configure, DIMENSIONS
)
