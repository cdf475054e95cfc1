from typing import TYPE_CHECKING, Annotated

import typer

import cranpos
from cranpos.cli import options as o
from cranpos.cli.saving import _deliver

if TYPE_CHECKING:
    pass


def solve(
    scenario: o.ScenarioName,
    method: Annotated[
        str, typer.Option(metavar="dc|direct|global|even|white", help="global needs no solver.")
    ] = "dc",
    solver: o.Solver = "ipopt",
    solver_option: o.SolverOptions = None,
    start: o.Start = "auto",
    spread: Annotated[
        float | None,
        typer.Option(
            help="Part of the rate to spread over the band, against outliers. "
            "For an unknown waveform, 0 gives the bound's own optimum."
        ),
    ] = None,
    max_rounds: Annotated[int, typer.Option(help="The most rounds of dc.")] = 200,
    presolve: Annotated[
        bool, typer.Option(help="Without it, the solver gets the model as it is written.")
    ] = True,
    time_limit_s: o.TimeLimit = None,
    solver_log: o.SolverLog = False,
    set_: o.Set = None,
    out: o.DesignOut = None,
    json: o.Json = False,
) -> None:
    """Design each site's quantization, for the capacities given."""
    loaded, path = o.scenario_from(scenario, set_), o.output_path(out, scenario, ".design.json")
    settings = o.solver_settings(solver, solver_option, time_limit_s, solver_log)
    settings |= {"start": start, "spread": spread, "max_rounds": max_rounds, "presolve": presolve}
    _deliver(lambda: cranpos.solve(loaded, method, **settings), path, json)
