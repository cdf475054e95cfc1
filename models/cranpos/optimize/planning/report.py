"""The report of a plan: what was asked, the lower bound, the saving and the shadow prices.

A `PlanReport` that holds only the user's arguments, and no results yet, is called a request.
"""

import numpy as np

from cranpos.design.design import Design, finite_or_none
from cranpos.design.network import Network
from cranpos.design.records import PlanReport, Price
from cranpos.design.verification import with_computed_totals
from cranpos.optimize.planning.master import MasterDuals
from cranpos.physics.geometry import worst_case
from cranpos.scenario import quantities

# A limit on capacity binds if its dual is above this fraction of optimum / (total capacity). A
# smaller dual is within the solver's tolerance.
_MIN_RELATIVE_PRICE = 1e-7


def make_request(
    *,
    budget_bps_hz: float | None,
    budget_cost: float | None,
    target_m: float | None,
    most_sites: int | None,
    outages: int,
    coverage: float | None,
    in_mbps: bool = False,
) -> PlanReport:
    """Return a report without any results. The arguments are those of `plan`."""
    return PlanReport(
        budget_bps_hz=budget_bps_hz,
        budget_cost=budget_cost,
        target_m=target_m,
        most_sites=most_sites,
        outages=outages,
        coverage=coverage,
        in_mbps=in_mbps,
        proof_tolerance=worst_case.TOLERANCE,
        total_bps_hz=0,
        cost=0,
        floor_m=None,
        floor_cost=None,
        equal_worst_case_m=None,
        equal_cost=None,
        saving=None,
        unconnected=(),
        prices=(),
    )


def complete_report(
    design: Design,
    network: Network,
    lower_bound: float,
    equal: Design | None,
    prices: list[Price],
) -> PlanReport:
    """Return the request that `design.plan` holds, with all results filled in.

    `lower_bound` is on the cost if there is a target, and otherwise on the error in metres. `equal`
    is the design on equal links that the plan is compared with.
    """
    request = design.plan
    assert request is not None
    bound_key = "floor_cost" if request.target_m else "floor_m"
    results: dict[str, object] = {bound_key: float(lower_bound), "prices": tuple(prices)}
    if equal is not None:
        results["equal_worst_case_m"] = finite_or_none(equal.planned_error_m)
        results["equal_cost"] = network.cost_of(equal.problem.capacity)
    return with_computed_totals(design, request.model_copy(update=results))


def shadow_prices(design: Design, duals: MasterDuals, network: Network) -> list[Price]:
    """Return the prices of the limits that bind, in metres under a budget and else in cost."""
    request = design.plan
    assert request is not None
    if request.target_m:
        return capacity_prices(design, duals, network)

    # The duals are in precision. The error is precision^(-1/2), and this is minus its derivative.
    metres_per_precision = 0.5 * duals.optimum**-1.5
    prices = capacity_prices(design, duals, network, metres_per_precision, "m")
    if duals.budget_price <= 0:
        return prices

    if request.budget_cost is None:
        budget = request.budget_bps_hz
        budget_unit = "bit/s/Hz"
    else:
        budget = request.budget_cost
        budget_unit = "cost"
    assert budget is not None
    budget_price = Price(
        limit="budget",
        value=budget,
        price=float(duals.budget_price * metres_per_precision),
        unit=f"m per {budget_unit}",
    )
    return [budget_price, *prices]


def capacity_prices(
    design: Design,
    duals: MasterDuals,
    network: Network,
    scale: float = 1.0,
    unit: str = "cost",
) -> list[Price]:
    """Return the prices of the ceilings and the groups that bind.

    Each price is a dual times `scale`, in `unit` per bit/s/Hz. A ceiling is listed only if it is
    the one that the user stated.
    """
    min_dual = _MIN_RELATIVE_PRICE * duals.optimum / design.problem.capacity.sum()
    prices = []

    def add_if_binding(name: str, limit: float, dual: float) -> None:
        if dual > min_dual:
            price = float(dual * scale)
            prices.append(
                Price(limit=name, value=float(limit), price=price, unit=f"{unit} per bit/s/Hz")
            )

    # design/network.py lowers a stated ceiling to the limit of the site's groups, and to the
    # capacity beyond which a link gains nothing.
    for site, name in enumerate(quantities.site_names(design.scenario)):
        ceiling = network.ceiling[site]
        if ceiling == network.stated_ceiling[site]:
            add_if_binding(f"ceiling of {name}", ceiling, duals.ceiling_prices[site])
    for group, dual in zip(network.groups, _duals_of_groups(duals, network), strict=True):
        add_if_binding(group.name, group.maximum, dual)
    return prices


def _duals_of_groups(duals: MasterDuals, network: Network) -> np.ndarray:
    """Return each group's dual, `(groups,)`, with that of any ceiling that stands for the group.

    A group's limit is also the ceiling of each of its links. If one link takes all of the limit,
    the solver may put the dual on that ceiling. One more unit of the limit can go to only one link,
    so the group gets the largest dual of such ceilings, and not their sum.
    """
    group_duals = duals.group_prices.copy()
    for site in np.flatnonzero(network.ceiling != network.stated_ceiling):
        for number, group in enumerate(network.groups):
            if group.weight[site] and group.maximum == network.ceiling[site]:
                with_ceiling = duals.group_prices[number] + duals.ceiling_prices[site]
                group_duals[number] = max(group_duals[number], with_ceiling)
                break
    return group_duals
