"""What each column of a typed list of control points holds."""

import re

import numpy as np

from registration.core.arrays import Floats
from registration.core.cloud import AXES
from registration.core.control import LAND_COVER, MEASURED, NAME, SIGMA
from registration.core.errors import UsageError
from registration.io.files import FormatError, excerpt
from registration.io.point_fields import (
    NAMES,
    SIGMAS,
    find_field,
    height_fields,
    named_field,
    plain,
)
from registration.io.text.columns import (
    LONGITUDES,
    PLAN_NAMES,
    axis_word,
    quoted_header,
    refuse_unmatched_header,
)
from registration.io.text.pair_columns import axis_and_label, named_points, side_of
from registration.io.text.table import Table

#: The column of each attribute and axis.
Roles = dict[str, int]

_WORDS = {
    **dict.fromkeys(("name", "p", "point", "id"), NAME),
    **{
        word: axis
        for plan in PLAN_NAMES
        for axis, words in zip("XY", plan, strict=True)
        for word in words
    },
    **dict.fromkeys(("z", "h", "height", "elevation"), "Z"),
    **dict.fromkeys(("sigma", "s"), SIGMA),
    **dict.fromkeys(("cover", "c"), LAND_COVER),
    **dict(zip(("mx", "my", "mz"), MEASURED, strict=True)),
    **dict.fromkeys(("-", "", "d", "description", "code"), ""),
}
_TRANSLATIONS = {
    "Easting": "rechtswert|rechts|ostwert|ost|rw|est|este",
    "Northing": "hochwert|hoch|nordwert|nord|hw|norte",
    "Height": "hoe?he|ht|hgt|quota|cota",
    "Longitude": "lae?nge",
    "Latitude": "breite",
}
_SURVEYED = re.compile(r"survey|control|ctrl|world|global|known|gnss|gps")
_SCANNED = re.compile(r"meas|scan|local|cloud|model|lidar|picked")
_NAME_THEM = "add a header, or give --columns"


def given_roles(columns: str) -> Roles:
    """The roles in "name,y,x,z" or "PNEZD"."""
    text = columns.strip().lower()
    words = re.split(r"\s*[,;]\s*|\s+", text) if re.search(r"[,;\s]", text) else list(text)
    if unknown := [word for word in words if word not in _WORDS]:
        raise UsageError(
            f"--columns does not know {unknown[0]!r}; use name, x, y, z, sigma, cover, mx, my, mz"
            " and -, or letters as in PNEZD"
        )
    used = [_WORDS[word] for word in words if _WORDS[word]]
    roles = {_WORDS[word]: column for column, word in enumerate(words) if _WORDS[word]}
    if len(used) > len(roles) or set(AXES) - {*used} or len({*MEASURED} & {*used}) in (1, 2):
        raise UsageError(f"--columns {columns!r} must name x, y and z, and nothing twice")
    return roles


def found_roles(table: Table, height_field: str | None, notes: list[str]) -> Roles:
    """The columns of the coordinates and, if no header names it, of the name."""
    roles = _by_header(table, height_field, notes)
    if roles is None:
        if height_field is not None:
            raise FormatError("no header names x and y, so give --columns and not --height-field")
        refuse_unmatched_header(table)
        return _by_position(table, notes)
    names = table.names or []
    is_known = find_field(names[:1], SIGMAS) or re.search(r"(?i)cover|class|type", names[0])
    if 0 not in roles.values() and not find_field(names, NAMES) and not is_known:
        roles[NAME] = 0
    return roles


def is_longitude(name: str) -> bool:
    return axis_and_label(_in_english(name))[0] in LONGITUDES


def _in_english(name: str) -> str:
    name = plain(name)
    for english, words in _TRANSLATIONS.items():
        name = re.sub(rf"(?i)(?<![a-z])({words})(?![a-z])", english, name)
    return name


def _by_header(table: Table, height_field: str | None, notes: list[str]) -> Roles | None:
    header = table.names or []
    names = [_in_english(name) for name in header]
    points = [p for p in named_points(names) if not is_longitude(names[p[1][0]])]
    roles = _paired(table, points, notes)
    if roles is None:
        if (plan := _plan_columns(table, names)) is None:
            return None
        roles = dict(zip("XY", plan, strict=True))
    if height_field is not None:
        roles["Z"] = header.index(named_field(header, height_field))
    elif "Z" not in roles:
        heights = height_fields(header) or [header[names.index(n)] for n in height_fields(names)]
        heights = [name for name in heights if axis_word(name) == "z"] or heights
        if len(heights) != 1:
            count = "several columns" if heights else "no column"
            raise FormatError(
                f"{quoted_header(table)} names {count} of heights; give --height-field"
            )
        roles["Z"] = header.index(heights[0])
    return roles


