"""Each kind of result in sentences and tables, for the top of a page and for a notebook."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np

from registration.change_detection.result import ChangeResult
from registration.core.crs import parse_crs, symbol
from registration.core.motion import move_points
from registration.core.robust import Z95
from registration.multiview.result import MultiscanResult
from registration.quality.accuracy import Accuracy
from registration.quality.check_result import CheckResult
from registration.quality.result import Result
from registration.report import wording
from registration.report.tables import (
    Table,
    crs_facts,
    matrix_rows,
    points_table,
    position_cells,
    statistics_table,
)
from registration.report.wording import (
    amount,
    coordinates,
    counted,
    decimals_for,
    labelled,
    length,
    rounded,
    sized,
)

#: Of the places to scan again, or of the features, this many are marked on a map.
FINDINGS = 12
#: A significant share of twice what noise gives is never called "no change".
WIDESPREAD = 0.1
#: The rows of a table of scans' pairs or poses, which are short.
MOST_PAIRS = 4000
ASPRS = (
    "The figures follow the method of the ASPRS Positional Accuracy Standards, edition 2: NVA is "
    "the vertical accuracy on non-vegetated ground, and VVA on vegetated ground. This is no "
    "statement of compliance: the checkpoints' siting, spread and own accuracy were not checked."
)


@dataclass(frozen=True)
class Overview:
    """A report's text. `tone` gives the headline its colour; `appendix` follows the pictures."""

    tone: Literal["good", "bad", "neutral"]
    headline: str
    sentences: Sequence[str]
    notes: Sequence[str]
    tables: Sequence[Table]
    appendix: Sequence[Table] = ()


def alignment_overview(result: Result, inputs: tuple[str, str] | None = None) -> Overview:
    """`inputs` describe the fixed and the moving data, where more is known than their names."""
    steps, crs = " + ".join(step.method for step in result.steps), parse_crs(result.crs)
    control, accuracy, units = result.control, result.accuracy, result.units
    roles = ("Fixed", "Moving") if control is None else ("Control", "Survey")
    facts = list(zip(roles, inputs or (result.fixed, result.moving), strict=True))
    if accuracy is not None:
        facts.append(_checkpoints(accuracy))
    facts += crs_facts(crs)
    facts.append(("Method", result.method + (f": {steps}" if result.method == "auto" else "")))
    if result.held:
        facts.append(("Held as given", wording.held_directions(result)))
    tables, appendix = [Table("The job", (), facts)], []
    if result.after.count:
        tables += [_transform_table(result), _matrix_table(result), _residual_table(result)]
    if control is not None:
        appendix.append(points_table(control, "The control points, after the fit", units, crs))
    if accuracy is not None:
        tables.append(statistics_table(accuracy, "Accuracy at the checkpoints", units, ASPRS))
        appendix.append(points_table(accuracy, "The checkpoints", units, crs))
    if not result.accepted:
        headline = "Rejected: do not use this alignment"
        return Overview("bad", headline, result.reasons, result.notes, tables, appendix)
    shift, before, after = (
        sized(float(value), _decimals(result), units)
        for value in (np.linalg.norm(result.shift), result.before.median, result.after.median)
    )
    angle = round(float(np.linalg.norm(result.rotation)), 4)
    turn = f" and rotated by {angle:.3g}°" if angle else ""
    sentences = [f"{result.moving} was shifted by {shift}{turn} to fit {result.fixed}."]
    if control is None:
        sentences.append(
            f"The two surfaces now typically lie {after} apart, against {before} at the start. "
            f"{result.overlap:.0%} of the moving data lies on the fixed data."
        )
    else:
        sentences += _at_points(control, "control point", units)
        if accuracy is None:
            sentences.append("The fit used these points, so they are no independent check of it.")
    if accuracy is not None:
        sentences += _at_points(accuracy, "checkpoint", units)
    sentences.append(
        f"The confidence that this alignment is the right one is {wording.confidence(result)}."
    )
    return Overview("good", "Accepted", sentences, result.notes, tables, appendix)


def _checkpoints(found: Accuracy) -> tuple[str, str]:
    return "Checkpoints", f"{found.source}, {counted(len(found.points), 'point')}"


