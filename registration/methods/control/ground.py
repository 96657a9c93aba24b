"""Fit a survey to points on its ground, in only those directions that the points support.

Heights alone say little about the plan. So the height shift is the rule, and a tilt, a shift in
plan or a rotation is added only where it is constrained and lowers the residuals significantly.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import fdtri

from registration.core.arrays import UP, Flags, Floats, Values
from registration.core.motion import (
    DOF,
    PARAMETERS,
    motion_jacobian,
    motion_metric,
    motion_parameters,
    rms_distance,
)
from registration.core.robust import TUKEY_CUTOFF, Z95, tukey_loss
from registration.estimation.control import RISK, ControlMatcher, HeightDifferences
from registration.estimation.held import Held
from registration.methods.control.fit import ControlFit
from registration.preparation.control_site import ControlSite
from registration.quality.accuracy import point_residuals
from registration.quality.control_evidence import ControlEvidence, refuse_wrong_height_unit
from registration.quality.uncertainty import (
    BLOCK_HALVINGS,
    Equations,
    Precision,
    precision,
    precision_of_few,
)
from registration.runtime.remedies import remedy

TILT = (2, 3, 4)
#: What `auto` chooses among.
MODELS = (DOF["z"], TILT, DOF["translation"], (0, 1, *TILT), DOF["rigid"])
#: With this many points, neighbours share their errors, and blocks of them can show by how much.
MANY = 4 * 2**BLOCK_HALVINGS


@dataclass(frozen=True, eq=False)
class _Model:
    """The fit of one set of parameters.

    Attributes:
        unproven: How many of its directions rest on slopes that may be noise, and are kept anyway.
    """

    matcher: ControlMatcher
    free: tuple[int, ...]
    held: Held | None
    pose: Floats
    unproven: int = 0

    @cached_property
    def basis(self) -> Floats:
        return np.eye(len(self.free)) if self.held is None else self.held.remaining(self.free)

    @property
    def unknowns(self) -> int:
        return int(self.basis.shape[1])

    @cached_property
    def found(self) -> HeightDifferences:
        return self.matcher.match(self.pose)

    @cached_property
    def used(self) -> Flags:
        return self.found.is_usable & ~self.found.is_blunder(self.unknowns)

    @cached_property
    def centre(self) -> Floats:
        return np.asarray(self.matcher.site.local[self.used].mean(axis=0))

    @property
    def radius(self) -> float:
        return rms_distance(self.matcher.site.outline, self.centre)

    @cached_property
    def scatter(self) -> float:
        residual = self.found.residual[self.used]
        return float(np.sqrt(residual @ residual / max(len(residual) - self.unknowns, 1)))

    @cached_property
    def max_sigma(self) -> float:
        """The most that a constrained direction may leave the survey's heights in doubt."""
        return 3 * max(self.scatter, float(np.sqrt(np.median(self.found.known[self.used]))))

    @cached_property
    def metric(self) -> Floats:
        """The whole survey's movement, in which a point spacing in plan counts as `max_sigma`."""
        site = self.matcher.site
        lever_arms, share = (
            site.outline - self.centre,
            min(self.max_sigma / site.ground.spacing, 1) ** 2,
        )
        rise = motion_jacobian(lever_arms, np.broadcast_to(UP, lever_arms.shape), self.free)
        return share * motion_metric(lever_arms, self.free) + (1 - share) * rise.T @ rise / len(
            rise
        )

    @cached_property
    def equations(self) -> Equations:
        site, found, used = self.matcher.site, self.found, self.used
        lever_arms = site.local[used] - self.centre

        def design(aside: float) -> Floats:
            side = self.matcher.match(self.pose, aside) if aside else found
            normals = np.where(side.is_usable[:, None], side.normal, UP)[used]
            return motion_jacobian(lever_arms, normals, self.free)

        # The slopes a little to each side have their own noise, and share only the real relief.
        aside = 0 if self.unproven or self.free == DOF["z"] else site.ground.aside
        return Equations(
            site.local[used],
            found.residual[used],
            found.noise(self.unknowns)[used],
            np.ones(len(lever_arms)),
            design(0),
            (design(aside), design(-aside)),
            self.metric,
            significance=Z95,
        ).along(self.basis)

    @cached_property
    def independent(self) -> Precision:
        """The precision if each point has an error of its own."""
        max_sigma = self.max_sigma if self.unknowns > 1 else np.inf
        return self._expanded(precision_of_few(self.equations, max_sigma=max_sigma))

    @cached_property
    def precision(self) -> Precision:
        if self.used.sum() < MANY:
            return self.independent
        return replace(
            self.independent, covariance=self._expanded(precision(self.equations)).covariance
        )

    def _expanded(self, found: Precision) -> Precision:
        return Precision(self.basis @ found.covariance @ self.basis.T, self.basis @ found.weak)

    def threshold(self, extra: int) -> float:
        """The chi-square past which so many more parameters are significant."""
        return (
            float(extra * fdtri(extra, self.used.sum() - self.unknowns, 1 - RISK)) if extra else 0
        )

    @property
    def is_rotation_significant(self) -> bool:
        """Wald's test. A tilt grows away from the points, so no shared error may pass for one."""
        rows = [k for k, parameter in enumerate(self.free) if parameter > 2]
        angles = motion_parameters(self.pose, self.centre)[list(self.free)][rows]
        covariance = self.precision.covariance[np.ix_(rows, rows)]
        return not rows or bool(
            angles @ np.linalg.pinv(covariance, 1e-9) @ angles > Z95**2 * len(rows)
        )


