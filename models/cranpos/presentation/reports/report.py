"""`report`: a design, a plan, a fix or a study as one page that works offline."""

import warnings
from os import PathLike as OsPath
from pathlib import Path
from typing import Any

import jinja2

from cranpos._version import __version__
from cranpos.design.design import Design
from cranpos.errors import CranposWarning, InputError, warn
from cranpos.output import PathLike, atomic, number, require_writable
from cranpos.presentation.plots.plot import opened
from cranpos.presentation.reports.design_page import command, design_page
from cranpos.progress import progress
from cranpos.recordings.fix import Fix
from cranpos.threads import on_one_thread


def _shown(value: Any) -> str:
    return "" if value is None else number(value) if isinstance(value, float) else str(value)


def _rendered(page: dict[str, Any]) -> str:
    from plotly.offline import get_plotlyjs

    pages = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent), autoescape=True
    )
    pages.filters["shown"] = _shown
    return pages.get_template("page.html").render(page, version=__version__, plotly=get_plotlyjs())


@progress("Writing the report")
@on_one_thread
def report(
    source: Any,
    out: PathLike,
    *,
    simulate: bool = False,
    trials: int | None = None,
    channels: PathLike | None = None,
) -> Path:
    """Write the page to `out`. With `simulate`, `trials` or `channels`, it has a simulation's errors too."""
    require_writable(out)
    name = Path(source).resolve().name if isinstance(source, str | OsPath) else None
    simulate = bool(simulate) or trials is not None or channels is not None
    with warnings.catch_warnings(record=True, action="always", category=CranposWarning) as caught:
        found = opened(source)
        if isinstance(found, Design):
            from cranpos.experiments.simulation.simulate import simulate as run

            simulation = run(found, None, trials, channels=channels) if simulate else None
            page = design_page(found, name or "design.json", simulation)
        elif simulate:
            raise InputError("a simulation is for a design or a plan, and not for a fix or a study")
        elif isinstance(found, Fix):
            from cranpos.presentation.reports.fix_page import fix_page

            page = fix_page(found)
        else:
            from cranpos.presentation.reports.study_page import study_page

            page = study_page(found)
    said = list(
        dict.fromkeys(
            str(w.message) for w in caught or () if issubclass(w.category, CranposWarning)
        )
    )
    for message in said:
        warn(message)
    options = {"simulate": simulate, "trials": trials, "channels": channels and Path(channels).name}
    if name or not isinstance(found, Fix):
        page["commands"].append(command("report", name or "design.json", options, Path(out).name))
    with atomic(out) as scratch:
        scratch.write_text(
            _rendered(page | {"name": name, "warnings": [*said, *page["warnings"]]}),
            "utf-8",
            "replace",
        )
    return Path(out)
