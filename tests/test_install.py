"""The package works when it is installed, away from the checkout."""

import configparser
import json
import os
import re
import shutil
import sys
import sysconfig
import venv
from pathlib import Path

import laspy
import numpy as np
import pytest
import yaml
from manual import ROOT, follow, run

from registration.core.version import __version__
from registration.jobs import synthetic
from registration.runtime.extras import EXTRAS


@pytest.fixture
def source(tmp_path):
    """The checkout as it is now, committed or not, without what git ignores."""
    copy = tmp_path / "source"
    listing = run("git", "ls-files", "-z", "-co", "--exclude-standard", cwd=ROOT)
    for name in filter(None, listing.split("\0")):
        if os.path.lexists(ROOT / name):
            (copy / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(ROOT / name, copy / name, follow_symlinks=False)
    return copy


def distributions(source):
    """The sdist, and the wheel that is built from it."""
    run(sys.executable, "-m", "build", "--no-isolation", cwd=source)
    return [str(*(source / "dist").glob(pattern)) for pattern in ("*.tar.gz", "*.whl")]


def git_url(source):
    identity = ["-c", "user.name=Test", "-c", "user.email=test@example.org"]
    run("git", "init", cwd=source)
    run("git", "add", ".", cwd=source)
    run("git", *identity, "commit", "--no-gpg-sign", "--no-verify", "-m", "All", cwd=source)
    return f"git+{source.as_uri()}"


def install(requirement, home):
    """Into a new environment that borrows this one's dependencies, but none of the extras.

    Python does not read the .pth files of a borrowed folder, so the editable install stays out.
    """
    venv.create(home, symlinks=True)
    site = Path(sysconfig.get_path("purelib", "venv", {"base": home}))
    (site / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    hide = f"import sys; sys.modules.update(dict.fromkeys({list(EXTRAS)}))"
    (site / "hidden.pth").write_text(hide)
    options = ["--no-deps", "--no-index", "--no-build-isolation", "--ignore-installed"]
    options += [] if requirement.endswith(".whl") else ["--no-compile"]  # These run only once.
    run(home / "bin/python", "-m", "pip", "install", *options, requirement, cwd=home)
    borrow_compiled_loops(site)
    return site


def borrow_compiled_loops(site):
    """From the checkout, for each module that is the same. Numba compiles whatever is left."""
    for module in site.glob("registration/**/*.py"):
        own = ROOT / module.relative_to(site)
        # Each index before its data, since another test may be adding to both.
        cached = [f for k in "ic" for f in own.parent.glob(f"__pycache__/{own.stem}.*.nb{k}")]
        if cached and own.read_bytes() == module.read_bytes():
            shutil.copystat(own, module)  # The cache holds for a file of that time and size.
            (module.parent / "__pycache__").mkdir(exist_ok=True)
            for file in cached:
                shutil.copy(file, module.parent / "__pycache__")


def contents(site):
    """All that a run depends on. Bytecode and pip's records name where they were made."""
    files = [*site.glob("registration/**/*"), *site.glob("pdal_filters/**/*")]
    files += [next(site.glob(f"pdal_reg*/{name}")) for name in ("METADATA", "entry_points.txt")]
    kept = (file for file in files if file.is_file() and file.suffix != ".pyc")
    return {file.relative_to(site): file.read_bytes() for file in kept}


def test_each_way_to_install_runs_the_main_job_with_no_extra(source, tmp_path, pdal_exe):
    ways = dict(
        zip(("git", "sdist", "wheel"), [git_url(source), *distributions(source)], strict=True)
    )
    sites = {way: install(requirement, tmp_path / way) for way, requirement in ways.items()}
    assert contents(sites["git"]) == contents(sites["sdist"]) == contents(sites["wheel"])
    shutil.rmtree(source)

    printed = follow(ROOT / "README.md", tmp_path, tmp_path / "wheel/bin/python", pdal_exe)
    assert "Accepted: auto, 99% overlap" in printed
    assert "Accepted" in (tmp_path / "pdalreg-demo/report.html").read_text()
    assert "Change found" in (tmp_path / "pdalreg-demo/change.html").read_text()

    truth = synthetic.survey(seed=2, count=6000).xyz
    np.savetxt(tmp_path / "moving.xyz", truth + np.array([0.5, -0.3, 0.2]), "%.3f")
    where = "import sys, importlib.util as u; [print(u.find_spec(n).origin) for n in sys.argv[1:]]"
    for way, site in sites.items():
        python, pdalreg = (tmp_path / way / "bin" / name for name in ("python", "pdalreg"))
        found = run(python, "-c", where, "registration", "pdal_filters", cwd=tmp_path)
        assert [Path(file).parents[1] for file in found.splitlines()] == [site, site]
        assert str(python) in pdalreg.read_text()
        output = tmp_path / f"{way}.laz"
        run(pdalreg, "align", "pdalreg-demo/fixed.laz", "moving.xyz", "-o", output, cwd=tmp_path)
        assert np.abs(laspy.read(output).xyz - truth).max() < 0.05

    shipped = sorted(path.stem for path in (ROOT / "pipelines").glob("*.json"))
    assert run(pdalreg, "pipeline", cwd=tmp_path).split() == shipped
    printed = run(pdalreg, "pipeline", "align", cwd=tmp_path)
    assert json.loads(printed) == json.loads((ROOT / "pipelines/align.json").read_text())


def test_the_conda_recipe_requires_what_setup_cfg_does():
    setup = configparser.ConfigParser()
    setup.read(ROOT / "setup.cfg")
    recipe = yaml.safe_load((ROOT / "conda/recipe.yaml").read_text())
    in_conda = {
        "lazrs": "lazrs-python",
        "matplotlib": "matplotlib-base",
        "opencv-python-headless": "py-opencv",
    }
    options = setup["options"]
    wanted = [f"python {options['python_requires']}"]
    for line in options["install_requires"].split():
        # A fourth number, as OpenCV's, counts the builds of a wheel.
        name, bound = re.match(r"([\w-]+)(>=\d+(?:\.\d+){,2})", line).groups()
        wanted.append(f"{in_conda.get(name, name)} {bound}")
    assert sorted(recipe["requirements"]["run"]) == sorted(wanted)
    assert recipe["package"]["version"] == __version__
    scripts = setup["options.entry_points"]["console_scripts"].strip().splitlines()
    assert recipe["build"]["python"]["entry_points"] == scripts
