"""The contents of a report, as the template `page.html` takes them."""

import shlex
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NotRequired, TypedDict

#: A chart as Plotly's JSON, with the keys "data" and "layout".
Chart = dict[str, Any]


class SiteChoice(TypedDict):
    """An entry of a chart's menu of sites, with the values that the chart then shows."""

    name: str
    y: list[float | None]


class ChartSection(TypedDict):
    """A section that shows a chart. It is a dictionary, as the page's script gets it in JSON."""

    title: str
    # The style sheet makes a chart taller if the id of its HTML element starts with "map".
    id: str
    chart: Chart
    choices: NotRequired[list[SiteChoice]]


class TableSection(TypedDict):
    """A section that shows a table, which the reader can sort by any column."""

    title: str
    columns: list[str]
    rows: list[list[Any]]


@dataclass(kw_only=True)
class Page:
    """What a report says, from top to bottom.

    Attributes
    ----------
    kind
        The heading, such as "Design".
    answer
        The findings, a sentence to a line. The first is set in large type.
    warnings
        Whatever the reader should know before relying on the findings.
    sections
        The charts and the tables.
    note
        What the figures rest on. By default, the template's own note on bounds is shown.
    commands
        The command lines that make the result and the page again.
    """

    kind: str
    answer: list[str]
    warnings: list[str]
    sections: list[ChartSection | TableSection]
    note: str | None = None
    commands: list[str] = field(default_factory=list)


def format_command(name: str, source: str, options: Mapping[str, object], out: str) -> str:
    """Return a `cranpos` command line, with a flag for each option that is not None, False or 0."""
    words = ["cranpos", name, source]
    for key, value in options.items():
        if not value:
            continue
        words.append(f"--{key.replace('_', '-')}")
        if isinstance(value, float):
            words.append(f"{value:.15g}")
        elif value is not True:
            words.append(str(value))
    return shlex.join([*words, "--out", out])