def _at_points(found: Accuracy, noun: str, units: str) -> list[str]:
    """Sentences on the RMSE at some surveyed points, and on their blunders."""
    if not found.count:
        return [f"No {noun} could be used."]
    text = f"At {wording.points_used(found, noun)}, the RMSE is {wording.point_rmse(found, units)}."
    if names := [one.name for one in found.points if one.blunder]:
        more = f" and {len(names) - 10:,} more" * (len(names) > 10)
        text += f" {counted(len(names), 'blunder')}: {', '.join(names[:10])}{more}."
    return [text]


def _decimals(result: Result) -> int:
    """The decimals of a length that the fit's own scatter leaves meaningful."""
    if result.control is not None:
        return wording.point_decimals(result.control)
    return decimals_for(result.after.nmad)


def _transform_table(result: Result) -> Table:
    labels = {"shift": labelled("Shift", result.units), "rotation": "Rotation (°)"}
    rows = [[labels.get(name, "Scale"), *xyz] for name, xyz in wording.parameters(result).items()]
    centre = position_cells(result.centroid, parse_crs(result.crs), max(_decimals(result), 3))
    caption = (
        f"{wording.INTERVALS} The data are rotated about the centre, which is their centroid, and "
        "then shifted. The three angles make a rotation vector."
    )
    return Table(
        "The transform", ("", "x", "y", "z"), [*rows, ["Centre of rotation", *centre]], caption
    )


def _matrix_table(result: Result) -> Table:
    decimals = max(_decimals(result), 3)
    rows = matrix_rows(result.matrix, result.centroid, parse_crs(result.crs), decimals)
    caption = (
        "It multiplies the column (x, y, z, 1) of a point's whole coordinates. So it rotates about "
        "the CRS's origin, its last column is not the shift, and every digit is needed."
    )
    if not result.transform.is_affine:
        caption += " The transform is more than a matrix, and this is only the nearest one."
    return Table("The matrix", (), rows, caption, together=4)


def _residual_table(result: Result) -> Table:
    along = "vertically" if result.after.direction == "vertical" else "along the normal"
    title = f"Distances between the surfaces, measured {along}"
    caption = (
        f"{wording.NMAD} Real change counts too, unless it was masked, most of all in the RMSE."
    )
    if result.control is not None:
        title, caption = "Residuals at the control points", wording.NMAD
    heads = "", "Points", "RMSE", "Median size", "95th percentile", "Signed median", "NMAD"
    rows = []
    for when, found in (("Before", result.before), ("After", result.after)):
        values = found.rmse, found.median, found.p95, found.signed_median, found.nmad
        sizes = (sized(value, _decimals(result), result.units) for value in values)
        rows.append([when, f"{found.count:,}", *sizes])
    return Table(title, heads, rows, caption)


def check_overview(result: CheckResult, survey: str | None = None) -> Overview:
    """`survey` describes it, where more is known than its name."""
    found, crs, units = result.accuracy, parse_crs(result.crs), result.units
    facts = [("Survey", survey or result.survey), _checkpoints(found), *crs_facts(crs)]
    statistics = statistics_table(found, "Accuracy at the checkpoints", units, ASPRS)
    sentences = [*result.reasons, *_at_points(found, "checkpoint", units)]
    tone: Literal["good", "bad", "neutral"] = "neutral"
    headline = f"RMSE {wording.point_rmse(found, units)}"
    if outcome := wording.limit_outcome(result):
        tone, headline = "good" if result.accepted else "bad", outcome
        where = "at all the points" if found.open is None else "on open ground"
        sentences.append(f"The limit is for the RMSE {where}.")
    tables = [Table("The job", (), facts), statistics]
    points = points_table(found, "The checkpoints", units, crs)
    return Overview(tone, headline, sentences, result.notes, tables, [points])


