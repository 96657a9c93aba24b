"""Every public name is documented in NumPy's style, is typed, and has an example that runs."""

import doctest
import inspect
import re
import shutil
from functools import partial
from unittest.mock import patch

import pytest

import registration as reg
from registration.cli.main import main
from registration.jobs import synthetic

PUBLIC = {name: getattr(reg, name) for name in reg.__all__}
ERRORS = [n for n, one in PUBLIC.items() if inspect.isclass(one) and issubclass(one, Exception)]
NAMES = [name for name in PUBLIC if name not in ERRORS]


def signatures(name):
    yield name, (thing := PUBLIC[name])
    for key, member in (
        inspect.getmembers(thing, inspect.isroutine) if inspect.isclass(thing) else ()
    ):
        if callable(member) and not key.startswith("_"):
            yield f"{name}.{key}", member


@pytest.fixture(scope="module")
def demo_files(tmp_path_factory):
    """With a third of the points, for speed."""
    folder = tmp_path_factory.mktemp("demo")
    with patch.object(synthetic, "survey", partial(synthetic.survey, count=20_000)):
        assert main(["demo", "--output", str(folder)]) == 0
    return folder


@pytest.mark.parametrize("name", NAMES)
def test_no_signature_takes_anything(name):
    for path, member in signatures(name):
        assert not re.search(r"\bAny\b", str(inspect.signature(member))), path


@pytest.mark.parametrize("name", NAMES)
def test_every_parameter_is_described(name):
    thing, text = PUBLIC[name], inspect.getdoc(PUBLIC[name])
    listed = re.findall(r"^\**(\w+(?:, \w+)*)(?: :.*)?\n {4}\S", text, re.MULTILINE)
    described = {one for names in listed for one in names.split(", ")}
    assert inspect.isabstract(thing) or set(inspect.signature(thing).parameters) <= described


@pytest.mark.parametrize("name", NAMES)
def test_the_example_runs_on_the_demo(name, demo_files, tmp_path, monkeypatch):
    if name == "Probreg":
        pytest.importorskip("probreg")
    shutil.copytree(demo_files, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, {"reg": reg}, name, None, 0)
    failed, attempted = doctest.DocTestRunner(verbose=False).run(example)
    assert attempted > 0
    assert not failed
