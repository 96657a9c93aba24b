"""From control points and a survey to a judged result."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from registration.core.control import ControlPoints
from registration.core.crs import georeferenced
from registration.core.errors import InputError, UsageError
from registration.core.frame import Frame
from registration.core.motion import DOF, PARAMETERS, move_points, rms_distance
from registration.core.raster import Data
from registration.geometry.sampling import sample
from registration.io.chunked.clouds import CloudSource, joined_tiles
from registration.io.chunked.rasters import RasterSource
from registration.io.masks import Mask, read_mask
from registration.io.poses import load_transform
from registration.io.surveys import Source
from registration.methods.control.fit import ControlFit
from registration.methods.control.ground import TILT, fit_to_ground
from registration.methods.control.targets import fit_to_targets
from registration.methods.outcome import result_in
from registration.preparation.control import in_crs_of
from registration.preparation.control_site import ControlSite
from registration.preparation.options import SharedOptions
from registration.preparation.placement import Placement
from registration.preparation.selection import real_rows
from registration.quality import acceptance
from registration.quality.accuracy import Accuracy, blunder_notes
from registration.quality.directions import (
    largest_constrained_dof,
    listed,
    name_directions,
    unconstrained_parameters,
)
from registration.quality.estimate import Estimate
from registration.quality.residuals import summarise
from registration.quality.result import Result, Step
from registration.quality.stable_area import StableArea
from registration.quality.verdict import Verdict
from registration.runtime.remedies import remedy
from registration.transforms.base import Transform
from registration.transforms.local_matrix import transform_in

#: What each method that has no `dof` fits. The others need a whole surface.
_FITTED = {"vertical-shift": DOF["z"], "nuth-kaab": DOF["translation"], "tilt": TILT}


def align_to_control(
    control: ControlPoints, survey: Data | Source, methods: Sequence[Any], steps: Sequence[Step]
) -> Result:
    """The result for a chain's `methods`, which say what to fit and have these `steps`."""
    options: SharedOptions = methods[0]
    free, part = _free_parameters(methods), _part_of(survey)
    if options.weights is not None:
        raise UsageError("control points are weighted by a column of sigmas, and not by weights")
    masks = tuple(
        (read_mask(mask), inside)
        for mask, inside in ((options.stable, True), (options.unstable, False))
        if mask is not None
    )
    control = in_crs_of(control, survey, options.fixed_geoid, options.moving_geoid)
    part = replace(part, crs=georeferenced(part.crs) or control.crs)
    if control.measured is not None:
        fit, start = _on_targets(control, free), None
    else:
        start = None if options.init is None else load_transform(options.init)
        fit = _on_ground(control, survey, options, free, masks, start)
    transform = transform_in(fit.frame, fit.pose)
    if start is not None:
        transform = transform.then(start)
    some = fit.frame.to_local(sample(part.xyz[real_rows(part)], 2000))
    limits = [one.max_shift for one in methods if one.max_shift is not None]
    verdict = _judged(
        fit, rms_distance(move_points(fit.pose, some), some), min(limits, default=None)
    )
    notes = [
        *control.notes,
        *part.notes,
        *fit.notes,
        *blunder_notes(fit.points, "left out of the fit"),
    ]
    first = replace(steps[0], method="control" if free is None else steps[0].method)
    result = result_in(
        fit.frame,
        "+".join(one.name for one in methods),
        Placement(control, part, [], part, notes),
        Estimate(transform, fit.free, steps=(first, *steps[1:])),
        verdict,
        StableArea(fit.frame, masks, None),
    )
    points = fit.points
    if start is not None:
        places = start.move(np.array([one.position for one in points]))
        points = [replace(one, position=at) for one, at in zip(points, places, strict=True)]
    return replace(result, control=Accuracy.at(points, control.name))


def _free_parameters(methods: Sequence[Any]) -> tuple[int, ...] | None:
    """What the methods would fit together. None leaves it to the points."""
    free: set[int] = set()
    for method in methods:
        if method.name == "auto" and method.dof is None:
            return None
        if method.name not in ("auto", "icp", *_FITTED):
            others = ", ".join(_FITTED)
            raise UsageError(f"{method.name} needs a surface; for control use auto, icp, {others}")
        free |= set(_FITTED.get(method.name) or DOF[method.dof])
    return tuple(sorted(free))


def _part_of(survey: Data | Source) -> Data:
    """A survey in memory, or else points from all over it, for its centroid."""
    if isinstance(survey, CloudSource):
        return joined_tiles(survey.first_points, survey.name, survey.crs)
    return survey.excerpt(None) if isinstance(survey, RasterSource) else survey


def _on_ground(
    control: ControlPoints,
    survey: Data | Source,
    options: SharedOptions,
    free: tuple[int, ...] | None,
    masks: Sequence[tuple[Mask, bool]],
    start: Transform | None,
) -> ControlFit:
    """The fit in the survey's own coordinates, into which `start` is undone on the points."""
    own = control if start is None else replace(control, xyz=start.inverse().move(control.xyz))
    site = ControlSite.of(own, survey, "--fixed-crs", options.classes, options.keep_flagged)
    places = np.nan_to_num(site.points.xyz if start is None else start.move(site.points.xyz))
    masked = np.full(len(places), "", object)
    for mask, inside in masks:
        masked[mask.contains(places, control.crs) != inside] = "masked"
    fit = fit_to_ground(site, free, masked)
    return replace(fit, notes=(*site.points.notes, *fit.notes))


def _on_targets(control: ControlPoints, free: tuple[int, ...] | None) -> ControlFit:
    dof = next((name for name in DOF if DOF[name] == (free or DOF["rigid"])), None)
    if dof is None:
        raise UsageError(remedy("targets are fitted with --dof, and not by a tilt"))
    if control.crs is not None and control.crs.is_geographic:
        raise InputError(f"{control.name}: targets must be in lengths, and not in degrees")
    assert control.measured is not None
    frame = Frame.around(np.nan_to_num(control.xyz), control.crs)
    return fit_to_targets(control, frame.to_local(control.measured), frame, dof)


def _judged(fit: ControlFit, movement: float, max_shift: float | None) -> Verdict:
    weak, free, radius = fit.precision.weak, fit.free, fit.radius
    directions = tuple(name_directions(weak, free, radius)) if weak.size else ()
    held = tuple(name_directions(fit.held, range(PARAMETERS), radius)) if fit.held.size else ()
    facts = acceptance.Circumstances(
        (),
        movement,
        max_shift,
        unconstrained=directions,
        constrained_dof=largest_constrained_dof(weak, free, radius) if directions else None,
        second_body=fit.second_body,
    )
    confidence, reasons = acceptance.decide(fit.evidence, None, facts)
    is_wrong = any(reason.code in acceptance.WRONG for reason in reasons)
    covariance = np.zeros((PARAMETERS, PARAMETERS))
    covariance[np.ix_(free, free)] = fit.precision.covariance
    direction = "vertical" if fit.points[0].dx is None else "3D"
    note = (
        f"The points do not clearly show {held and listed(held)}, so that was held as given. "
        "Any error in it remains, and is not in the ±."
    )
    return Verdict(
        confidence,
        reasons,
        overlap=float(np.mean([np.isfinite(one.dz) for one in fit.points])),
        centre=fit.centre,
        measures={"movement": movement, **vars(fit.evidence)},
        unconstrained=free if is_wrong else tuple(unconstrained_parameters(weak, free, radius)),
        covariance=covariance,
        before=summarise(fit.before, direction),
        after=summarise(fit.after, direction),
        weak_directions=directions,
        held=held,
        notes=(note,) if held and not reasons else (),
    )
