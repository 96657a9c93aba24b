"""PDAL reads the COPC that we write."""

import subprocess

import laspy
import numpy as np
from numpy.testing import assert_allclose, assert_array_equal
from pdal_stages.support import writer
from scenes import UTM

import registration as reg


def test_a_window_holds_its_points_and_no_others(run_pdal, pdal_exe):
    """Through the octree. A PDAL from before COPC reads the file as LAZ, as the format allows."""
    xyz = (np.random.default_rng(0).random((130_000, 3)) * [90, 70, 5]).round(2) + UTM
    reg.write(reg.Cloud(xyz, {"Row": np.arange(len(xyz), dtype="u4")}, 32610), "a.copc.laz")
    low, high = UTM[:2] + 10.005, UTM[:2] + 30.005
    bounds = {"bounds": f"([{low[0]}, {high[0]}], [{low[1]}, {high[1]}])"}
    if b"readers.copc" in subprocess.check_output([pdal_exe, "--drivers"]):
        reading = [{"type": "readers.copc", "filename": "a.copc.laz", **bounds}]
    else:
        reading = ["a.copc.laz", {"type": "filters.crop", **bounds}]
    run_pdal([*reading, writer()], "--nostream")

    found = laspy.read("out.las")
    inside = ((xyz[:, :2] > low) & (xyz[:, :2] < high)).all(axis=1)
    assert_array_equal(np.sort(found["Row"]), np.flatnonzero(inside))
    assert_allclose(found.xyz, xyz[found["Row"]], rtol=0, atol=1e-6)
    assert found.header.parse_crs().to_epsg() == 32610
