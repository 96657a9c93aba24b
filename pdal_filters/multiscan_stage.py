"""The multiscan stage: it registers merged scans, which a dimension tells apart."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pdal_filters.pairing import report_option, title_option
from pdal_filters.point_view import PointView
from pdal_filters.stage_type import Action, StageType, fields_of
from registration.core.cloud import NORMAL_DIMENSIONS
from registration.core.options import Options, option, popped, summary_of, switch
from registration.core.station import STATION_DIMENSION
from registration.core.types import Paths
from registration.jobs.multiscan import configured, multiscan
from registration.multiview.inspection.findings import DIMENSIONS
from registration.multiview.options import MultiscanOptions


@dataclass(frozen=True, kw_only=True)
class JoinOptions(Options):
    """What the stage takes besides the options of `multiscan`."""

    report: Paths | None = report_option()
    title: str | None = title_option()
    force: bool = option(
        False, "go on, and leave the scans that were not placed as they are", switch
    )


def _configure(given: dict[str, Any]) -> Action:
    options = popped(JoinOptions, given)
    given["split_by"] = given.get("split_by") or STATION_DIMENSION
    configured(given)

    def act(view: PointView) -> None:
        cloud = view.nonempty_cloud("multiscan")
        result = multiscan(
            cloud, report=view.own_files(options.report), title=options.title, **given
        )
        view.publish("report", result.to_dict())
        if not options.force:
            result.raise_if_rejected()
        xyz, labels = cloud.xyz.copy(), cloud.attributes[given["split_by"]]
        normals = [name for name in NORMAL_DIMENSIONS if cloud.normals is not None]
        changed = {name: cloud.attributes[name].copy() for name in normals}
        for value, scan in zip(np.unique(labels), result.scans, strict=True):
            if scan.transform is not None:
                moved = scan.transform.apply(cloud.subset(rows := np.flatnonzero(labels == value)))
                xyz[rows] = moved.xyz
                for name in normals:
                    changed[name][rows] = moved.attributes[name]
        # The inspection's dimensions are written only where the stage lists them.
        changed |= {n: v for n, v in result.dimensions(xyz).items() if n in cloud.attributes}
        view.put_changes(replace(cloud, xyz=xyz).with_attributes(changed))

    return act


MULTISCAN = StageType(
    summary_of(MultiscanOptions),
    fields_of(MultiscanOptions, JoinOptions),
    _configure,
    DIMENSIONS,
    takes_method_options=True,
)
