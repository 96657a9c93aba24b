"""Read a platform's trajectory, from SBET or text, into a survey's CRS and onto its clock."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from registration.core.arrays import Floats, Indices, PathLike
from registration.core.crs import georeferenced, height_datum, units_of
from registration.core.errors import InputError
from registration.core.trajectory import Trajectory
from registration.io.band_units import metres_in
from registration.io.files import FormatError, local_file, read_bytes, reading
from registration.io.text.columns import (
    HEIGHT_NAMES,
    LONGITUDES,
    PLAN_NAMES,
    UNIT,
    axis_word,
    quoted_header,
)
from registration.io.text.table import Table, read_table
from registration.transforms.base import Reprojection

if TYPE_CHECKING:
    from pyproj import CRS

WEEK = 604_800.0
#: What LAS takes from standard GPS time to make it "adjusted".
ADJUSTMENT = 1e9
#: In seconds: what is kept around the points' times, and the longest that a strip may last.
MARGIN, LONGEST_STRIP = 10.0, 1800.0
MOST_HERTZ = 50

# An SBET record is 17 doubles. These are its time, longitude, latitude, height, roll, pitch,
# platform heading and wander angle, which is the order of a `_Log`'s columns.
_SBET_WIDTH, _SBET_COLUMNS = 17, [0, 2, 1, 3, 7, 8, 9, 10]
_TIME = r"(gps|gnss|adjusted|standard|week)*(t|time|timestamp|sow|tow|seconds?(ofweek)?)(s|sec)?"
_HEIGHT = rf"(ell|ellips|ellipsoid|ellipsoidal)?({'|'.join(HEIGHT_NAMES)}|hgt|ht)(ell)?"
_ANGLES = {
    "roll": "roll",
    "pitch": "pitch",
    "heading": "(true|grid|platform)?(heading|hdg|yaw|azimuth)",
}
_ANGLE_UNIT = "(angle)?(rad|radians?|degrees?)?"
_USUAL = "time, x, y, z, roll, pitch and heading"


@dataclass(frozen=True, eq=False)
class _Log:
    """A file's rows. `columns` are those of time, x, y, z, three angles and any wander angle.

    Attributes:
        scales: For each, what makes radians of angles, degrees of longitude and latitude, and
            of lengths the survey's units, or metres beside a latitude.
    """

    rows: Floats
    columns: list[int]
    scales: Floats
    is_geographic: bool
    has_true_heading: bool


def read_trajectory(path: PathLike, crs: CRS | None, times: Floats) -> tuple[Trajectory, list[str]]:
    """The trajectory around some `GpsTime`s of a survey in `crs`, and notes on what was assumed."""
    notes: list[str] = []
    with reading(path):
        log = _read_sbet(path) if _is_sbet(path) else _read_text(path, crs, notes)
        own = np.array(log.rows[:, log.columns[0]])
        times = np.unique(times[np.isfinite(times)])
        if len(times) == 0:
            raise FormatError("the points have no GpsTime by which to look it up")
        rows, clock = _rows_around(own, times)
        values = log.rows[rows][:, log.columns] * log.scales
        is_whole = np.isfinite(values).all(axis=1)
        values, clock = values[is_whole], clock[is_whole]
        covered = Trajectory(clock, values, values).covers(times) if len(clock) > 1 else times[:0]
        if not covered.any():
            raise FormatError(
                f"has no poses at the points' times: its own run from {np.nanmin(own):.1f} to "
                f"{np.nanmax(own):.1f} s, and their GpsTime from {times[0]:.1f} to "
                f"{times[-1]:.1f} s"
            )
        if not covered.all():
            notes.append(f"{path} has no poses for {1 - covered.mean():.1%} of the sampled times.")
        positions: Floats = values[:, 1:4].copy()
        attitudes: Floats = values[:, 4:7].copy()
        attitudes[:, 2] -= values[:, 7:].sum(axis=1)  # True heading is the platform's less wander.
        if log.is_geographic:
            positions = _projected(positions, crs, str(path), notes)
        if log.has_true_heading and crs is not None and georeferenced(crs):
            attitudes[:, 2] += _true_north(positions, crs)
    return Trajectory(clock, positions, attitudes), notes


def _is_sbet(path: PathLike) -> bool:
    """Whether the content is binary. Text in UTF-16 has zeros too, but no other control bytes."""
    start = read_bytes(path, 4096)
    return len(re.findall(rb"[\x01-\x08\x0e-\x19]", start)) > len(start) / 100 or (
        b"\0" * 7 in start
    )


def _read_sbet(path: PathLike) -> _Log:
    count, rest = divmod(local_file(path, "SBET").stat().st_size, 8 * _SBET_WIDTH)
    if rest:
        raise FormatError("is truncated, or is neither text nor SBET, whose records have 136 bytes")
    rows = np.memmap(path, "<f8", "r", shape=(count, _SBET_WIDTH))
    angles = np.abs(rows[:: 1 + count // 1000, [1, 2, 7, 8, 9]])
    if not np.mean((angles <= [np.pi / 2, *[2.001 * np.pi] * 4]).all(axis=1)) > 0.9:
        raise FormatError("is neither text nor SBET: it holds no latitudes and angles in radians")
    return _Log(rows, _SBET_COLUMNS, np.r_[1, np.degrees([1, 1]), np.ones(5)], True, True)


def _read_text(path: PathLike, crs: CRS | None, notes: list[str]) -> _Log:
    table = read_table(path)
    columns = _text_columns(table, notes)
    names = [table.names[column].lower() if table.names else "" for column in columns]
    rows, scales = table.numbers(columns), np.ones(len(columns))
    is_geographic = axis_word(names[1]) in LONGITUDES
    is_small = not (np.abs(rows[:, 1:3]) > [360, 90]).any()
    if not is_geographic and is_small and crs is not None and crs.is_projected:
        is_geographic = True
        notes.append(f"The x and y of {path} were taken for longitude and latitude.")
    units = units_of(None if is_geographic else crs)
    for column, metres in enumerate([units.metres, units.metres, units.metres_in_height], 1):
        stated = UNIT.search(names[column])
        length = stated and (crs or is_geographic) and metres_in(stated[0][1:-1])
        # A header's "ft" may be either foot.
        if length and abs(length / metres - 1) > 1e-4:
            scales[column] = length / metres
    if is_geographic and "rad" in names[1]:
        scales[1:3] = np.degrees(1)
    angles = " ".join(names[4:])
    if "rad" in angles:
        scales[4:] = [np.radians(1) if re.search("deg|°", name) else 1 for name in names[4:]]
    elif not re.search("deg|°", angles) and _are_radians(rows):
        notes.append(f"The angles of {path} are all small, and were taken for radians.")
    else:
        scales[4:] = np.radians(1)
    is_true = "true" in names[6] or ("grid" not in names[6] and is_geographic)
    return _Log(rows, list(range(len(columns))), scales, is_geographic, is_true)


def _text_columns(table: Table, notes: list[str]) -> list[int]:
    if not table.names:
        if table.width != 7:
            raise FormatError(f"has {table.width} columns and no header; add one with {_USUAL}")
        notes.append(f"{table.path} has no header, so its columns were taken for {_USUAL}.")
        return list(range(7))
    words = [axis_word(name) for name in table.names]

    def find(pattern: str) -> int | None:
        return next((c for c in table.numeric_columns if re.fullmatch(pattern, words[c])), None)

    plans = [[find("|".join(names)) for names in pair] for pair in PLAN_NAMES]
    x, y = next((plan for plan in plans if None not in plan), plans[0])
    gps_time = find(f"(?=gps){_TIME}")
    found = {"time": find(_TIME) if gps_time is None else gps_time, "x": x, "y": y}
    found["z"] = find(_HEIGHT)
    found |= {name: find(pattern + _ANGLE_UNIT) for name, pattern in _ANGLES.items()}
    if missing := [name for name, column in found.items() if column is None]:
        raise FormatError(f"{quoted_header(table)} names no numbers for {', '.join(missing)}")
    return [c for c in (*found.values(), find("wander" + _ANGLE_UNIT)) if c is not None]


def _are_radians(rows: Floats) -> bool:
    """Whether all angles are within a turn, and the heading is not that of a flight due north."""
    rows = rows[np.isfinite(rows).all(axis=1)]
    if len(rows) < 2 or (np.abs(rows[:, 4:7]) > [np.pi / 2, np.pi / 2, 2.001 * np.pi]).any():
        return False
    rows = rows[np.argsort(rows[:, 0])]
    (east, north), heading = np.diff(rows[:, 1:3], axis=0).T, rows[1:, 6]
    ahead = [np.sum(east * np.sin(h) + north * np.cos(h)) for h in (heading, np.radians(heading))]
    return bool(ahead[0] > ahead[1] or ahead[1] < 0.9 * np.hypot(east, north).sum())


def _rows_around(own: Floats, times: Floats) -> tuple[Indices, Floats]:
    """The rows to keep, in order of time and thinned, and their times on the points' clock."""
    if not np.isfinite(own).any():
        raise FormatError("holds no times")
    breaks = np.flatnonzero(np.diff(times) > LONGEST_STRIP)
    spans = np.c_[times[np.r_[0, breaks + 1]] - MARGIN, times[np.r_[breaks, -1]] + MARGIN].ravel()
    kept, clocks = [], []
    for shift in _clock_shifts(own[np.isfinite(own)], times):
        kept.append(np.flatnonzero(np.searchsorted(spans, own + shift) % 2))
        clocks.append(own[kept[-1]] + shift)
    rows, clock = np.concatenate(kept), np.concatenate(clocks)
    order = np.argsort(clock, kind="stable")
    # The tenth keeps rounding from moving a regular sample into the interval before its own.
    intervals = np.floor((clock[order] - clock.min(initial=np.inf)) * MOST_HERTZ + 0.1)
    order = order[np.unique(intervals, return_index=True)[1]]
    return rows[order], clock[order]


