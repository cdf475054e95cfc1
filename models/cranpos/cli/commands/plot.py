"""The command `plot`, which saves the picture that `cranpos.plot` draws."""

from pathlib import Path
from typing import Annotated

import typer

import cranpos
from cranpos.cli import options
from cranpos.cli.console import print_saved


def plot(
    source: Annotated[
        Path,
        typer.Argument(
            metavar="DESIGN", help="A design file, a fix's GeoJSON, or a study's folder."
        ),
    ],
    out: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="A .png, .pdf or .svg. Default: the source's name with the suffix .png.",
        ),
    ] = None,
    panel: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME",
            help="Any of: layout error spectra bits common sections convergence capacities "
            "trade-off.",
        ),
    ] = None,
    y: Annotated[
        str | None,
        typer.Option(
            "--y", metavar="COLUMN", help="For a study, the column to draw. Default: worst_case_m."
        ),
    ] = None,
    x: Annotated[
        str | None,
        typer.Option(
            "--x",
            metavar="KEY",
            help="For a study, the column on the horizontal axis. Default: each varied key.",
        ),
    ] = None,
    json: options.Json = False,
) -> None:
    """Draw a design, a fix, or a column of a study."""
    path = options.output_path(out, source, ".png")
    cranpos.plot(source, path, panel=panel or (), x=x, y=y)
    print_saved([path], json)
