"""`plan`: the best split of a budget, or the least fronthaul for a target."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from cranpos import limits
from cranpos.design.design import Design
from cranpos.design.network import Limit, Network, make_network
from cranpos.design.problem import Problem
from cranpos.design.records import PlanReport, Price
from cranpos.errors import InputError, SolveError, require_positive
from cranpos.geometry.worst_case import worst_case
from cranpos.planning.equal import equal_for_budget, equal_for_target
from cranpos.planning.relaxation import Stopped
from cranpos.planning.search import Found, Search, Unreachable, design_for
from cranpos.scenario import quantities
from cranpos.scenario.load import ScenarioLike, load_scenario
from cranpos.solvers.discovery import open_solver
from cranpos.solvers.driver import Driver
from cranpos.solvers.turns import turn


@turn()
def plan(
    scenario: ScenarioLike,
    *,
    budget_bps_hz: float | None = None,
    budget_mbps: float | None = None,
    budget_cost: float | None = None,
    target_m: float | None = None,
    solver: Any = "highs",
    solver_options: Mapping[str, Any] | None = None,
    time_limit_s: float | None = None,
    solver_log: bool = False,
) -> Design:
    """Choose every link's capacity and spectrum, for one budget or one target. `design.plan` holds the proof."""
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
    problem = Problem(load_scenario(scenario, {"fronthaul.capacity_bps_hz": 1.0}))
    if len(problem.capacity) > limits.PLAN_SITES:
        raise InputError(
            f"{len(problem.capacity):,} sites is past the limit of {limits.PLAN_SITES} for a plan. Split the area."
        )
    driver = open_solver(solver, solver_options, time_limit_s, solver_log, linear=True)
    network = make_network(problem.scenario, problem.links)
    if budget_mbps is not None:
        budget_bps_hz = budget_mbps / quantities.mbps_per_bps_hz(problem.scenario)
    spend = network.cost if budget_bps_hz is None else np.ones_like(network.cost)
    budget = budget_bps_hz or budget_cost
    if budget:
        if budget < 1e-9 * spend.sum():
            raise InputError(f"the budget of {budget:g} buys under 1e-9 bit/s/Hz a link. Check its unit.")
        equal: Design | None = equal_for_budget(problem, network, Limit("budget", spend, budget))
    else:
        assert target_m is not None
        _check_reachable(problem, target_m)
        equal = equal_for_target(problem, network, target_m)
        if equal and equal.problem.capacity.max() < 1e-9:
            raise InputError(f"the target of {target_m:g} m takes under 1e-9 bit/s/Hz a link. Check its unit.")
    start = equal or design_for(problem, network.within(network.ceiling))
    search = Search(problem, network, driver, spend, start)
    try:
        found = search.run(budget, target_m)
    except Unreachable:
        raise _beyond_limits(problem, network, driver, start, target_m) from None
    except Stopped as error:
        message = (
            f"{error}. This is the last design within the limits, not a solution. Its gap is for its own capacities."
        )
        last = replace(search.best, status=error.status, solver=driver.label, message=message)
        raise SolveError(f"{error}. The last design within the limits is kept.", last) from None
    report = _report(found, network, equal, budget_bps_hz, budget_cost, target_m)
    design = replace(found.design, solver=driver.label, iterations=found.rounds, plan=report)
    return design.knowing(found.design.problem, found.design.proof)


def _check_reachable(problem: Problem, target_m: float) -> None:
    layout, information = problem.layout, problem.links.information(problem.links.unquantized())
    floor = worst_case(layout, information, 1e-5)
    if target_m > floor.ceiling_m:
        return
    cause = "the receivers' own noise, so it takes more power, time, bandwidth or sites"
    if layout.sync_error_m:
        in_step = worst_case(replace(layout, sync_error_m=0.0), information).at_point_m
        if 2 * in_step**2 < floor.at_point_m**2:
            cause = f"the sites' timing error, channel.sync_error_ns. Without it the floor is {in_step:.3g} m"
    raise SolveError(
        f"no fronthaul meets a target of {target_m:g} m. With unlimited fronthaul the error is still "
        f"{floor.at_point_m:.{3 if floor.at_point_m > 1.005 * target_m else 6}g} m, at "
        f"({floor.point_m[0]:.4g}, {floor.point_m[1]:.4g}). The cause is {cause}."
    )


def _prices(found: Found, network: Network, budget: float | None, by_cost: bool) -> list[Price]:
    design, certificate = found.design, found.certificate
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


def _report(
    found: Found,
    network: Network,
    equal: Design | None,
    budget_bps_hz: float | None,
    budget_cost: float | None,
    target_m: float | None,
) -> PlanReport:
    design, optimum = found.design, found.certificate.value
    capacity = design.problem.capacity
    cost = float(network.cost @ capacity)
    equal_cost = float(network.cost @ equal.problem.capacity) if equal else None
    saving = None
    if equal:
        ours, theirs = (design.worst_case_m, equal.worst_case_m) if target_m is None else (cost, equal_cost)
        saving = 1 - ours / theirs if theirs else 0.0
    budget = budget_bps_hz or budget_cost
    return PlanReport(
        budget_bps_hz=budget_bps_hz and float(budget_bps_hz),
        budget_cost=budget_cost and float(budget_cost),
        target_m=target_m and float(target_m),
        total_bps_hz=float(capacity.sum()),
        cost=cost,
        floor_m=float(optimum**-0.5) if budget else None,
        floor_cost=None if budget else float(optimum),
        equal_worst_case_m=equal.worst_case_m if equal else None,
        equal_cost=equal_cost,
        saving=saving,
        unconnected=tuple(np.array(quantities.site_names(design.scenario), dtype=object)[capacity == 0]),
        prices=tuple(_prices(found, network, budget, budget_cost is not None)),
        proof_tolerance=found.tolerance,
    )


def _beyond_limits(
    problem: Problem, network: Network, driver: Driver, start: Design, target_m: float | None
) -> SolveError:
    found = Search(problem, network, driver, network.cost, start).run(None, None)
    binding = [price.limit for price in sorted(_prices(found, network, None, False), key=lambda price: -price.price)]
    return SolveError(
        f"no plan within the scenario's limits meets a target of {target_m:g} m. The least error that they allow is "
        f"about {found.design.worst_case_m:.3g} m. Raise first: {', '.join(binding[:5])}."
    )
