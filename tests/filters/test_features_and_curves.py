"""Shapes whose curvatures and crest lines are known."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scenes import UTM, flat, misplaced, terrain

import registration as reg


def columns(cloud, *names):
    return np.column_stack([cloud.attributes[name] for name in names])


def direction(cloud, which):
    return columns(cloud, *(f"Direction{which}{axis}" for axis in "XYZ"))


@pytest.mark.parametrize(("viewpoint", "sign"), [(None, 1), (UTM, -1)], ids=["above", "inside"])
def test_a_cylinder_bends_around_its_axis_alone(viewpoint, sign):
    along, angle = np.random.default_rng(0).uniform([-3, -1], [3, 1], (3000, 2)).T
    xyz = UTM + np.column_stack([along, 2 * np.sin(angle), 2 * np.cos(angle)])
    cloud = reg.Features(viewpoint=viewpoint).apply(reg.Cloud(xyz))
    assert_allclose(cloud.attributes["Curvature1"], sign / 2, atol=0.02)
    assert_allclose(cloud.attributes["Curvature2"], 0, atol=0.02)
    assert_allclose(direction(cloud, 1)[:, 0], 0, atol=0.03)
    assert_allclose(np.abs(direction(cloud, 2)[:, 0]), 1, atol=0.01)


def test_a_saddle_has_curvatures_of_both_signs():
    xyz = terrain(0, lambda x, y: 0.1 * (x - 2) ** 2 - 0.05 * (y - 2) ** 2, 2000, 0, size=4)
    cloud = reg.Features().apply(reg.Cloud(xyz))
    middle = cloud.subset(np.linalg.norm(xyz[:, :2] - UTM[:2] - 2, axis=1) < 0.3)
    assert_allclose(middle.attributes["Curvature1"], -0.2, atol=0.005)
    assert_allclose(middle.attributes["Curvature2"], 0.1, atol=0.005)
    assert np.abs(direction(middle, 1)[:, 0]).min() > 0.99


def test_histograms_do_not_change_with_the_pose():
    xyz, names = terrain(0, count=1500), [f"Fpfh{number}" for number in range(33)]
    before, after = (
        columns(reg.Features().apply(reg.Cloud(points)), *names)
        for points in (xyz, misplaced(xyz, degrees=(5, 5, 70)))
    )
    assert before.std(axis=0).max() > 5
    assert np.median(np.abs(before - after).max(axis=1)) < 0.01


def test_two_roofs_give_two_thin_ridges_and_a_valley():
    xyz = terrain(0, lambda x, y: -0.7 * np.abs(np.abs(x - 30) - 15), 10_000)
    cloud = reg.Curves().apply(reg.Cloud(xyz))
    kind, number = cloud.attributes["Curve"], cloud.attributes["CurveId"]
    x, y, _ = (xyz - UTM).T
    lines = {round(np.median(x[number == n]) / 15): number == n for n in range(1, number.max() + 1)}
    assert number.max() == 3
    for place, expected in ((1, 1), (2, -1), (3, 1)):
        assert (kind[lines[place]] == expected).all()
        assert np.abs(x[lines[place]] - 15 * place).mean() < 0.4  # The spacing is 0.6.
        assert np.ptp(y[lines[place]]) > 50
        assert lines[place].sum() < 130


def test_a_noisy_plane_has_no_curves():
    cloud = reg.Curves().apply(reg.Cloud(terrain(0, flat, noise=0.2)))
    assert not cloud.attributes["Curve"].any()


def test_missing_and_repeated_points_are_carried_along():
    xyz = terrain(0, count=500)
    xyz[0], xyz[1:50] = np.nan, xyz[1]
    curvature = reg.Features().apply(reg.Cloud(xyz)).attributes["Curvature1"]
    assert np.isnan(curvature[0]) and np.isfinite(curvature[1:]).all()
    assert reg.Curves().apply(reg.Cloud(xyz)).attributes["CurveId"][0] == 0


@pytest.mark.parametrize("kind", [reg.Features, reg.Curves])
def test_too_few_points_are_refused(kind):
    with pytest.raises(reg.InputError, match="has 5 points"):
        kind().apply(reg.Cloud(terrain(0, count=5)))
