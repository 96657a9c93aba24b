"""Each kind of result in a few lines for the terminal."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from registration.core.crs import symbol
from registration.quality.accuracy import Accuracy
from registration.quality.result import Result
from registration.report import wording
from registration.report.wording import counted, labelled, length, noted

if TYPE_CHECKING:
    from registration.change_detection.result import ChangeResult
    from registration.jobs.validate import Score
    from registration.multiview.result import MultiscanResult
    from registration.multiview.strips.result import StripsResult
    from registration.quality.check_result import CheckResult

FINDINGS_SHOWN, POLYGONS_SHOWN, POINTS_SHOWN, PAIRS_SHOWN = 8, 20, 20, 12


def alignment_summary(result: Result) -> list[str]:
    """The verdict with its main reason, the transform and the residuals."""
    verdict, confidence = "Accepted" if result.accepted else "Rejected", wording.confidence(result)
    basis = f"{result.overlap:.0%} overlap"
    if result.control is not None:
        basis = f"{wording.points_used(result.control, 'control point')} used"
    lines = [f"{verdict}: {result.method}, {basis}, confidence {confidence}"]
    lines += [f"  {reason}" for reason in result.reasons[:1]]
    if not result.after.count:
        return lines + _at_points(result) + noted(result.notes)
    parameters, unit = wording.parameters(result), symbol(result.units)
    rows = [["shift", _xyz(parameters["shift"], unit)]]
    if result.sigma.rotation.any() or abs(result.rotation).max() > 1e-9:
        rows.append(["rotation", _xyz(parameters["rotation"], "deg")])
    if "scale" in parameters:
        rows.append(["scale", parameters["scale"][0]])
    if result.held:
        rows.append(["held", wording.held_directions(result)])
    for when, found in (("before", result.before), ("after", result.after)):
        sizes = f"median distance {found.median:<#7.3g}  95th percentile {found.p95:<#7.3g}"
        rows.append([when, f"{sizes}  NMAD {found.nmad:<#6.3g}  {unit}"])
    lines += [*_table(rows), f"  {wording.INTERVALS} {wording.NMAD}"]
    return lines + _at_points(result) + noted(result.notes)


def _at_points(result: Result) -> list[str]:
    lines = _control_lines(result.control, result.units)
    if result.accuracy is not None:
        lines += _accuracy_lines(result.accuracy, result.units, False)
    return lines


def _control_lines(control: Accuracy | None, units: str) -> list[str]:
    if control is None:
        return []
    lines = [f"RMSE at the control: {wording.point_rmse(control, units)}"] * bool(control.count)
    return lines + _point_lines(control, units, control.rmse_xy is not None)


def check_summary(result: CheckResult) -> list[str]:
    """The limit's outcome, the statistics, and the points' residuals."""
    lines = _accuracy_lines(result.accuracy, result.units, True)
    if outcome := wording.limit_outcome(result):
        lines.append(
            f"{'Accepted' if result.accepted else 'Rejected'}: {outcome[0].lower()}{outcome[1:]}"
        )
    return [*lines, *(f"  {reason}" for reason in result.reasons), *noted(result.notes)]


def _accuracy_lines(found: Accuracy, units: str, with_used: bool) -> list[str]:
    lines = [f"Accuracy at {wording.points_used(found, 'checkpoint')}"]
    if found.count:
        lines[0] += f": RMSE {wording.point_rmse(found, units)}"
        heads, *rows = wording.statistics_rows(found)
        lines += _table([[labelled("residual", units), *heads[1:]], *rows])
        lines.append(f"  {wording.RESIDUAL} The percentile is of their sizes.")
    return lines + _point_lines(found, units, with_used)


def _point_lines(found: Accuracy, units: str, with_used: bool) -> list[str]:
    """The used points if asked, and then the blunders and unused ones; of many, the worst."""
    axes, decimals = wording.residual_axes(found), wording.point_decimals(found)
    good = [one for one in found.points if with_used and one.used and not one.blunder]
    lines = []
    for points in (good, [one for one in found.points if one.blunder or not one.used]):
        if len(points) > POINTS_SHOWN:
            points.sort(key=wording.worst_first)
        rows = [
            [
                one.name[:30],
                *(wording.rounded(getattr(one, axis), decimals, "+") for axis in axes),
                wording.point_remark(one) or one.land_cover[:30],
            ]
            for one in points[:POINTS_SHOWN]
        ]
        if rows:
            what = "point" if points is good else "suspect or unused"
            what += ", worst first" * (len(points) > POINTS_SHOWN)
            lines += _table([[what, *(labelled(axis, units) for axis in axes), ""], *rows])
            lines += _more(len(points) - POINTS_SHOWN)
    return lines


def multiscan_summary(result: MultiscanResult) -> list[str]:
    pairs = counted(sum(edge.kept for edge in result.edges), "overlapping pair")
    lines = [f"{wording.placed(result)}, {pairs}", *(f"  {one}" for one in result.reasons)]
    if distances := wording.pair_distances(result):
        lines.append("  median distance  {} in a typical pair, {} in the worst".format(*distances))
    if result.loops:
        plan, height = (
            max(getattr(one, name) for one in result.loops) for name in ("plan", "height")
        )
        sizes = length(plan, result.units), length(height, result.units)
        lines.append("  loop closure     {} in plan and {} in height, at worst".format(*sizes))
    if result.findings:
        rows = [wording.finding_row(result, one) for one in result.findings[:FINDINGS_SHOWN]]
        lines.append(f"{counted(len(result.findings), 'place')} to scan again:")
        lines += _table([["what", "where (x, y, z)", "from direction"], *rows])
        lines += [*_more(len(result.findings) - FINDINGS_SHOWN), f"  {wording.SCAN_FROM}"]
    return lines + noted(result.notes)


def strips_summary(result: StripsResult) -> list[str]:
    """The verdict, the model, the worst pairs, and any boresight angles and control."""
    verdict = "Accepted" if result.model is not None else "Measured"
    lines = [f"{verdict if result.accepted else 'Rejected'}: {wording.strips_found(result)}"]
    lines += [f"  {reason}" for reason in result.reasons[:PAIRS_SHOWN]]
    lines += _more(len(result.reasons) - PAIRS_SHOWN)
    rows = [["model", wording.strips_model(result)]] * (result.model is not None)
    if angles := wording.boresight_angles(result):
        rows.append(["angles (deg)", "  ".join(map(" ".join, angles.items()))])
    if result.control is not None:
        rows.append(["control", f"{wording.points_used(result.control, 'point')} used"])
    if result.control_shift is not None:
        shift = [wording.rounded(one, 3, "+") for one in result.control_shift]
        rows.append(["block shift", _xyz(shift, symbol(result.units))])
    lines += _table(rows) + _pair_lines(result) + [f"  {wording.INTERVALS}"] * bool(angles)
    return lines + _control_lines(result.control, result.units) + noted(result.notes)


def _pair_lines(result: StripsResult) -> list[str]:
    if not result.pairs:
        return []
    is_cut, decimals = len(result.pairs) > PAIRS_SHOWN, wording.pair_decimals(result)
    heads = (labelled(name, result.units) for name in ("median dz", "NMAD", "RMSE", "in plan"))
    rows = [["pair" + ", worst first" * is_cut, "", *heads, ""]]
    for pair in wording.worst_pairs(result)[:PAIRS_SHOWN] if is_cut else result.pairs:
        # Files' names tend to differ at their ends.
        name = " / ".join(result.strips[k].name[-24:] for k in pair.strips)
        before, *after = wording.pair_figures(pair, decimals)
        rows.append([name, "before" * len(after), *before, "doubted" * (not pair.kept)])
        rows += [["", "after", *figures, ""] for figures in after]
    lines = [*_table(rows), *_more(len(result.pairs) - PAIRS_SHOWN), f"  {wording.PAIR}"]
    return lines + [f"  {wording.NO_PLAN}"] * any(row[-2] == "-" for row in rows)


def change_summary(result: ChangeResult) -> list[str]:
    level, regions = length(result.level_of_detection, result.units), wording.regions(result)
    rows = [[one.name[:30], *wording.volume_row(one)] for one in regions[: POLYGONS_SHOWN + 1]]
    return [
        f"{result.significant:.1%} of {result.compared:,} places changed significantly, by "
        f"{result.method}; noise alone gives 5%",
        f"  The least change that stands out (level of detection) is typically {level}.",
        *_table([[labelled("volume", result.units, 3), "eroded", "deposited", "net"], *rows]),
        *_more(len(result.polygons) - POLYGONS_SHOWN),
        f"  {wording.INTERVALS} {wording.NET}",
        *noted(result.notes),
    ]


def validation_summary(scores: Sequence[Score]) -> list[str]:
    heads = [labelled(name, scores[0].units) for name in ("RMSE", "CRPS")]
    rows = [["method", *heads, "within their 95% interval"]]
    for one in scores:
        coverage = f"{one.coverage:.0%}" + "  (alignment rejected)" * (not one.accepted)
        rows.append([one.method, f"{one.rmse:#.4g}", f"{one.crps:#.4g}", coverage])
    return [
        f"Errors in predicting {scores[0].count:,} held-out heights; lower is better",
        *_table(rows),
        "  CRPS is like a mean absolute error, but judges the stated uncertainty too.",
    ]


def _xyz(values: Sequence[str], unit: str) -> str:
    return "x {}  y {}  z {}  {}".format(*values, unit)


def _more(count: int) -> list[str]:
    return [f"  and {count:,} more, which the report lists"] * (count > 0)


def _table(rows: Sequence[Sequence[str]]) -> list[str]:
    """Indented lines whose columns line up."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
