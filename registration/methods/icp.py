"""Iterative closest points, coarse to fine (Besl and McKay 1992; Chen and Medioni 1992)."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from registration.core.arrays import Floats, row_dot
from registration.core.motion import (
    DOF,
    all_parameters,
    motion_jacobian,
    motion_matrix,
    motion_metric,
    translation,
)
from registration.core.options import choice, option, whole
from registration.core.progress import announce
from registration.core.robust import scale_about_zero, solve_normal, tukey_weight
from registration.fitting.method import Method
from registration.geometry.matching import Matcher, Matches
from registration.geometry.neighbours import Tree
from registration.geometry.pair import Pair
from registration.geometry.sampling import sample
from registration.quality.estimate import Estimate
from registration.quality.stable import StableGround, stable_ground_of

COARSE_SAMPLE = 1000
GROUND_SAMPLE = 6000
MIN_MATCHES = 12
#: The search for stable ground is repeated until it asks for no more, or this many times.
STABLE_ROUNDS = 3


@dataclass(frozen=True, kw_only=True)
class ICP(Method):
    """Refine a roughly right pose by closest points, ignoring trees and real change."""

    name: ClassVar[str] = "icp"

    dof: str = choice("rigid", "what may change; yaw is a shift and a turn about z", DOF)
    metric: str = choice(
        "plane-to-plane",
        "the distance that is minimised",
        ("plane-to-plane", "point-to-plane", "point-to-point"),
    )
    sample: int = option(
        100_000, "the most points of each side to match", whole(100), metavar="COUNT"
    )
    iterations: int = option(30, "the most iterations at each level", whole(1), metavar="COUNT")

    def estimate(self, pair: Pair) -> Estimate:
        return self.refine(pair, _level_start(pair))

    def refine(self, pair: Pair, pose: Floats) -> Estimate:
        """The fit that is reached from `pose`, a matrix in the pair's local frame."""
        solver = _Solver(self, pose)
        coarsest, finest = pair.levels[0], pair.finest
        announce("matching coarse shapes")
        solver.approach(Matcher(coarsest, COARSE_SAMPLE), coarsest.wide_reach)
        for level in pair.levels[1:]:
            solver.approach(Matcher(level, COARSE_SAMPLE), 2 * level.reach)
        announce("finding stable ground")
        ground = solver.choose_ground(Matcher(finest, min(self.sample, GROUND_SAMPLE)))
        if ground is not None:
            announce("refining")
            solver.converge(Matcher(finest, self.sample), ground, self.iterations // 5 + 1)
        details: dict[str, Any] = {"iterations": solver.steps_taken, "spacing": finest.spacing}
        return Estimate(pair.transform_of(solver.pose), solver.free, ground, details=details)


def _level_start(pair: Pair) -> Floats:
    """No move, unless the surveys share a footprint but not a height datum.

    Closest points cannot bridge a gap that is large beside the area: they all find the same peak.
    """
    fixed, moving = sample(pair.fixed.points, 5000), sample(pair.moving.points, 1000)
    distance, below = Tree(fixed[:, :2]).nearest(moving[:, :2])
    over = distance < 0.03 * pair.fixed.surface.extent
    gaps = (fixed[below, 2] - moving[:, 2])[over]
    if len(gaps) < MIN_MATCHES:
        return np.eye(4)
    low, middle, high = np.quantile(gaps, [0.1, 0.5, 0.9])
    return translation([0, 0, middle if abs(middle) > high - low else 0])


class _Solver:
    """Gauss-Newton steps on a pose, each with new closest points and new robust weights."""

    def __init__(self, options: ICP, pose: Floats) -> None:
        self.options, self.free, self.pose = options, DOF[options.dof], pose
        self.steps_taken = 0

    def approach(self, matcher: Matcher, reach: float) -> None:
        """Converge from afar. The loss never reaches zero weight, so every feature can pull."""
        spacing = matcher.level.spacing
        for _ in range(self.options.iterations):
            matches = matcher.match(self.pose, reach, cone=0.5)
            if len(matches) < MIN_MATCHES:
                return
            noise = np.hypot(matches.noise, 0.1 * spacing)
            noise *= max(2 * scale_about_zero(matches.residual / noise), 1.0)
            distance, _ = self._step(matches, 1 / (noise**2 + matches.residual**2))
            if distance < 0.02 * spacing:
                return

    def choose_ground(self, matcher: Matcher) -> StableGround | None:
        """Move to the fit that most of the ground agrees with, and return that ground."""
        ground = None
        for _ in range(STABLE_ROUNDS):
            matches = matcher.match(self.pose)
            if len(matches) < MIN_MATCHES:
                break
            previous, centre = ground, matches.position.mean(axis=0)
            ground = stable_ground_of(matches, centre, self.free)
            if previous is not None:
                same = previous.contains(ground.centres) == ground.stable
                if same.mean() > 0.9:
                    break
            self.pose = motion_matrix(all_parameters(ground.step, self.free), centre) @ self.pose
            if not self.converge(matcher, ground, self.options.iterations // 2 + 1):
                break
            if ground.stable.mean() > 0.95:
                break
        return ground

    def converge(self, matcher: Matcher, ground: StableGround, iterations: int) -> bool:
        """Iterate with a loss that ignores outliers, until a step is lost in the noise."""
        matcher = matcher.within(ground.contains, self.pose)
        scale = 0.0
        for _ in range(iterations):
            matches = matcher.match(self.pose)
            if len(matches) < MIN_MATCHES:
                break
            z = matches.residual / matches.noise
            # Shrinking slowly keeps the few sloping faces in play while flat ground already fits.
            measured = max(scale_about_zero(z), 1e-6)
            scale = max(measured, scale / 4 if scale else 0.5)
            _, sigmas = self._step(matches, tukey_weight(z / scale) / (scale * matches.noise) ** 2)
            if sigmas < 1 and scale < 2 * measured:
                return True
        return False

    def _step(self, matches: Matches, weight: Floats) -> tuple[float, float]:
        """Take one step. Returns its size, as a distance and in standard deviations."""
        centre, weight = matches.position.mean(axis=0), weight * matches.weight
        arms = matches.position - centre
        normal, right = np.zeros((len(self.free),) * 2), np.zeros(len(self.free))
        for direction in self._directions(matches):
            jacobian = motion_jacobian(arms, direction, self.free)
            weighted = jacobian.T * weight
            normal += weighted @ jacobian
            right += weighted @ row_dot(matches.offset, direction)
        metric = motion_metric(arms[:: 1 + len(arms) // 500], self.free)
        # A little damping holds still whatever the shape does not fix.
        step = -solve_normal(normal, right, 1e-6 * weight.sum() * metric)
        self.pose = motion_matrix(all_parameters(step, self.free), centre) @ self.pose
        self.steps_taken += 1
        return float(np.sqrt(step @ metric @ step)), float(np.sqrt(abs(step @ right)))

    def _directions(self, matches: Matches) -> list[Floats]:
        if self.options.metric == "point-to-point":
            return [np.broadcast_to(axis, matches.offset.shape) for axis in np.eye(3)]
        return [matches.normal if self.options.metric == "plane-to-plane" else matches.fixed_normal]
