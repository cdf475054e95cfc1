"""The command `report`, which saves the page that `cranpos.report` writes."""

from pathlib import Path
from typing import Annotated

import typer

import cranpos
from cranpos.cli import options
from cranpos.cli.console import print_saved


def report(
    source: Annotated[
        Path,
        typer.Argument(
            metavar="SOURCE", help="A design, a plan, a fix's GeoJSON, or a study's folder."
        ),
    ],
    out: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="The page to write. Default: the source's name with the suffix .html.",
        ),
    ] = None,
    simulate: Annotated[
        bool, typer.Option("--simulate", help="Add a simulation's errors.")
    ] = False,
    trials: Annotated[
        int | None, typer.Option(help="Add a simulation with this many trials.")
    ] = None,
    channels: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Add a simulation on this file of channels.")
    ] = None,
    json: options.Json = False,
) -> None:
    """Write one page, to send to a colleague. It works offline."""
    path = options.output_path(out, source, ".html")
    cranpos.report(source, path, simulate=simulate, trials=trials, channels=channels)
    print_saved([path], json)
