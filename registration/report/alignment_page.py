"""The HTML report of `align`."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from registration.core.arrays import Floats, Indices
from registration.core.crs import parse_crs
from registration.core.frame import Frame
from registration.core.motion import move_points, rms_distance
from registration.core.raster import Data
from registration.geometry.sampling import extent, random_subset, sample
from registration.io.pipelines import python_stage
from registration.io.surveys import Source
from registration.methods.base import Chain
from registration.preparation.excerpts import excerpt_around, outline
from registration.quality.residuals import distances_over
from registration.quality.result import ResidualSample, Result
from registration.report import colours
from registration.report.colours import ColouredPoints, ColourScale
from registration.report.drawing import MapPlane, Picture
from registration.report.method_pictures import movement, step_pictures, warp
from registration.report.overview import alignment_overview
from registration.report.page import Page
from registration.report.point_map import point_map
from registration.report.rerun import Rerun
from registration.report.residual_pictures import (
    cross_sections,
    histograms,
    middle_of,
    residual_maps,
    stable_ground_map,
)
from registration.report.scene import DrawnSurvey, Scene, load_scene
from registration.report.tables import described
from registration.report.view_3d import View3D, brought_near, signed_legend, view_data
from registration.transforms.warp import Warp

MAPPED_POINTS = 100_000


def alignment_page(
    result: Result,
    fixed: Data | Source,
    moving: Data | Source,
    chain: Chain,
    files: tuple[Any, Any, Any],
    flags: Mapping[str, Any],
) -> Page:
    """The page. `files` are the fixed, the moving and the output, as the user gave them."""
    if result.control is None:
        aligned, pictures, view = _between_surveys(result, fixed, moving)
    else:  # Control points make no surface to compare with.
        (aligned,), pictures, view = load_scene([moving], result.transform).surveys, [], None
    pictures[:0] = point_maps(result, aligned)

    rerun = Rerun()
    fixed_file = rerun.add_pair("align", files, moving, aligned.own_xyz[:, 2])
    options = rerun.changed_options(chain.steps) | ({"force": True} if flags["force"] else {})
    others = {name: value for name, value in flags.items() if name != "force"}
    for name, stand_in in (("grid", "grid.tif"), ("check", "checkpoints.csv")):
        if others.get(name) is not None:
            others[name] = rerun.file(others[name], stand_in)
    rerun.add_flags({"output": files[2], "method": chain.name, **rerun.as_json(others), **options})
    dimensions = dict.fromkeys(name for step in chain.steps for name in step.dimensions)
    rerun.stages.append(python_stage(chain.name, {"fixed": fixed_file, **options}, dimensions))
    rerun.add_writer(files[2], "aligned", aligned.cloud.xyz)

    crs = parse_crs(result.crs)
    overview = alignment_overview(result, (described(fixed, crs), described(moving, crs)))
    names = [result.fixed, result.moving, fixed.name, moving.name]
    names += [one.source for one in (result.control, result.accuracy) if one is not None]
    return Page(f"Alignment of {result.moving}", names, overview, pictures, view, rerun)


def point_maps(result: Result, aligned: DrawnSurvey | None) -> list[Picture]:
    """The maps of the control points and of the checkpoints, where there are any."""
    kinds = {"control points": result.control, "checkpoints": result.accuracy}
    if not (found := {kind: one for kind, one in kinds.items() if one is not None}):
        return []
    world = result.centroid[None] if aligned is None else sample(aligned.cloud.xyz, 2000)
    frame = Frame.around(world, parse_crs(result.crs))
    relief = None if aligned is None else frame.to_local(aligned.cloud.xyz)
    return [point_map(one, f"Map of the {kind}", frame, relief) for kind, one in found.items()]


def _between_surveys(
    result: Result, fixed: Data | Source, moving: Data | Source
) -> tuple[DrawnSurvey, list[Picture], View3D | None]:
    """The aligned survey, and the pictures and the 3D view of it against the fixed one."""
    ahead = move_points(result.matrix, outline(moving))
    back = move_points(np.linalg.pinv(result.matrix), outline(fixed))
    parts = excerpt_around(fixed, ahead), excerpt_around(moving, back)
    scene = load_scene(parts, result.transform)
    reference, aligned = scene.surveys
    given = scene.as_given(aligned, moving.crs)

    rows = random_subset(len(aligned.points), MAPPED_POINTS)
    plane = MapPlane.of(aligned.points[rows], scene.frame)
    vertical = result.after.direction == "vertical"
    before, after = (
        distances_over(reference.surface, points[rows], vertical, plane.axes[2])
        for points in (given, aligned.points)
    )
    found = ResidualSample(aligned.points[rows], before, after, scene.frame)
    pictures = list(_pictures(result, scene, plane, given, rows, found))
    return aligned, pictures, _view(scene, plane, given, found)


def _pictures(
    result: Result,
    scene: Scene,
    plane: MapPlane,
    given: Floats,
    rows: Indices,
    found: ResidualSample,
) -> Iterator[Picture]:
    (fixed, moving), over = scene.surveys, np.isfinite(found.after)
    if over.any():
        stable = result.is_stable(moving.cloud.xyz[rows]) & over
        yield residual_maps(plane, found)
        yield histograms(found, result.units)
        surveys = [
            ColouredPoints(given, "#9a9a9a", "Moving, before"),
            ColouredPoints(fixed.points, colours.FIXED, "Fixed"),
            ColouredPoints(moving.points, colours.MOVING, "Moving, after"),
        ]
        through = middle_of(found.position[stable if stable.any() else over])
        yield cross_sections(plane, surveys, through, scene.spacing)
        caption = (
            f"The fit rests on {stable.mean():.0%} of the moving data. The rest lies off the fixed "
            "data, is masked, or differs from the stable ground as real change does."
        )
        yield stable_ground_map(plane, found.position, stable, caption)
    yield from step_pictures(result, plane, fixed.points, moving.points)
    moves = given[rows], found.position
    if _is_deformed(*moves):
        is_gp, sigma = any(step.method == "gp" for step in result.steps), None
        if is_gp and Warp.SIGMA_DIMENSIONS[0] in (attributes := moving.cloud.attributes):
            sigma = np.column_stack([attributes[name][rows] for name in Warp.SIGMA_DIMENSIONS])
        yield warp(plane, *moves, sigma)
    elif 0 < np.abs(moves[1] - moves[0]).max() < 0.1 * extent(moves[1]):
        yield movement(plane, *moves)


def _is_deformed(given: Floats, aligned: Floats) -> bool:
    """Whether the points moved other than affinely. A reprojection alone does not count."""
    design = np.column_stack([given - given.mean(axis=0), np.ones(len(given))])
    fitted = design @ np.linalg.lstsq(design, aligned)[0]
    return rms_distance(fitted, aligned) > 1e-7 * extent(aligned)


def _view(scene: Scene, plane: MapPlane, given: Floats, found: ResidualSample) -> View3D:
    fixed, moving = scene.surveys
    still = ColouredPoints(fixed.points, colours.FIXED)
    given, is_far = brought_near(given, fixed.points)
    after, is_still_far = brought_near(moving.points, fixed.points)
    if not np.isfinite(found.after).any():
        both = np.vstack([sample(xyz, 2500) for xyz in (fixed.points, after)])
        plane = MapPlane.of(both, scene.frame)
    states = {
        "Before": [still, ColouredPoints(given, colours.MOVING)],
        "After": [still, ColouredPoints(after, colours.MOVING)],
    }
    caption = "Where the surfaces are aligned, their two colours mix."
    keys = [(colours.FIXED, fixed.name), (colours.MOVING, moving.name)]
    legends = {"Before": keys, "After": keys}
    if np.isfinite(found.after).any():
        scale = ColourScale.signed(colours.scale_limit(found.after))
        states["Residuals"] = [ColouredPoints(found.position, scale.colours(found.after))]
        legends["Residuals"] = signed_legend(scale, scene.frame.unit, "below", "above")
    if is_far or is_still_far:
        caption += " Where the moving survey lies far off, it is drawn beside the fixed one."
    return View3D(view_data(plane, states, "After"), legends, caption)
