"""Fill the HTML templates: a whole page in one file, or a card for a notebook."""

import base64
import hashlib
import os
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import UTC, date, datetime
from functools import cache
from pathlib import PurePath
from typing import Any

import jinja2
from markupsafe import Markup

from registration.core.version import __version__
from registration.report.drawing import Picture
from registration.report.overview import Overview
from registration.report.rerun import Rerun
from registration.report.tables import MOST_ROWS
from registration.report.view_3d import View3D
from registration.runtime.text import escaped

#: The limit of one text. It helps to keep a page under 10 MB.
MOST_CHARACTERS = 1000


@dataclass(frozen=True)
class Page:
    """What a report shows. `title` is the default one, and `names` are those of the inputs."""

    title: str
    names: Sequence[str]
    overview: Overview
    pictures: Sequence[Picture]
    view: View3D | None
    rerun: Rerun


@cache
def _templates() -> jinja2.Environment:
    """The Jinja environment. It escapes every value, and spells out control characters."""

    def shown(value: Any) -> Any:
        if not isinstance(value, str) or isinstance(value, Markup):
            return value
        return "\n".join(map(escaped, value.split("\n")))

    @jinja2.pass_context
    def short(context: Any, text: str) -> str:
        if names := context["file_names"]:
            text = context["paths"].sub(lambda path: names[path[0]], text)
        return escaped(text if len(text) <= MOST_CHARACTERS else text[:MOST_CHARACTERS] + "…")

    found = jinja2.Environment(
        loader=jinja2.PackageLoader("registration.report"),
        autoescape=True,
        finalize=shown,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    found.filters["short"], found.globals["most_rows"] = short, MOST_ROWS
    return found


def _source(name: str) -> Markup:
    templates = _templates()
    assert templates.loader is not None
    return Markup(templates.loader.get_source(templates, name)[0])


def file_names(paths: Iterable[str]) -> dict[str, str]:
    """Each path without its folders, but for those that tell it from another or hold its tiles."""
    parts, names = {path: PurePath(path).parts for path in paths}, {}
    for path, own in parts.items():
        others = [one for one in parts.values() if one != own and one[-1:] == own[-1:]]
        count = 1 + ("*" in PurePath(path).name)
        while any(one[-count:] == own[-count:] for one in others):
            count += 1
        if count < len(own):
            names[path] = str(PurePath(*own[-count:]))
    return names


def render_page(page: Page, title: str | None) -> str:
    """A whole report. Its security policy lets the browser run our one script, and load nothing."""
    script, names = _source("view_3d.js"), file_names([*page.names, *page.rerun.files])
    digest = Markup(base64.b64encode(hashlib.sha256(script.encode()).digest()).decode())
    paths = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
    return _render(
        "page.html",
        **vars(page) | {"title": title or page.title},
        date=report_date(),
        version=__version__,
        script=script,
        script_hash=digest,
        file_names=names,
        paths=re.compile(rf"(?<![\w/\\])(?:{paths})"),
    )


def render_card(overview: Overview, pictures: Sequence[Picture]) -> str:
    """An HTML fragment with no script, for a notebook."""
    return _render("card.html", overview=overview, pictures=pictures, file_names={})


def _render(name: str, **parts: object) -> str:
    template = _templates().get_template(name)
    return template.render(parts, style=_source("style.css"), is_page=name == "page.html")


def report_date() -> str:
    """Today as YYYY-MM-DD, or the day of SOURCE_DATE_EPOCH for a report that must not vary."""
    try:
        day = datetime.fromtimestamp(int(os.environ["SOURCE_DATE_EPOCH"]), UTC).date()
    except (KeyError, ValueError, OverflowError, OSError):
        day = date.today()
    return day.isoformat()
