"""The HTML report of `strips`."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import shapely
from matplotlib.patches import Patch

from registration.core.arrays import Floats, Values, bounds
from registration.geometry.sampling import sample
from registration.io.pipelines import python_stage
from registration.multiview.strips import separation
from registration.multiview.strips.flight import Flight
from registration.multiview.strips.result import StripsResult
from registration.multiview.strips.separation import Separation
from registration.report import colours, wording
from registration.report.drawing import MapPlane, Picture, label_places, picture
from registration.report.page import Page
from registration.report.point_map import point_map
from registration.report.rerun import Rerun
from registration.report.strips_overview import strips_overview
from registration.report.tables import Table
from registration.transforms.strip_correction import FILE, SOURCE_ID

#: The most strips that are named on the map, and the most pixels along a separation map.
NAMED, MOST_PIXELS = 60, 1200
#: Of all the strips together, the points that outline them and shade the map of the control.
MAPPED_POINTS = 200_000


def strips_page(
    result: StripsResult,
    flight: Flight,
    images: Mapping[str, Separation],
    files: tuple[Sequence[Any], Any],
    options: Mapping[str, Any],
) -> Page:
    """The page. `files` are the inputs and the output folder, as the user gave them."""
    share = MAPPED_POINTS // len(flight.excerpts)
    strips = [flight.frame.to_local(sample(one.xyz, share)) for one in flight.excerpts]
    points = np.vstack(strips)
    box = np.array(bounds(points))[:, :2]
    margin = 0.03 * np.ptp(box, axis=0).max() or 1.0
    plane = MapPlane(flight.frame, np.eye(3), box + np.array([[-margin], [margin]]))

    pictures = [_separation_maps(plane, images)] if images else []
    pictures.append(_footprints(plane, strips, [one.name for one in result.strips]))
    names = [one.name for one in flight.tiles.sources]
    listed = ", ".join(names[:8]) + f" and {len(names) - 8:,} more" * (len(names) > 8)
    facts = [("Files" if len(names) > 1 else "File", listed)]
    if result.control is not None:
        pictures.append(point_map(result.control, "Map of the control", flight.frame, points))
        names.append(result.control.source)
    names += [result.separation] if result.separation else []

    overview = strips_overview(result, facts, [_share_table(images)] if images else [])
    rerun = _rerun(result, *files, options, flight.frame.to_world(points))
    title = (
        f"Strip {'differences' if result.model is None else 'adjustment'} of {flight.tiles.name}"
    )
    return Page(title, names, overview, pictures, None, rerun)


def _share_table(images: Mapping[str, Separation]) -> Table:
    columns = [[*list(next(iter(images.values())).legend.values())[:3], "Overlap measured"]]
    for image in images.values():
        *coloured, _ = counts = image.counts
        parts = [(count, sum(coloured)) for count in coloured] + [(sum(coloured), counts.sum())]
        columns.append([f"{part / whole:.1%}" if whole else "-" for part, whole in parts])
    heads = ["Difference in height", *(images if len(images) > 1 else ["Share"])]
    caption = "Shares of the cells that were measured. The rest of the overlap is rough or sparse."
    return Table("Separation in the overlaps", heads, list(zip(*columns, strict=True)), caption)


def _separation_maps(plane: MapPlane, images: Mapping[str, Separation]) -> Picture:
    drawn, panels = plane.panels(list(images) if len(images) > 1 else [""], tallest=6.0)
    for panel, image in zip(panels, images.values(), strict=True):
        panel.set_facecolor("white")
        panel.imshow(_pixels(plane, image), origin="lower", extent=plane.extent)
    fills = separation.GREEN, separation.YELLOW, separation.RED, separation.NOT_MEASURED, (200,) * 3
    keys = [
        Patch(fc=tuple(value / 255 for value in fill), label=label)
        for fill, label in zip(fills, image.legend.values(), strict=True)
    ]
    drawn.legend(handles=keys, loc="outside lower center", ncols=5, frameon=False, fontsize=9)
    cell = wording.roughly(image.cell, image.frame.unit)
    caption = (
        f"The largest difference in height between the strips' last returns, in cells of {cell}. "
        "On a slope, an offset in plan shows as one in height."
    )
    return picture(drawn, "Swath separation", caption)


def _pixels(plane: MapPlane, found: Separation) -> Values:
    """The image on the map, whose axes need not be the CRS's, in rows from the bottom up."""
    sides = np.ptp(plane.corners, axis=0)
    columns, rows = np.maximum(MOST_PIXELS * sides / sides.max(), 2).astype(int)
    shares = (np.indices((rows, columns))[::-1].reshape(2, -1).T + 0.5) / [columns, rows]
    places = np.pad(plane.corners[0] + shares * sides, [(0, 0), (0, 1)])
    xy = (plane.frame.to_world(places) if plane.frame.has_plan else places)[:, :2]
    image = found.image
    return np.asarray(image.values_at(xy) * image.covers(xy)).T.reshape(rows, columns, 4)


