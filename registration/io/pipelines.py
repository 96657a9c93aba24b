"""A PDAL pipeline in a file, taken as a source of points."""

from pathlib import Path
from typing import Any

from registration.io.files import FormatError, reading
from registration.io.text.documents import parse_json
from registration.io.text.table import read_text


def reading_stages(source: Any) -> list[Any] | None:
    """The stages of a pipeline file, less its writers. None for any other source."""
    is_json = isinstance(source, str) and source.lower().endswith(".json")
    if not is_json or not Path(source).is_file():
        return None
    with reading(source):
        stages = parse_json(read_text(source))
        if isinstance(stages, dict):
            if "pipeline" not in stages:  # An index that PDAL reads, such as ept.json.
                return None
            stages = stages["pipeline"]
        if not isinstance(stages, list) or not all(isinstance(s, str | dict) for s in stages):
            raise FormatError("a pipeline must be a list of stages")
        # PDAL takes a bare file name at the end for the output.
        if len(stages) > 1 and not _type_of(stages[-1]):
            stages = stages[:-1]
        stages = [stage for stage in stages if not _type_of(stage).startswith("writers.")]
        if not stages:
            raise FormatError("the pipeline has no stage that reads points")
    return stages


def _type_of(stage: str | dict[str, Any]) -> str:
    return "" if isinstance(stage, str) else str(stage.get("type", ""))
