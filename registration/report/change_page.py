"""The HTML report of `change`."""

from typing import Any

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.colors import LogNorm, to_rgb
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from registration.change_detection.distances import DIMENSIONS
from registration.change_detection.options import ChangeOptions
from registration.change_detection.result import ChangeResult
from registration.core.arrays import Floats
from registration.core.crs import same_plan
from registration.core.raster import Data
from registration.geometry.neighbours import Tree
from registration.io.chunked.sampling import inside
from registration.io.outlines import Outlines, read_outlines
from registration.io.pipelines import python_stage
from registration.io.surveys import Source
from registration.preparation.excerpts import excerpt_around
from registration.report import colours
from registration.report.colours import ColouredPoints, ColourScale
from registration.report.drawing import (
    NO_DATA,
    MapPlane,
    Picture,
    colour_bar,
    figure,
    label_places,
    mark,
    picture,
)
from registration.report.overview import FINDINGS, change_overview
from registration.report.page import Page
from registration.report.rerun import Rerun
from registration.report.residual_pictures import cross_sections, middle_of, stable_ground_map
from registration.report.scene import load_scene
from registration.report.tables import described
from registration.report.view_3d import View3D, signed_legend, view_data
from registration.report.wording import labelled
from registration.transforms.base import Reprojection

#: The most polygons that are named on the map.
NAMED = 30
NOT_SIGNIFICANT = "#fbf3d5"


def _place_to_cut(result: ChangeResult, plane: MapPlane) -> Floats:
    """Where the cross-sections meet: the largest change on the map, or else the middle."""
    places = result.sample.position
    for feature in result.features:
        centre = plane.frame.to_local(feature.position[None])
        if inside(centre @ plane.axes.T, plane.corners).all():
            return places[Tree(places).nearest(centre)[1][0]]
    return middle_of(places)


def change_page(
    result: ChangeResult,
    fixed: Data | Source,
    moving: Data | Source,
    options: ChangeOptions,
    files: tuple[Any, Any, Any],
) -> Page:
    """The page. `files` are the fixed, the moving and the output, as the user gave them."""
    found, frame = result.sample, result.sample.frame
    parts = excerpt_around(fixed, frame.to_world(found.position)), moving
    scene = load_scene(parts)
    before, after = (frame.to_local(survey.cloud.xyz) for survey in scene.surveys)
    plane, limit = MapPlane.of(found.position, frame), _colour_limit(result)

    is_model = result.method == "c2m"
    first, second = ("Model", "Scan") if is_model else ("Before", "After")
    earlier = ColouredPoints(before, colours.FIXED, first if is_model else "Fixed (earlier)")
    later = ColouredPoints(after, colours.MOVING, second if is_model else "Moving (later)")
    stable = "The unchanged ground, whose noise gives the volumes their intervals."
    pictures = [
        change_maps(
            plane, result, None if options.polygons is None else read_outlines(options.polygons)
        ),
        _histograms(result),
        cross_sections(plane, [earlier, later], _place_to_cut(result, plane), scene.spacing),
        _level_map(plane, result),
        stable_ground_map(plane, found.position, found.stable, stable),
    ]
    scale = ColourScale.signed(limit)
    change = ColouredPoints(found.position, scale.colours(found.distance))
    states = {first: [earlier], second: [later], "Change": [change]}
    legends = {
        first: [(colours.FIXED, result.fixed)],
        second: [(colours.MOVING, result.moving)],
        "Change": signed_legend(scale, result.units, "lost", "gained")[:3],
    }
    view = View3D(view_data(plane, states, "Change"), legends, "")

    rerun, own_xyz = Rerun(), scene.surveys[1].own_xyz
    fixed_file = rerun.add_pair("change", files, moving, own_xyz[:, 2])
    chosen = rerun.changed_options([options])
    rerun.add_flags({"output": files[2], **chosen})
    rerun.stages.append(python_stage("change", {"fixed": fixed_file, **chosen}, DIMENSIONS))
    rerun.add_writer(files[2], "change", own_xyz)
    overview = change_overview(result, (described(fixed, frame.crs), described(moving, frame.crs)))
    names = result.fixed, result.moving
    return Page(f"Change in {result.moving}", names, overview, pictures, view, rerun)


def _colour_limit(result: ChangeResult) -> float:
    """The end of a scale that shows the largest changes, however little ground they cover."""
    sizes = np.abs(result.sample.distance)
    clear = sizes[sizes > 2 * np.nan_to_num(result.sample.level, nan=np.inf)]
    return colours.scale_limit(sizes, clear if len(clear) > 0.002 * len(sizes) else sizes)


