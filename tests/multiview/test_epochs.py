"""Many epochs: DEMs and clouds, in several CRSs, with none as the master. And large files."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scenes import UTM, dem, hills, terrain

import registration as reg
from registration.cli.main import main
from registration.core.motion import motion_matrix, translation
from registration.io.chunked import sampling
from registration.multiview import inputs
from registration.multiview.edge import Edge, RelativePose
from registration.multiview.loops import loop_results
from registration.multiview.poses import as_given
from registration.multiview.rotation import is_any_epoch_turned
from registration.transforms.base import Reprojection

SHIFTS = np.array([[0.9, -0.5, 0.7], [-0.6, 0.8, -1.1], [-0.3, -0.3, 0.4]])


def epoch(number, height=hills):
    return reg.Affine(translation(SHIFTS[number])).apply(dem(height, cell=1 + number / 50))


def with_a_slide(x, y):
    return hills(x, y) + 1.5 * (np.hypot(x - 15, y - 15) < 13)


def test_a_folder_of_dems_is_a_free_network_of_shifts(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("dems").mkdir()
    given = [epoch(0), epoch(1, with_a_slide), epoch(2)]
    for name, one in zip("abc", given, strict=True):
        reg.write(one, f"dems/{name}.tif")
    assert main(["multiscan", "dems", "-o", "out", "--report", "r.json"]) == 0
    report = json.loads(Path("r.json").read_text())
    assert_allclose([scan["shift"] for scan in report["scans"]], -SHIFTS, atol=0.02)
    assert not any(scan["held"] for scan in report["scans"])
    (loop,) = report["loops"]
    assert loop["scans"] == [0, 1, 2] and loop["independent"] and 0 < loop["plan"] < 0.03
    for name, one, scan in zip("abc", given, report["scans"], strict=True):
        assert_allclose(reg.read(f"out/{name}.tif").xyz, one.xyz + scan["shift"], atol=1e-4)

    Path("out/b.tif").unlink()
    again = reg.multiscan("dems", "out")
    assert again.work["searched"] == 0 and Path("out/b.tif").exists()
    assert "Skipped 2 of 3 outputs, which were already finished." in again.notes
    backwards = reg.multiscan([f"dems/{name}.tif" for name in "cba"])
    for ours, theirs in zip(backwards.scans[::-1], again.scans, strict=True):
        assert_allclose(ours.shift, theirs.shift, atol=1e-6)
        assert ours.sigma.shift.all()


def test_a_cloud_in_another_crs_joins_dems_in_theirs(tmp_path):
    truth = reg.Cloud(terrain(0, count=3000), crs="EPSG:32632")
    away = Reprojection.between(truth.crs, reg.Cloud([[0, 0, 0]], crs=32633).crs, truth.xyz)
    cloud = away.apply(replace(truth, xyz=truth.xyz + SHIFTS[2]))
    result = reg.multiscan([cloud, epoch(0), epoch(1)], tmp_path, merged=tmp_path / "all.laz")
    written = reg.read(tmp_path / "scan1.laz")
    assert result.accepted and written.crs.to_epsg() == 32632
    assert_allclose(written.xyz, truth.xyz, atol=0.03)
    saved = reg.load_transform(tmp_path / "scan1.transform.json")
    assert_allclose(saved.move(cloud.xyz), written.xyz, atol=0.002)
    assert len(reg.read(tmp_path / "all.laz")) == sum(scan.points for scan in result.scans)
    assert "Loop closures" in result._repr_html_()


def test_each_folder_of_tiles_is_an_epoch(tmp_path):
    folders = [tmp_path / "2020.05", tmp_path / "2021.05"]
    for number, folder in enumerate(folders):
        folder.mkdir()
        for name, rows in (("north", slice(0, 25)), ("south", slice(25, 55))):
            reg.write(epoch(number).window((rows, slice(0, 55))), folder / f"{name}.tif")
    result = reg.multiscan(folders, tmp_path / "out", fixed="2020.05")
    assert_allclose(result.scans[1].shift, SHIFTS[0] - SHIFTS[1], atol=0.02)
    given, moved = (reg.read(root / "2021.05/south.tif") for root in (tmp_path, tmp_path / "out"))
    assert_allclose(moved.xyz, given.xyz + result.scans[1].shift, atol=1e-4)


def test_a_tilted_epoch_is_turned_back_to_the_fixed_one():
    tilt = reg.Affine(motion_matrix(np.array([0.5, 0.2, 0.3, 0.006, -0.004, 0.008, 0]), UTM + 30))
    result = reg.multiscan([tilt.apply(dem(cell=1.1)), dem(cell=1)], fixed="scan2")
    some = terrain(0, count=100)
    assert_allclose(result.scans[0].transform.move(tilt.move(some)), some, atol=0.02)
    assert_array_equal(result.scans[1].matrix, np.eye(4))


def test_a_rotation_in_a_few_pairs_is_not_an_epochs():
    turn = motion_matrix(np.array([0, 0, 0, 0.01, 0, 0, 0]), np.zeros(3))
    poses = {(a, b): np.eye(4) for b in range(4) for a in range(b)} | {(0, 1): turn, (0, 2): turn}
    assert not is_any_epoch_turned(poses)
    assert is_any_epoch_turned(poses | {(0, 3): turn})


def test_flat_epochs_are_levelled_and_held_in_plan():
    rng = np.random.default_rng(0)
    flats = [dem(lambda x, y, z=z: z + rng.normal(0, 0.02, x.shape), cell=1.5) for z in (0.4, -0.4)]
    result = reg.multiscan(flats)
    assert_allclose([s.shift for s in result.scans], [[0, 0, -0.4], [0, 0, 0.4]], atol=0.005)


def test_a_ring_with_no_triangle_has_its_misclosure():
    def edge(a, b, shift):
        measured = RelativePose(translation(shift), np.zeros(3), np.eye(7), np.eye(7), 1, 1)
        return Edge(a, b, measured, "icp")

    ring = [edge(0, 1, [1, 0, 0]), edge(2, 1, [0.7, 0.4, 0.1]), edge(2, 3, [0, 0, 0])]
    assert not loop_results(ring, as_given(4), range(4))
    (loop,) = loop_results([*ring, edge(3, 0, [0, 0, 0])], as_given(4), range(4))
    assert sorted(loop.scans) == [0, 1, 2, 3]
    assert (loop.plan, loop.height) == pytest.approx((0.5, 0.1))


@pytest.mark.parametrize("names", [("a.laz", "b.ply"), ("a.e57", "b.e57")])
def test_large_files_are_fitted_on_excerpts_and_written_whole(tmp_path, monkeypatch, names):
    monkeypatch.setattr(sampling, "EXCERPT_POINTS", 5000)
    monkeypatch.setattr(inputs, "BUDGET", 4000)
    monkeypatch.setattr(inputs, "FLOOR", 1000)
    truth, paths = [terrain(0), terrain(1)], [tmp_path / name for name in names]
    for xyz, path, sign in zip(truth, paths, (1, -1), strict=True):
        reg.write(reg.Cloud(xyz + sign * SHIFTS[2]), path)
    assert all(len(one.cloud) < 2200 for one in inputs.read_inputs(paths, inputs.Reading()))
    result = reg.multiscan(paths, tmp_path / "out", datum="free")
    for scan, xyz in zip(result.scans, truth, strict=True):
        assert scan.points == len(xyz)
        assert_allclose(reg.read(scan.output).xyz, xyz, atol=0.03)
