"""Flight strips' differences and corrections in sentences and tables, for a page or a notebook."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from registration.core.arrays import Floats
from registration.core.crs import parse_crs
from registration.core.robust import Z95
from registration.multiview.strips.result import StripsResult
from registration.quality.result import Residuals
from registration.report import wording
from registration.report.overview import MOST_PAIRS, Overview
from registration.report.tables import Fact, Table, crs_facts, points_table, position_cells
from registration.report.wording import counted, labelled, rounded, sized


def strips_overview(
    result: StripsResult, files: Sequence[Fact] = (), shares: Sequence[Table] = ()
) -> Overview:
    """`files` describe the inputs, and `shares` the separation images, where they are at hand."""
    crs, units, points = parse_crs(result.crs), result.units, sum(k.points for k in result.strips)
    facts = [*files, ("Strips", wording.strips_found(result)), ("Points", f"{points:,}")]
    facts += crs_facts(crs)
    facts += [("Model", wording.strips_model(result))] * (result.model is not None)
    if result.separation is not None:
        facts.append(("Separation image", result.separation))
    sentences, appendix = _agreement(result), [_pair_table(result)] if result.pairs else []
    appendix += [_strip_table(result), *_correction_table(result), *_score_table(result)]

    if (control := result.control) is not None:
        facts.append(("Control", f"{control.source}, {counted(len(control.points), 'point')}"))
        appendix.append(points_table(control, "The control points, after the fit", units, crs))
        if result.control_shift is not None:
            x, y, z = (rounded(one, 3, "+") for one in result.control_shift)
            facts.append((labelled("Shift to the control", units), f"x {x}, y {y}, z {z}"))
        if control.count:
            sentences.append(
                f"At {wording.points_used(control, 'control point')}, the RMSE is "
                f"{wording.point_rmse(control, units)}. The fit used these points, so they are no "
                "independent check of it."
            )
    else:
        sentences.append("This is the strips' agreement with each other, not with the ground.")

    tables = [Table("The job", (), facts), *shares]
    if angles := wording.boresight_angles(result):
        caption = wording.INTERVALS
        if "held" in angles.values():
            caption += " An angle that this flight cannot show is held at 0."
        heads = [f"{name.capitalize()} (°)" for name in angles]
        tables.append(Table("Boresight", heads, [list(angles.values())], caption))
    if not result.accepted:
        headline = "Rejected: do not use this adjustment"
        return Overview("bad", headline, result.reasons, result.notes, tables, appendix)
    if result.model is None:
        headline = f"Measured: {counted(len(result.strips), 'strip')}"
        return Overview("neutral", headline, sentences, result.notes, tables, appendix)
    is_changed = result.model != "none"
    headline = "Accepted" if is_changed else "Accepted: no strip was moved against another"
    return Overview("good", headline, sentences, result.notes, tables, appendix)


def _agreement(result: StripsResult) -> list[str]:
    """A sentence on the pairs' RMSE before, and one on it after."""
    sentences, decimals = [], wording.pair_decimals(result)
    states: dict[str, Sequence[Residuals | None]] = {
        "As given": [pair.before for pair in result.pairs],
        "Once adjusted": [pair.after for pair in result.pairs if result.model != "none"],
    }
    for when, found in states.items():
        if sizes := [one.rmse for one in found if one is not None and math.isfinite(one.rmse)]:
            usual, worst = (
                sized(float(f(sizes)), decimals, result.units) for f in (np.median, max)
            )
            spread = f" in a typical pair, and {worst} in the worst" * (len(sizes) > 1)
            sentences.append(f"{when}, the strips' heights differ by an RMSE of {usual}{spread}.")
    return sentences