def _pose_tables(result: MultiscanResult, crs: Any) -> list[Table]:
    """Each placed scan's pose, as a rotation about its centre and a shift, and as a matrix."""
    scatter = [edge.after.nmad for edge in result.edges if edge.kept and edge.after.count]
    decimals = max(decimals_for(float(np.median(scatter)) if scatter else np.nan), 3)
    poses, matrices = [], []
    for number, scan in enumerate(result.scans, 1):
        if (
            scan.matrix is None
            or scan.centre is None
            or scan.shift is None
            or scan.rotation is None
        ):
            continue
        centre = move_points(np.linalg.inv(scan.matrix), scan.centre[None])[0]
        name = f"{number}: {scan.name[:40]}"
        poses += [
            [name, "Centre of rotation", *position_cells(centre, crs, decimals)],
            ["", "Rotation (°)", *(rounded(one, 4, "+") for one in scan.rotation)],
            [
                "",
                labelled("Shift", result.units),
                *(rounded(one, decimals, "+") for one in scan.shift),
            ],
        ]
        rows = matrix_rows(scan.matrix, centre, crs, decimals)[:3]
        matrices += [[label, *row] for label, row in zip((name, "", ""), rows, strict=True)]
    how = (
        "Each scan is rotated about its centre, in its own coordinates, and then shifted. The "
        "three angles make a rotation vector."
    )
    use = "From each scan's whole coordinates to the joined ones. The fourth row is 0, 0, 0, 1."
    limit = MOST_PAIRS // 3 * 3
    return [
        Table("Poses", ("Scan", "", "x", "y", "z"), poses, how, limit, together=3),
        Table("Matrices", ("Scan", "x", "y", "z", "1"), matrices, use, limit, together=3),
    ]


def _pair_table(result: MultiscanResult) -> Table:
    decimals = decimals_for(
        float(np.median([edge.after.nmad for edge in result.edges if edge.after.count] or [np.nan]))
    )
    rows = [
        [
            *(f"{k + 1}: {result.scans[k].name[:40]}" for k in sorted(edge.scans)),
            f"{edge.overlap:.0%}",
            *(
                rounded(one, decimals)
                for one in (edge.after.rmse, edge.after.median, edge.after.nmad)
            ),
            "kept" if edge.kept else "dropped",
        ]
        for edge in sorted(result.edges, key=lambda edge: sorted(edge.scans))
    ]
    sizes = (labelled(name, result.units) for name in ("RMSE", "Median", "NMAD"))
    caption = f"The distances between the two scans, once all are placed. {wording.NMAD}"
    return Table("Pairs", ("Scan", "With", "Overlap", *sizes, "Outcome"), rows, caption, MOST_PAIRS)


def _loop_table(result: MultiscanResult) -> Table:
    decimals = decimals_for(float(np.median([loop.plan + loop.height for loop in result.loops])))
    rows = [
        [
            ", ".join(str(scan + 1) for scan in loop.scans),
            *(rounded(one, decimals) for one in (loop.plan, loop.height)),
            "independent" if loop.independent else "started from the others",
        ]
        for loop in result.loops
    ]
    heads = "Scans", *(labelled(name, result.units) for name in ("In plan", "In height")), "Fits"
    caption = "How far the pairs' own fits miss closing each loop, before the adjustment."
    return Table("Loop closures, worst first", heads, rows, caption, MOST_PAIRS)


