"""The points of a cloud that lie around some places, in one pass and in bounded memory."""

import numpy as np

from registration.core.arrays import Floats, Indices, bounds
from registration.core.cloud import Cloud
from registration.geometry.neighbours import Tree
from registration.geometry.sampling import core_bounds, sample
from registration.io.chunked.clouds import CloudSource
from registration.io.chunked.sampling import SpatialHash
from registration.runtime.progress import announce


def points_near(survey: Cloud | CloudSource, places: Floats, most: int) -> Cloud:
    """The `most` points nearest to any of the places in plan, unthinned; or fewer."""
    if isinstance(survey, Cloud):
        if len(survey) <= most:
            return survey
        some = sample(survey.xyz, 2000)
        box = np.array(core_bounds(some[np.isfinite(some).all(axis=1)]))
    else:
        box = survey.box
    area = np.prod(np.ptp(box[:, :2], axis=0))
    radius = float(np.sqrt(most * area / (np.pi * len(places) * len(survey)))) or 1.0
    tree, cells, count = Tree(places[:, :2]), SpatialHash(radius), 0
    is_filled = cells.filled(places, margin=1)

    def near(_: int, xyz: Floats) -> Indices:
        nonlocal radius, count
        with np.errstate(invalid="ignore"):
            rows = np.flatnonzero(is_filled[cells.numbers(xyz)] & np.isfinite(xyz[:, 0]))
        if len(rows):
            rows = rows[np.isfinite(tree.nearest(xyz[rows, :2], reach=radius)[0])]
        # A corridor is far denser than its bounding box suggests.
        if (count := count + len(rows)) > 2 * most and isinstance(survey, CloudSource):
            radius, count = radius / 2, 0
        return rows

    if isinstance(survey, Cloud):
        cloud = survey.subset(near(0, survey.xyz))
    else:
        announce(f"reading {survey.name}")
        survey = survey.within(np.array(bounds(places[:, :2])) + [[-radius], [radius]])
        boxes = survey.chunks.boxes[:, :, :2]
        reach = np.linalg.norm(np.ptp(boxes, axis=1), axis=1) / 2 + radius
        wanted = tree.nearest(boxes.mean(axis=1))[0] <= reach
        cloud = survey.cloud(survey.select(np.flatnonzero(wanted), near))
    if len(cloud) == 0:
        return cloud
    distance = tree.nearest(cloud.xyz[:, :2])[0]
    nearest = np.argsort(distance, kind="stable")[:most]
    return cloud.subset(np.sort(nearest[distance[nearest] <= radius]))
