"""The public function `plan`: it checks its arguments, and hands them to the right planner."""

import warnings
from collections.abc import Mapping
from functools import singledispatch
from typing import Any

from cranpos import limits
from cranpos.design.classes import make_problem
from cranpos.design.classes.unknown_waveform import UnknownWaveformProblem
from cranpos.design.design import Design
from cranpos.design.problem import Problem
from cranpos.errors import InputError, UnusedCapacitiesWarning, require_count, require_positive
from cranpos.optimize.planning.known_waveform import KnownWaveformPlanner
from cranpos.optimize.planning.planner import Planner, SolverSettings
from cranpos.optimize.planning.refusals import check_unknown_waveform_options
from cranpos.optimize.planning.report import make_request
from cranpos.progress import progress
from cranpos.scenario import quantities
from cranpos.scenario.candidates import candidate_overrides
from cranpos.scenario.load import ScenarioLike, ScenarioSource, load_scenario
from cranpos.scenario.schema import Scenario
from cranpos.solvers.lock import solver_lock


@progress("Planning")
@solver_lock()
def plan(
    scenario: ScenarioLike,
    *,
    budget_bps_hz: float | None = None,
    budget_mbps: float | None = None,
    budget_cost: float | None = None,
    target_m: float | None = None,
    most_sites: int | None = None,
    outages: int = 0,
    coverage: float | None = None,
    solver: Any = "highs",
    solver_options: Mapping[str, Any] | None = None,
    time_limit_s: float | None = None,
    solver_log: bool = False,
) -> Design:
    """Choose the sites, their capacities and their spectra, for one budget or one target.

    Parameters
    ----------
    scenario
        Its own capacities play no part. Its `plan` table gives the costs and the limits.
    budget_bps_hz, budget_mbps, budget_cost
        Minimize the worst error for this total capacity, or for this total cost.
    target_m
        Minimize the cost of a worst error of at most this. Give a target or one budget.
    most_sites
        Connect at most this many of the sites and candidates.
    outages
        With 1, the error is the worst when any one site fails.
    coverage
        The error is the worst over this share of the region, where the plan does best.
    solver, solver_options, time_limit_s, solver_log
        As for `solve`. The time limit is for all solves together.

    Returns
    -------
    Design
        Its `plan` holds the lower bound, the saving over equal links, and the shadow prices.

    Raises
    ------
    InputError
        If an argument or the scenario is wrong, or the budget is too small for enough links.
    SolveError
        If no plan is found, or the search stops early. Its `design` is then the best plan so far,
        or None.
    """
    _check_one_goal(
        budget_bps_hz=budget_bps_hz,
        budget_mbps=budget_mbps,
        budget_cost=budget_cost,
        target_m=target_m,
    )
    _check_site_choices(most_sites, outages, coverage)

    loaded = load_for_planning(scenario)
    if not loaded.signal.known:
        check_unknown_waveform_options(loaded, most_sites, outages, coverage)
    problem = make_planning_problem(loaded)

    # Rates are reported in the unit of the budget, or else in that of the scenario's links.
    if budget_mbps is not None:
        in_mbps = True
        budget_bps_hz = float(budget_mbps) / quantities.mbps_per_bps_hz(problem.scenario)
    elif budget_bps_hz is not None:
        in_mbps = False
    else:
        in_mbps = _has_links_in_mbps(scenario)

    request = make_request(
        budget_bps_hz=_optional_float(budget_bps_hz),
        budget_cost=_optional_float(budget_cost),
        target_m=_optional_float(target_m),
        most_sites=None if most_sites is None else int(most_sites),
        outages=int(outages),
        coverage=_optional_float(coverage),
        in_mbps=in_mbps,
    )
    settings = SolverSettings(
        solver=solver, options=solver_options, time_limit_s=time_limit_s, log=solver_log
    )
    planner_class = planner_for(problem)
    return planner_class(problem, request, settings).run()


@singledispatch
def planner_for(problem: Problem) -> type[Planner]:
    """Return the planner for the problem's class.

    The default suits any class in which each site has information of its own.
    """
    return KnownWaveformPlanner


@planner_for.register
def _unknown_waveform_planner(problem: UnknownWaveformProblem) -> type[Planner]:
    # This planner loads all of `solve`, which other plans do without.
    from cranpos.optimize.planning.unknown_waveform import UnknownWaveformPlanner

    return UnknownWaveformPlanner


def load_for_planning(source: ScenarioLike) -> Scenario:
    """Return the scenario with 1 bit/s/Hz at every site, in place of any capacities of its own."""
    with warnings.catch_warnings():
        # A plan never uses the capacities of a site file, so the user need not be told.
        warnings.simplefilter("ignore", UnusedCapacitiesWarning)
        return load_scenario(source, {"fronthaul.capacity_bps_hz": 1.0})


def make_planning_problem(scenario: Scenario) -> Problem:
    """Return the problem for a scenario from `load_for_planning`, with its candidates as sites."""
    if scenario.plan.candidates:
        scenario = load_scenario(scenario, candidate_overrides(scenario))
    site_count = len(quantities.site_names(scenario))
    if site_count > limits.PLAN_SITES:
        raise InputError(
            f"{site_count:,} sites is past the limit of {limits.PLAN_SITES} for a plan. "
            "Split the area."
        )
    return make_problem(scenario)


def _check_one_goal(**goals: float | None) -> None:
    """Raise InputError unless exactly one of the keywords is given, and is above 0."""
    given = [name for name, value in goals.items() if value is not None]
    if len(given) != 1:
        raise InputError(f"give exactly one of {', '.join(goals)}")
    require_positive(given[0], goals[given[0]])


def _check_site_choices(most_sites: int | None, outages: int, coverage: float | None) -> None:
    if most_sites is not None:
        require_count("most_sites", most_sites, 1, 10**6)
    require_count("outages", outages, 0, 1)
    if coverage is not None:
        require_positive("coverage", coverage)
        if coverage > 1:
            raise InputError(
                f"coverage is {coverage!r}, but must be a share of the area, up to 1, such as 0.95"
            )


def _has_links_in_mbps(source: ScenarioLike) -> bool:
    fronthaul = ScenarioSource.open(source).document.get("fronthaul", {})
    return fronthaul.get("capacity_mbps") is not None


def _optional_float(value: float | None) -> float | None:
    return None if value is None else float(value)
