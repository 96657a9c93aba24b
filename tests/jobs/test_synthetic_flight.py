import numpy as np
import pytest

from registration.core.frame import Frame
from registration.jobs.synthetic import CORNER
from registration.jobs.synthetic_flight import simulate_flight, write_sbet
from registration.transforms.boresight import Boresight

NORTHWARDS = [[(0, 0), (0, 100)]]


def test_the_true_mounting_puts_the_points_back():
    flight = simulate_flight(points=2000, boresight=(0.3, -0.2, 0.5))
    frame = Frame.around(flight.truth, flight.cloud.crs)
    corrected = Boresight(frame, np.radians([0.3, -0.2, 0.5]), flight.trajectory).apply(
        flight.cloud
    )
    assert np.abs(flight.cloud.xyz - flight.truth).max() > 0.3
    assert np.abs(corrected.xyz - flight.truth).max() < 0.001
    assert 0.05 < np.mean(flight.cloud.attributes["Classification"] == 6) < 0.25
    assert np.count_nonzero(np.diff(flight.cloud.attributes["GpsTime"]) > 30) == 2


@pytest.mark.parametrize(("angles", "way"), [((1, 0, 0), (-1, 0)), ((0, 1, 0), (0, 1))])
def test_a_scanner_rolled_right_looks_left_and_one_pitched_up_looks_ahead(angles, way):
    flight = simulate_flight(lines=NORTHWARDS, points=2000, boresight=angles, noise=0, relief=0)
    assert flight.truth[:, 2] == pytest.approx(CORNER[2], abs=1e-9)
    moved = (flight.truth - flight.cloud.xyz)[:, :2].mean(axis=0)
    assert moved == pytest.approx(60 * np.radians(1) * np.array(way), abs=0.03)


def test_an_sbet_has_true_headings(tmp_path):
    flight = simulate_flight(lines=NORTHWARDS, points=10)
    write_sbet(flight.trajectory, flight.cloud.crs, tmp_path / "flight.sbet")
    records = np.fromfile(tmp_path / "flight.sbet").reshape(-1, 17)
    latitude, longitude = records[0, 1:3]
    assert np.degrees([latitude, longitude]) == pytest.approx([46.05, 8.55], abs=0.01)
    convergence = (longitude - np.radians(9)) * np.sin(latitude)
    assert records[:, 9] - flight.trajectory.attitudes[:, 2] == pytest.approx(convergence, abs=1e-6)
