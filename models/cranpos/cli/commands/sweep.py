from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from cranpos.cli import options as o
from cranpos.cli.console import say, say_json
from cranpos.errors import SolveError, warn

if TYPE_CHECKING:
    pass


def sweep(
    study: Annotated[str, typer.Argument(metavar="STUDY", help="A TOML file, or: paper-capacity.")],
    out: Annotated[
        Path,
        typer.Option(metavar="DIR", help="Keeps results.csv and the designs. Run again to resume."),
    ],
    workers: o.Workers = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask scheduler.")
    ] = None,
    timeout_s: Annotated[
        float | None, typer.Option(help="Stop a point that takes longer. Default: 1800.")
    ] = None,
    json: o.Json = False,
) -> None:
    """Run a parameter study."""
    from cranpos.experiments.studies.sweep import finished_study

    with finished_study(study, out, workers, scheduler, timeout_s) as (_, store):
        summary = store.summary()
    if json:
        say_json(summary)
    else:
        say(
            "{points} points, of which {reused} were done before and {failed} failed. Saved {results}".format(
                **summary
            )
        )
    if summary["failed"] == summary["points"]:
        raise SolveError(f"every point failed. The first, {summary['first_failure']}")
    if summary["failed"]:
        warn(f"the first failure is {summary['first_failure']}")