def fit_to_ground(site: ControlSite, free: tuple[int, ...] | None, masked: Values) -> ControlFit:
    """The fit of the `free` parameters, or of those that the points support.

    `masked` is the reason, if any, to leave each point out.
    """
    matcher = ControlMatcher(site, masked)
    given = matcher.match(np.eye(4))
    site.require_usable(given.is_usable, given.reason)
    heights = site.points.xyz[:, 2]
    refuse_wrong_height_unit(
        site.points.name, heights, heights + given.residual / site.frame.scale[2]
    )
    level = _Model(matcher, MODELS[0], None, matcher.fit(matcher.levelled(), MODELS[0]))
    model = _supported_model(level) if free is None else _asked_model(level, free)

    found, used = model.found, model.used
    blunders = found.is_usable & ~used
    held = np.eye(PARAMETERS)[:, [k for k in DOF["rigid"] if free is None and k not in model.free]]
    ground = site.local[used, 2] + found.residual[used]
    evidence = ControlEvidence.of(
        site.local[used],
        int(used.sum()) - model.unknowns,
        model.scatter,
        float(np.hypot(np.sqrt(np.median(found.known[used])), 0.1 * site.ground.spacing)),
        float(np.sqrt(2) * ground.std()),
    )
    reasons = np.where(blunders, "a blunder", found.reason)
    return ControlFit(
        frame=site.frame,
        pose=model.pose,
        free=model.free,
        precision=model.precision,
        centre=model.centre,
        radius=model.radius,
        evidence=evidence,
        points=point_residuals(
            site.points, found.residual, reasons, blunders, site.sigmas, -found.normal[:, :2]
        ),
        before=given.residual[used],
        after=found.residual[used],
        held=held if model.held is None else np.hstack([held, model.held.directions]),
        second_body=_agreeing(found.residual[blunders], found.noise(model.unknowns)[blunders])
        / used.sum(),
        notes=(*site.ground.notes, *_scatter_notes(evidence), *_plan_notes(model)),
    )


def _asked_model(level: _Model, free: tuple[int, ...]) -> _Model:
    """The fit of the user's parameters. `level` is that of the height alone."""
    model = replace(level, free=free, pose=level.matcher.fit(level.pose, free))
    if not model.found.is_usable.any():
        return replace(model, pose=level.pose)
    doubted = replace(model, unproven=model.independent.weak.shape[1])
    is_proven = (
        doubted.unproven and model.used.sum() > 2 * len(free) and _best(level, [doubted]) is doubted
    )
    return doubted if is_proven else model


def _supported_model(level: _Model) -> _Model:
    count = level.found.is_usable.sum()
    frees = [free for free in MODELS[1:] if count > 2 * len(free)]
    fitted = [one for free in frees for one in _constrained(level.matcher, level.pose, free)]
    return _best(level, [one for one in fitted if one.is_rotation_significant])


def _best(level: _Model, others: list[_Model]) -> _Model:
    """The model with the least loss, once each further parameter has paid its threshold."""
    models = [level, *others]
    noises = [one.found.noise(one.unknowns) for one in models]
    noise = min(noises, key=lambda values: float(np.median(values)))
    counted = level.found.is_usable

    def cost(model: _Model) -> float:
        z = model.found.residual / noise
        # A move gains nothing by taking a point off the ground.
        z = np.where(model.found.is_usable, z, level.found.residual / noise)
        price = model.threshold(model.unknowns - 1) + model.unproven * model.threshold(1)
        return float(tukey_loss(z[counted]).sum()) + price

    return min(models, key=cost)


def _constrained(matcher: ControlMatcher, start: Floats, free: tuple[int, ...]) -> Iterator[_Model]:
    """The fits that hold ever more of what the points do not constrain, short of all but height."""
    held, enough = None, matcher.match(start).is_usable.sum() / 2
    while True:
        model = _Model(matcher, free, held, matcher.fit(start, free, held))
        if model.found.is_usable.sum() < enough or model.used.sum() <= model.unknowns + 1:
            return
        if not (weak := model.independent.weak).size:
            yield model
            return
        # A few slopes cannot show that they are real, but a far better fit can.
        if not (doubted := replace(model, unproven=weak.shape[1])).independent.weak.size:
            yield doubted
        if model.unknowns - weak.shape[1] < 2:
            return
        directions = np.zeros((PARAMETERS, weak.shape[1]))
        directions[list(free)] = weak
        directions[2] = 0  # On an even slope, the height takes up what the plan could have.
        directions = directions if held is None else np.hstack([held.directions, directions])
        held = Held(directions, model.centre, model.radius)


def _agreeing(residuals: Floats, noise: Floats) -> int:
    """The most of some residuals that lie within their noise of each other."""
    if len(residuals) == 0:
        return 0
    ordered = np.sort(residuals)
    ends = np.searchsorted(ordered, ordered + TUKEY_CUTOFF * np.median(noise), "right")
    return int((ends - np.arange(len(ordered))).max())


def _scatter_notes(evidence: ControlEvidence) -> list[str]:
    if evidence.scatter < 5 * evidence.expected_scatter:
        return []
    return [
        "The points scatter far more than the ground's roughness and their sigmas explain. The "
        "survey may be bent or shifted in plan, or the ground may have changed."
    ]


def _plan_notes(model: _Model) -> list[str]:
    if model.free[:2] != (0, 1) or model.used.sum() < MANY:
        return []
    shift = motion_parameters(model.pose, model.centre)[:2]
    if shift @ np.linalg.pinv(model.precision.covariance[:2, :2]) @ shift > model.threshold(2):
        return []
    return [
        "The shift in plan fits the points better, but errors that neighbours share, such as real "
        + remedy("change, could explain it too. Mask any change with --unstable, or use --dof z.")
    ]
