"""What a plan says of itself: its totals, its lower bound, its saving and its prices."""

from collections.abc import Mapping
from typing import Any

from cranpos.design.design import Design, finite
from cranpos.design.network import Network
from cranpos.design.records import PlanReport, Price
from cranpos.design.verification import totals
from cranpos.optimize.planning.search import SearchResult
from cranpos.physics.geometry.worst_case import TOLERANCE
from cranpos.scenario import quantities


def prices(
    design: Design, found: SearchResult, network: Network, budget: float | None, by_cost: bool
) -> list[Price]:
    """The shadow prices of the limits that bind, from the duals of the last linear program."""
    certificate = found.certificate
    # Under a budget the program's value is precision, 1 / error^2. Under a target it is cost.
    scale, unit = (0.5 * certificate.optimum**-1.5, "m") if budget else (1.0, "cost")
    rows = (
        [("budget", budget, certificate.budget_price, "cost" if by_cost else "bit/s/Hz")]
        if budget
        else []
    )
    group_prices = certificate.group_prices.copy()
    names = quantities.site_names(design.scenario)
    for site, price in enumerate(certificate.ceiling_prices):
        if network.ceiling[site] == network.stated_ceiling[site]:
            rows.append((f"ceiling of {names[site]}", network.ceiling[site], price, "bit/s/Hz"))
            continue
        # A link that takes all of its group's limit has that for its ceiling.
        filled = [
            n
            for n, g in enumerate(network.groups)
            if g.weight[site] and g.most == network.ceiling[site]
        ]
        for group in filled[:1]:
            group_prices[group] = max(group_prices[group], certificate.group_prices[group] + price)
    rows += [
        (g.name, g.most, price, "bit/s/Hz")
        for g, price in zip(network.groups, group_prices, strict=True)
    ]
    least = 1e-7 * certificate.optimum / design.problem.capacity.sum()
    return [
        Price(limit=name, value=float(value), price=float(price * scale), unit=f"{unit} per {per}")
        for name, value, price, per in rows
        if price > (0 if name == "budget" else least)
    ]


def blank_report(asked: Mapping[str, Any]) -> PlanReport:
    """The question alone."""
    unknown = dict.fromkeys(("floor_m", "floor_cost", "equal_worst_case_m", "equal_cost", "saving"))
    empty = {
        "total_bps_hz": 0,
        "cost": 0,
        "unconnected": (),
        "prices": (),
        "proof_tolerance": TOLERANCE,
    }
    return PlanReport.model_validate({**asked, **unknown, **empty})


def report(
    design: Design, found: SearchResult, network: Network, equal: Design | None
) -> PlanReport:
    assert design.plan is not None
    budget = design.plan.budget_bps_hz or design.plan.budget_cost
    known = {
        "floor_m": float(found.lower_bound) if budget else None,
        "floor_cost": None if budget else float(found.lower_bound),
        "equal_worst_case_m": finite(equal.planned_m) if equal else None,
        "equal_cost": network.cost_of(equal.problem.capacity) if equal else None,
        "prices": tuple(
            prices(design, found, network, budget, design.plan.budget_cost is not None)
        ),
    }
    return totals(design, design.plan.model_copy(update=known))
