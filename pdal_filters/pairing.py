"""Where a stage finds the fixed data: in a file, behind other stages, or in its own view."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self, TypeAlias

import numpy as np

from pdal_filters.executable import read_with_pdal
from pdal_filters.point_view import PointView
from registration.core.arrays import Flags, PathLike
from registration.core.cloud import Cloud
from registration.core.errors import InputError, UsageError
from registration.core.options import (
    Options,
    number,
    option,
    paths,
    popped,
    refuse_unknown,
)
from registration.core.types import Paths
from registration.io.control import is_control_format
from registration.io.data import can_read, check_outputs
from registration.io.pipelines import reading_stages
from registration.io.remote.urls import Url, located, without_secrets
from registration.io.tiles import tile_paths

if TYPE_CHECKING:
    import pdal

    #: A file, or the stages that read one: as JSON has them, or from python-pdal.
    FixedLike: TypeAlias = (
        PathLike | Sequence[object] | Mapping[str, object] | pdal.Pipeline | pdal.Reader
    )


def report_option() -> Any:
    return option(None, "where to write the report: .json, .html, or a list", paths, metavar="FILE")


def title_option() -> Any:
    return option(None, "the report's heading", str, metavar="TEXT")


@dataclass(frozen=True, kw_only=True)
class PairOptions(Options):
    """The options of every stage that has a fixed and a moving survey."""

    fixed: FixedLike | None = option(
        None,
        "a file; or PDAL stages that read, crop and thin one, as a list or a pipeline file",
        metavar="FILE",
    )
    split_by: str | None = option(
        None, "instead of fixed: the dimension that tells merged clouds apart", str, metavar="NAME"
    )
    fixed_value: float | None = option(
        None,
        "the fixed points' value in that dimension; by default the lowest",
        number,
        metavar="NUMBER",
    )
    report: Paths | None = report_option()
    title: str | None = title_option()

    @classmethod
    def taken_from(cls, given: dict[str, Any], stage: str) -> Self:
        """Remove these options from `given`, and check them."""
        given.update({key: located(value) for key, value in given.items()})
        options = popped(cls, given)
        if (options.fixed is None) == (options.split_by is None):
            raise UsageError(
                f"the {stage} stage needs either 'fixed' or 'split_by' in its pdalargs"
            )
        return options

    def surveys(
        self, view: PointView, stage: str, outputs: Iterable[Path | None]
    ) -> tuple[Any, Cloud, Flags]:
        """The fixed and the moving data, and which of the view's points the latter are."""
        check_outputs(outputs, _files_in([self.fixed, reading_stages(self.fixed)]))
        cloud = view.nonempty_cloud(stage)
        if self.split_by is None:
            return _read_fixed(self.fixed), cloud, np.ones(len(cloud), bool)
        is_moving = _is_moving(cloud, self.split_by, self.fixed_value)
        fixed = replace(cloud.subset(~is_moving), name="the pipeline's fixed points")
        moving = replace(cloud.subset(is_moving), name="the pipeline's moving points")
        return fixed, moving, is_moving


def _read_fixed(source: Any) -> Any:
    if isinstance(source, str) and (
        can_read(source) or tile_paths(source) or is_control_format(source)
    ):
        return source  # Of a large file, only what the fit needs is read.
    if stages := reading_stages(source):
        return read_with_pdal(stages, source)
    source = source.address if isinstance(source, Url) else source
    stages = source.get("pipeline", [source]) if isinstance(source, Mapping) else source
    stages = stages if isinstance(stages, list) else [stages]
    try:
        return read_with_pdal(stages, located(next(iter(_files_in(stages)), "the fixed stages")))
    except InputError as error:
        said = without_secrets(str(error))  # PDAL quotes a URL whole.
    raise InputError(said)


def _files_in(stages: Any) -> list[str]:
    if isinstance(stages, list):
        return [file for one in stages for file in _files_in(one)]
    if isinstance(stages, Mapping):
        return _files_in(stages.get("filename") or stages.get("pipeline"))
    return [stages] if isinstance(stages, str) else []


def _is_moving(cloud: Cloud, dimension: str, fixed_value: float | None) -> Flags:
    refuse_unknown([dimension], cloud.attributes, "dimension")
    labels = cloud.attributes[dimension]
    fixed_value = labels.min() if fixed_value is None else fixed_value
    is_moving = labels != fixed_value
    if is_moving.all() or not is_moving.any():
        which = "no" if is_moving.all() else "every"
        raise InputError(
            f"{which} point has {dimension} = {fixed_value:g}; both clouds must hold points, and "
            "reach this stage through filters.merge"
        )
    return is_moving
