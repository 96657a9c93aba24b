"""The HTML report of `multiscan`."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D
from scipy.sparse import csgraph, csr_array

from registration.core.arrays import Floats
from registration.core.frame import Frame
from registration.core.motion import move_points
from registration.core.station import STATION_DIMENSION
from registration.geometry.sampling import distinct_rows, sample
from registration.geometry.surface import Surface
from registration.io.pipelines import python_stage
from registration.methods.base import Chain
from registration.multiview.inputs import Input
from registration.multiview.inspection.findings import DIMENSIONS
from registration.multiview.options import MultiscanOptions
from registration.multiview.result import MultiscanResult
from registration.preparation.selection import local_frame, real_rows
from registration.quality.residuals import distances_over
from registration.quality.result import ResidualSample
from registration.report import colours
from registration.report.colours import ColouredPoints
from registration.report.drawing import MapPlane, Picture, colour_bar, figure, mark, picture
from registration.report.overview import FINDINGS, multiscan_overview
from registration.report.page import Page
from registration.report.rerun import Rerun
from registration.report.residual_pictures import (
    cross_sections,
    histograms,
    middle_of,
    residual_maps,
)
from registration.report.view_3d import View3D, brought_near, view_data

#: Of all the scans together: the points that stand for their surfaces, and those that are mapped.
SURFACE_POINTS, MAPPED_POINTS = 2_000_000, 100_000
#: A scan's residuals are from the scans that it overlaps most.
PARTNERS = 3


@dataclass(frozen=True, eq=False)
class _PlacedScan:
    """One scan as it was given, in the local frame, and the `pose` that registers it."""

    surface: Surface
    pose: Floats
    colour: str

    @cached_property
    def points(self) -> Floats:
        return move_points(self.pose, self.surface.points)


def multiscan_page(
    result: MultiscanResult,
    inputs: Sequence[Input],
    options: tuple[MultiscanOptions, Chain],
    flags: Mapping[str, Any],
) -> Page:
    """The page. `flags` are the job's outputs, as the user gave them."""
    held = inputs[result.groups[0][0]].cloud
    frame = local_frame(held)
    scans = dict(_placed(result, inputs, frame))
    found = _residuals(result, scans, frame)
    plane = MapPlane.of(found.position, frame)

    after = [ColouredPoints(one.points, one.colour, f"Scan {k + 1}") for k, one in scans.items()]

    pictures = [_view_graph(result), _coverage(result, plane, found.position)]
    if (over := np.isfinite(found.after)).any():
        spacing = float(np.median([scan.surface.spacing for scan in scans.values()]))
        sections = cross_sections(plane, after, middle_of(found.position[over]), spacing)
        pictures[:0] = residual_maps(plane, found), histograms(found, result.units), sections

    given = [brought_near(scan.surface.points, found.position) for scan in scans.values()]
    before = [replace(one, points=xyz) for one, (xyz, _) in zip(after, given, strict=True)]
    caption = "The placed scans. Where they agree, their colours mix."
    if any(is_far for _, is_far in given):
        caption += " Those that were given far off are drawn nearby."
    keys = [(scan.colour, result.scans[k].name) for k, scan in scans.items()]
    states = {"Before": before, "After": after}
    view = View3D(view_data(plane, states, "After"), dict.fromkeys(states, keys), caption)

    rerun = _rerun(result, inputs, *options, flags)
    rerun.add_writer(flags["merged"], "joined", frame.to_world(found.position))
    title = f"Registration of {len(inputs)} scans"
    return Page(title, (), multiscan_overview(result), pictures, view, rerun)


def _colour(scan: int) -> str:
    return colours.SCAN_COLOURS[scan % len(colours.SCAN_COLOURS)]


