"""A group of placed scans as one survey, for a scan that fits no single one of them."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from registration.core.arrays import Floats
from registration.core.cloud import Cloud
from registration.core.motion import move_points, translation
from registration.core.station import STATION_DIMENSION, Station
from registration.geometry.sampling import sample
from registration.multiview.scan_set import ScanSet
from registration.preparation.downsampling import downsampled_pair
from registration.preparation.pair import Survey

MODEL_POINTS = 400_000


def joined_model(scan_set: ScanSet, poses: Floats, scans: Iterable[int]) -> Survey:
    """Placed scans as one survey. It keeps the scanners' positions, and so their free space."""
    surveys = {int(scan): scan_set.surveys[scan] for scan in scans}
    if len(surveys) == 1 and np.array_equal(poses[min(surveys)], np.eye(4)):
        return surveys[min(surveys)]
    frame, count = scan_set.selection.frame, MODEL_POINTS // len(surveys) + 1000
    parts = [move_points(poses[k], sample(one.points, count)) for k, one in surveys.items()]
    points, clouds = (
        np.vstack(parts),
        {k: downsampled_pair(scan_set.pair(k, k))[0] for k in surveys},
    )
    cloud = Cloud(frame.to_world(points), crs=frame.crs, name="the joined scans")
    if all(one.is_scan for one in clouds.values()):
        viewpoints = [
            move_points(poses[k], one.views[0][0].position[None])[0] for k, one in clouds.items()
        ]
        stations = tuple(
            Station(translation(frame.to_world(viewpoint)), source_id=number)
            for number, viewpoint in enumerate(viewpoints)
        )
        labels = np.repeat(np.arange(len(parts)), [len(part) for part in parts])
        cloud = replace(cloud, attributes={STATION_DIMENSION: labels}, stations=stations)
    rows, weights = np.arange(len(points)), np.ones(len(points))
    return Survey(cloud, rows, points, weights, brightness=surveys[min(surveys)].brightness)
