"""Checks before the search, which refuse a request that no plan can answer and name the cause."""

from dataclasses import replace

import numpy as np

from cranpos.design.network import Network
from cranpos.design.problem import Problem
from cranpos.design.records import PlanReport
from cranpos.errors import InputError, SolveError
from cranpos.optimize.planning.criterion import ErrorCriterion
from cranpos.optimize.planning.objective import make_objective
from cranpos.output import format_length, format_significant
from cranpos.physics.curves import InformationCurves
from cranpos.scenario.coordinates import format_position
from cranpos.scenario.quantities import rate_unit, site_names
from cranpos.scenario.schema import Scenario

# The relative tolerance of the proof without quantization.
_COARSE_TOLERANCE = 2e-3
# The proof is repeated with this tolerance if the target lies between its lower and upper bounds.
_FINE_TOLERANCE = 1e-5
# An error within this ratio of the target is printed with more digits, so that the two differ.
_CLOSE_TO_TARGET = 1.005


class BudgetTooSmall(InputError):
    """The budget does not pay for enough links to locate."""


def check_unknown_waveform_options(
    scenario: Scenario, most_sites: int | None, outages: int, coverage: float | None
) -> None:
    """Raise InputError for any option that a plan for an unknown waveform does not have."""
    options = {
        "most_sites": most_sites,
        "outages": outages,
        "coverage": coverage,
        "plan.candidates": scenario.plan.candidates,
        "plan.cost_per_site": scenario.plan.cost_per_site,
    }
    for name, value in options.items():
        if value:
            raise InputError(
                f"{name} cannot be combined with signal.known = false. A plan for an unknown "
                "waveform sizes the links of all sites, and neither chooses sites nor plans for "
                "failures or for part of the region. To leave a site out, give it a ceiling of 0."
            )


def check_all_connected(problem: Problem, network: Network, request: PlanReport) -> None:
    """Raise an error if the limits cannot connect every site whose ceiling allows a link."""
    is_usable = network.ceiling > 0
    sites_needed = max(ErrorCriterion(problem.layout).sites_needed, int(is_usable.sum()))
    check_limits(problem, network, request, sites_needed)
    for group in network.groups:
        if group.usage(network.min_capacity * is_usable) > group.maximum:
            raise InputError(
                f"the limit of {group.name} is too small for a usable link to each of its sites, "
                "and with signal.known = false all are connected. "
                "Raise it, or give some of them a ceiling of 0."
            )


def check_limits(
    problem: Problem, network: Network, request: PlanReport, sites_needed: int
) -> None:
    """Raise an error if the limits cannot connect `sites_needed` sites and all required ones."""
    _check_site_limit(network, sites_needed)
    _check_ceilings(problem, network, request, sites_needed)
    _check_budget(problem, network, request, sites_needed)


def _check_site_limit(network: Network, sites_needed: int) -> None:
    required_count = network.required.sum()
    if required_count > network.most_sites:
        raise InputError(
            f"plan.required names {required_count} sites, "
            f"which is more than the limit of {network.most_sites}"
        )
    if network.most_sites < sites_needed:
        message = (
            f"locating takes {sites_needed} sites here, with the clock and the outages, "
            f"and there can be only {network.most_sites}"
        )
        is_limited_by_user = network.most_sites < len(network.ceiling)
        if is_limited_by_user:
            raise InputError(message)
        raise SolveError(message)


def _check_ceilings(
    problem: Problem, network: Network, request: PlanReport, sites_needed: int
) -> None:
    is_usable = network.ceiling > 0
    if is_usable.sum() < sites_needed:
        raise SolveError(
            f"the scenario's ceilings and groups leave only {is_usable.sum()} sites "
            f"with {_describe_thinnest_link(problem, network, request)}"
        )
    unusable_required = np.flatnonzero(network.required & ~is_usable)
    if len(unusable_required):
        name = site_names(problem.scenario)[unusable_required[0]]
        raise InputError(
            f"the site {name!r} is required, but its ceiling is under "
            f"{_describe_thinnest_link(problem, network, request)}"
        )


