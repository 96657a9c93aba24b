import json
import subprocess
import sys
import textwrap
from importlib.util import find_spec
from pathlib import Path

import pytest
from pdal_stages.support import FIXED, MOVING_XYZ, write_las
from programs import missing


@pytest.fixture(autouse=True)
def surveys(tmp_path, monkeypatch):
    """Each test works in a folder of its own, which holds fixed.laz and moving.laz."""
    monkeypatch.chdir(tmp_path)
    write_las("fixed.laz", FIXED.xyz, FIXED)
    write_las("moving.laz", MOVING_XYZ)


@pytest.fixture
def run_pdal(pdal_exe):
    """Run a list of stages or a pipeline file, check the exit status, and return stderr."""

    def run(pipeline, *arguments, status=0):
        if isinstance(pipeline, list):
            Path("pipeline.json").write_text(json.dumps(pipeline))
            pipeline = "pipeline.json"
        command = [pdal_exe, "pipeline", pipeline, *arguments]
        done = subprocess.run(command, capture_output=True, text=True)
        assert done.returncode == status, done.stderr
        return done.stderr

    return run


@pytest.fixture
def refusal(run_pdal):
    """Run a pipeline that must fail, and return the one line that it printed."""

    def run(pipeline, *arguments):
        (line,) = run_pdal(pipeline, *arguments, status=1).strip().splitlines()
        assert "Traceback" not in line
        return line

    return run


@pytest.fixture
def run_python_pdal(pdal_exe):
    """Run a script and return what it printed. In this process, PDAL's GDAL would meet rasterio."""
    if find_spec("pdal") is None:
        missing("python-pdal")

    def run(script):
        source = "import json, pdal, pdal_filters\n" + textwrap.dedent(script)
        done = subprocess.run([sys.executable, "-c", source], capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done.stdout

    return run
