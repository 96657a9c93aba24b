"""Which columns of a table of point pairs hold the moving point, and which the fixed one."""

import re
from collections import defaultdict

from registration.io.files import FormatError, excerpt
from registration.io.text.columns import AXIS_NAMES, HEIGHT_NAMES, PLAN_NAMES, UNIT, quoted_header
from registration.io.text.table import Table

_FIXED = re.compile(r"fix|ref|target|tgt|dst|dest|\bto\b|^f$", re.IGNORECASE)
_MOVING = re.compile(r"mov|src|source|align|\bfrom\b|^m$", re.IGNORECASE)
_WORD = re.compile(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])|[0-9]+")
_UNITS = ("m", "ft")


def pair_columns(table: Table) -> list[int] | None:
    """The columns of moving x, y, z and of fixed x, y, z. None if it can only be a matrix."""
    names, numeric = table.names or [""] * table.width, table.numeric_columns
    points = named_points(names)
    if len(points) > 2:  # The others are residuals, or the like.
        points.sort(key=lambda point: not side_of(point[0]))
    if len(points) >= 2:
        return _in_order(*points[:2])
    if len(numeric) == 7:
        first, last = table.numbers([numeric[0], numeric[-1]]).T % 1
        if first.any() and not last.any():
            raise FormatError(
                f"line {table.row_lines[0] + 1}: {excerpt(table.rows[0])} has seven numbers, and"
                " the first is no pair's number; put a header above that names the columns"
            )
        numeric = numeric[1:]
    if len(numeric) != 6:
        return None
    if points:
        others = [column for column in numeric if column not in points[0][1]]
        if len(others) != 3 or sum(bool(axis_and_label(names[c])[0]) for c in others) == 2:
            raise FormatError(f"{quoted_header(table)} must name x, y and z for both points")
        named = points[0][1]
    else:
        named = [column for column in numeric if _FIXED.search(names[column])]
        named = named if len(named) == 3 else numeric[3:]
        others = [column for column in numeric if column not in named]
    sides = sorted([named, others], key=min)
    return _in_order(*((" ".join(names[column] for column in side), side) for side in sides))


def _in_order(*points: tuple[str, list[int]]) -> list[int]:
    """Two points' columns, moving first: by their labels' words, else numbers, else place."""
    numbered = all(label.isdigit() for label, _ in points)
    moving, fixed = sorted(points, key=lambda p: (side_of(p[0]), p[0] if numbered else ""))
    return moving[1] + fixed[1]


def side_of(label: str) -> int:
    """-1 for moving, 1 for fixed, and 0 if the label does not say."""
    return bool(_FIXED.search(label)) - bool(_MOVING.search(label))


def named_points(names: list[str]) -> list[tuple[str, list[int]]]:
    """The label and the columns of each x, y and z that the header names, from left to right."""
    labelled: dict[str, dict[str, list[int]]] = defaultdict(lambda: defaultdict(list))
    for column, name in enumerate(names):
        axis, label = axis_and_label(name)
        labelled[label][axis].append(column)
    points = []
    for label, columns in labelled.items():
        for plan in PLAN_NAMES:
            found = [
                [column for word in words for column in columns[word]]
                for words in (*plan, HEIGHT_NAMES)
            ]
            for point in zip(*found, strict=False):
                points.append((label, list(point)))
                for listed in columns.values():
                    listed[:] = [column for column in listed if column not in point]
    return sorted(points, key=lambda point: min(point[1]))


def axis_and_label(name: str) -> tuple[str, str]:
    """The words "easting" and "source" for "Source Easting (m)". The axis may be empty."""
    words = [word.lower() for word in _WORD.findall(UNIT.sub("", name))]
    if len(words) > 2 and words[-1] in _UNITS:
        words.pop()
    if axis := next((word for word in reversed(words) if word in AXIS_NAMES), ""):
        words.remove(axis)
        return axis, " ".join(words)
    # Run together, as in "refx" or "xmoving". The x of "fixed" is no axis.
    joined = "".join(words)
    if joined.endswith(("x", "y", "z")) and not joined.endswith("fix"):
        return joined[-1], joined[:-1]
    return (joined[0], joined[1:]) if joined.startswith(("x", "y", "z")) else ("", joined)
