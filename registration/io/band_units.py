"""The unit of height that a raster's band states, which is free text."""

from __future__ import annotations

import math
import re
from typing import TYPE_CHECKING

from registration.core.crs import FOOT, units_of

if TYPE_CHECKING:
    from pyproj import CRS

_METRE, _FEET = "met(er|re)s?", "(ft|foot|feet)"
#: Patterns for a unit's letters, without case, blanks or punctuation; and its length in metres.
_SPELLINGS = {
    f"m|{_METRE}": 1.0,
    f"dm|deci{_METRE}": 0.1,
    f"cm|centi{_METRE}": 0.01,
    f"mm|milli{_METRE}": 0.001,
    f"km|kilo{_METRE}": 1000.0,
    f"(int|intl|international)?{_FEET}(int|intl|international)?": FOOT,
    f"(us|ussurvey|survey){_FEET}|{_FEET}(us|ussurvey|survey)|usf|sft": 1200 / 3937,
    "in|inch|inches": 0.0254,
    "yd|yards?": 0.9144,
    "fath|fathoms?": 1.8288,
}
#: What may follow a unit, as in "m a.s.l." and "feet above NAVD88".
_DATUM = "(a?m?sl|above.*)?"


def metres_in(unit: str | None) -> float | None:
    """The length of a unit, or None if it is no unit of length that we know."""
    letters = re.sub(r"[\s_.()\[\]-]", "", (unit or "").lower())
    # "mmsl" is metres above mean sea level, so the first match serves.
    matches = (
        size for name, size in _SPELLINGS.items() if re.fullmatch(f"({name}){_DATUM}", letters)
    )
    return next(matches, None)


def to_crs_units(band_unit: float | None, crs: CRS | None) -> float:
    """The factor from a band's unit of height, given in metres, to its CRS's.

    Without a CRS, x and y are taken to be in feet under heights in feet, and else in metres.
    """
    if band_unit is None or (crs is None and math.isclose(band_unit, FOOT, rel_tol=1e-5)):
        return 1.0
    ratio = band_unit / units_of(crs).metres_in_height
    return 1.0 if abs(ratio - 1) < 1e-5 else ratio
