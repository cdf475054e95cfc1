from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import cranpos
from cranpos.cli import options as o
from cranpos.cli.saving import _deliver

if TYPE_CHECKING:
    pass


def plan(
    scenario: o.ScenarioName,
    budget_bps_hz: Annotated[
        float | None, typer.Option(help="Least error for this total capacity.")
    ] = None,
    budget_mbps: Annotated[float | None, typer.Option(help="The same, in Mbit/s.")] = None,
    budget_cost: Annotated[
        float | None, typer.Option(help="Least error for this total of the links' costs.")
    ] = None,
    target_m: Annotated[
        float | None, typer.Option(help="Least total, or cost, for this worst error.")
    ] = None,
    most_sites: Annotated[
        int | None, typer.Option(metavar="K", help="Connect at most this many sites.")
    ] = None,
    outages: Annotated[
        int, typer.Option(metavar="0|1", help="1 plans for the failure of any one site.")
    ] = 0,
    coverage: Annotated[
        float | None, typer.Option(metavar="F", help="Plan for this share of the area.")
    ] = None,
    solver: o.Solver = "highs",
    solver_option: o.SolverOptions = None,
    time_limit_s: o.TimeLimit = None,
    solver_log: o.SolverLog = False,
    set_: o.Set = None,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Default: NAME-plan.design.json, here.")
    ] = None,
    json: o.Json = False,
) -> None:
    """Choose the sites and capacities too, for one budget or one target."""
    asked = {
        "budget_bps_hz": budget_bps_hz,
        "budget_mbps": budget_mbps,
        "budget_cost": budget_cost,
        "target_m": target_m,
    }
    if sum(value is not None for value in asked.values()) != 1:
        raise cranpos.InputError(
            f"give exactly one of {', '.join('--' + key.replace('_', '-') for key in asked)}"
        )
    loaded, path = (
        o.scenario_from(scenario, set_),
        o.output_path(out, scenario, "-plan.design.json"),
    )
    settings: dict[str, Any] = asked | o.solver_settings(
        solver, solver_option, time_limit_s, solver_log
    )
    _deliver(
        lambda: cranpos.plan(
            loaded, most_sites=most_sites, outages=outages, coverage=coverage, **settings
        ),
        path,
        json,
    )
