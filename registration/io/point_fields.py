"""Which field of a list of control points holds their names, heights, sigmas and land cover."""

import re
import unicodedata
from collections.abc import Iterable, Mapping

import numpy as np

from registration.core.arrays import Floats, Values
from registration.core.control import LAND_COVER, NAME, SIGMA, VEGETATED
from registration.io.files import FormatError, excerpt
from registration.io.fills import HUGE, SENTINELS
from registration.io.land_cover import is_vegetated
from registration.io.text.columns import HEIGHT_NAMES, UNIT, axis_word
from registration.io.text.dialect import Dialect
from registration.io.text.pair_columns import axis_and_label

# Each list of patterns is in order of preference.
_POINT = "(point|pt|pnt|station|stn|target|gcp|cp|checkpoint|marker|mark|punkt|pkt)"
NAMES = (f"{_POINT}?(name|label)", f"{_POINT}(id|no|nr|num|number|nummer)?", "id|no|nr|number|p")
_SPREAD = "(sigma|sig|sd|std|stdev|stddev|rms|rmse|accuracy|acc|uncertainty|precision|prec)"
_UP = "(z|v|u|up|vert|vertical|height|elev|elevation|hli|hte)"
# In "HRMS" and "accuracy H", the H is for horizontal.
SIGMAS = (
    f"{_SPREAD}{_UP}|{_UP}{_SPREAD}|sz",
    "(s|sigma|sd|std|stdev|stddev)h",
    f"{_SPREAD}|standarddeviation",
)
_COVERS = ("(land|ground)?cover(type|class|category)?|lc|landuse|nvavva|vvanva|vegetation",)
#: These hold land cover in some files, and anything else in others.
_MAYBE_COVERS = "(point|pt|check|checkpoint)?(class|type|category)|surface|terrain"
_HEIGHTS = "hli|htebest(fit)?|ele|ht|hgt|hoe?he|quota|cota|(ortho|ell)[a-z]*(h|ht|hgt)"
_FILLS = [number for number in SENTINELS if abs(number) >= 9998 or number == -999]


def plain(name: str) -> str:
    """A field's name without accents: "Hohe" for "Höhe"."""
    return "".join(c for c in unicodedata.normalize("NFKD", name) if not unicodedata.combining(c))


def _word(name: str) -> str:
    words = re.split(r"[^a-z0-9]+", UNIT.sub("", plain(name)).lower().replace("\u03c3", "sigma"))
    return "".join(words[:-1] if words[1:] and words[-1] in ("m", "cm", "mm", "ft") else words)


def find_field(names: Iterable[str], patterns: Iterable[str]) -> str | None:
    """The first name that fits the best pattern."""
    words = {name: _word(name) for name in names}
    return next((n for p in patterns for n, word in words.items() if re.fullmatch(p, word)), None)


def height_fields(names: Iterable[str]) -> list[str]:
    """The names that plainly mean a height, or else those such as "Ortho Height"."""
    names = [name for name in names if not find_field([name], SIGMAS)]
    obvious = [
        name
        for name in names
        if axis_word(plain(name)) in HEIGHT_NAMES or re.fullmatch(_HEIGHTS, _word(name))
    ]
    others = re.compile(f"{_SPREAD}|geoid|dem|ant|rod|pole|instr|tree|canopy|diff|delta|err|^d$")
    labelled = ((name, *axis_and_label(name)) for name in names)
    return obvious or [
        name
        for name, axis, label in labelled
        if axis in HEIGHT_NAMES and not others.search(label) and axis in _word(name)
    ]


def named_field(names: Iterable[str], wanted: str) -> str:
    """The name that the user means, whatever its case or unit."""
    names = [name for name in names if name]
    matches = [n for n in names if n == wanted] or [n for n in names if _word(n) == _word(wanted)]
    if len(matches) != 1:
        known = f"its fields are {listed(names, 30)}" if names else "it names no fields"
        raise FormatError(f"--height-field {wanted!r} is not one of its fields; {known}")
    return matches[0]


def heights_in(fields: Mapping[str, Values], wanted: str) -> Floats:
    name = named_field(fields, wanted)
    return without_fills(_numbers(fields[name], name))


def without_fills(values: Floats) -> Floats:
    return np.where(np.isin(values, _FILLS) | (np.abs(values) > HUGE), np.nan, values)


def _numbers(values: Values, field: str) -> Floats:
    """A field's values, which a GIS may have stored as text."""
    if values.dtype.kind in "iuf":
        return values.astype(np.float64)
    texts = _texts(values).tolist()
    dialect = Dialect(None, "." if any("." in text for text in texts) else ",")
    numbers = [dialect.number(text) for text in texts]
    if None in numbers:
        row = numbers.index(None)
        raise FormatError(f"point {row + 1}: its {field}, {excerpt(texts[row])}, is not a number")
    return np.array(numbers, np.float64)


def _texts(values: Values) -> Values:
    def text(value: object) -> str:
        if isinstance(value, float):  # A field of integers with a gap is read as floats.
            return "" if np.isnan(value) else f"{value:.15g}"
        if isinstance(value, bytes):
            return value.decode(errors="replace")
        return "" if value is None else str(value)

    return np.array([text(value).strip() for value in values.tolist()], str)


def control_attributes(fields: Mapping[str, Values], notes: list[str]) -> dict[str, Values]:
    """The attributes of `ControlPoints` that the fields give."""
    attributes: dict[str, Values] = {}
    if name := find_field(fields, NAMES):
        names = _texts(fields[name])
        if len(names) < 2 or len(set(names.tolist())) > 1 or name == NAME:
            attributes[NAME] = np.where(
                names == "", np.arange(1, len(names) + 1).astype(str), names
            )
    if sigma := find_field(fields, SIGMAS):
        try:
            sigmas = without_fills(_numbers(fields[sigma], sigma))
            attributes[SIGMA] = np.where(sigmas > 0, sigmas, np.nan)
        except FormatError as error:
            notes.append(f"No sigmas were read, because of {error}.")
    if cover := find_field(fields, _COVERS) or _field_of_covers(fields):
        attributes[LAND_COVER] = covers = _texts(fields[cover])
        kinds = {name: is_vegetated(name) for name in dict.fromkeys(covers.tolist())}
        attributes[VEGETATED] = np.isin(covers, [name for name, kind in kinds.items() if kind])
        if unknown := [name for name, kind in kinds.items() if name and kind is None]:
            notes.append(
                f"Land cover that is not known counts as open: {listed(unknown)}."
                " Write VVA for vegetated ground."
            )
    return attributes


def _field_of_covers(fields: Mapping[str, Values]) -> str | None:
    """A field that says NVA or VVA, or else a "class" or "type" that names some land cover."""
    values = {n: set(_texts(fields[n]).tolist()) for n in fields if fields[n].dtype.kind in "OSU"}
    for name, texts in values.items():
        if {text.upper() for text in texts} - {""} in ({"NVA"}, {"VVA"}, {"NVA", "VVA"}):
            return name
    likely = (name for name in values if re.fullmatch(_MAYBE_COVERS, _word(name)))
    return next((n for n in likely if any(is_vegetated(t) is not None for t in values[n])), None)


def listed(names: list[str], most: int = 8) -> str:
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(map(excerpt, names[:most])) + more
