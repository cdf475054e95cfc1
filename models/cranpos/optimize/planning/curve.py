"""Error against total fronthaul, for planned links and for equal ones."""

from contextlib import suppress

import numpy as np

from cranpos.design.network import Limit, make_network
from cranpos.errors import CranposError
from cranpos.optimize.planning.equal import equal_for_budget
from cranpos.optimize.planning.plan import plan
from cranpos.optimize.solve import solve
from cranpos.progress import progress
from cranpos.scenario.schema import Scenario


def trade_off(scenario: Scenario, totals: np.ndarray) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """`totals`, `(budgets,)` in bit/s/Hz, and by label the worst case in metres at each: NaN where there is no plan."""
    errors = np.full((3, len(totals)), np.nan)
    with progress("Planning other budgets", len(totals)) as step:
        for n, total in enumerate(totals.tolist()):
            with suppress(CranposError):
                planned = plan(scenario, budget_bps_hz=total)
                network, errors[0, n] = (
                    make_network(planned.scenario, planned.problem.links),
                    planned.worst_case_m,
                )
                capacity = equal_for_budget(
                    network, Limit("budget", np.ones_like(network.cost), total)
                )
                if capacity is not None and planned.plan:
                    white = solve(planned.problem.with_capacity(capacity).scenario, "white")
                    errors[1:, n] = planned.plan.equal_worst_case_m, white.worst_case_m
            step("")
    return totals, dict(zip(("planned", "equal links", "equal and white"), errors, strict=True))
