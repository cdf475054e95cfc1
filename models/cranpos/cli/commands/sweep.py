"""The command `sweep`, which runs a parameter study and keeps its results in a folder."""

from pathlib import Path
from typing import Annotated

import typer

from cranpos.cli import options
from cranpos.cli.console import print_json, print_line
from cranpos.errors import SolveError, warn


def sweep(
    study: Annotated[
        str,
        typer.Argument(metavar="STUDY", help="A TOML file, or the bundled name paper-capacity."),
    ],
    out: Annotated[
        Path,
        typer.Option(
            metavar="DIR", help="The folder for results.csv and the designs. Run again to resume."
        ),
    ],
    workers: options.Workers = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask scheduler.")
    ] = None,
    timeout_s: Annotated[
        float | None, typer.Option(help="Stop a point that takes longer. Default: 1800.")
    ] = None,
    json: options.Json = False,
) -> None:
    """Run a parameter study."""
    from cranpos.experiments.studies.sweep import finished_study

    with finished_study(study, out, workers, scheduler, timeout_s) as (_, store):
        summary = store.summary()
    if json:
        print_json(summary)
    else:
        print_line(
            f"{summary['points']} points, of which {summary['reused']} were done before "
            f"and {summary['failed']} failed. Saved {summary['results']}"
        )
    if summary["failed"] == summary["points"]:
        raise SolveError(f"every point failed. The first, {summary['first_failure']}")
    if summary["failed"]:
        warn(f"the first failure is {summary['first_failure']}")