def _plan_columns(table: Table, names: list[str]) -> list[int] | None:
    """The columns of x and y: by names such as "Easting", or else such as "GCP Easting"."""
    labelled = [
        "" if re.search(r"(?i)sig|sd|std|rms|acc|err", n) else axis_and_label(n)[0] for n in names
    ]
    for words in ([axis_word(name) for name in names], labelled):
        for plan in PLAN_NAMES:
            x, y = ([column for column, word in enumerate(words) if word in axis] for axis in plan)
            if x and y and len(x + y) > 2:
                raise FormatError(f"{quoted_header(table)} names x or y twice; give --columns")
            if x and y:
                return x + y
    return None


def _paired(table: Table, points: list[tuple[str, list[int]]], notes: list[str]) -> Roles | None:
    """The roles if the header names the points both as surveyed and as measured in a scan."""

    def side(label: str) -> int:
        return bool(_SURVEYED.search(label)) - bool(_SCANNED.search(label)) or side_of(label)

    # Other labels are those of sigmas, residuals and the like.
    sets = [(side(a), columns) for a, columns in points if side(a) or not a or a.isdigit()]
    if len(sets) < 2:
        return None
    (low, measured), *_, (high, surveyed) = sorted(sets)
    if low == high:
        return _by_magnitude(table, sets[0][1], sets[1][1], notes)
    return dict(zip((*AXES, *MEASURED), surveyed + measured, strict=True))


def _by_magnitude(table: Table, first: list[int], second: list[int], notes: list[str]) -> Roles:
    """Of two sets of coordinates, a scanner's own lie much nearer the origin."""
    sizes = [np.abs(np.nan_to_num(table.numbers(c[:2]))).mean() for c in (first, second)]
    if max(sizes) <= 10 * min(sizes):
        raise FormatError(
            "has two sets of coordinates, and nothing says which is surveyed; head them"
            ' "Surveyed X" to "Measured Z", or give --columns, such as name,x,y,z,mx,my,mz'
        )
    surveyed, measured = (first, second) if sizes[0] > sizes[1] else (second, first)
    notes.append(
        f"Columns {_numbered(surveyed)} were taken as the surveyed x, y and z, and"
        f" {_numbered(measured)}, which are nearer the origin, as those measured in the scan."
    )
    return dict(zip((*AXES, *MEASURED), surveyed + measured, strict=True))


def _by_position(table: Table, notes: list[str]) -> Roles:
    numeric = table.numeric_columns
    if numeric[:1] == [0] and len(numeric) > 3 and _begins_with_names(table):
        numeric = numeric[1:]
    if len(numeric) < 3 or numeric[2] - numeric[0] > 2:
        raise FormatError(
            f"line {table.row_lines[0] + 1}: {excerpt(table.rows[0])} does not hold x, y and z"
            f" side by side; correct it, {_NAME_THEM}"
        )
    roles = {NAME: 0} if numeric[0] else {}
    if len(numeric) >= 6 and _are_alike(table.numbers(numeric[:3]), table.numbers(numeric[3:6])):
        return roles | _by_magnitude(table, numeric[:3], numeric[3:6], notes)
    if table.width > 3 or table.names:
        notes.append(
            f"No header names the axes, so columns {_numbered(numeric[:3])} were taken as x"
            " (easting), y and z. For another order, give --columns."
        )
    return roles | dict(zip(AXES, numeric, strict=False))


def _begins_with_names(table: Table) -> bool:
    """Whether a first column of numbers holds the points' numbers, and not x."""
    has_decimals = [any(table.dialect.decimal in c for c in cells) for cells in table.sample[:2]]
    if has_decimals == [False, True]:
        return True
    cells = (table.sample[column] for column in table.numeric_columns[:3])
    values = np.nan_to_num(np.array([[*map(table.dialect.number, c)] for c in cells], float))
    if (values[0] % 1).any():
        return False
    # A height is far smaller than the x and y before it.
    sizes = np.median(np.abs(values), axis=1)
    return not 10 * sizes[2] < min(sizes[:2])


def _are_alike(first: Floats, second: Floats) -> bool:
    """Whether two sets of points are about one size, even if one is in feet."""
    complete = np.isfinite(first + second).all(axis=1)
    if complete.sum() < 2:
        return False
    a, b = (np.linalg.norm(np.diff(xyz[complete], axis=0), axis=1) for xyz in (first, second))
    return bool(np.median(a) / 4 < np.median(b) < 4 * np.median(a))


def _numbered(columns: list[int]) -> str:
    return "{}, {} and {}".format(*(column + 1 for column in columns))
