"""`plan`: the best sites and links for a budget, or the least for a target."""

import warnings
from collections.abc import Mapping
from typing import Any

from cranpos import limits
from cranpos.design.classes import make_problem
from cranpos.design.design import Design
from cranpos.design.problem import Problem
from cranpos.errors import InputError, require_count, require_positive
from cranpos.optimize.planning.known_waveform import KnownWaveformPlanner
from cranpos.optimize.planning.refusals import refuse_choices
from cranpos.progress import progress
from cranpos.scenario import quantities
from cranpos.scenario.candidates import with_candidates
from cranpos.scenario.load import ScenarioLike, ScenarioSource, load_scenario
from cranpos.solvers.discovery import open_solver
from cranpos.solvers.lock import solver_lock


def planning_problem(source: ScenarioLike, **choices: Any) -> Problem:
    """With every site and every candidate connected. `choices` are those that an unknown waveform refuses."""
    with warnings.catch_warnings():
        # A plan has no use for any.
        warnings.filterwarnings("ignore", ".*its capacities are not used")
        scenario = load_scenario(source, {"fronthaul.capacity_bps_hz": 1.0})
    if not scenario.signal.known:
        refuse_choices(scenario, choices)
    scenario = (
        load_scenario(scenario, with_candidates(scenario)) if scenario.plan.candidates else scenario
    )
    if (sites := len(quantities.site_names(scenario))) > limits.PLAN_SITES:
        raise InputError(
            f"{sites:,} sites is past the limit of {limits.PLAN_SITES} for a plan. Split the area."
        )
    return make_problem(scenario)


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
    """Choose sites, capacities and spectra, for one budget or one target. `design.plan` holds the proof."""
    asked = {
        "budget_bps_hz": budget_bps_hz,
        "budget_mbps": budget_mbps,
        "budget_cost": budget_cost,
        "target_m": target_m,
    }
    given = {key: value for key, value in asked.items() if value is not None}
    if len(given) != 1:
        raise InputError(f"give exactly one of {', '.join(asked)}")
    require_positive(*next(iter(given.items())))
    require_count("most_sites", 1 if most_sites is None else most_sites, 1, 10**6)
    require_count("outages", outages, 0, 1)
    if coverage is not None:
        require_positive("coverage", coverage)
        if coverage > 1:
            raise InputError(
                f"coverage is {coverage!r}, but must be a share of the area, up to 1, such as 0.95"
            )
    problem = planning_problem(scenario, most_sites=most_sites, outages=outages, coverage=coverage)
    is_joint = problem.links.is_joint
    # The model is then not a linear one.
    solver = "ipopt" if is_joint and solver == "highs" else solver
    driver = open_solver(solver, solver_options, time_limit_s, solver_log, linear=not is_joint)
    question: dict[str, Any] = {
        key: value and float(value) for key, value in (asked | {"coverage": coverage}).items()
    }
    links_in_mbps = (
        ScenarioSource.open(scenario).document.get("fronthaul", {}).get("capacity_mbps") is not None
    )
    question["in_mbps"] = bool(budget_mbps) or (links_in_mbps and not budget_bps_hz)
    if mbps := question.pop("budget_mbps"):
        question["budget_bps_hz"] = mbps / quantities.mbps_per_bps_hz(problem.scenario)
    question |= {"most_sites": most_sites and int(most_sites), "outages": int(outages)}
    if is_joint:
        from cranpos.optimize.planning.unknown_waveform import UnknownWaveformPlanner

        return UnknownWaveformPlanner(problem, solver, driver, question).run()
    return KnownWaveformPlanner(problem, driver, question).run()
