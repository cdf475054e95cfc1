import time
from typing import TYPE_CHECKING, Any

import cranpos
from cranpos.cli import options as o
from cranpos.cli.console import say, say_json, say_table
from cranpos.errors import SolveError

if TYPE_CHECKING:
    pass


_COMPARED = ("worst_case_m", "cover_bound_m", "gap", "status", "rounds", "iterations", "seconds")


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
