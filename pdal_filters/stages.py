"""The stages by name, and the function that `filters.python` runs for one."""

from __future__ import annotations

import itertools
import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from pdal_filters.isolation import isolate_wheels
from pdal_filters.pairing import PairOptions
from pdal_filters.point_view import Arrays, PointView
from pdal_filters.stage_type import Action, StageType, fields_of
from pdal_filters.stdout import restore_stdout
from registration.core.arrays import PathLike
from registration.core.cloud import Cloud
from registration.core.crs import height_datum, same_crs
from registration.core.errors import RegistrationError, UsageError
from registration.core.options import Options, option, path, refuse_unknown, summary_of, switch
from registration.filters.base import Filter
from registration.filters.registry import FILTERS
from registration.io.poses import PoseLike, load_transform
from registration.io.surveys import read_survey
from registration.jobs.align import align
from registration.methods.factory import METHODS, create_method, method_types
from registration.runtime.remedies import called_from
from registration.transforms.base import Reprojection, Transform


@dataclass(frozen=True, kw_only=True)
class AlignOptions(PairOptions):
    """What a method's stage takes besides the method's own options."""

    save: PathLike | None = option(None, "where to write the transform", path, metavar="FILE")
    force: bool = option(False, "go on with a rejected result", switch)
    check: PathLike | None = option(
        None, "checkpoints to measure the result at", path, metavar="FILE"
    )


@dataclass(frozen=True, kw_only=True)
class ApplyOptions(Options):
    """Move the points by a saved transform, and rotate their normals."""

    transform: PoseLike | None = option(
        None, "a saved transform, a report or a matrix", metavar="FILE"
    )
    inverse: bool = option(False, "move from fixed back to moving", switch)


def stage_names() -> list[str]:
    return [*METHODS, "multiscan", "strips", "change", "check", "apply", *FILTERS]


def stage_type(name: str) -> StageType:
    """The stage of this name, which may be a chain of methods such as `icp+tilt`."""
    if "+" not in name:
        refuse_unknown([name], stage_names(), "stage")
    if name == "apply":
        return StageType(summary_of(ApplyOptions), fields_of(ApplyOptions), _configure_apply)
    # These import SciPy, which is slow to load.
    if name == "multiscan":
        from pdal_filters.multiscan_stage import MULTISCAN

        return MULTISCAN
    if name == "change":
        from pdal_filters.change_stage import CHANGE

        return CHANGE
    if name == "check":
        from pdal_filters.check_stage import CHECK

        return CHECK
    if name == "strips":
        from pdal_filters.strips_stage import STRIPS

        return STRIPS
    if kind := FILTERS.get(name):
        configure_filter = partial(_configure_filter, kind)
        return StageType(summary_of(kind), fields_of(kind), configure_filter, kind.dimensions)
    methods = method_types(name)
    return StageType(
        " ".join(map(summary_of, methods)),
        fields_of(AlignOptions, *methods),
        partial(_configure_align, name),
        tuple(dict.fromkeys(added for method in methods for added in method.dimensions)),
    )


def stage(name: str, scope: dict[str, Any], **defaults: Any) -> Callable[[Arrays, Arrays], bool]:
    """The function for `filters.python`. `scope` is the `globals()` of the stage's source.

    `defaults` are options that survive an override of `pdalargs`, which replaces all of it.
    """
    isolate_wheels()
    # Python keeps the module, so another pipeline in this process may have left these behind.
    scope.pop("pdalargs", None)
    views = itertools.count(1)

    def run(ins: Arrays, outs: Arrays) -> bool:
        scope.pop("out_metadata", None)
        if scope.get("__name__") == "probreg" and "__path__" not in scope:
            # With `"module": "probreg"`, the stage's own source would hide the package.
            sys.modules.pop("probreg", None)
        try:
            act = configure(name, scope.get("pdalargs") or {}, defaults)
            with called_from("stage"):
                act(PointView(ins, outs, scope, next(views)))
        except BaseException as error:
            restore_stdout()
            if not isinstance(error, RegistrationError):
                raise
            # PDAL ignores `return False`, and prints whatever traceback it is given.
            if "pdal" not in sys.modules:  # The executable, which is about to exit.
                sys.tracebacklimit = 0
            raise error.with_traceback(None) from None
        return True

    return run


def configure(name: str, pdalargs: Any, defaults: Mapping[str, Any] = {}) -> Action:
    """Check a stage's name and options, and return what it does."""
    if not isinstance(pdalargs, Mapping):
        raise UsageError("pdalargs must be a JSON object")
    options = {**defaults, **{key.replace("-", "_"): value for key, value in pdalargs.items()}}
    if not (kind := stage_type(name)).takes_method_options:
        refuse_unknown(options, kind.options, "option")
    return kind.configure(options)


def _configure_filter(kind: type[Filter], given: dict[str, Any]) -> Action:
    chosen = kind(**given)

    def act(view: PointView) -> None:
        if len(cloud := view.cloud()):
            view.put_changes(chosen.apply(cloud))

    return act


def _configure_apply(given: dict[str, Any]) -> Action:
    options = ApplyOptions(**given)
    if (pose := options.transform) is None:
        raise UsageError("the apply stage needs 'transform' in its pdalargs")

    def act(view: PointView) -> None:
        transform = load_transform(pose)
        transform = transform.inverse() if options.inverse else transform
        view.put_changes(_moved(view.cloud(), transform))

    return act


def _configure_align(name: str, given: dict[str, Any]) -> Action:
    options = AlignOptions.taken_from(given, name)
    chain = create_method(name, **given)

    def act(view: PointView) -> None:
        reports, save = view.own_files(options.report), view.own_file(options.save)
        fixed, moving, is_moving = options.surveys(view, name, [*reports, save])
        result = align(
            fixed,
            moving,
            method=chain,
            report=reports,
            save=save,
            force=options.force,
            check=options.check,
            title=options.title,
        )
        view.publish("report", result.to_dict())
        if not options.force:
            result.raise_if_rejected()
        cloud = moving if options.split_by is None else view.cloud()
        first = chain.steps[0]
        stated = read_survey(cloud, cloud.name, first.moving_crs, first.moving_nodata)
        assert isinstance(stated, Cloud)
        # The gaps of a DEM that PDAL read as points keep their nodata value.
        is_moving = is_moving & np.isfinite(stated.xyz[:, 2])
        view.put_changes(_moved(stated, result.transform), where=is_moving)

    return act


def _moved(cloud: Cloud, transform: Transform) -> Cloud:
    """The moved cloud in its own CRS, as a stage cannot change the one that PDAL will write."""
    moved = transform.apply(cloud)
    # A warp's sigmas are written only where the stage lists them in add_dimension.
    moved = replace(moved, attributes={name: moved.attributes[name] for name in cloud.attributes})
    datums = [crs and height_datum(crs) for crs in (cloud.crs, moved.crs)]
    if transform.datum_conversion and datums[0] not in (None, datums[1]):
        # They stay converted, so that they meet the fixed heights.
        advice = "give the writer a CRS with the new datum as a_srs"
        print(f"Note: The heights are no longer above {datums[0]}: {advice}.", file=sys.stderr)
    if cloud.crs is None or moved.crs is None or same_crs(cloud.crs, moved.crs):
        return moved
    return Reprojection.between(cloud.crs, moved.crs, cloud.xyz).inverse().apply(moved)
