"""The model of `build_model`, with the links' capacities as variables in place of `rate_limit`.

minimize    t
subject to  rate <= link        at each site
            least <= link <= ceiling, the limits of the groups, and the budget
"""

from typing import Any

import numpy as np
import pyomo.environ as pyo

from cranpos.design.design import Design
from cranpos.design.network import Limit, Network
from cranpos.model.formulation import formulation_of
from cranpos.optimize.analysis.structure import Analysis
from cranpos.optimize.lower_bound.relaxation import relax
from cranpos.optimize.planning.master import Question
from cranpos.optimize.solve import build_model
from cranpos.scenario.quantities import site_names

# An interior-point solver leaves a limit that binds with less room than this, relative to the limit.
_BINDING = 1e-3


class LinkModel:
    """`model` has its variables at `start`, whose sites are those that are connected."""

    def __init__(self, start: Design, network: Network, budget: Limit) -> None:
        capacity = start.problem.capacity
        self.model = model = build_model(start.scenario, start=start)
        # Of `model.link`, in bit/s/Hz.
        self.unit = unit = float(capacity[start.problem.active].mean())
        own = zip(
            site_names(start.scenario), np.eye(len(capacity)), network.stated_ceiling, strict=True
        )
        rows = (
            budget,
            *(Limit(f"ceiling of {name}", weight, most) for name, weight, most in own),
            *network.groups,
        )
        self.limits = [row for row in rows if row.most < np.inf and row.weight @ capacity]
        # A link that costs nothing would grow without end. A stated ceiling is a row, which has a price.
        most = np.where(network.stated_ceiling > network.ceiling, 2 * network.ceiling, np.inf)

        model.link = pyo.Var(
            model.sites, bounds=lambda _, j: (network.least[j] / unit, most[j] / unit)
        )
        model.link.set_values({j: capacity[j] / unit for j in model.sites}, skip_validation=True)
        model.rate_limit.deactivate()
        model.carried = pyo.Constraint(model.sites, rule=lambda m, j: m.rate[j] / unit <= m.link[j])
        model.limit = pyo.ConstraintList()
        for limit in self.limits:
            model.limit.add(self.used(limit) / limit.most <= 1)
        model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)

    def used(self, limit: Limit) -> Any:
        return sum(
            float(limit.weight[j]) * self.unit * self.model.link[j] for j in self.model.sites
        )

    def savings(self) -> list[tuple[Limit, float]]:
        """Once it is solved: each limit that binds, and the part of the error that one unit more of it saves."""
        model, rows = self.model, zip(self.limits, self.model.limit.values(), strict=True)
        found = (
            (limit, -model.dual.get(row, 0.0)) for limit, row in rows if row.uslack() < _BINDING
        )
        return [
            (limit, float(dual / limit.most / (2 * model.t.value)))
            for limit, dual in found
            if dual > 0
        ]


def lower_bound(near: Design, network: Network, question: Question, seconds: float) -> float:
    """On the error of any plan within a budget, or on the cost of any that meets a target: infinite if none can.

    It is that of the model's relaxation, which counts on a known waveform and ignores sidelobes.
    """
    links = LinkModel(near, network, question.limit)
    model, spent = links.model, question.spend.used(near.problem.capacity) or 1.0
    model.link.setlb(0)  # So that it holds for plans that leave a site out, too.
    value = near.worst_case_m**2 / pyo.value(model.error_unit)
    if question.target_m:
        model.objective.deactivate()
        model.target = pyo.Constraint(expr=model.t <= question.target_m**2 / model.error_unit)
        model.cost = pyo.Objective(expr=links.used(question.spend) / spent)
        value = 1.0 if near.worst_case_m <= question.target_m else np.inf
    least = max(
        relax(Analysis(model), [formulation_of(model).read_cells()], value, seconds).lower_bound,
        0.0,
    )
    return (
        least * spent if question.target_m else float(np.sqrt(least * pyo.value(model.error_unit)))
    )
