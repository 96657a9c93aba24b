"""A simulated airborne lidar survey, whose errors are known: for the demo, tests and benchmarks.

It follows the direct georeferencing equation, point = position + attitude x mounting x beam, and
shares no code with the transform that corrects a mounting, so that each checks the other.
"""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from registration.core.arrays import Flags, Floats, Values
from registration.core.cloud import Cloud
from registration.core.crs import CRSLike, parse_crs, plan_crs
from registration.core.trajectory import Trajectory
from registration.jobs.synthetic import BUILDING, CORNER, CRS, GROUND

#: The scanner's half angle in degrees, and the share of a swath that its neighbour also covers.
HALF_ANGLE, SIDE_LAP = 30.0, 0.4
#: In seconds: the first GPS time, a turn, and how far the trajectory runs past a line's ends.
START, TURN, LEAD_IN = 300_000.0, 40.0, 1.0
POSES_A_SECOND = 50
#: In metres: each square lot has a house in its middle. The house's half sides, and its ridge.
_LOT, _HALF_LENGTH, _HALF_WIDTH, _RIDGE = 34.0, 8.0, 5.0, 8.0
_ROOF_SLOPE = 0.7


@dataclass(frozen=True, eq=False)
class SimulatedFlight:
    """A survey as delivered, and in `truth` its points as the right mounting would place them."""

    cloud: Cloud
    truth: Floats
    trajectory: Trajectory


def parallel_lines(count: int = 3, length: float = 120.0, height: float = 60.0) -> Floats:
    """Lines x (start, end) x (x, y): flown east and west in turn, each north of the last."""
    step = (1 - SIDE_LAP) * _swath(height)
    return np.array(
        [[(k % 2 * length, k * step), ((1 - k % 2) * length, k * step)] for k in range(count)]
    )


def simulate_flight(
    seed: int = 0,
    lines: ArrayLike | None = None,
    points: int = 20_000,
    boresight: Sequence[float] = (0.0, 0.0, 0.0),
    noise: float = 0.02,
    relief: float = 1.0,
    length: float = 120.0,
    height: float = 60.0,
    speed: float = 6.0,
) -> SimulatedFlight:
    """Fly a line scanner over hills and gabled houses.

    Args:
        lines: Each one's start and end in plan, in metres from `CORNER`. By default three
            `parallel_lines` of this `length`.
        points: Of each strip.
        boresight: The true mounting's roll, pitch and yaw in degrees, as Rz Ry Rx in the body's
            forward, right and down axes. The points are computed as if it were zero.
        noise: The standard deviation of a range.
        relief: Scales the hills, up to about 2. At 0 there are no houses either.
    """
    rng, clock = np.random.default_rng(seed), START
    ends = parallel_lines(3, length, height) if lines is None else np.asarray(lines, float)
    strips, poses = [], []
    for start, end in ends:
        distance = float(np.linalg.norm(end - start))
        line = _Line(start, (end - start) / distance * speed, height, rng.uniform(0, 2 * np.pi, 6))
        duration = distance / speed
        times = (np.arange(points) + 0.5) * duration / points
        sweeps = np.sqrt(points * distance / _swath(height))
        across = (times / duration * sweeps + rng.random(points) * sweeps / points) % 1
        angles = np.radians(HALF_ANGLE) * (2 * across - 1)
        beams = np.column_stack([np.zeros(points), np.sin(angles), np.cos(angles)])

        places, attitudes = line.at(times)
        true_rays = _to_map(_turned(beams, np.radians(boresight)), attitudes)
        ranges, is_house = _ranges(places, true_rays, relief)
        ranges = (ranges + rng.normal(0, noise, points))[:, None]
        delivered, truth = places + ranges * _to_map(beams, attitudes), places + ranges * true_rays
        strips.append((delivered, truth, clock + times, is_house))

        ticks = np.arange(-LEAD_IN, duration + LEAD_IN, 1 / POSES_A_SECOND)
        poses.append((clock + ticks, *line.at(ticks)))
        clock += duration + TURN

    xyz, truth, times, is_house = map(np.concatenate, zip(*strips, strict=True))
    attributes: dict[str, Values] = {
        "PointSourceId": np.repeat(np.arange(1, len(ends) + 1, dtype=np.uint16), points),
        "GpsTime": times,
        "Classification": np.where(is_house, BUILDING, GROUND).astype(np.uint8),
        "ReturnNumber": np.ones(len(xyz), np.uint8),
        "NumberOfReturns": np.ones(len(xyz), np.uint8),
    }
    ticks, places, attitudes = map(np.concatenate, zip(*poses, strict=True))
    cloud = Cloud(xyz + CORNER, attributes, parse_crs(CRS), f"flight {seed}")
    return SimulatedFlight(cloud, truth + CORNER, Trajectory(ticks, places + CORNER, attitudes))


