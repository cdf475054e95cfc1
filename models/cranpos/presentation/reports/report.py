"""The public `report`, which writes a design, a plan, a fix or a study as one HTML page.

The page holds its own copy of Plotly, so it works offline.
"""

import os
import warnings
from pathlib import Path

import jinja2

from cranpos._version import __version__
from cranpos.design.design import Design
from cranpos.errors import CranposWarning, InputError, warn
from cranpos.output import PathLike, atomic_write, format_number, require_writable
from cranpos.presentation.plots.plot import Result, open_result
from cranpos.presentation.reports.design_page import design_page
from cranpos.presentation.reports.page import Page, format_command
from cranpos.progress import progress
from cranpos.recordings.fix import Fix
from cranpos.threads import on_one_thread

# The commands on a page use this name for a result that was not read from a file.
_PLACEHOLDER_NAME = "design.json"


@progress("Writing the report")
@on_one_thread
def report(
    source: "Result | PathLike",
    out: PathLike,
    *,
    simulate: bool = False,
    trials: int | None = None,
    channels: PathLike | None = None,
) -> Path:
    """Write one page about a design, a plan, a fix or a study, and return its path.

    Parameters
    ----------
    source
        The result itself or its path: a design file, a fix's GeoJSON, or a study's folder.
    out
        The HTML file to write.
    simulate
        Whether to simulate a design, and add the errors to its page.
    trials, channels
        The number of trials of that simulation, and a channel file for it to replay. Giving either
        implies `simulate`.
    """
    require_writable(out)
    file_name = Path(source).resolve().name if isinstance(source, str | os.PathLike) else None
    source_name = file_name or _PLACEHOLDER_NAME
    simulate = bool(simulate) or trials is not None or channels is not None

    # Each CranposWarning is recorded, so that the page shows it too, and is then issued again.
    # Warnings of other classes are dropped.
    with warnings.catch_warnings(record=True, action="always", category=CranposWarning) as caught:
        result = open_result(source)
        page = _make_page(result, source_name, simulate, trials, channels)
    messages = _distinct_messages(caught or [])
    for message in messages:
        warn(message)
    page.warnings = [*messages, *page.warnings]

    # A fix that was not read from a file gets no command, since the placeholder names a design.
    if file_name or not isinstance(result, Fix):
        channels_name = Path(channels).name if channels else None
        options = {"simulate": simulate, "trials": trials, "channels": channels_name}
        page.commands.append(format_command("report", source_name, options, Path(out).name))
    with atomic_write(out) as scratch:
        scratch.write_text(_render(page, file_name), encoding="utf-8", errors="replace")
    return Path(out)


def _make_page(
    result: Result, source_name: str, simulate: bool, trials: int | None, channels: PathLike | None
) -> Page:
    if isinstance(result, Design):
        from cranpos.experiments.simulation.simulate import simulate as run_simulation

        simulation = run_simulation(result, None, trials, channels=channels) if simulate else None
        return design_page(result, source_name, simulation)

    if simulate:
        raise InputError("a simulation is for a design or a plan, and not for a fix or a study")

    if isinstance(result, Fix):
        from cranpos.presentation.reports.fix_page import fix_page

        return fix_page(result)

    from cranpos.presentation.reports.study_page import study_page

    return study_page(result)


def _distinct_messages(caught: list[warnings.WarningMessage]) -> list[str]:
    """Return the text of each of our own warnings, once and in order."""
    ours = [warning for warning in caught if issubclass(warning.category, CranposWarning)]
    return list(dict.fromkeys(str(warning.message) for warning in ours))


def _render(page: Page, file_name: str | None) -> str:
    from plotly.offline import get_plotlyjs

    loader = jinja2.FileSystemLoader(Path(__file__).parent)
    environment = jinja2.Environment(loader=loader, autoescape=True)
    environment.filters["format_cell"] = _format_cell
    template = environment.get_template("page.html")
    return template.render(vars(page), name=file_name, version=__version__, plotly=get_plotlyjs())


def _format_cell(value: object) -> str:
    if value is None:
        return ""
    if isinstance(value, float):
        return format_number(value)
    return str(value)
