"""Commands that make designs."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import cranpos
from cranpos.cli import options as o
from cranpos.cli.console import say, say_json, say_table
from cranpos.errors import Interrupted, SolveError, warn

if TYPE_CHECKING:
    from cranpos.design.design import Design

_COMPARED = ("worst_case_m", "cover_bound_m", "gap", "status", "rounds", "iterations", "seconds")


def _deliver(make: Callable[[], "Design"], path: Path, json: bool) -> None:
    """Save and report a design. A failed solve's last feasible one is saved too, and the error passed on."""
    from cranpos.cli import summaries
    from cranpos.experiments.simulation.risks import risks

    failure: BaseException | None = None
    try:
        design = make()
    except (SolveError, Interrupted) as error:
        design, failure = error.design if isinstance(error, SolveError) else error.kept, error
        if design is None:
            raise
    design.save(path)
    try:
        if json:
            say_json(design.to_dict())
        elif design.plan:
            summaries.describe_plan(design, path)
        else:
            summaries.describe_design(design, path)
        for risk in () if failure else risks(design):
            warn(risk)
    except KeyboardInterrupt:
        warn(f"interrupted while the design was being checked. It is saved in {path}")
        raise
    if isinstance(failure, Interrupted):
        warn(str(failure))
    if failure:
        raise failure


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


def _compared(scenario: Any, method: str, settings: dict[str, Any]) -> dict[str, Any]:
    started = time.perf_counter()
    try:
        design = cranpos.solve(scenario, method, **settings)
    except SolveError as error:
        if error.design is None:
            raise
        return {
            "method": method,
            **dict.fromkeys(_COMPARED),
            "status": error.design.status,
            "message": str(error),
        }
    effort = (max(len(design.history) - 1, 0), design.iterations, time.perf_counter() - started)
    figures = (design.worst_case_m, design.cover_bound_m, design.gap, design.status, *effort)
    return {"method": method, **dict(zip(_COMPARED, figures, strict=True)), "solver": design.solver}


def compare(
    scenario: o.ScenarioName,
    solver: o.Solver = "ipopt",
    solver_option: o.SolverOptions = None,
    start: o.Start = "auto",
    time_limit_s: o.TimeLimit = None,
    set_: o.Set = None,
    json: o.Json = False,
) -> None:
    """Solve by every method, and show them side by side."""
    from cranpos.design.classes import make_problem

    loaded = o.scenario_from(scenario, set_)
    settings = o.solver_settings(solver, solver_option, time_limit_s, False)
    # A small solve first, so that loading the solver is not counted against whichever method comes first.
    _compared(cranpos.load_scenario("paper", {"grid.bins": 2}), "direct", settings)
    methods: tuple[str, ...] = (
        ("even", "dc", "global")
        if loaded.fronthaul.quantizer == "bfp"
        else ("white", "even", "dc", "direct", "global")
    )
    problem = make_problem(loaded)
    is_sampled = problem.worst_case_is_sampled
    # Water-filling has no answer for an unknown waveform.
    methods = methods if problem.solver_free_method == "global" else methods[:-1]
    rows = [_compared(loaded, method, settings | {"start": start}) for method in methods]
    if json:
        say_json({"methods": rows, "worst_case_is_sampled": is_sampled})
    else:
        say_table(
            [
                ("method", *_COMPARED),
                *([row[key] for key in ("method", *_COMPARED)] for row in rows),
            ]
        )
        if not loaded.signal.known:
            say(
                "The waveform is unknown, so worst cases are sampled, and the method global has no answer."
            )
    if failed := [
        f"{row['method']}: {row['message'].partition('. ')[0]}" for row in rows if "message" in row
    ]:
        raise SolveError("; ".join(failed))


def solvers(json: o.Json = False) -> None:
    """Solve a tiny model with each solver that is found here."""
    from cranpos.solvers.discovery import survey

    rows = survey()
    if json:
        return say_json({"solvers": rows})
    say_table(
        [
            ("solver", "version", "result"),
            *((row["name"], row["version"], row["result"]) for row in rows),
        ]
    )
    return say(f"Here --solver ipopt means {next(row['name'] for row in rows if row['default'])}.")
