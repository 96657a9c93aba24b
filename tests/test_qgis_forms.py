"""The QGIS plugin's forms, without QGIS. `make qgis` tests the rest in a real one."""

import runpy
from pathlib import Path

import pytest

from registration.cli.terminal import showing_progress
from registration.core.options import options_of
from registration.runtime.progress import announce

ROOT = Path(__file__).parents[1]
SAMPLES = {"integer": 17, "number": 0.37, "layers": ["-a.laz", "b c.laz"]}
AWKWARD = '--force "Höhe\'s" $HOME'


@pytest.fixture(scope="module")
def generator():
    return runpy.run_path(str(ROOT / "tools/qgis_forms.py"))


@pytest.fixture
def forms(monkeypatch):
    monkeypatch.syspath_prepend(ROOT)
    from qgis_plugin.forms import read_forms

    return read_forms()


def test_the_forms_are_current(generator):
    saved = generator["FILE"].read_text(encoding="utf-8")
    assert saved == generator["forms_text"](), "run: python tools/qgis_forms.py"


def test_each_field_reaches_its_option(generator, forms):
    assert [form.command for form in forms] == ["align", "apply", "change", "check", "strips"]
    for form in forms:
        parser = generator["parser_of"](form.command)
        classes = [options_of(one) for one in generator["OPTION_CLASSES"][form.command]]
        required = {one.name: SAMPLES.get(one.kind, "a") for one in form.fields if one.required}
        for field in form.fields:
            values = {
                "choice": [word for word in field.accepts if word != field.default],
                "switch": [not field.default],
            }.get(field.kind, [SAMPLES.get(field.kind, AWKWARD)])
            if field.name.endswith("nodata"):
                values = [-3.4028235e38]
            name = field.flag[2:].replace("-", "_") or field.name
            for value in values:
                arguments = form.arguments(required | {field.name: value})
                parsed = getattr(parser.parse_args(arguments[1:]), name)
                assert parsed in (
                    value,
                    str(value),
                    [value],
                    {"yes": True, "no": False}.get(str(value)),
                )
                options = [one[name] for one in classes if name in one]
                if field.kind in ("choice", "switch") and len(options) == 1:
                    options[0].parse(parsed)


@pytest.mark.parametrize(("setting", "shown"), [("1", "progress: reading a\\nb\n"), ("", "")])
def test_progress_for_another_program(monkeypatch, capsys, setting, shown):
    monkeypatch.setenv("PDALREG_PROGRESS", setting)
    with showing_progress():
        announce("reading a\nb")
    assert capsys.readouterr() == ("", shown)
