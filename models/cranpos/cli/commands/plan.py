"""The command `plan`, which chooses the sites and the capacities as well as the quantization."""

from pathlib import Path
from typing import Annotated

import typer

import cranpos
from cranpos.cli import options
from cranpos.cli.saving import run_and_save
from cranpos.errors import InputError


def plan(
    scenario: options.ScenarioName,
    budget_bps_hz: Annotated[
        float | None, typer.Option(help="Minimize the worst error for this total capacity.")
    ] = None,
    budget_mbps: Annotated[
        float | None,
        typer.Option(help="Minimize the worst error for this total capacity in Mbit/s."),
    ] = None,
    budget_cost: Annotated[
        float | None,
        typer.Option(help="Minimize the worst error for this total of the links' costs."),
    ] = None,
    target_m: Annotated[
        float | None,
        typer.Option(
            help="Minimize the cost, or the total capacity if links have no costs, "
            "for this worst error."
        ),
    ] = None,
    most_sites: Annotated[
        int | None, typer.Option(metavar="K", help="Connect at most this many sites.")
    ] = None,
    outages: Annotated[
        int, typer.Option(metavar="0|1", help="With 1, plan for the failure of any one site.")
    ] = 0,
    coverage: Annotated[
        float | None, typer.Option(metavar="F", help="Plan for this share of the area.")
    ] = None,
    solver: options.Solver = "highs",
    solver_option: options.SolverOptions = None,
    time_limit_s: options.TimeLimit = None,
    solver_log: options.SolverLog = False,
    overrides: options.Overrides = None,
    out: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="The design file. Default: SCENARIO-plan.design.json, in the current folder.",
        ),
    ] = None,
    json: options.Json = False,
) -> None:
    """Choose the sites and capacities too, for one budget or one target."""
    goals = (budget_bps_hz, budget_mbps, budget_cost, target_m)
    given_goals = [goal for goal in goals if goal is not None]
    if len(given_goals) != 1:
        raise InputError(
            "give exactly one of --budget-bps-hz, --budget-mbps, --budget-cost, --target-m"
        )
    loaded = options.open_scenario(scenario, overrides)
    path = options.output_path(out, scenario, "-plan.design.json")
    solver_keywords = options.solver_keywords(solver, solver_option, time_limit_s, solver_log)

    def optimize() -> "cranpos.Design":
        return cranpos.plan(
            loaded,
            budget_bps_hz=budget_bps_hz,
            budget_mbps=budget_mbps,
            budget_cost=budget_cost,
            target_m=target_m,
            most_sites=most_sites,
            outages=outages,
            coverage=coverage,
            **solver_keywords,
        )

    run_and_save(optimize, path, json)