def _check_budget(
    problem: Problem, network: Network, request: PlanReport, sites_needed: int
) -> None:
    objective = make_objective(request, network)
    if objective.budget is None:
        return

    # The cheapest plan has the thinnest links to the required sites and to the cheapest others.
    link_spending = objective.spend.weight * network.min_capacity + objective.spend.per_link
    is_optional = (network.ceiling > 0) & ~network.required
    link_count = max(sites_needed, network.required.sum())
    optional_count = link_count - network.required.sum()
    cheapest_optional = np.sort(link_spending[is_optional])[:optional_count]
    min_spending = link_spending[network.required].sum() + cheapest_optional.sum()
    if min_spending <= objective.budget:
        return

    def describe(spending: float) -> str:
        if request.budget_bps_hz is None:
            return format_significant(spending, 4)
        unit, scale = rate_unit(problem.scenario, request.asked_in_mbps)
        return f"{format_significant(scale * spending, 4)} {unit}"

    raise BudgetTooSmall(
        f"the budget of {describe(objective.budget)} is too small: "
        f"{link_count} links take at least {describe(min_spending)}, "
        f"since each needs {_describe_thinnest_link(problem, network, request)}. "
        "Raise the budget, or signal.duration_s."
    )


def _describe_thinnest_link(problem: Problem, network: Network, request: PlanReport) -> str:
    unit, scale = rate_unit(problem.scenario, request.asked_in_mbps)
    capacity = format_significant(scale * network.min_capacity.min())
    return f"{capacity} {unit}, the thinnest link whose frames hold enough tones"


def check_reachable(
    problem: Problem, criterion: ErrorCriterion, target_m: float, area_note: str = ""
) -> None:
    """Raise SolveError if the target is missed even without quantization.

    A target that still lies between the two bounds of the finer proof is refused too. A BlindSpot
    or a ProofGaveUp passes through with its own message. `area_note` follows the target in the
    message, if the criterion's area needs naming.
    """
    # Every failure of a site would take a proof of its own, so those are left to the search.
    criterion = criterion.without_outages()
    curves = problem.curves(problem.links.unquantized())
    proof = criterion.prove(curves, _COARSE_TOLERANCE)
    if proof.error_at_point_m < target_m <= proof.upper_bound_m:
        proof = criterion.prove(curves, _FINE_TOLERANCE)
    if target_m > proof.upper_bound_m:
        return

    digits = 3 if proof.error_at_point_m > _CLOSE_TO_TARGET * target_m else 6
    cause = _cause_of_error(problem, criterion, curves, proof.error_at_point_m)
    raise SolveError(
        f"no fronthaul meets a target of {format_length(target_m, 6)}{area_note}. "
        "With unlimited fronthaul at every site the error is still "
        f"{format_length(proof.error_at_point_m, digits)}, at "
        f"{format_position(problem.scenario, proof.point_m)}. The cause is {cause}."
    )


def _cause_of_error(
    problem: Problem, criterion: ErrorCriterion, curves: InformationCurves, error_m: float
) -> str:
    """Return the main cause of the error that is left without quantization, and what would help."""
    layout = criterion.layout
    # The bound for an unknown waveform ignores multipath.
    if problem.links.has_multipath and problem.scenario.signal.known:
        cause = "multipath and the receivers' own noise, so it takes more bandwidth, power or sites"
    else:
        cause = "the receivers' own noise, so it takes more power, time, bandwidth or sites"

    if layout.sync_error_m:
        synchronized = ErrorCriterion(replace(layout, sync_error_m=0.0))
        synchronized_m = synchronized.prove(curves, _COARSE_TOLERANCE).error_at_point_m
        if 2 * synchronized_m**2 < error_m**2:  # Timing gives over half of the squared error.
            cause = (
                "the sites' timing error, channel.sync_error_ns. "
                f"Without it the error is {format_length(synchronized_m)}"
            )

    if layout.has_obstacles:
        cause += ". Few sites see that place, so a coverage under 1 may spare it"
    return cause
