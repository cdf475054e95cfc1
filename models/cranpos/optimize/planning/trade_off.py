"""The trade-off between the worst error and the total fronthaul, for a plot.

There are two baselines, both on equal links. "equal links" has designed spectra. "equal and white"
has the same quantization noise at every frequency, which is the paper's baseline.
"""

import numpy as np

from cranpos.design.design import Design
from cranpos.design.network import Limit, make_network
from cranpos.errors import BlindSpot, CranposError, warn
from cranpos.optimize.planning.equal import equal_for_budget
from cranpos.optimize.planning.plan import plan
from cranpos.optimize.planning.refusals import BudgetTooSmall
from cranpos.optimize.solve import solve
from cranpos.progress import progress
from cranpos.scenario.schema import Scenario

_LABELS = ("planned", "equal links", "equal and white")


def trade_off(scenario: Scenario, totals: np.ndarray) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Return `totals`, and the worst error at each for planned links and for two baselines.

    `totals` is `(budgets,)` in bit/s/Hz. The errors are in metres, under the label of their curve.
    They are NaN, which leaves a gap in a plot, where there is no design. A warning gives the cause,
    such as a proof that gave up, unless the cause is a small budget or a blind spot.
    """
    errors_m = {label: np.full(len(totals), np.nan) for label in _LABELS}
    with progress("Planning other budgets", len(totals)) as advance:
        for index, total in enumerate(totals.tolist()):
            try:
                planned = plan(scenario, budget_bps_hz=total)
                errors_m["planned"][index] = planned.worst_case_m
                for label, error_m in _baseline_errors(planned, total).items():
                    errors_m[label][index] = error_m
            except (BudgetTooSmall, BlindSpot):
                pass  # The error has no bound there, which is what the gap shows.
            except CranposError as error:
                warn(f"the trade-off has a gap at a total of {total:.4g} bit/s/Hz: {error}")
            advance("")
    return totals, errors_m


def _baseline_errors(planned: Design, total: float) -> dict[str, float]:
    """Return the errors on equal links by label, or none if the total is too small for them."""
    network = make_network(planned.scenario, planned.problem.links)
    capacity = equal_for_budget(network, Limit("budget", np.ones_like(network.cost), total))
    if capacity is None:
        return {}

    white = solve(planned.problem.with_capacity(capacity).scenario, "white")
    errors_m = {"equal and white": white.worst_case_m}
    if planned.plan is not None and planned.plan.equal_worst_case_m is not None:
        errors_m["equal links"] = planned.plan.equal_worst_case_m
    return errors_m
