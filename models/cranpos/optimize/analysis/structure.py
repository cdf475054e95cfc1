"""Reading a model as the user left it: one from `build_model`, or a larger one that holds several as blocks.

A component of ours that was edited is read just like one that the user added.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo

from cranpos.errors import InputError
from cranpos.model.circles import follow_cover
from cranpos.model.originals import built, follow_capacities, refuse_lost_edits
from cranpos.model.paper import TIE_BREAK
from cranpos.model.scaling import models_in
from cranpos.optimize.analysis.block import Limits
from cranpos.optimize.analysis.terms import (
    OF_A_CELL,
    OF_A_SITE,
    ONE,
    WITH_SHARE,
    Linear,
    Quantity,
    Reader,
)

_NO_RATE = 1e-10  # Of a link's capacity. A solver cannot tell a limit below this from 0.


class Row(NamedTuple):
    """low <= sum(coefficient * quantity) <= high"""

    terms: Linear
    low: float
    high: float
    constraint: Any


def has_products(terms: Linear | None) -> bool:
    return any(quantity.kind in WITH_SHARE for quantity in terms or ())


@contextmanager
def _with_values(part: Any) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        cause = str(error).splitlines()[0]
        raise InputError(
            f"{part.name} needs a Param or a fixed variable that has no valid value: {cause}"
        ) from None


def _active_objective(top: Any) -> Any:
    objectives = list(top.component_data_objects(pyo.Objective, active=True))
    if len(objectives) != 1:
        names = f" ({', '.join(objective.name for objective in objectives)})" if objectives else ""
        raise InputError(
            f"the model has {len(objectives)} active objectives{names}, and needs one. "
            "To use your own, call model.objective.deactivate() on each model from build_model."
        )
    return objectives[0]


class Analysis:
    """Making it brings each model's scenario and circles up to date, and frees the shares that the user has limited."""

    def __init__(self, top: Any) -> None:
        self.top, self.models, self.objective = top, models_in(top), _active_objective(top)
        for model in self.models:
            refuse_lost_edits(model)
            follow_capacities(model)
        constraints = list(top.component_data_objects(pyo.Constraint, active=True))
        active = set(map(id, constraints))
        self.blocks, self.reader = (
            [Limits(model, active) for model in self.models],
            Reader(self.models),
        )
        own = set().union(*(block.own_constraints() for block in self.blocks))
        # or edited
        self.added = [constraint for constraint in constraints if id(constraint) not in own]
        self.wants_prices = any(
            suffix.import_enabled() for suffix in top.component_objects(pyo.Suffix, active=True)
        )
        self.rows: list[Row] = []  # Those that are linear in the quantities, but for plain bounds.
        self.shutting: list[Any] = []  # Those that only shut cells.
        # Whether the objective is that of `build_model`, and whether each site can then be designed alone.
        self.own_objective = len(self.models) == 1 and self._is_own(self.models[0])
        self.separable = (
            self.own_objective and not self.blocks[0].uses_t and not self.blocks[0].edited_circles
        )
        for constraint in self.added:
            with _with_values(constraint):
                self._read_constraint(constraint)
        for ordered in top.component_data_objects(pyo.SOSConstraint, active=True):
            self.separable = False
            self._note_any(
                {
                    q
                    for variable in ordered.get_variables()
                    for q in self.reader.quantities(variable)
                }
            )
        with _with_values(self.objective):
            # What is minimized. None where it is not linear in the quantities.
            self.cost = self._read_objective()
        # An unknown waveform ties the sites together all the same.
        self._stated_by_site = self.separable
        self.separable &= not self.blocks[0].scaling.joint
        for block in self.blocks:
            block.finish(self.reader.variables)
            if not block.edited_circles:
                follow_cover(block.model, block.silent)

    @cached_property
    def unedited(self) -> bool:
        """Whether the model states its scenario's own problem, and nothing else."""
        block, problem = self.blocks[0], self.blocks[0].scaling.problem
        free = (block.least_m <= 0) & (block.most_m >= 1) & (block.most_share >= 1) & ~block.linked
        free &= ~block.share_counts & ((block.least_share == 0) | problem.convex)
        plain = block.intact and block.limited.all() and not block.information_costs.any()
        plain = plain and block.model.tie_break.value == TIE_BREAK
        plain = plain and all(v.lb == 0 for v in block.model.information.values())
        sends = problem.capacity[block.scaling.site] > 0
        return bool(
            self._stated_by_site and not self.added and plain and (free | block.empty)[sends].all()
        )

    def _is_own(self, model: Any) -> bool:
        objective, reward = built(model, "objective"), built(model, "reward")
        as_built = (
            objective.unedited().all() and reward.unedited().all() and model.tie_break.value >= 0
        )
        return bool(
            self.objective is objective.members[0] and as_built and self.objective.is_minimizing()
        )

    def _shuts(self, terms: Linear, most: float) -> bool:
        """Whether sum(terms) <= most leaves each of them only 0. Such a constraint has no interior."""
        if not terms or any(
            c <= 0 or q.kind == "n" or q.kind not in OF_A_CELL + OF_A_SITE for q, c in terms.items()
        ):
            return False
        if not all(self.blocks[q.block].intact for q in terms):
            return False
        capacities = [block.scaling.problem.capacity for block in self.blocks]
        full = min(
            c * capacities[q.block][q.number] if q.kind == "rate" else 0 for q, c in terms.items()
        )
        return 0 <= most <= _NO_RATE * full

    def _read_constraint(self, constraint: Any) -> None:
        terms = self.reader.linear(constraint.body)
        found = self.reader.quantities(constraint.body) if terms is None else terms.keys() - {ONE}
        sites = {self._site_of(quantity) for quantity in found}
        within_a_site = len(sites) <= 1 and None not in sites
        if terms is None or any(quantity.kind == "reward" for quantity in terms):
            self.separable &= within_a_site
            return self._note_any(found)
        constant = terms.pop(ONE, 0.0)
        terms = {quantity: value for quantity, value in terms.items() if value}
        low = -np.inf if constraint.lb is None else constraint.lb - constant
        high = np.inf if constraint.ub is None else constraint.ub - constant
        for sign, least, most in ((1, low, high), (-1, -high, -low)):
            if least <= 0 and self._shuts({q: sign * value for q, value in terms.items()}, most):
                for quantity in terms:
                    self.blocks[quantity.block].shut_off(quantity)
                return self.shutting.append(constraint)
        self.separable &= within_a_site
        only = next(iter(terms)) if len(terms) == 1 else ONE
        if only.kind in ("m", "n", "bits") and self.blocks[only.block].summed[only.number]:
            return self.blocks[only.block].bound(constraint, only, terms[only], low, high)
        self.rows.append(Row(terms, low, high, constraint))
        return self._note(terms, high < np.inf, low > -np.inf)

    def _read_objective(self) -> Linear | None:
        if self.own_objective:
            self.blocks[0].uses_t = True
            return {Quantity("t"): 1.0, Quantity("reward"): -self.models[0].tie_break.value}
        terms = self.reader.linear(self.objective.expr)
        if terms is None:
            self._note_any(self.reader.quantities(self.objective.expr))
            return None
        terms = {
            quantity: int(self.objective.sense) * value
            for quantity, value in terms.items()
            if value
        }
        self._note(terms, True, False)
        return terms

    def _site_of(self, quantity: Quantity) -> int | None:
        if quantity.kind in OF_A_CELL:
            return int(self.blocks[quantity.block].scaling.site[quantity.number])
        return quantity.number if quantity.kind in OF_A_SITE else None

    def _note(self, terms: Linear, less_helps: bool, more_helps: bool) -> None:
        """The flags are about the sum of the terms."""
        for quantity, value in terms.items():
            pays, costs = (more_helps, less_helps) if value > 0 else (less_helps, more_helps)
            self.blocks[quantity.block].note(quantity, pays, costs, linear=True)

    def _note_any(self, quantities: set[Quantity]) -> None:
        """Nothing is known of how these are used."""
        for quantity in quantities:
            self.blocks[quantity.block].note(quantity, True, True, linear=False)
