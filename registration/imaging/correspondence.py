"""Closest facets and closest edges between two scans (Smith et al., Sections 5.1 to 5.3)."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from registration.core.arrays import Floats, Indices, row_dot, turned_towards
from registration.core.motion import move_points, nearest_rotation
from registration.core.robust import tukey_weight
from registration.geometry.sampling import random_subset
from registration.imaging.features import Elements, Rows

#: The constants of Eq. 3 and Eq. 7.
CAUCHY, BIWEIGHT = 2.5, 4.5
#: The factor of Eq. 8 and 9 never falls below this, so perfect data still have a basin.
MIN_FACTOR = 0.05


@dataclass(frozen=True, eq=False)
class Links(Rows):
    """Pairs of elements, in the fixed scan's frame. `points` are the moving side's.

    Attributes:
        residual: The moving element less the fixed one, along `directions` (Eq. 2 and 6).
        sigma: The root of the two elements' summed variances (Eq. 8 and 9).
    """

    fixed_directions: Floats
    moving_directions: Floats
    directions: Floats
    residual: Floats
    sigma: Floats
    weights: Floats

    @cached_property
    def factor(self) -> float:
        """The k of Eq. 8 and 9. By a low quantile, since most edges may have no true partner."""
        if len(self) == 0:
            return np.inf
        return max(float(np.quantile(np.abs(self.residual) / self.sigma, 0.35)) / 0.454, MIN_FACTOR)

    def cauchy_weights(self, leniency: float = 1) -> Floats:
        """Eq. 4. A `leniency` over 1 widens the loss, so that no part settles before the rest."""
        variance = (self.factor * self.sigma) ** 2
        return self.weights / (variance + (self.residual / (CAUCHY * leniency)) ** 2)

    def biweights(self) -> Floats:
        """From Eq. 7."""
        sigma = self.factor * self.sigma
        return self.weights * tukey_weight(self.residual / sigma, BIWEIGHT) / sigma**2

    def reversed(self, pose: Floats) -> Links:
        """Links that were made from the fixed side to the moving one, turned round."""
        turn = nearest_rotation(pose[:3, :3]).T
        return replace(
            self,
            points=move_points(pose, self.points),
            fixed_directions=self.moving_directions @ turn,
            moving_directions=self.fixed_directions @ turn,
            directions=self.directions @ turn,
            residual=-self.residual,
        )


def both_ways(
    link: Callable[[Elements, Elements, Indices, Floats], Links],
    fixed: Elements,
    moving: Elements,
    pose: Floats,
    count: int,
) -> Links:
    """From up to `count` elements of each side."""
    ahead = link(fixed, moving, random_subset(len(moving), count), pose)
    back = link(moving, fixed, random_subset(len(fixed), count), np.linalg.inv(pose))
    return Links.joined([ahead, back.reversed(pose)])


def link_facets(fixed: Elements, moving: Elements, rows: Indices, pose: Floats) -> Links:
    """A facet has no partner past the other's border, or where the other faces away."""
    places, normals = _placed(moving, rows, pose)
    distance, found = fixed.tree.nearest(places)
    across = np.abs(row_dot(places - fixed.points[found], fixed.normals[found]))
    spacing = np.maximum(fixed.spacing[found], moving.spacing[rows] / 3)
    kept = np.sqrt(np.maximum(distance**2 - across**2, 0)) < 1.3 * spacing + 0.3 * across
    kept &= (row_dot(normals, fixed.normals[found]) > 0.6) & (across < 12 * spacing)
    return _links(fixed, found[kept], moving, rows[kept], places[kept], normals[kept])


def link_edges(
    fixed: Elements, moving: Elements, rows: Indices, pose: Floats, choosy: bool = True
) -> Links:
    """With `choosy`, a nearby edge that runs the same way is preferred, and others are dropped.

    Either side of an edge may be the brighter one, since light and sensors differ.
    """
    places, directions = _placed(moving, rows, pose)
    if len(fixed) < 4 or len(rows) == 0:
        return _links(fixed, rows[:0], moving, rows[:0], places[:0], directions[:0])
    distance, found = fixed.tree.nearest(places, 4 if choosy else 1)
    if not choosy:
        return _links(fixed, found, moving, rows, places, directions)
    alike = np.abs(np.einsum("nki,ni->nk", fixed.directions[found], directions))
    sigma = np.hypot(fixed.sigma[found], moving.sigma[rows, None])
    best = (distance / (2 * moving.sigma[rows, None]) + 8 * (1 - alike)).argmin(axis=1)
    each = np.arange(len(rows))
    found, alike, sigma = found[each, best], alike[each, best], sigma[each, best]
    offset = places - fixed.points[found]
    off_plane = row_dot(offset, fixed.normals[found])
    kept = (alike > 0.8) & (row_dot(offset, offset) - off_plane**2 < (4 * sigma) ** 2)
    kept &= np.abs(off_plane) < 8 * sigma
    return _links(fixed, found[kept], moving, rows[kept], places[kept], directions[kept])


def _placed(elements: Elements, rows: Indices, pose: Floats) -> tuple[Floats, Floats]:
    turn = nearest_rotation(pose[:3, :3])
    return move_points(pose, elements.points[rows]), elements.directions[rows] @ turn.T


def _links(
    fixed: Elements, found: Indices, moving: Elements, rows: Indices, places: Floats, turned: Floats
) -> Links:
    theirs = fixed.directions[found]
    turned = turned_towards(turned, theirs)
    # The mean direction has no bias on a curved surface or edge.
    mean = (theirs + turned) / np.sqrt(2 + 2 * row_dot(theirs, turned))[:, None]
    return Links(
        places,
        theirs,
        turned,
        mean,
        residual=row_dot(places - fixed.points[found], mean),
        sigma=np.hypot(fixed.sigma[found], moving.sigma[rows]),
        weights=fixed.weights[found] * moving.weights[rows],
    )