def multiscan_overview(result: MultiscanResult) -> Overview:
    sentences, rows = list(result.reasons), []
    if distances := wording.pair_distances(result, wording.roughly):
        pairs = counted(sum(edge.kept for edge in result.edges), "pair")
        sentences.append(
            f"The scans overlap in {pairs}. The median distance between the two of a pair is "
            f"typically {distances[0]}, and {distances[1]} at worst."
        )
    for number, scan in enumerate(result.scans, 1):
        precision = ""
        if scan.sigma is not None and not scan.held:
            precision = f"± {wording.roughly(Z95 * float(scan.sigma.shift.max()), result.units)}"
        facts = scan.name, Path(scan.file or "").name, f"{scan.points:,}", str(scan.edges)
        outcome = "held fixed" if scan.held else scan.reason or "placed"
        rows.append([str(number), *facts, outcome, precision])
    heads = "", "Name", "File", "Points", "Overlaps", "Outcome", "Position"
    caption = f"{wording.INTERVALS} It is that of the scan's centre, on the least precise axis."
    placed = result.scans[result.groups[0][0]].transform
    crs = None if placed is None else placed.target_crs
    points = sum(scan.points for scan in result.scans)
    job = [
        ("Scans", f"{len(result.scans):,}, with {points:,} points"),
        *crs_facts(crs),
        ("Method", result.method),
    ]
    tables = [Table("The job", (), job), Table("Scans", heads, rows, caption, MOST_PAIRS)]
    tables += [_pair_table(result)] if result.edges else []
    if result.loops:
        tables.append(_loop_table(result))
        plan, height = (
            wording.roughly(max(getattr(loop, name) for loop in result.loops), result.units)
            for name in ("plan", "height")
        )
        sentences.append(
            f"Every loop of pairs closes within {plan} in plan and {height} in height."
        )
    tables += _pose_tables(result, crs)
    if result.findings:
        sentences.append(f"{counted(len(result.findings), 'place')} may be worth scanning again.")
        rows = [
            [f"F{number}", *wording.finding_row(result, one), one.description]
            for number, one in enumerate(result.findings, 1)
        ]
        columns = "", "What", "Where (x, y, z)", "From direction", "Why"
        tables.append(Table("To scan again, largest first", columns, rows, wording.SCAN_FROM))
    tone: Literal["good", "bad"] = "good" if result.accepted else "bad"
    return Overview(tone, wording.placed(result), sentences, result.notes, tables)


def change_overview(result: ChangeResult, inputs: tuple[str, str] | None = None) -> Overview:
    """`inputs` describe the two surveys, where more is known than their names."""
    units, total, cubed = result.units, result.total, symbol(result.units, 3)
    how = {
        "m3c2": "along the surface's normal (M3C2)",
        "c2m": "by the signed distance to the nearest face",
    }.get(result.method, "by its heights")
    allowed = f" and the alignment's uncertainty, from {' and '.join(result.registration)}"
    sentences = [
        f"{result.moving} was compared with {result.fixed} {how}, at {result.compared:,} places.",
        f"{result.significant:.1%} of them changed by more than their level of detection; noise "
        "alone gives about 5%. That level is typically "
        f"{wording.roughly(result.level_of_detection, units)}, and allows for the "
        f"roughness{allowed if result.registration else ' alone'}.",
        wording.INTERVALS,
    ]
    rows = [
        [one.name, *wording.volume_row(one), length(one.net.area, units, 2)]
        for one in wording.regions(result)
    ]
    heads = "Region", "Eroded", "Deposited", "Net", "Area compared"
    roles = ("Model", "Scan") if result.method == "c2m" else ("Earlier", "Later")
    job = list(zip(roles, inputs or (result.fixed, result.moving), strict=True))
    distances, decimals = result.distances, decimals_for(result.distances.nmad)
    rmse, nmad = (sized(one, decimals, units) for one in (distances.rmse, distances.nmad))
    job += crs_facts(result.sample.frame.crs)
    job.append(("Distances", f"RMSE {rmse}, with the change; NMAD {nmad}, which resists it"))
    tables = [
        Table("The job", (), job),
        Table(labelled("Volumes", units, 3), heads, rows, wording.NET),
    ]
    headline = "No change stands out from the noise"
    if result.features:
        amounts = (total.deposited, "deposited"), (total.eroded, "eroded")
        found = ", ".join(f"{amount(one)} {cubed} {word}" for one, word in amounts if one.area)
        headline = f"Change found: {found}".replace("  ", " ")
        rows = [
            [f"F{k}", one.kind, amount(one), length(one.area, units, 2), coordinates(one.position)]
            for k, one in enumerate(result.features, 1)
        ]
        heads = "", "Kind", labelled("Volume", units, 3), "Area", "Where (x, y, z)"
        tables.append(
            Table(
                "The largest areas of change",
                heads,
                rows,
                f"The map marks the first {FINDINGS}." * (len(rows) > FINDINGS),
            )
        )
    elif max(result.significant_area, result.significant) >= WIDESPREAD:
        share, whole = result.significant_area, "area"
        if share < WIDESPREAD:
            share, whole = result.significant, "places"
        headline = f"Significant differences at {share:.0%} of the {whole}, in no distinct patch"
        sentences.insert(2, "That may be faint, broad change, or an error of the alignment.")
    return Overview("neutral", headline, sentences, result.notes, tables)
