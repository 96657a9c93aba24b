"""The two surveys of a pair as range images."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from registration.core.arrays import UP
from registration.core.cloud import Cloud
from registration.core.frame import Frame
from registration.geometry.planes import principal_axes
from registration.geometry.sampling import sample
from registration.geometry.surface import Surface
from registration.geometry.viewpoint import MAX_HIDDEN, Viewpoint, Visibility
from registration.preparation.brightness import chosen_sources, point_brightness
from registration.preparation.pair import Pair, Survey
from registration.preparation.viewpoints import Views, has_scanner_beams, viewpoints

if TYPE_CHECKING:
    from registration.range_image.scan import Scan

#: Fewer points make no useful image.
MIN_POINTS = 5000


def scan_pairs(pair: Pair, insist: bool = False) -> Iterator[tuple[Scan, Scan]]:
    """The two scans, if both surveys are a scanner's beams. With `insist`, any cloud will do.

    Nothing in a flat survey says which side it was seen from, so the other side may follow.
    """
    sources, sides = chosen_sources(pair) or (None, None), (pair.fixed, pair.moving)
    views = [_imaged_from(side, pair.frame, insist) for side in sides]
    if not all(views):
        return
    fixed, moving = map(_scan, sides, (pair.frame,) * 2, views, sources)
    if fixed is None or moving is None:
        return
    yield fixed, moving
    for number in (1, 0):
        if behind := _from_behind(sides[number], views[number]):
            if (other := _scan(sides[number], pair.frame, behind, sources[number])) is not None:
                yield (fixed, other) if number else (other, moving)
            return


def _imaged_from(survey: Survey, frame: Frame, insist: bool) -> Views:
    if not isinstance(survey.data, Cloud) or len(survey.points) < MIN_POINTS:
        return ()
    views = tuple(one for one in viewpoints(survey, frame) if len(one[1]) >= MIN_POINTS)
    if not insist:
        return views if has_scanner_beams(survey, views) else ()
    # Trees and walls hide part of a survey from everywhere, and least of it from above.
    return views or ((Viewpoint.distant(survey.surface, UP), np.arange(len(survey.points))),)


def _from_behind(survey: Survey, views: Views) -> Views:
    """The mirror image of a viewpoint whose side is in doubt, if the view from there is clear."""
    viewpoint, rows = views[0]
    if viewpoint.is_certain:
        return ()

    def mirrored() -> Views:
        some = sample(survey.points, 5000)
        normal = principal_axes(some)[1][0]
        position = viewpoint.position - 2 * normal * (normal @ (viewpoint.position - some.mean(0)))
        is_clear = Visibility(Surface(some)).hidden(position) < MAX_HIDDEN / 5
        return ((replace(viewpoint, position=position), rows),) if is_clear else ()

    return survey.memo.once("from behind", mirrored)


def _scan(survey: Survey, frame: Frame, views: Views, source: str | None) -> Scan | None:
    from registration.range_image.scan import Scan  # OpenCV is slow to import.

    def build() -> Scan | None:
        brightness = None if source is None else point_brightness(survey, frame, source)
        positions = [(viewpoint.position, rows) for viewpoint, rows in views]
        return Scan.of(survey.points, survey.weights, positions, source, brightness)

    return survey.memo.once(("scan", views[0][0].position.tobytes(), source), build)