def change_maps(plane: MapPlane, result: ChangeResult, polygons: Outlines | None = None) -> Picture:
    found, scale = result.sample, ColourScale.signed(_colour_limit(result))
    drawn, panels = plane.panels(["Distance", "Where it is significant"])
    image = plane.paint(panels[0], found.position, found.distance, **scale.style)
    significant = plane.image(found.position, found.distance * found.significant)
    shades = scale.colours(significant.ravel(), NO_DATA).reshape(*significant.shape, 3)
    shades[significant == 0] = to_rgb(NOT_SIGNIFICANT)
    panels[1].imshow(shades, origin="lower", extent=plane.extent)
    colour_bar(drawn, image, panels, labelled("Change", result.units))
    keys: list[Any] = [
        Patch(fc=NOT_SIGNIFICANT, ec="#888", label="Not significant"),
        Patch(fc=NO_DATA, ec="#888", label="Not compared"),
    ]
    caption = "Blue was gained and red was lost."
    if polygons is not None and plane.is_plan:
        _draw_polygons(panels, plane, polygons, [one.name for one in result.polygons])
        keys.append(Line2D([], [], c="black", lw=1, label="Polygon"))
    elif polygons is not None:
        caption += " The polygons are in plan, so they cannot be drawn on this view from the side."
    drawn.set_figheight(drawn.get_figheight() + 0.7)  # Room for the legend.
    drawn.legend(handles=keys, loc="outside lower center", ncols=3, frameon=False, fontsize=9)
    for number, feature in enumerate(result.features[:FINDINGS], 1):
        mark(panels[1], plane(plane.frame.to_local(feature.position[None]))[0], f"F{number}")
    caption += " The labels are those of the tables." * bool(result.features or result.polygons)
    return picture(drawn, "Change", caption)


def _draw_polygons(panels: Any, plane: MapPlane, polygons: Outlines, names: list[str]) -> None:
    """Outline the polygons on every panel, and name them on the first."""
    import shapely

    frame = plane.frame

    def on_map(xy: Floats) -> Floats:
        xyz = np.column_stack([xy, np.full(len(xy), 0 if not frame.has_plan else frame.origin[2])])
        if polygons.crs and frame.crs and not same_plan(polygons.crs, frame.crs):
            xyz = Reprojection.between(polygons.crs, frame.crs, xyz).move(xyz)
        return plane(frame.to_local(xyz))[:, :2]

    shapes = shapely.transform(polygons.shapes, on_map)
    rings = shapely.get_rings(shapely.get_parts(shapes))
    lines = [shapely.get_coordinates(ring) for ring in rings]
    for panel in panels:
        # A white edge shows the line on the darkest colours too.
        for colour, width in (("white", 2.2), ("black", 1.0)):
            panel.add_collection(LineCollection(lines, colors=colour, lw=width), autolim=False)
    rows = np.flatnonzero(np.isfinite(shapely.area(shapes)) & ~shapely.is_empty(shapes))
    shown = shapely.clip_by_rect(shapes[rows], *plane.extent[[0, 2, 1, 3]])
    if (is_shown := ~shapely.is_empty(shown)).sum() <= NAMED:
        places = shapely.get_coordinates(shapely.point_on_surface(shown[is_shown]))
        label_places(panels[0], places, [names[row] for row in rows[is_shown]])


def _level_map(plane: MapPlane, result: ChangeResult) -> Picture:
    drawn, (panel,) = plane.panels([""])
    levels = result.sample.level
    low, high = np.quantile(np.append(levels[levels > 0], result.level_of_detection), [0.02, 0.98])
    scale = LogNorm(low / 1.5, high * 1.5) if np.isfinite(low) else None
    image = plane.paint(panel, result.sample.position, levels, cmap=colours.UNSIGNED, norm=scale)
    colour_bar(drawn, image, panel, labelled("Level of detection", result.units))
    caption = "The least change that can be told from noise at 95%. Trees and scarps raise it."
    return picture(drawn, "Level of detection", caption)


def _histograms(result: ChangeResult) -> Picture:
    found, wide = result.sample, 1.3 * _colour_limit(result)
    drawn, panels = figure(1, 2, 3.0)
    narrow = min(4 * np.nan_to_num(result.level_of_detection, nan=wide), wide)
    for panel, limit in zip(panels, (wide, narrow), strict=True):
        edges = np.linspace(-limit, limit, 82)
        for values, label, colour in (
            (found.distance, "All places", "#aaaaaa"),
            (found.distance[found.significant > 0], "Significant", colours.MOVING),
        ):
            shares = 100 * np.histogram(values, edges)[0] / len(found.distance)
            panel.stairs(shares, edges, fill=True, color=colour, label=label)
        panel.set(
            xlabel=labelled("Distance", result.units), ylabel="Places (%)", xlim=(-limit, limit)
        )
    if len(found.distance[np.abs(found.distance) <= wide]):
        panels[0].set_yscale("log")
    panels[0].legend(frameon=False)
    caption = "Unchanged ground makes the peak. If that is off zero, so is the alignment."
    return picture(drawn, "Histograms", caption)