def _footprints(plane: MapPlane, strips: Sequence[Floats], names: Sequence[str]) -> Picture:
    drawn, (panel,) = plane.panels([""], tallest=4.5)
    panel.set_facecolor("white")
    places, labels = [], []
    for number, (points, name) in enumerate(zip(strips, names, strict=True)):
        if len(points) < 3:
            continue
        xy = plane(sample(points, 3000))[:, :2]
        outline = shapely.get_coordinates(shapely.convex_hull(shapely.multipoints(xy)))
        colour = colours.SCAN_COLOURS[number % len(colours.SCAN_COLOURS)]
        panel.fill(*outline.T, fc=(colour, 0.2), ec=colour, lw=1.2)
        # Strips over the same ground share a centre, so their names are staggered along them.
        along = xy[:, np.ptp(xy, axis=0).argmax()]
        near = np.argsort(np.abs(along - np.quantile(along, 0.2 + 0.15 * (number % 5))))
        places.append(xy[near[: len(xy) // 10 + 1]].mean(axis=0))
        labels.append(name if len(name) <= 20 else f"…{name[-19:]}")
        if len(strips) <= NAMED:
            panel.plot(*places[-1], "o", c=colour, mec="k", mew=0.5)
    if len(strips) <= NAMED:
        label_places(panel, np.array(places), labels)
    return picture(
        drawn, "The strips", "Each outline is the convex hull of a sample of its points."
    )


def _rerun(
    result: StripsResult,
    sources: Sequence[Any],
    output: Any,
    options: Mapping[str, Any],
    points: Floats,
) -> Rerun:
    rerun = Rerun()
    files = [rerun.file(source, f"strip{k}.laz") for k, source in enumerate(sources, 1)]
    chosen = rerun.as_json(options)
    if result.model is not None:
        chosen = {"model": "auto"} | chosen
    rerun.arguments += ["strips", *files]
    rerun.arguments += [] if output is None else ["-o", rerun.file(output, "adjusted")]
    rerun.add_flags(chosen)

    tags = [f"input{k}" for k in range(1, len(files) + 1)]
    for number, (tag, file) in enumerate(zip(tags, files, strict=True), 1):
        if result.split_by == FILE:
            add = {"type": "filters.ferry", "dimensions": f"=>{SOURCE_ID}"}
            label = {"type": "filters.assign", "assignment": f"{SOURCE_ID}[:]={number}"}
            rerun.stages += [
                {"tag": f"read{number}", "filename": file},
                {"inputs": [f"read{number}"], **add, "tag": f"add{number}"},
                {"inputs": [f"add{number}"], **label, "tag": tag},
            ]
        else:
            rerun.stages.append({"tag": tag, "filename": file})
    if result.split_by == FILE:
        chosen["split_by"] = SOURCE_ID
        rerun.remarks.append(f"The pipeline sets {SOURCE_ID} to the number of each point's file.")
    if len(files) > 1:
        rerun.stages.append({"type": "filters.merge", "inputs": tags})
        rerun.remarks.append("PDAL holds all the files in memory, as one.")
    rerun.stages.append(python_stage("strips", chosen))
    if result.model is None:
        rerun.stages.append({"type": "writers.null"})
    else:
        rerun.add_writer(Path(output or "") / "adjusted", "adjusted", points)
    return rerun
