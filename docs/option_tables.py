"""Fill the docs' option tables from the code: `python docs/option_tables.py`."""

import re
from pathlib import Path

from pdal_filters.check_stage import CheckpointOptions
from pdal_filters.multiscan_stage import JoinOptions
from pdal_filters.stages import AlignOptions, ApplyOptions
from pdal_filters.strips_stage import StripOutputOptions
from registration.change_detection.options import ChangeOptions
from registration.core.options import options_of, switch
from registration.filters.registry import FILTERS
from registration.jobs.check import CheckOptions
from registration.jobs.validate import ValidationOptions
from registration.methods.factory import METHODS
from registration.multiview.options import MultiscanOptions
from registration.multiview.strips.options import StripsOptions
from registration.preparation.options import SharedOptions

OWNERS = {
    **METHODS,
    **FILTERS,
    "change": ChangeOptions,
    "strips": StripsOptions,
    "strips-stage": StripOutputOptions,
    "check": CheckOptions,
    "check-stage": CheckpointOptions,
    "multiscan": MultiscanOptions,
    "multiscan-stage": JoinOptions,
    "shared": SharedOptions,
    "stage": AlignOptions,
    "apply": ApplyOptions,
    "validate": ValidationOptions,
}
TABLE = re.compile(r"(<!-- options: ([\w-]+) -->\n)(?:\|.*\n)*")


def table(owner: str) -> str:
    rows = ["| Option | Value | Default | Meaning |", "| --- | --- | --- | --- |"]
    for name, option in options_of(OWNERS[owner]).items():
        if owner not in METHODS or name not in options_of(SharedOptions):
            value = "true, false" if option.parse is switch else option.metavar.replace("|", ", ")
            default = "" if option.default is None else f"`{option.shown_default}`"
            rows.append(f"| `{name}` | {value} | {default} | {option.help} |")
    return "\n".join(rows) + "\n"


def filled(text: str) -> str:
    return TABLE.sub(lambda found: found[1] + table(found[2]), text)


if __name__ == "__main__":
    for page in Path(__file__).parent.rglob("*.md"):
        page.write_text(filled(page.read_text(encoding="utf-8")), encoding="utf-8")
