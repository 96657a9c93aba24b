"""pdalreg doctor"""

import sys
import sysconfig
from pathlib import Path

import pytest

from registration.cli.main import main
from registration.runtime.extras import EXTRAS


@pytest.fixture(autouse=True)
def no_extras(monkeypatch):
    for module in EXTRAS:
        monkeypatch.setitem(sys.modules, module, None)


def doctor(capsys, *arguments):
    status = main(["doctor", *arguments])
    return status, " ".join(capsys.readouterr().out.split())


def script(body):
    path = Path("pdal").resolve()
    path.write_text(f"#!/bin/sh\n{body}\n")
    path.chmod(0o755)
    return str(path)


def test_a_good_pdal_passes_whatever_the_extras(capsys, monkeypatch, pdal_exe):
    Path("site").mkdir()
    for module, text in {"h5py": "", "open3d": "raise ImportError('no luck')"}.items():
        Path("site", f"{module}.py").write_text(text)
        monkeypatch.delitem(sys.modules, module)
    monkeypatch.syspath_prepend(Path("site").resolve())
    monkeypatch.delitem(sys.modules, "pdal", raising=False)  # Or its own folder would be searched.
    status, said = doctor(capsys, "--pdal", pdal_exe)
    assert status == 0
    assert "aligned a test survey" in said
    assert "ok h5py" in said
    assert "FAILED Open3D, for the viewer's window Open3D cannot be loaded (no luck)" in said
    assert "missing pye57, for an E57 file In a checkout, run: pip install '.[e57]'" in said


def test_no_pdal(capsys, monkeypatch, tmp_path):
    monkeypatch.setenv("PATH", str(tmp_path))
    get_path = sysconfig.get_path
    monkeypatch.setattr(
        sysconfig, "get_path", lambda name: str(tmp_path) if name == "scripts" else get_path(name)
    )
    status, said = doctor(capsys)
    assert status == 1
    assert "missing there is no pdal on PATH Run `conda install" in said
    assert "missing PDAL's plugin" in said
    assert all(f"missing {extra.library}," in said for extra in EXTRAS.values())
    assert "FAILED" not in said


def test_a_path_that_is_not_there(capsys):
    status, said = doctor(capsys, "--pdal", "absent/pdal")
    assert status == 1
    assert "FAILED absent/pdal: cannot be run" in said


@pytest.mark.parametrize(
    ("file", "label", "remedy"),
    [
        ("pipeline.py", "missing", "Run `conda install -c conda-forge python-pdal`"),
        ("libpdal_plugin_filter_python.so", "FAILED", "Activate the conda environment, or add "),
    ],
)
def test_a_pdal_without_the_plugin(capsys, monkeypatch, pdal_exe, file, label, remedy):
    """`file` is what python-pdal's folder holds."""
    Path("site/pdal").mkdir(parents=True)
    for name in ("__init__.py", file):
        Path("site/pdal", name).touch()
    monkeypatch.syspath_prepend(Path("site").resolve())
    monkeypatch.delitem(sys.modules, "pdal", raising=False)  # Or its own folder would be searched.
    status, said = doctor(capsys, "--pdal", script(f'"{pdal_exe}" "$@" | grep -v filters.python'))
    assert status == 1
    assert f"{label} it has no filters.python {remedy}" in said


def test_a_pdal_whose_python_lacks_this_package(capsys, pdal_exe):
    without = script(f'sed "s/import pdal_filters/import absent_filters/" | "{pdal_exe}" "$@"')
    status, said = doctor(capsys, "--pdal", without)
    assert status == 1
    assert "No module named" in said
    assert "PYTHONPATH=" in said
