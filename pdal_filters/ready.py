"""The pipelines that ship with the package."""

from pathlib import Path

from registration.core.options import refuse_unknown

_FOLDER = Path(__file__).with_name("pipelines")


def pipeline_names() -> list[str]:
    return sorted(path.stem for path in _FOLDER.glob("*.json"))


def pipeline_text(name: str) -> str:
    name = name.removesuffix(".json")
    refuse_unknown([name], pipeline_names(), "pipeline")
    return (_FOLDER / f"{name}.json").read_text(encoding="utf-8")