def _pair_table(result: StripsResult) -> Table:
    decimals, rows = wording.pair_decimals(result), []
    states = ["Before", "After"] if any(pair.after for pair in result.pairs) else [""]
    is_cut = len(result.pairs) * len(states) > MOST_PAIRS
    for pair in wording.worst_pairs(result) if is_cut else result.pairs:
        first, second = (result.strips[k].name for k in pair.strips)
        remark = "" if pair.kept else "doubted" + f": {pair.reason}" * bool(pair.reason)
        before, *after = wording.pair_figures(pair, decimals)
        rows.append([first, second, states[0], f"{pair.before.count:,}", *before, remark])
        if len(states) > 1:
            count = pair.after.count if pair.after else 0
            rows.append(["", "", states[1], f"{count:,}", *(after or [["-"] * 4])[0], ""])
    sizes = (labelled(name, result.units) for name in ("Median", "NMAD", "RMSE", "In plan"))
    heads = ["Strip", "With", "", "Matches", *sizes, "Remark"]
    caption = f"{wording.PAIR} The median, NMAD and RMSE are of heights. {wording.NMAD}"
    caption += f" {wording.NO_PLAN}" * any(row[-2] == "-" for row in rows)
    caption += " The worst come first." * is_cut
    return _filled(Table("Pairs", heads, rows, caption, MOST_PAIRS, len(states)))


def _strip_table(result: StripsResult) -> Table:
    crs = parse_crs(result.crs)
    rows = [
        [
            one.name,
            f"{one.points:,}",
            str(one.pairs),
            *(["-"] * 3 if one.centre is None else position_cells(one.centre, crs)),
            "left as it was" * one.held,
        ]
        for one in result.strips
    ]
    heads = "Strip", "Points", "Overlaps", "Centre x", "y", "z", "Remark"
    return _filled(Table("Strips", heads, rows, limit=MOST_PAIRS))


def _correction_table(result: StripsResult) -> list[Table]:
    moved = [one for one in result.strips if one.shift is not None and not one.held]
    if not moved or result.model == "none":
        return []
    turns = any(one.rotation is not None and one.rotation.any() for one in moved)
    decimals, rows = wording.pair_decimals(result), []
    for one in moved:
        shifts = _estimates(one.shift, one.sigma.shift if one.sigma else None, decimals)
        drift = "" if one.drift is None else rounded(one.drift, decimals)
        rows.append([one.name, labelled("Shift", result.units), *shifts, drift])
        if turns:
            angles = _estimates(one.rotation, one.sigma.rotation if one.sigma else None, 4)
            rows.append(["", "Rotation (°)", *angles, ""])
    caption = "The shift is the mean movement of a strip's points"
    caption += ", before the shift to the control." if result.control_shift is not None else "."
    caption += " The rotation is a vector, about the strip's centre." * turns
    if any(one.drift is not None for one in moved):
        caption += " The drift is the furthest that a point moves beyond that."
    caption += f" {wording.INTERVALS}" * any(one.sigma for one in moved)
    heads = "Strip", "", "x", "y", "z", labelled("Drift", result.units)
    return [_filled(Table("Corrections", heads, rows, caption, MOST_PAIRS, 1 + turns))]


def _estimates(values: Floats | None, sigmas: Floats | None, decimals: int) -> list[str]:
    """x, y and z, each with its interval if it has one."""
    if values is None:
        return ["-"] * 3
    return [
        wording.with_interval(value, Z95 * sigma, "+")
        if sigma > 1e-9
        else rounded(value, decimals, "+")
        for value, sigma in zip(values, np.zeros(3) if sigmas is None else sigmas, strict=True)
    ]


def _score_table(result: StripsResult) -> list[Table]:
    decimals = wording.pair_decimals(result) + 1
    rows = [
        [name, rounded(score, decimals), "chosen" * (name == result.model)]
        for name, score in result.scores.items()
    ]
    heads = "Model", labelled("Robust RMS", result.units), ""
    caption = "On matches that were held back from each model's fit. Lower is better."
    return [Table("The models that were tried", heads, rows, caption)] * bool(rows)


def _filled(table: Table) -> Table:
    """The table without its empty columns."""
    kept = [k for k, column in enumerate(zip(*table.rows, strict=True)) if any(column)]
    heads, *rows = ([row[k] for k in kept] for row in (table.heads, *table.rows))
    return replace(table, heads=heads, rows=rows)
