"""Fit the boresight angles that the flight pattern can show, and hold the others at zero."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from registration.core.arrays import Floats
from registration.multiview.strips.adjustment import Adjustment
from registration.multiview.strips.flight import Flight
from registration.multiview.strips.models import MountingAngles, movements
from registration.multiview.strips.pairs import StripPair
from registration.quality.uncertainty import Equations, precision
from registration.transforms.boresight import Boresight

#: Each angle, and the flight pattern that shows it.
ANGLES = {
    "roll": "lines in opposite directions",
    "pitch": "lines in opposite directions, over roofs or slopes that face along them",
    "yaw": "lines side by side or across each other, over roofs or slopes",
}
#: An angle must part two strips by this share of how far it moves their points. Below that, the
#: trajectory's own errors would pass for it.
MIN_PARTING = 0.02


@dataclass(frozen=True, eq=False)
class MountingFit:
    adjustment: Adjustment

    def angles(self) -> dict[str, float | dict[str, float]]:
        """In degrees, as the report has them."""
        found = self.adjustment
        sigmas = np.where(found.free, found.sigmas(sparse.csr_array(np.eye(3))), np.inf)
        values, sigma = (
            dict(zip(ANGLES, np.degrees(one).tolist(), strict=True))
            for one in (found.values, sigmas)
        )
        return {**values, "sigma": sigma}

    def notes(self) -> list[str]:
        return [
            f"The flight pattern cannot show the {name}, so it was held at 0. It takes {pattern}."
            for (name, pattern), is_free in zip(ANGLES.items(), self.adjustment.free, strict=True)
            if not is_free
        ]


def fit_mounting(flight: Flight, pairs: Sequence[StripPair], start: Boresight) -> MountingFit:
    unknowns = MountingAngles(start)
    strips = sorted({end for pair in pairs for end in pair.ends})
    moves = np.concatenate([movements(unknowns, flight, strip) for strip in strips], axis=1)
    metric = np.einsum("anc,and->cd", moves, moves) / moves.shape[1]
    # The pairs' own shifts have laid the surfaces together, so their shapes can be judged now.
    found = Adjustment.start(unknowns, pairs)
    found = replace(found, values=found.reweighed().values)
    while found.free.any() and (weak := _weak_directions(found, metric)).size:
        shares = np.linalg.norm(weak, axis=1) * np.sqrt(np.diag(metric)[found.free])
        free = found.free.copy()
        free[np.flatnonzero(free)[shares.argmax()]] = False
        found = replace(found, free=free).reweighed()
    return MountingFit(found.converged())


def _weak_directions(found: Adjustment, metric: Floats) -> Floats:
    parts = [
        (
            one.matches.position,
            one.residual(found.values),
            one.noise(found.values),
            one.design,
            one.design_along(one.matches.fixed_normal),
            one.design_along(one.matches.moving_normal),
        )
        for one in found.equations
    ]
    position, residual, noise, design, a, b = map(np.concatenate, zip(*parts, strict=True))
    equations = Equations(position, residual, noise, np.ones(len(noise)), design, (a, b), metric)
    return precision(equations.along(np.eye(3)[:, found.free]), MIN_PARTING).weak
