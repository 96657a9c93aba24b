"""The manual's examples run, its links lead somewhere, and its option tables are current."""

import os
import re
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from pdal_filters.stages import stage_names
from registration.cli.main import main

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
SETS_UP_OR_MEASURES = re.compile(r"^(make|conda|pip) |benchmarks/", re.MULTILINE)


def blocks(page, language):
    found = re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)
    return [block for block in found if not SETS_UP_OR_MEASURES.search(block)]


def page_name(page):
    return page.name


@pytest.fixture(scope="session")
def demo(tmp_path_factory):
    folder = tmp_path_factory.mktemp("demo")
    assert main(["demo", "-o", str(folder)]) == 0
    (folder / "align.json").write_text(blocks(ROOT / "README.md", "json")[0])
    return folder


@pytest.mark.parametrize(
    "page", [p for p in PAGES if blocks(p, "sh") or blocks(p, "python")], ids=page_name
)
def test_the_examples_run(page, demo, tmp_path, pdal_exe):
    folder = shutil.copytree(demo, tmp_path / "work")
    path = os.pathsep.join([*(str(Path(p).parent) for p in (sys.executable, pdal_exe)), os.defpath])
    scripts = [["bash", "-ec", block] for block in blocks(page, "sh")]
    if code := "\n".join(blocks(page, "python")):
        scripts.append([sys.executable, "-c", f"import registration as reg\n{code}"])
    for script in scripts:
        done = subprocess.run(
            script, cwd=folder, env=os.environ | {"PATH": path}, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stdout + done.stderr


@pytest.mark.parametrize("page", PAGES, ids=page_name)
def test_links_and_option_tables(page):
    text = page.read_text()
    for target in re.findall(r"\]\(([^)#:]+)(?:#[^)]*)?\)", text):
        assert (page.parent / target).exists()
    filled = runpy.run_path(ROOT / "docs/option_tables.py")["filled"]
    assert text == filled(text), "run `python docs/option_tables.py`"


def test_every_stage_has_a_page():
    assert {page.stem for page in ROOT.glob("docs/stages/*.md")} == set(stage_names())
