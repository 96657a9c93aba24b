import numpy as np
import pytest
from scenes import UTM, error, hills, misplaced, terrain

import registration as reg

FIXED, TRUTH = terrain(0, count=2000), terrain(1, count=2000)
MOVING = misplaced(TRUTH)
SITE = UTM + [20, 20, 0]
FOOT = 0.3048


@pytest.mark.parametrize("origin", [0, SITE], ids=["projected", "local"])
@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda fixed, moving: (fixed, moving[:, [1, 0, 2]]), "x and y swapped"),
        (lambda fixed, moving: (fixed, moving / FOOT), "moving data were in feet"),
        (lambda fixed, moving: (fixed / FOOT, moving), "fixed data were in feet"),
    ],
)
def test_the_default_method_names_a_blunder_once(origin, spoil, cause):
    said = " ".join(reg.align(*spoil(FIXED - origin, MOVING - origin)).reasons)
    assert said.count(cause) == said.count("They would match") == 1


@pytest.mark.parametrize("options", [{}, {"method": "icp", "max_shift": 1}])
@pytest.mark.parametrize("side", ["fixed", "moving"])
def test_heights_in_feet_are_rejected_and_named(side, options):
    pair = {"fixed": FIXED, "moving": MOVING}
    pair[side] = pair[side] / [1, 1, FOOT]
    result = reg.align(*pair.values(), **options)
    assert not result.accepted and f"{side} heights were in feet" in " ".join(result.reasons)


@pytest.mark.parametrize(
    "moving",
    [
        terrain(1, lambda x, y: hills(1.3 * y + 40, 0.8 * x + 17), 2000),
        TRUTH + [90, 90, 0],  # In feet, its box would meet the other.
        misplaced(TRUTH, degrees=(0, 0, 90)),
    ],
    ids=["another place", "beside it", "turned"],
)
def test_an_ordinary_failure_names_none(moving):
    result = reg.align(FIXED - UTM, moving - UTM, method="icp")
    assert result.reasons and "would match" not in " ".join(result.reasons)


def test_a_fitted_scale_of_a_foot_is_noted():
    result = reg.align(FIXED - SITE, (MOVING - SITE) / FOOT, dof="similarity")
    assert result.accepted and "moving data seem to be in feet" in " ".join(result.notes)


@pytest.fixture(scope="module")
def clean():
    return reg.align(FIXED, MOVING).transform.apply(MOVING)


@pytest.mark.parametrize("side", [0, 1], ids=["fixed", "moving"])
def test_litter_gives_the_clean_result(clean, side):
    pair = [FIXED, MOVING]
    litter = [pair[side][:500], np.full((50, 3), np.nan), np.zeros((50, 3)), [UTM + 4000]]
    pair[side] = np.vstack([pair[side], *litter])
    result = reg.align(*pair)
    assert result.accepted and error(result, MOVING, clean) < 1e-3


def test_a_lone_missed_return_leaves_the_centroid_alone():
    result = reg.align(FIXED, np.vstack([MOVING, np.zeros(3)]), method="icp")
    np.testing.assert_allclose(result.centroid, MOVING.mean(axis=0), rtol=0, atol=1e-6)
