"""What a plan says of itself: its totals, its floor, its saving and its prices."""

from cranpos.design.claims import totals
from cranpos.design.design import Design
from cranpos.design.network import Network
from cranpos.design.records import PlanReport, Price
from cranpos.planning.cuts import Question
from cranpos.planning.search import Found
from cranpos.scenario import quantities


def prices(design: Design, found: Found, network: Network, budget: float | None, by_cost: bool) -> list[Price]:
    certificate = found.certificate
    # Under a budget the program's value is precision, 1 / error^2. Under a target it is cost.
    scale, unit = (0.5 * certificate.value**-1.5, "m") if budget else (1.0, "cost")
    rows = [("budget", budget, certificate.budget_price, "cost" if by_cost else "bit/s/Hz")] if budget else []
    group_prices = certificate.group_prices.copy()
    names = quantities.site_names(design.scenario)
    for site, price in enumerate(certificate.ceiling_prices):
        if network.ceiling[site] == network.stated_ceiling[site]:
            rows.append((f"ceiling of {names[site]}", network.ceiling[site], price, "bit/s/Hz"))
            continue
        # A link that takes all of its group's limit has that for its ceiling.
        filled = [n for n, g in enumerate(network.groups) if g.weight[site] and g.most == network.ceiling[site]]
        for group in filled[:1]:
            group_prices[group] = max(group_prices[group], certificate.group_prices[group] + price)
    rows += [(g.name, g.most, price, "bit/s/Hz") for g, price in zip(network.groups, group_prices, strict=True)]
    least = 1e-7 * certificate.value / design.problem.capacity.sum()
    return [
        Price(limit=name, value=float(value), price=float(price * scale), unit=f"{unit} per {per}")
        for name, value, price, per in rows
        if price > (0 if name == "budget" else least)
    ]


def report(
    design: Design, found: Found, network: Network, equal: Design | None, question: Question, by_cost: bool
) -> PlanReport:
    _, budget, target_m = question
    cost = network.cost_of(design.problem.capacity)
    told = PlanReport(
        budget_bps_hz=float(budget) if budget and not by_cost else None,
        budget_cost=float(budget) if budget and by_cost else None,
        target_m=target_m and float(target_m),
        total_bps_hz=0,
        cost=cost,
        floor_m=float(min(found.floor, design.worst_case_m)) if budget else None,
        floor_cost=None if budget else float(min(found.floor, cost)),
        equal_worst_case_m=equal.worst_case_m if equal else None,
        equal_cost=network.cost_of(equal.problem.capacity) if equal else None,
        saving=None,
        unconnected=(),
        prices=tuple(prices(design, found, network, budget, by_cost)),
        proof_tolerance=found.best.tolerance,
    )
    return totals(design, told)
