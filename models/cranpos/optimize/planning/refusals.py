"""Questions that no plan can answer, told apart before the search, each with its cause."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from cranpos.design.network import Network
from cranpos.design.problem import Problem
from cranpos.design.records import PlanReport
from cranpos.errors import InputError, SolveError
from cranpos.optimize.planning.criterion import ErrorCriterion
from cranpos.optimize.planning.objective import Question
from cranpos.output import figure, length
from cranpos.scenario.positions import located
from cranpos.scenario.quantities import rate_unit, site_names
from cranpos.scenario.schema import Scenario


def refuse_choices(scenario: Scenario, choices: Mapping[str, Any]) -> None:
    """For an unknown waveform. `choices` are the keywords of `plan` that need a value for each site alone."""
    stated = {
        **choices,
        "plan.candidates": scenario.plan.candidates,
        "plan.cost_per_site": scenario.plan.cost_per_site,
    }
    for name in (name for name, value in stated.items() if value):
        raise InputError(
            f"{name} cannot be combined with signal.known = false. A plan for an unknown waveform sizes the links of "
            "all sites, and neither chooses sites nor plans for failures or for part of the region. To leave a site "
            "out, give it a ceiling of 0."
        )


def check_all_connected(
    problem: Problem, network: Network, question: Question, asked: PlanReport
) -> None:
    """Raises an error if the limits cannot connect every site whose ceiling allows a link."""
    usable = network.ceiling > 0
    check_limits(
        problem,
        network,
        question,
        max(ErrorCriterion(problem.layout).sites_needed, int(usable.sum())),
        asked,
    )
    for group in (
        group for group in network.groups if group.used(network.least * usable) > group.most
    ):
        raise InputError(
            f"the limit of {group.name} is too small for a usable link to each of its sites, and with "
            "signal.known = false all are connected. Raise it, or give some of them a ceiling of 0."
        )


def check_limits(
    problem: Problem, network: Network, question: Question, needed: int, asked: PlanReport
) -> None:
    """Raises an error if the limits cannot connect the `needed` number of sites, and those that are required."""
    unit, scale = rate_unit(problem.scenario, asked.asked_in_mbps)
    usable, required, spend = network.ceiling > 0, network.required, question.spend
    frame = f"{figure(scale * network.least.min())} {unit}, the thinnest link whose frames hold enough tones"
    if required.sum() > network.most_sites:
        raise InputError(
            f"plan.required names {required.sum()} sites, which is more than the limit of {network.most_sites}"
        )
    if network.most_sites < needed:
        error = InputError if network.most_sites < len(usable) else SolveError
        raise error(
            f"locating takes {needed} sites here, with the clock and the outages, and there can be only "
            f"{network.most_sites}"
        )
    if usable.sum() < needed:
        raise SolveError(
            f"the scenario's ceilings and groups leave only {usable.sum()} sites with {frame}"
        )
    for site in np.flatnonzero(required & ~usable):
        raise InputError(
            f"the site {site_names(problem.scenario)[site]!r} is required, but its ceiling is under {frame}"
        )
    cheapest = spend.weight * network.least + spend.each
    least = (
        cheapest[required].sum()
        + np.sort(cheapest[usable & ~required])[: max(needed - required.sum(), 0)].sum()
    )
    if question.budget and least > question.budget:
        budget, least = (
            f"{figure(scale * value, 4)} {unit}" if asked.budget_bps_hz else figure(value, 4)
            for value in (question.budget, least)
        )
        raise InputError(
            f"the budget of {budget} is too small: {max(needed, required.sum())} links take at least "
            f"{least}, since each needs {frame}. Raise the budget, or signal.duration_s."
        )


def check_reachable(problem: Problem, goal: ErrorCriterion, target_m: float, where: str) -> None:
    """Raises SolveError if the target is missed even without quantization. `where` names the goal's area."""
    layout, curves = goal.layout, problem.curves(problem.links.unquantized())
    # Every failure takes a proof, so those are left to the search.
    quick = goal._replace(outages=0)
    best = quick.prove(curves, 2e-3)
    best = quick.prove(curves, 1e-5) if best.at_point_m < target_m <= best.ceiling_m else best
    if target_m > best.ceiling_m:
        return
    cause = "the receivers' own noise, so it takes more power, time, bandwidth or sites"
    if problem.links.has_multipath and not problem.links.is_joint:
        cause = "multipath and the receivers' own noise, so it takes more bandwidth, power or sites"
    if layout.sync_error_m:
        in_step = (
            quick._replace(layout=replace(layout, sync_error_m=0.0)).prove(curves, 2e-3).at_point_m
        )
        if 2 * in_step**2 < best.at_point_m**2:
            cause = f"the sites' timing error, channel.sync_error_ns. Without it the error is {length(in_step)}"
    if layout.sight:
        cause += ". Few sites see that place, so a coverage under 1 may spare it"
    raise SolveError(
        f"no fronthaul meets a target of {length(target_m, 6)}{where}. "
        "With unlimited fronthaul at every site the error is still "
        f"{length(best.at_point_m, 3 if best.at_point_m > 1.005 * target_m else 6)}, at "
        f"{located(problem.scenario, best.point_m)}. The cause is {cause}."
    )
