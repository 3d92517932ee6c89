"""The report as one self-contained HTML page. All text enters it through `_tag`, which escapes."""

import base64
import html
import json
from collections.abc import Mapping, Sequence
from importlib import resources
from typing import Any

import pandas as pd

from jaxinc.report.analysis import Analysis, cell_text
from jaxinc.report.base import ATTRITION
from jaxinc.report.plot import Picture
from jaxinc.report.prose import Prose, prose_of, source

_MOST_ROWS = 2000
_ROWS_IN_SIGHT = 20
_OF_DATA = (ATTRITION, "Events and time at risk", "Cases")
# Whatever a label holds, the page runs nothing and fetches nothing.
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


class _Markup(str):
    """HTML, as against text that is yet to be escaped."""


def _tag(name: str, /, *content: str, **attributes: str) -> _Markup:
    stated = "".join(f' {k.rstrip("_")}="{html.escape(v)}"' for k, v in attributes.items() if v)
    if name in ("img", "meta"):
        return _Markup(f"<{name}{stated}>")
    inner = "".join(part if isinstance(part, _Markup) else html.escape(part) for part in content)
    return _Markup(f"<{name}{stated}>{inner}</{name}>" + "\n" * (name in ("tr", "p", "li", "div")))


def page_bytes(
    analysis: Analysis,
    details: Mapping[str, pd.DataFrame],
    pictures: Sequence[Picture],
    record: Mapping[str, Any],
) -> bytes:
    prose = prose_of(analysis)
    sections = {
        "Warnings": [_list("ul", analysis.warnings)] * bool(analysis.warnings),
        "Estimates": _estimates(analysis),
        "Plots": [_tag("div", *map(_figure, pictures), class_="plots")] * bool(pictures),
        "Diagnostics": _tables({k: rows for k, rows in details.items() if k not in _OF_DATA}),
        "Data": _tables({k: rows for k, rows in details.items() if k in _OF_DATA}),
        "Assumptions": [_list("ul", [_for(groups, text) for groups, text in prose.assumptions])],
        "Methods": _methods(prose, analysis),
        "Record": _record(record),
    }
    sections = {name: parts for name, parts in sections.items() if parts}
    style = resources.files(__package__).joinpath("page.css").read_text(encoding="utf-8")
    head = _tag(
        "head",
        _tag("meta", charset="utf-8"),
        _Markup(f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'),
        _tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        _tag("title", prose.title),
        _tag("style", _Markup(style)),
    )
    made = f"jaxinc {record['versions']['jaxinc']}, {record['created'][:16].replace('T', ' ')} UTC"
    body = _tag(
        "body",
        _tag("h1", prose.title),
        _tag("p", made, class_="quiet"),
        _tag("nav", *(_tag("a", name, href=f"#{name.lower()}") for name in sections)),
        *(_tag("section", _tag("h2", k), *parts, id=k.lower()) for k, parts in sections.items()),
    )
    return f"<!DOCTYPE html>\n{_tag('html', head, body, lang='en')}\n".encode(errors="replace")


def _estimates(analysis: Analysis) -> list[_Markup]:
    sources = dict.fromkeys(source(outcome.reports[0]) for _, outcome in analysis.outcomes)
    lead = (
        f"Intervals are {100 * analysis.level:g}%, from {' or '.join(sources)}. "
        "results.csv has every row at full precision."
    )
    tables = analysis.quantities.items()
    return [_tag("p", lead), *(_table(analysis.heading(k), rows) for k, rows in tables)]


def _tables(tables: Mapping[str, pd.DataFrame]) -> list[_Markup]:
    return [_table(heading, rows) for heading, rows in tables.items()]


def _table(heading: str, table: pd.DataFrame) -> _Markup:
    """A long table scrolls, so that the plots stay in sight."""
    shown = table.head(_MOST_ROWS)
    kinds = ["number" * pd.api.types.is_numeric_dtype(shown[name]) for name in shown]

    def row(cell: str, texts: Sequence[str]) -> _Markup:
        return _tag("tr", *(_tag(cell, t, class_=k) for t, k in zip(texts, kinds, strict=True)))

    names = list(map(str, shown))
    rows = [
        row("td", list(map(cell_text, names, cells))) for cells in shown.itertuples(False, None)
    ]
    grid = _tag("table", _tag("thead", row("th", names)), _tag("tbody", *rows))
    size = f"{len(table):,} rows" * (len(table) > _ROWS_IN_SIGHT)
    size = size if len(shown) == len(table) else f"The first {len(shown):,} of {size}"
    count = [_tag("p", size, class_="quiet")] * bool(size)
    box = _tag("div", grid, class_="table" + " long" * bool(size))
    return _tag("div", _tag("h3", heading), box, *count)


def _figure(picture: Picture) -> _Markup:
    source = f"data:image/svg+xml;base64,{base64.b64encode(picture.svg).decode()}"
    caption = _tag("figcaption", f"{picture.caption} ({picture.stem}.png, .svg)", class_="quiet")
    return _tag("figure", _tag("img", src=source, alt=picture.caption), caption)


def _list(kind: str, items: Sequence[str]) -> _Markup:
    return _tag(kind, *(_tag("li", item) for item in items))


def _for(groups: str, text: str) -> str:
    return f"For {groups}: {text}" if groups else text


def _methods(prose: Prose, analysis: Analysis) -> list[_Markup]:
    advice = "A draft to adapt. Add where the data came from and how a case was defined."
    if analysis.options.get("quantities"):
        advice += " It describes the default intervals: check it against the tables that you gave."
    parts = [_tag("p", advice, class_="quiet")]
    parts += [_tag("p", _for(groups, text), class_="draft") for groups, text in prose.methods]
    if prose.references:
        parts += [_tag("h3", "References"), _list("ul", prose.references)]
    return parts


def _record(record: Mapping[str, Any]) -> list[_Markup]:
    inputs = pd.DataFrame(record["inputs"], columns=["name", "kind", "rows", "sha256"])
    text = json.dumps(record, indent=1, ensure_ascii=False)
    whole = _tag("details", _tag("summary", "Show versions, options and seeds"), _tag("pre", text))
    return [*[_table("Inputs", inputs)] * bool(len(inputs)), whole]
