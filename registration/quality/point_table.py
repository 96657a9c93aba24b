"""The residuals at control points or checkpoints as CSV, for a spreadsheet."""

import csv
import io
import math
import re

from registration.quality.accuracy import Accuracy

_MONTH = (
    "(jan(uary)?|feb(ruary)?|mar(ch)?|apr(il)?|may|june?|july?|aug(ust)?|sept?|oct|nov|dec"
    "|september|october|november|december)"
)
#: What a spreadsheet shows as it was typed: a word that is no date or truth, or a plain integer.
_KEPT_AS_TYPED = re.compile(
    rf"(?!{_MONTH}[ ./-]*\d[\d ,./-]*$|(true|false)\s*$)[^\W\d]|(0|[1-9]\d{{0,10}})?\Z", re.I
)
#: Where the list separator is not a comma, a cell may begin within one of ours.
_INNER_FORMULA = re.compile(r'(?<=[;\t\r\n])(?=[\s"]*[=+@-])')
_COLUMNS = "name x y z dx dy dz sigma slope used blunder reason land_cover vegetated"


def points_csv(accuracy: Accuracy) -> str:
    """A row for each point. The byte order mark tells Excel that it is UTF-8."""
    table = csv.writer(text := io.StringIO(), quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
    table.writerow(_COLUMNS.split())
    for one in accuracy.points:
        # Nine decimals are 0.1 mm in degrees.
        place = map(_number, one.position, (9, 9, 6))
        sizes = map(_number, (one.dx, one.dy, one.dz, one.sigma, one.slope), (6, 6, 6, 6, 1))
        use = int(one.used), int(one.blunder), _text(one.reason or "")
        cover = _text(one.land_cover), int(one.vegetated) if one.land_cover else ""
        table.writerow([_text(one.name), *place, *sizes, *use, *cover])
    return "\ufeff" + text.getvalue()


def _number(value: float | None, decimals: int) -> float | str:
    return "" if value is None or not math.isfinite(value) else round(float(value), decimals) + 0.0


def _text(text: str) -> str:
    """Text, after an apostrophe if a spreadsheet would take it for a formula, number or date."""
    return "'" * (not _KEPT_AS_TYPED.match(text)) + _INNER_FORMULA.sub("'", text)