def _clock_shifts(own: Floats, times: Floats) -> Floats:
    """What to add to a file's times. Seconds of the week are tried in each week of the flight."""
    middles = [float(np.median(one)) for one in (own, times)]
    # Some programs count on past the end of the week.
    of_week = [0 <= middle < 2 * WEEK for middle in middles]
    epochs = [
        0.0 if is_of_week or middle > ADJUSTMENT else ADJUSTMENT
        for middle, is_of_week in zip(middles, of_week, strict=True)
    ]
    shift = epochs[0] - epochs[1]
    if not any(of_week):
        return np.array([shift])
    start = 0.0 if of_week[0] else middles[0]
    weeks = np.unique((times - shift - start) // WEEK)
    return shift + WEEK * np.unique(weeks[:, None] + [-1, 0, 1])


def _projected(positions: Floats, crs: CRS | None, name: str, notes: list[str]) -> Floats:
    """Longitudes, latitudes and ellipsoidal heights in the survey's CRS."""
    if crs is None or georeferenced(crs) is None:
        raise FormatError("holds latitudes and longitudes, and the points have no CRS; state it")
    cause = "the survey declares no height datum" if height_datum(crs) is None else None
    try:
        reprojection = Reprojection.with_datums(_wgs84(), crs, positions)
    except InputError:
        reprojection = Reprojection.between(_wgs84(), crs, positions)
        cause = f"they cannot be converted to {height_datum(crs)} here"
    if cause:
        notes.append(
            f"The heights of {name} were left above the ellipsoid, since {cause}. If the points' "
            "are not, the angles that are found are off by the geoid's height over the flying "
            "height: 3% for 30 m in 1,000 m."
        )
    if not np.isfinite(positions := reprojection.move(positions)).all():
        raise FormatError(f"lies outside the area of {crs.name}")
    return positions


def _true_north(positions: Floats, crs: CRS) -> Floats:
    """The grid bearing of true north at each position: the meridian convergence, negated."""
    back = Reprojection.between(crs, _wgs84(), positions[:: 1 + len(positions) // 2000])
    here, forth = back.move(positions), back.inverse()
    east, north, _ = (forth.move(here + np.array([0, 1e-5, 0])) - forth.move(here)).T
    return np.asarray(np.arctan2(east, north))


def _wgs84() -> CRS:
    from pyproj import CRS

    return CRS("EPSG:4979")
