"""What a user is told when an extra is missing or broken, and when a first run compiles."""

import configparser
import os
import subprocess
import sys
from pathlib import Path

import pytest
from manual import ROOT
from scenes import terrain

import registration as reg
from registration.cli.main import main
from registration.runtime.extras import EXTRAS, import_optional

JOBS = {
    "open3d": "view a.las",
    "pye57": "align a.las a.las -o out.e57",
    "h5py": "check a.las ATL06_granule.h5",
    "distributed": "apply move.txt tiles -o moved --scheduler tcp://127.0.0.1:1",
    "boto3": "align s3://bucket/a.laz a.las",
    "probreg": "align a.las a.las --method probreg",
}


@pytest.fixture(autouse=True)
def in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("module", EXTRAS)
def test_a_missing_extra_is_one_line_with_its_command(module, monkeypatch, capsys):
    Path("tiles").mkdir()
    for name in ("a.las", "tiles/a.las", "tiles/b.las"):
        reg.write(reg.Cloud(terrain(1, count=500)), name)
    Path("ATL06_granule.h5").write_bytes(b"\x89HDF\r\n\x1a\n")
    Path("move.txt").write_text("1 0 0 1\n0 1 0 0\n0 0 1 0\n0 0 0 1\n")
    monkeypatch.setattr("registration.viewer.job.check_screen", lambda: None)
    for name in [name for name in sys.modules if name.startswith("registration.io.e57.")]:
        monkeypatch.delitem(sys.modules, name)
    monkeypatch.setitem(sys.modules, module, None)
    monkeypatch.setenv("AWS_ENDPOINT_URL", "http://127.0.0.1:1")
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")

    assert main(JOBS[module].split()) == 1
    [line] = capsys.readouterr().err.splitlines()
    assert f"needs {EXTRAS[module].library}" in line
    assert line.endswith(f"pip install '.[{EXTRAS[module].name}]'")


def test_setup_cfg_has_each_extra_and_all_has_those_that_need_no_compiler():
    setup = configparser.ConfigParser()
    setup.read(ROOT / "setup.cfg")
    listed = setup["options.extras_require"]
    for module, extra in EXTRAS.items():
        assert module in listed[extra.name]
        assert module not in setup["options"]["install_requires"]
        assert (listed[extra.name] in listed["all"]) == (module != "probreg")
    assert listed["all"] in listed["dev"]


@pytest.mark.parametrize(
    ("code", "remedy"),
    [
        ("raise ImportError('libGL.so.1: cannot open shared object file')", "apt-get install"),
        ("raise ValueError('numpy.dtype size\\nchanged')", "uninstall it"),
        ("import absent_dependency", r"absent_dependency'\); in a checkout"),
    ],
)
def test_a_broken_extra_gives_its_cause(code, remedy, monkeypatch, tmp_path):
    Path("open3d.py").write_text(code)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "open3d", raising=False)
    with pytest.raises(reg.RegistrationError, match=f"^Open3D cannot be loaded .*{remedy}.*$"):
        import_optional("open3d")


TWO_LOOPS = """
from registration.cli import main
from registration.runtime.compiled import compiled

@compiled
def one(): return 1

@compiled
def two(): return 2

main.main = lambda: 3 - one() - two()
main.script()
"""


def test_only_the_first_run_says_that_it_compiles_and_says_it_once():
    Path("job.py").write_text(TWO_LOOPS)
    env = os.environ | {"NUMBA_CACHE_DIR": "cache", "PYTHONPATH": str(ROOT)}
    first, second = (
        subprocess.run([sys.executable, "job.py"], env=env, capture_output=True, check=True)
        for _ in range(2)
    )
    [line] = first.stderr.splitlines()
    assert line.startswith(b"pdalreg: compiling")
    assert first.stdout == second.stdout == second.stderr == b""
