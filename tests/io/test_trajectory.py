import numpy as np
import pyproj
import pytest
from numpy.testing import assert_allclose

from registration.core.errors import InputError
from registration.io.trajectory import WEEK, read_trajectory

UTM = pyproj.CRS(32632)
WEEK_START = 2200 * WEEK - 1e9


def sbet(path, times, heading=0.0, wander=0.0):
    """A flight due north at 50 m/s, along 11.5 E."""
    rows = np.zeros((len(times), 17))
    rows[:, 0], rows[:, 1] = times % WEEK, np.radians(60 + (times - times.min()) * 4.5e-4)
    rows[:, [2, 3, 7, 8, 9, 10]] = np.radians(11.5), 1000, 0.01, 0.02, heading, wander
    rows.astype("<f8").tofile(path)
    return path


def test_sbet_comes_into_the_crs_with_a_grid_heading_thinned_and_cut(tmp_path):
    path = sbet(tmp_path / "a.out", np.arange(1000, 1200, 0.005), heading=0.3, wander=0.3)
    found, notes = read_trajectory(path, UTM, WEEK_START + np.array([1050.0, 1100]))
    assert_allclose(found.times[[0, -1]] - WEEK_START, [1040, 1110], atol=0.03)
    assert_allclose(np.diff(found.times), 0.02, atol=1e-6)
    positions, attitudes = found.at(np.array([WEEK_START + 1100]))
    place = pyproj.Proj(UTM)(11.5, 60.045)
    assert_allclose(positions, [[*place, 1000]], atol=1e-3, rtol=0)
    convergence = pyproj.Proj(UTM).get_factors(11.5, 60.045).meridian_convergence
    assert_allclose(attitudes, [[0.01, 0.02, -np.radians(convergence)]], atol=1e-6)
    assert "left above the ellipsoid" in notes[0]


def test_heights_take_the_unit_of_the_survey(tmp_path):
    feet = pyproj.CRS("+proj=utm +zone=32 +datum=WGS84 +units=ft")
    found, _ = read_trajectory(sbet(tmp_path / "a", np.arange(9.0)), feet, np.array([4.0]))
    assert_allclose(found.positions[:, 2], 1000 / 0.3048)


@pytest.mark.parametrize("start", [WEEK_START, WEEK_START + 1e9, 0, None])
def test_a_week_may_end_in_flight_and_rows_be_shuffled_or_repeated(tmp_path, start):
    times = WEEK + np.arange(-30, 30, 0.5)
    path = sbet(tmp_path / "a.sbet", np.random.default_rng(0).permutation(np.r_[times, times]))
    asked = WEEK + np.array([-20, -0.25, 0.25, 20])
    asked = asked % WEEK if start is None else asked + start
    found, _ = read_trajectory(path, UTM, asked)
    assert (np.diff(found.times) > 0).all()
    north = found.at(asked)[0][:, 1]
    assert_allclose(np.diff(north), 50.1 * np.array([19.75, 0.5, 19.75]), rtol=2e-3)


@pytest.mark.parametrize(
    ("header", "in_radians", "note"),
    [
        ("GpsTime,X,Y,Z,Roll,Pitch,Azimuth", False, None),
        ("Time[s],Easting[m],Northing[m],Height[m],Roll[rad],Pitch[rad],Yaw[rad]", True, None),
        ("t,x,y,z,roll,pitch,heading", True, "radians"),
        ("", False, "no header"),
    ],
)
@pytest.mark.parametrize("heading", [1.0, 200.0])
def test_text(tmp_path, header, in_radians, note, heading):
    t, course = np.arange(20.0), np.radians(heading)
    angles = np.radians([0.5, -1, heading])
    xyz = [5e5, 6e6, 900] + np.outer(50 * t, [np.sin(course), np.cos(course), 0])
    rows = np.c_[t + 100, xyz, np.tile(angles if in_radians else np.degrees(angles), (20, 1))]
    np.savetxt(path := tmp_path / "a.out", rows, "%.8f", ",", header=header, comments="")
    found, notes = read_trajectory(path, UTM, np.array([105.0, 110]))
    assert_allclose(found.positions, xyz, atol=1e-6, rtol=0)
    assert_allclose(found.attitudes, np.tile(angles, (20, 1)), atol=1e-7)
    assert [note in one for one in notes] == ([True] if note else [])


def test_text_in_degrees_agrees_with_sbet(tmp_path):
    binary = sbet(tmp_path / "a.sbet", np.arange(9.0), heading=1, wander=0.2)
    rows = np.fromfile(binary).reshape(-1, 17)[:, [0, 1, 2, 3, 7, 8, 9, 10]]
    rows[:, [1, 2, 4, 5, 6, 7]] *= 180 / np.pi
    header = "GpsTime Y X Z Roll Pitch Azimuth WanderAngle"
    np.savetxt(text := tmp_path / "a.txt", rows, header=header)
    a, b = (read_trajectory(path, UTM, np.array([4.0]))[0] for path in (binary, text))
    assert_allclose(np.c_[a.positions, a.attitudes], np.c_[b.positions, b.attitudes], 0, 1e-6)


def test_refusals(tmp_path):
    path = sbet(tmp_path / "a.sbet", np.arange(100.0, 200))
    with pytest.raises(InputError, match=r"100.0 to 199.0 s.* 500.0 to 600.0 s"):
        read_trajectory(path, UTM, np.array([500.0, 600]))
    with pytest.raises(InputError, match="no CRS"):
        read_trajectory(path, None, np.array([150.0]))
    assert "50.0%" in read_trajectory(path, UTM, np.array([150.0, 600]))[1][0]
    path.write_bytes(path.read_bytes()[:-5])
    with pytest.raises(InputError, match="truncated"):
        read_trajectory(path, UTM, np.array([150.0]))
    path.write_text("time,x,y,z,roll\n1,2,3,4,5\n")
    with pytest.raises(InputError, match="pitch, heading"):
        read_trajectory(path, UTM, np.array([1.0]))
