"""The command `solve`, which designs the quantization for given capacities."""

from pathlib import Path
from typing import Annotated

import typer

import cranpos
from cranpos.cli import options
from cranpos.cli.saving import run_and_save


def solve(
    scenario: options.ScenarioName,
    method: Annotated[
        str,
        typer.Option(
            metavar="dc|direct|global|even|white", help="The method. global needs no solver."
        ),
    ] = "dc",
    solver: options.Solver = "ipopt",
    solver_option: options.SolverOptions = None,
    start: options.Start = "auto",
    spread: Annotated[
        float | None,
        typer.Option(
            help="The fraction of each link to spread over the whole band, to prevent outliers. "
            "For an unknown waveform, any value, even 0, replaces the penalty on sidelobes."
        ),
    ] = None,
    max_rounds: Annotated[int, typer.Option(help="The limit on the rounds of dc.")] = 200,
    presolve: Annotated[
        bool, typer.Option(help="Simplify the model before the solver gets it.")
    ] = True,
    time_limit_s: options.TimeLimit = None,
    solver_log: options.SolverLog = False,
    overrides: options.Overrides = None,
    out: Annotated[
        Path | None,
        typer.Option(
            "--out",
            metavar="FILE",
            help="The design file. Default: SCENARIO.design.json, in the current folder.",
        ),
    ] = None,
    json: options.Json = False,
) -> None:
    """Design each site's quantization, for the capacities given."""
    loaded = options.open_scenario(scenario, overrides)
    path = options.output_path(out, scenario, ".design.json")
    solver_keywords = options.solver_keywords(solver, solver_option, time_limit_s, solver_log)

    def optimize() -> "cranpos.Design":
        return cranpos.solve(
            loaded,
            method,
            start=start,
            spread=spread,
            max_rounds=max_rounds,
            presolve=presolve,
            **solver_keywords,
        )

    run_and_save(optimize, path, json)
