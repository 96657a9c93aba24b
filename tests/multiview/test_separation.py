from dataclasses import replace

import numpy as np
import pytest
import rasterio
from pyproj import Transformer

from registration.core.cloud import Cloud
from registration.io.data import write
from registration.jobs.synthetic_flight import simulate_flight
from registration.multiview.strips import separation
from registration.multiview.strips.flight import Flight, Tiles
from registration.multiview.strips.separation import swath_separation
from registration.transforms.boresight import Boresight


def flight_of(*sources):
    return Flight.read(Tiles.of(sources), None, None, False)


def raised(*heights, **options):
    cloud = simulate_flight(**options).cloud
    cloud.xyz[:, 2] += np.array(heights)[cloud.attributes["PointSourceId"] - 1]
    return cloud


def test_hills_and_roofs_are_no_separation():
    found = swath_separation(flight_of(raised(0, 0, 0, relief=2)))
    green, yellow, red, not_measured = found.counts
    assert yellow + red < 0.005 * green
    assert 0.03 * green < not_measured < 0.5 * green
    assert np.nanmedian(found.differences) < 0.01


def test_the_geotiff_shows_each_overlap_in_its_colour(tmp_path):
    write(raised(0, 0.12, 0.42), tmp_path / "strips.laz")
    write(swath_separation(flight_of(tmp_path / "strips.laz")).image, tmp_path / "image.tif")
    with rasterio.open(tmp_path / "image.tif") as file:
        assert [role.name for role in file.colorinterp] == ["red", "green", "blue", "alpha"]
        assert (file.crs.to_epsg(), file.tags()["YELLOW"]) == (32632, "0.08 to 0.16 m")
        first, second, alone = file.sample([(465_034, 5_100_000 + y) for y in (21, 66, -20)])
        assert (tuple(first[:3]), tuple(second[:3])) == (separation.YELLOW, separation.RED)
        assert alone[0] == alone[1] == alone[2] < alone[3] == 255
        assert (file.read(4) == 0).any()


def test_the_transform_is_applied_on_the_same_grid():
    flown = simulate_flight(boresight=(0.3, 0, 0))
    flight = flight_of(flown.cloud)
    fix = Boresight(flight.frame, np.radians([0.3, 0, 0]), flown.trajectory)
    before, after = swath_separation(flight), swath_separation(flight, fix)
    assert before.counts[1:3].sum() > 0.3 * before.counts[0]
    assert after.counts[1:3].sum() < 0.005 * after.counts[0]
    assert np.array_equal(before.grid.placement, after.grid.placement)


@pytest.mark.parametrize(
    ("name", "value"), [("NumberOfReturns", 2), ("Classification", 18), ("", 0)]
)
def test_leaves_and_noise_are_left_out_or_else_not_measured(name, value):
    cloud = raised(0, 0, 0, relief=0)
    cloud.xyz[::3, 2] += np.random.default_rng(0).uniform(2, 9, len(cloud) // 3)
    if name:
        cloud.attributes[name][::3] = value
    green, yellow, red, not_measured = swath_separation(flight_of(cloud)).counts
    assert yellow + red == 0
    assert green > 3 * not_measured if name else green < 0.02 * not_measured


@pytest.mark.parametrize("crs", ["feet", "EPSG:4326", "EPSG:4978", None])
def test_any_crs_gives_the_same_heights(crs):
    cloud, unit = raised(0, 0.12, 0), 1.0
    if crs == "feet":
        unit, crs = 0.3048, "+proj=utm +zone=32 +datum=WGS84 +units=ft"
        cloud = replace(cloud, xyz=cloud.xyz / unit)
    elif crs is not None:
        moved = Transformer.from_crs(cloud.crs.to_3d(), crs, always_xy=True).transform(*cloud.xyz.T)
        cloud = replace(cloud, xyz=np.column_stack(moved))
    found = swath_separation(flight_of(replace(cloud, crs=crs)))
    assert np.nanmedian(found.differences) * unit == pytest.approx(0.12, abs=0.003)
    assert found.counts[1] > 0.7 * found.counts.sum()
    assert 2 < found.cell * unit < 3


def test_capped_cells_still_measure_curved_ground(monkeypatch):
    monkeypatch.setattr(separation, "MOST_PLANES", 300)
    found = swath_separation(flight_of(raised(0, 0.12, 0)))
    assert found.strips.sum() < 350
    assert np.nanmedian(found.differences) == pytest.approx(0.12, abs=0.01)
    assert found.counts[1] > 0.5 * found.counts.sum()


def test_strips_by_file_with_stray_points():
    cloud = raised(0, 0.12, 0)
    cloud.xyz[5], cloud.xyz[6, 0], cloud.xyz[7, 2] = np.nan, 565_000, np.inf
    files = [Cloud(xyz, crs=cloud.crs, name=f"{k}") for k, xyz in enumerate(np.split(cloud.xyz, 3))]
    found = swath_separation(flight_of(*files))
    assert found.differences.size < 10_000
    assert np.nanmedian(found.differences) == pytest.approx(0.12, abs=0.003)
