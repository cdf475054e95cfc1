"""The command `compare`, which solves one scenario by every method that suits it."""

import time
from typing import TYPE_CHECKING, Any

import cranpos
from cranpos.cli import options
from cranpos.cli.console import print_json, print_line, print_table
from cranpos.errors import SolveError

if TYPE_CHECKING:
    from cranpos.design.problem import Problem
    from cranpos.scenario.schema import Scenario

_COLUMNS = (
    "method",
    "worst_case_m",
    "cover_bound_m",
    "gap",
    "status",
    "rounds",
    "iterations",
    "seconds",
)


def compare(
    scenario: options.ScenarioName,
    solver: options.Solver = "ipopt",
    solver_option: options.SolverOptions = None,
    start: options.Start = "auto",
    time_limit_s: options.TimeLimit = None,
    overrides: options.Overrides = None,
    json: options.Json = False,
) -> None:
    """Solve by every method, and show them side by side."""
    from cranpos.design.classes import make_problem

    loaded = options.open_scenario(scenario, overrides)
    keywords = options.solver_keywords(solver, solver_option, time_limit_s, solver_log=False)
    # A small solve comes first, so that the time to load the solver counts against no method.
    _run_method(cranpos.load_scenario("paper", {"grid.bins": 2}), "direct", keywords)

    problem = make_problem(loaded)
    keywords["start"] = start
    results = [_run_method(loaded, method, keywords) for method in _methods_for(problem)]
    if json:
        print_json({"methods": results, "worst_case_is_sampled": problem.worst_case_is_sampled})
    else:
        rows = [[result[column] for column in _COLUMNS] for result in results]
        print_table([_COLUMNS, *rows])
        if not loaded.signal.known:
            print_line(
                "The waveform is unknown, so worst cases are sampled, "
                "and the method global has no answer."
            )
    _raise_if_any_failed(results)


def _methods_for(problem: "Problem") -> list[str]:
    is_oran = problem.scenario.fronthaul.quantizer == "bfp"
    methods = ["even", "dc"] if is_oran else ["white", "even", "dc", "direct"]
    if problem.solver_free_method == "global":
        methods.append("global")
    return methods


def _run_method(scenario: "Scenario", method: str, keywords: dict[str, Any]) -> dict[str, Any]:
    """Solve by one method, and return a value for each column.

    If the method fails after reaching a design, the result has a "message" and its figures are
    None. A SolveError without a design is raised again.
    """
    started = time.perf_counter()
    try:
        design = cranpos.solve(scenario, method, **keywords)
    except SolveError as error:
        if error.design is None:
            raise
        failure = {"method": method, "status": error.design.status, "message": str(error)}
        return dict.fromkeys(_COLUMNS) | failure
    seconds = time.perf_counter() - started
    return {
        "method": method,
        "worst_case_m": design.worst_case_m,
        "cover_bound_m": design.cover_bound_m,
        "gap": design.gap,
        "status": design.status,
        "rounds": max(len(design.history) - 1, 0),  # A history begins with the start.
        "iterations": design.iterations,
        "seconds": seconds,
        "solver": design.solver,
    }


def _raise_if_any_failed(results: list[dict[str, Any]]) -> None:
    failures = []
    for result in results:
        if "message" in result:
            first_sentence = result["message"].partition(". ")[0]
            failures.append(f"{result['method']}: {first_sentence}")
    if failures:
        raise SolveError("; ".join(failures))
