"""probreg's algorithms behind our front door."""

import sys
from importlib.util import find_spec

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scenes import UTM, error, flat, misplaced, terrain

import registration as reg

needs_probreg = pytest.mark.skipif(
    find_spec("probreg") is None, reason="probreg is not built: run `make setup`"
)
FIXED, TRUTH = terrain(0), terrain(1)


@needs_probreg
@pytest.mark.parametrize("refine", [False, True])
@pytest.mark.parametrize("algorithm", ["rigid", "filterreg", "gmmtree"])
def test_the_rigid_algorithms_at_map_coordinates(algorithm, refine):
    moving = misplaced(TRUTH, (500, 40, 30), (3, 2, 10))
    result = reg.Probreg(algorithm=algorithm, refine=refine, sample=300).fit(FIXED, moving)
    assert error(result, moving, TRUTH) < (0.01 if refine else 1.5)
    assert result.scale == 1
    assert any("rests on points" in note for note in result.notes) != refine
    assert result.accepted or not refine


@needs_probreg
def test_affine_undoes_a_shear():
    moving = (TRUTH - UTM) @ [[1.1, 0.1, 0], [0, 0.95, 0], [0, 0, 1.2]] + UTM
    rigid, affine = (
        error(reg.Probreg(algorithm=name, sample=500).fit(FIXED, moving), moving, TRUTH)
        for name in ("rigid", "affine")
    )
    assert affine < rigid / 3


@needs_probreg
def test_nonrigid_undoes_a_bend_and_is_saved_and_inverted(tmp_path):
    bent = TRUTH + np.outer(np.sin((TRUTH[:, 0] - UTM[0]) / 15), [0, 0, 1])
    moving = misplaced(bent, (5, 4, 3), (3, 2, 10))
    result = reg.Probreg(algorithm="nonrigid", sample=500).fit(FIXED, moving)
    assert error(result, moving, TRUTH) < 0.3 < error(reg.ICP().fit(FIXED, bent), bent, TRUTH)
    result.transform.save(tmp_path / "bend.npz")
    loaded = reg.load_transform(tmp_path / "bend.npz")
    assert not loaded.is_affine
    assert_allclose(loaded.apply(moving), result.transform.apply(moving), rtol=0, atol=1e-9)
    assert_allclose(loaded.inverse().apply(loaded.apply(moving)), moving, rtol=0, atol=1e-6)


@needs_probreg
@pytest.mark.parametrize("algorithm", ["rigid", "affine", "nonrigid", "filterreg", "gmmtree"])
def test_planes_are_rejected(algorithm):
    planes = (terrain(seed, flat, 1000, noise=0) for seed in (0, 1))
    assert not reg.Probreg(algorithm=algorithm, sample=100).fit(*planes).accepted


def test_without_probreg_one_line_says_how_to_get_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "probreg", None)
    with pytest.raises(reg.RegistrationError, match=r"^[^\n]*pip install '\.\[probreg\]'$"):
        reg.Probreg().fit(FIXED, TRUTH)


def test_dof_is_refused_where_it_cannot_be_kept():
    with pytest.raises(reg.UsageError, match="dof does not apply"):
        reg.Probreg(algorithm="affine", dof="yaw")
