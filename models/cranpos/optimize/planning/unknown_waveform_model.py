"""The planning model for an unknown waveform: that of `build_model`, with variable links.

minimize    t
subject to  rate[j] <= link[j]    at each site, in place of `rate_limit`
            link[j] >= the minimum useful capacity
            the budget, each site's ceiling, and the limit of each group

Here t is the worst squared error, in the model's unit `error_unit`, and j is a site.
"""

from typing import Any

import numpy as np
import pyomo.environ as pyo

from cranpos.design.design import Design
from cranpos.design.network import Limit, Network
from cranpos.model.formulation import formulation_of
from cranpos.optimize.analysis.structure import Analysis
from cranpos.optimize.lower_bound.relaxation import relax
from cranpos.optimize.planning.objective import PlanObjective
from cranpos.optimize.solve import build_model
from cranpos.scenario.quantities import site_names

# An interior-point solver leaves less than this fraction of slack in a limit that binds.
_BINDING_SLACK = 1e-3


class LinkModel:
    """The Pyomo `model`, for the sites that `start` connects, with its variables at that design.

    Attributes
    ----------
    unit
        The capacity, in bit/s/Hz, that a value of 1 of the variable `link` stands for.
    limits
        The limits that the constraint `limit` holds, in its order.
    """

    def __init__(self, start: Design, network: Network, budget: Limit) -> None:
        capacity = start.problem.capacity
        self.model = model = build_model(start.scenario, start=start)
        self.unit = unit = float(capacity[start.problem.active].mean())
        # A limit is left out if it is infinite, or if no connected site counts towards it.
        limits = [budget, *_ceilings(start, network), *network.groups]
        self.limits = [
            limit for limit in limits if limit.maximum < np.inf and limit.weight @ capacity
        ]

        # `network.ceiling` is under the stated one where a group's limit is lower, or where more
        # capacity is of no use (design/network.py).
        # A stated ceiling is a constraint, so that it has a price. Without one, a link that costs
        # nothing would grow without end, so it is bounded well beyond any useful capacity.
        is_unlimited = network.stated_ceiling > network.ceiling
        max_link = np.where(is_unlimited, 2 * network.ceiling, np.inf)
        bounds = {j: (network.min_capacity[j] / unit, max_link[j] / unit) for j in model.sites}
        model.link = pyo.Var(model.sites, bounds=bounds, doc="the capacity, over its unit")
        model.link.set_values({j: capacity[j] / unit for j in model.sites}, skip_validation=True)

        model.rate_limit.deactivate()
        model.carried = pyo.Constraint(model.sites, rule=lambda m, j: m.rate[j] / unit <= m.link[j])
        model.limit = pyo.ConstraintList()
        for limit in self.limits:
            model.limit.add(self.use_of(limit) / limit.maximum <= 1)
        model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)

    def use_of(self, limit: Limit) -> Any:
        """Return the expression for how much of a limit the links use."""
        model = self.model
        return sum(float(limit.weight[j]) * self.unit * model.link[j] for j in model.sites)

    def savings(self) -> list[tuple[Limit, float]]:
        """Return each limit that binds, with the fraction of the error that one unit more saves.

        The model must have been solved.
        """
        model = self.model
        savings = []
        for limit, constraint in zip(self.limits, model.limit.values(), strict=True):
            reduction_in_t = -model.dual.get(constraint, 0.0)
            if constraint.uslack() < _BINDING_SLACK and reduction_in_t > 0:
                # The error is the root of t, so it changes by half as large a fraction.
                savings.append((limit, float(reduction_in_t / limit.maximum / (2 * model.t.value))))
        return savings


def lower_bound(near: Design, network: Network, objective: PlanObjective, seconds: float) -> float:
    """Return a lower bound on the error within a budget, or on the cost of meeting a target.

    It is infinite if no plan meets the target. It comes from the model's linear relaxation, which
    counts on a known waveform and ignores sidelobes, and is tightest at the design `near`.
    """
    links = LinkModel(near, network, objective.limit)
    model = links.model
    model.link.setlb(0)  # The bound then holds for plans that leave a site out, too.
    error_unit = pyo.value(model.error_unit)
    if not objective.target_m:
        min_t = _relaxed_optimum(model, near.worst_case_m**2 / error_unit, seconds)
        return float(np.sqrt(min_t * error_unit))

    cost_unit = objective.spend.usage(near.problem.capacity)
    if cost_unit == 0:
        cost_unit = 1.0
    model.objective.deactivate()
    model.target = pyo.Constraint(expr=model.t <= objective.target_m**2 / model.error_unit)
    model.cost = pyo.Objective(expr=links.use_of(objective.spend) / cost_unit)
    # The relaxation takes the objective of a feasible point, or infinity if none is known.
    cost_of_near = 1.0 if near.worst_case_m <= objective.target_m else np.inf
    return _relaxed_optimum(model, cost_of_near, seconds) * cost_unit


def _relaxed_optimum(model: Any, objective_at_start: float, seconds: float) -> float:
    analysis = Analysis(model)
    start = formulation_of(model).read_cells()
    return max(relax(analysis, [start], objective_at_start, seconds).lower_bound, 0.0)


def _ceilings(design: Design, network: Network) -> list[Limit]:
    """Return each site's stated ceiling as a limit of its own."""
    names = site_names(design.scenario)
    weights = np.eye(len(names))
    return [
        Limit(f"ceiling of {name}", weights[site], network.stated_ceiling[site])
        for site, name in enumerate(names)
    ]