def write_sbet(trajectory: Trajectory, crs: CRSLike, path: str | os.PathLike[str]) -> None:
    """Save a trajectory in a projected CRS as an SBET, with true headings and no wander angle."""
    from pyproj import Transformer

    own = parse_crs(crs)
    assert own is not None
    plan, (x, y, z) = plan_crs(own), trajectory.positions.T
    geod = plan.get_geod()
    assert geod is not None
    to_degrees = Transformer.from_crs(plan, plan.geodetic_crs, always_xy=True).transform
    longitude, latitude = to_degrees(x, y)
    grid_north = np.radians(geod.inv(longitude, latitude, *to_degrees(x, y + 1))[0])
    # Of the 17 doubles of a record, the velocities, accelerations and rates stay zero.
    records = np.zeros((len(x), 17), "<f8")
    records[:, :4] = np.column_stack([trajectory.times, *np.radians([latitude, longitude]), z])
    records[:, 7:10] = trajectory.attitudes
    records[:, 9] = (records[:, 9] + grid_north + np.pi) % (2 * np.pi) - np.pi
    records.tofile(path)


def _swath(height: float) -> float:
    return float(2 * height * np.tan(np.radians(HALF_ANGLE)))


@dataclass(frozen=True, eq=False)
class _Line:
    """One flight line, with the `phases` of its wobble in position and attitude."""

    start: Floats
    velocity: Floats
    height: float
    phases: Floats

    def at(self, times: Floats) -> tuple[Floats, Floats]:
        """The positions and the attitudes, so many seconds after the start."""
        wobble = np.sin(2 * np.pi * times[:, None] / [13, 11, 9, 5, 7, 8] + self.phases)
        places = [*self.start, self.height] + times[:, None] * [*self.velocity, 0]
        heading = np.arctan2(self.velocity[0], self.velocity[1])
        attitudes = [0, 0, heading] + np.radians([1.5, 0.8, 1.0]) * wobble[:, 3:]
        return places + 0.3 * wobble[:, :3], attitudes


def _turned(vectors: Floats, angles: Floats) -> Floats:
    """Each vector times Rz(yaw) Ry(pitch) Rx(roll)."""
    (x, y, z), cos, sin = vectors.T, np.cos(angles).T, np.sin(angles).T
    y, z = cos[0] * y - sin[0] * z, sin[0] * y + cos[0] * z
    z, x = cos[1] * z - sin[1] * x, sin[1] * z + cos[1] * x
    x, y = cos[2] * x - sin[2] * y, sin[2] * x + cos[2] * y
    return np.column_stack([x, y, z])


def _to_map(vectors: Floats, attitudes: Floats) -> Floats:
    """From the body's forward, right and down to east, north and up."""
    north, east, down = _turned(vectors, attitudes).T
    return np.column_stack([east, north, -down])


def _hills(x: Floats, y: Floats) -> Floats:
    return 3 * np.sin(x / 19) * np.cos(y / 23) + 0.8 * np.sin(x / 9 + y / 7)


def _ranges(places: Floats, rays: Floats, relief: float) -> tuple[Floats, Flags]:
    """How far each ray travels, and whether it ends on a house."""
    (x, y, z), (east, north, up) = places.T, rays.T
    ranges = -z / up
    if not relief:
        return ranges, np.zeros(len(ranges), bool)
    # The hills are far less steep than the rays, so each round gains about a digit.
    for _ in range(10):
        ranges = (relief * _hills(x + ranges * east, y + ranges * north) - z) / up

    # A lot is wider than its house's shadow, so only that house can be in the way.
    column, row = np.floor((x + ranges * east) / _LOT), np.floor((y + ranges * north) / _LOT)
    middle = (column + 0.5) * _LOT, (row + 0.5) * _LOT
    ridges = np.zeros((len(ranges), 3))
    ridges[:, 2] = 2.4 * column + 1.1 * row + 0.3
    origins = np.column_stack([x - middle[0], y - middle[1], z - relief * _hills(*middle)])
    origins, rays = _turned(origins, ridges), _turned(rays, ridges)
    # A house is convex: a ray is inside from the last face that it enters to the first it leaves.
    enters, leaves = np.zeros(len(ranges)), ranges
    faces = ((1, 0, 0), _HALF_LENGTH), ((0, 1, 0), _HALF_WIDTH), ((0, _ROOF_SLOPE, 1), _RIDGE)
    for outward, offset in faces:
        for normal in np.multiply(outward, [(1, 1, 1), (-1, -1, 1)]):
            closing = rays @ normal
            meets = (offset - origins @ normal) / np.where(closing == 0, 1e-12, closing)
            enters = np.where(closing < 0, np.maximum(enters, meets), enters)
            leaves = np.where(closing < 0, leaves, np.minimum(leaves, meets))
    return np.where(enters < leaves, enters, ranges), enters < leaves
