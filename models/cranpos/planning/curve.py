"""Error against total fronthaul, for planned links and for equal ones."""

import numpy as np

from cranpos.design.network import Limit, make_network
from cranpos.methods.solve import solve
from cranpos.planning.equal import equal_for_budget
from cranpos.planning.plan import plan
from cranpos.progress import progress
from cranpos.scenario.schema import Scenario


def trade_off(scenario: Scenario, totals: np.ndarray) -> tuple[np.ndarray, dict[str, list[float]]]:
    """`totals`, bit/s/Hz, and the worst case in metres at each. The scenario's ceilings and groups hold."""
    errors: dict[str, list[float]] = {"planned": [], "equal links": [], "equal and white": []}
    with progress("Planning other budgets", len(totals)) as step:
        for total in totals.tolist():
            planned = plan(scenario, budget_bps_hz=total)
            network = make_network(scenario, planned.problem.links)
            equal = equal_for_budget(planned.problem, network, Limit("budget", np.ones_like(network.cost), total))
            for found, design in zip(errors.values(), (planned, equal, solve(equal.scenario, "white")), strict=True):
                found.append(design.worst_case_m)
            step("")
    return totals, errors