def _placed(
    result: MultiscanResult, inputs: Sequence[Input], frame: Frame
) -> Iterator[tuple[int, _PlacedScan]]:
    for number in result.groups[0]:
        cloud, matrix = inputs[number].cloud, result.scans[number].matrix
        points = cloud.xyz[sample(real_rows(cloud), SURFACE_POINTS // len(result.groups[0]))]
        assert matrix is not None
        surface = Surface(frame.to_local(points[distinct_rows(points)]))
        yield number, _PlacedScan(surface, frame.matrix_to_local(matrix), _colour(number))


def _residuals(
    result: MultiscanResult, scans: Mapping[int, _PlacedScan], frame: Frame
) -> ResidualSample:
    """Each scan's distances from the first of its partners that it lies over."""
    edges, columns = sorted(result.edges, key=lambda edge: -edge.overlap), []
    for number, scan in scans.items():
        own = sample(scan.surface.points, MAPPED_POINTS // len(scans))
        before, after = np.full((2, len(own)), np.nan)
        placed = move_points(scan.pose, own)
        for edge in [edge for edge in edges if edge.kept and number in edge.scans][:PARTNERS]:
            other, rows = scans[sum(edge.scans) - number], np.flatnonzero(np.isnan(after))
            there = move_points(np.linalg.inv(other.pose), placed[rows])
            # Both scans of a pair get one sign, or they would cancel in a map.
            sign = 1 if number == max(edge.scans) else -1
            after[rows] = sign * distances_over(other.surface, there)
            if edge.before.count:
                before[rows] = sign * distances_over(other.surface, own[rows])
        columns.append(np.column_stack([placed, np.where(np.isnan(after), np.nan, before), after]))
    table = np.vstack(columns)
    return ResidualSample(table[:, :3], table[:, 3], table[:, 4], frame)


def _view_graph(result: MultiscanResult) -> Picture:
    """The scans on a ring, in an order that keeps overlapping ones together, and their pairs."""
    count, links = len(result.scans), np.zeros((len(result.scans),) * 2)
    for edge in result.edges:
        links[edge.scans] = links[edge.scans[::-1]] = edge.kept * (1.01 - edge.overlap)
    forest, order = csgraph.minimum_spanning_tree(csr_array(links)), list[int]()
    for scan in (scan for group in result.groups for scan in group):
        if scan not in order:
            order += csgraph.depth_first_order(forest, scan, directed=False)[0].tolist()
    turns = 2 * np.pi * np.argsort(order) / count
    places = np.column_stack([np.sin(turns), np.cos(turns)])

    drawn, (panel,) = figure(height=4.6)
    for is_kept, colour, style in ((True, "#555", "-"), (False, "#d62728", "--")):
        edges = [edge for edge in result.edges if edge.kept == is_kept]
        lines = [places[list(edge.scans)] for edge in edges]
        widths = [0.3 + 3 * edge.overlap if is_kept else 1.5 for edge in edges]
        panel.add_collection(
            LineCollection(lines, linewidths=widths, colors=colour, linestyles=style, alpha=0.6)
        )
    fills = ["white" if scan.matrix is None else _colour(k) for k, scan in enumerate(result.scans)]
    panel.scatter(*places.T, min(250, 6000 / count), fills, edgecolors="black", zorder=3)
    for number, place in enumerate(places if count <= 60 else [], 1):
        panel.text(*1.14 * place, str(number), ha="center", va="center", fontsize=9)
    panel.set(xlim=(-1.25, 1.25), ylim=(-1.25, 1.25), aspect="equal")
    panel.set_axis_off()
    keys = [
        Line2D([], [], c="#555", lw=2, label="A registered pair; thicker with more overlap"),
        Line2D([], [], c="#d62728", ls="--", label="A pair that its loops contradict, dropped"),
        Line2D([], [], c="black", marker="o", mfc="white", ls="", ms=10, label="Not placed"),
    ]
    panel.legend(handles=keys, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    caption = "Numbered as in the table. Only a scan that is part of a loop is checked by others."
    return picture(drawn, "Which scans overlap", caption)


def _coverage(result: MultiscanResult, plane: MapPlane, points: Floats) -> Picture:
    drawn, panels = plane.panels(
        ["From above"] if plane.is_plan else ["From the front", "From behind"]
    )
    coverage = result.dimensions(plane.frame.to_world(points))["Coverage"].astype(float)
    depth, shades = points @ plane.axes[2], colormaps[colours.UNSIGNED].resampled(4)
    middle = -np.inf if plane.is_plan else np.median(depth)
    for panel, side in zip(panels, (1, -1), strict=False):
        seen = (coverage > 0) & (side * (depth - middle) >= 0)
        image = plane.paint(panel, points[seen], coverage[seen], cmap=shades, vmin=0.5, vmax=4.5)
        for number, finding in enumerate(result.findings[:FINDINGS], 1):
            place = plane.frame.to_local(finding.position)
            if side * (place @ plane.axes[2] - middle) >= 0:
                mark(panel, plane(place), f"F{number}")
    colour_bar(drawn, image, panels, "Scans", "max").set_ticks(range(1, 5))
    caption = "How many scans saw each place. The labels are the largest places to scan again."
    return picture(drawn, "Coverage and gaps", caption)


def _rerun(
    result: MultiscanResult,
    inputs: Sequence[Input],
    settings: MultiscanOptions,
    chain: Chain,
    flags: Mapping[str, Any],
) -> Rerun:
    rerun = Rerun()
    names = [
        rerun.file(one.file, "scans.laz" if one.is_part else f"{one.name}{one.suffix}")
        for one in inputs
    ]
    files = list(dict.fromkeys(names))
    options = rerun.changed_options(chain.steps) | rerun.changed_options(
        [replace(settings, method=chain.name)]
    )
    rerun.arguments += ["multiscan", *files]
    rerun.add_flags({**flags, **options})

    options.pop("cache", None)
    if any(one.is_dem or one.reprojection for one in inputs):
        rerun.remarks.append(
            "The pipeline takes points in one CRS, so convert the inputs first. It will not give "
            "quite the command's result."
        )
    if not any(scan.held for scan in result.scans):
        options["datum"] = "free"
    if settings.split_by is not None and len(files) == 1:
        rerun.stages.append({"tag": "input", "filename": files[0]})
    else:
        for number, file in enumerate(files, 1):
            add = {"type": "filters.ferry", "dimensions": f"=>{STATION_DIMENSION}"}
            label = {"type": "filters.assign", "assignment": f"{STATION_DIMENSION}[:]={number}"}
            rerun.stages += [
                {"tag": f"read{number}", "filename": file},
                {"inputs": [f"read{number}"], **add, "tag": f"add{number}"},
                {"inputs": [f"add{number}"], **label, "tag": f"scan{number}"},
            ]
        rerun.stages.append(
            {"type": "filters.merge", "inputs": [f"scan{k + 1}" for k in range(len(files))]}
        )
        options["split_by"] = STATION_DIMENSION
        if settings.fixed is not None:
            held = (name for name, scan in zip(names, result.scans, strict=True) if scan.held)
            options["fixed"] = sorted({files.index(name) + 1 for name in held})
        if len(files) < len(inputs):
            rerun.remarks.append("PDAL reads all the scans of a file as one, so split it first.")
    rerun.stages.append(python_stage("multiscan", options, DIMENSIONS))
    return rerun
