"""Things that have twins: what the verifier and the search make of a pose on the wrong one."""

import pytest
import train_verifier

import registration as reg
from registration.quality.verifier import Verification

#: Two depth frames that share nothing, with a chair in one laid on its twin in the other.
CHAIR_ON_ITS_TWIN = {
    "range_position": 1.23,
    "range_angle": 9.07,
    "boundaries_kept": 0.887,
    "boundaries_found": 0.213,
    "coincidence": 0.078,
    "purity": 0.918,
    "intrusion": 0.68,
    "relief_agreement": 0.762,
    "intensity_position": 1.69,
    "intensity_angle": 29.75,
    "pattern_agreement": 0.203,
    "shading_agreement": 0.515,
    "stability": 0.331,
}


def test_no_merit_makes_up_for_lying_mostly_in_empty_space():
    twin = Verification(CHAIR_ON_ITS_TWIN, is_camera=True)
    assert not twin.passes
    assert twin.fault == "one surface would have hidden the other"
    assert Verification(CHAIR_ON_ITS_TWIN | {"intrusion": 0.45}, is_camera=True).passes


def test_empty_space_alone_overrules_no_fit_since_things_do_move():
    assert not Verification(CHAIR_ON_ITS_TWIN, is_camera=True).refutes


@pytest.mark.parametrize(("seed", "method"), [(3, "auto"), (21, "intensity")])
def test_a_row_of_blank_lockers_is_ambiguous(seed, method):
    lockers = next(train_verifier.repeating(seed))
    result = reg.align(lockers.fixed, lockers.moving, method=method)
    assert result.reasons[0].startswith("The pose is ambiguous")
