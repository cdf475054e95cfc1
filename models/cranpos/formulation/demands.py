"""What a model's constraints and objective ask of each cell and site, as far as that can be read from them."""

from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo

from cranpos.formulation import extensions
from cranpos.formulation.data import Whole
from cranpos.formulation.scaling import Scaling, scaling_of
from cranpos.formulation.terms import (
    OF_A_CELL,
    OF_A_SITE,
    OF_PRECISION,
    ONE,
    REWARD,
    WITH_SHARE,
    Linear,
    Quantity,
    Reader,
)
from cranpos.links.envelope import precision_for, slope_of_nats
from cranpos.links.spectra import LN2

_NO_RATE = 1e-10  # Of a link's capacity.


class Row(NamedTuple):
    """low <= sum(coefficient * quantity) <= high"""

    terms: Linear
    low: float
    high: float
    constraint: Any


class Limiter(NamedTuple):
    """The constraint that sets a bound on a cell's m, and how far that moves for a unit of its right-hand side."""

    constraint: Any
    slope: float


def span(variable: Any) -> tuple[float, float]:
    low, high = (variable.value, variable.value) if variable.fixed else variable.bounds
    return -np.inf if low is None else low, np.inf if high is None else high


class Demands:
    """As made here, those of cranpos's own model. Arrays are `(cells,)`, or `(sites,)` of all sites."""

    reader: Reader  # Only where there are rows to restate.

    def __init__(self, scaling: Scaling) -> None:
        self.scaling = scaling
        cells = len(scaling.site)
        self.least_m, self.most_m = np.zeros(cells), np.ones(cells)
        self.least_share, self.most_share = np.full(cells, float(scaling.problem.convex)), np.ones(cells)
        self.linked = np.zeros(cells, dtype=bool)  # The solver must see m and n themselves.
        self.bits_pay = np.zeros(cells, dtype=bool)  # Spending more of them on the cell can help.
        self.share_counts = np.zeros(cells, dtype=bool)  # The share is in a constraint, or in the objective.
        self.share_pays = np.zeros(cells, dtype=bool)  # ... and more of it can help there.
        self.rate_pays = np.zeros(len(scaling.information_unit), dtype=bool)
        self.information_costs = False  # Whether less information can help anywhere.
        self.bounding: dict[int, list[Any]] = {}  # By cell, the constraints that only bound its m.
        self.limiters: dict[tuple[int, bool], Limiter] = {}  # By cell, and whether the bound is the upper one.
        self.shutting: list[Any] = []  # Constraints that only shut cells.
        self.restated: list[Row] = []  # Linear constraints on products with a share.
        self.uses_t = self.splits_by_site = True

    @property
    def shut(self) -> np.ndarray:
        return (self.most_m <= 0) | (self.most_share <= 0)

    @property
    def silent(self) -> np.ndarray:
        """`(sites,)`"""
        return self.scaling.per_site(~self.shut) == 0


class UserDemands(Demands):
    """Reading a model also frees the shares that cranpos held whole, where the user has limited them."""

    def __init__(self, model: Any) -> None:
        super().__init__(scaling_of(model))
        self.reader, self.rows = Reader(model), list[Row]()
        self.constraints = extensions.added_constraints(model)
        self.uses_t = span(model.t) != (0, np.inf)
        self.splits_by_site = not self.uses_t
        self._read_bounds(model)
        for constraint in self.constraints:
            self._read_constraint(constraint)
        self.reward_weight = 0.0
        for ordered in model.component_data_objects(pyo.SOSConstraint, active=True):
            self.splits_by_site = False
            self._note({q: 1.0 for v in ordered.get_variables() for q in self.reader.quantities(v)}, True, True)
        self.objective = self._read_objective(extensions.active_objective(model))
        self._read_shares(model)
        # Bounds that contradict each other are left to the solver, which says so.
        clash = self.least_m > self.most_m + 1e-12
        self.linked |= clash
        self.least_m[clash], self.most_m[clash] = 0, 1
        self.least_m = np.minimum(self.least_m, self.most_m)

    def _read_bounds(self, model: Any) -> None:
        m, n = (np.array(list(map(span, variable.values()))) for variable in (model.m, model.n))
        self.least_m = np.maximum(np.maximum(m[:, 0], 1 - n[:, 1]), 0)
        self.most_m = np.minimum(np.minimum(m[:, 1], 1 - n[:, 0]), 1)
        for j in model.sites:
            most = span(model.information[j])[1]
            self.information_costs |= most < np.inf
            if most <= 0 or not self.scaling.problem.capacity[j]:
                self._shut(Quantity("rate", j))

    def _read_shares(self, model: Any) -> None:
        for share, counts in zip(model.share.values(), self.share_counts, strict=True):
            if share.fixed and isinstance(share.value, Whole) and (counts or share.bounds != (0, 1)):
                share.unfix()
                share.set_value(1.0, skip_validation=True)
        low, high = np.clip(list(map(span, model.share.values())), 0, 1).T
        self.least_share, self.most_share = low, np.minimum(self.most_share, high)

    def _shut(self, quantity: Quantity) -> None:
        if quantity.kind == "share":
            self.most_share[quantity.number] = 0
            self.share_counts[quantity.number] = True
        else:
            self.most_m[self.scaling.cells_of[quantity.number] if quantity.kind in OF_A_SITE else quantity.number] = 0

    def _shuts(self, terms: Linear, most: float) -> bool:
        """Whether sum(terms) <= most leaves each of them only 0. Such a constraint has no interior."""
        if not terms or any(c <= 0 or q.kind == "n" or q.kind not in OF_A_CELL + OF_A_SITE for q, c in terms.items()):
            return False
        capacity = self.scaling.problem.capacity
        full = min(c * capacity[q.number] if q.kind == "rate" else 0 for q, c in terms.items())
        return 0 <= most <= _NO_RATE * full

    def _read_constraint(self, constraint: Any) -> None:
        terms = self.reader.linear(constraint.body)
        found = self.reader.quantities(constraint.body) if terms is None else terms.keys() - {ONE}
        sites = {self._site_of(quantity) for quantity in found}
        if terms is None or REWARD in terms:
            self.splits_by_site &= len(sites) <= 1 and None not in sites
            return self._note(dict.fromkeys(found, 1.0), True, True)
        constant = terms.pop(ONE, 0.0)
        terms = {quantity: value for quantity, value in terms.items() if value}
        low = -np.inf if constraint.lb is None else constraint.lb - constant
        high = np.inf if constraint.ub is None else constraint.ub - constant
        for sign, least, most in ((1, low, high), (-1, -high, -low)):
            if least <= 0 and self._shuts({q: sign * value for q, value in terms.items()}, most):
                for quantity in terms:
                    self._shut(quantity)
                return self.shutting.append(constraint)
        self.splits_by_site &= len(sites) <= 1 and None not in sites
        if len(terms) == 1 and next(iter(terms)).kind in ("m", "n", "bits"):
            return self._bound(constraint, *terms.popitem(), low, high)
        self.rows.append(Row(terms, low, high, constraint))
        if any(quantity.kind in WITH_SHARE for quantity in terms):
            self.restated.append(self.rows[-1])
        return self._note(terms, high < np.inf, low > -np.inf, restated=True)

    def _read_objective(self, objective: Any) -> Linear | None:
        """What is minimized, without the reward that only breaks ties."""
        terms = self.reader.linear(objective.expr)
        if terms is None:
            self._note(dict.fromkeys(self.reader.quantities(objective.expr), 1.0), True, True)
            return None
        self.reward_weight = int(objective.sense) * terms.get(REWARD, 0.0)
        terms = {q: int(objective.sense) * value for q, value in terms.items() if value and q != REWARD}
        self._note(terms, True, False)
        return terms

    def _site_of(self, quantity: Quantity) -> int | None:
        if quantity.kind in OF_A_CELL:
            return int(self.scaling.site[quantity.number])
        return quantity.number if quantity.kind in OF_A_SITE else None

    def _note(self, terms: Linear, less_helps: bool, more_helps: bool, restated: bool = False) -> None:
        """Record how quantities are used. The flags are about their sum."""
        for (kind, number, _), value in terms.items():
            pays, costs = (more_helps, less_helps) if value > 0 else (less_helps, more_helps)
            self.uses_t |= kind == "t"
            self.information_costs |= (kind == "information" and costs) or (kind == "point" and pays)
            if kind in WITH_SHARE and restated:
                self.bits_pay[number] |= pays and kind == "spent"
            elif kind in OF_PRECISION:
                self.linked[number] = True
            elif kind == "share":
                self.share_counts[number] = True
                self.share_pays[number] |= pays
            elif kind == "rate":
                self.rate_pays[number] |= pays

    def _bound(self, constraint: Any, quantity: Quantity, factor: float, low: float, high: float) -> None:
        cell, load = quantity.number, self.scaling.load[quantity.number]
        self.bounding.setdefault(cell, []).append(constraint)
        for limit, upper in ((low / factor, factor < 0), (high / factor, factor > 0)):
            if np.isinf(limit):
                continue
            m, slope = limit, 1.0
            if quantity.kind == "n":
                m, slope, upper = 1 - limit, -1.0, not upper
            elif quantity.kind == "bits" and limit >= 0:
                m = float(precision_for(load, LN2 * limit))
                slope = LN2 / float(slope_of_nats(load, min(m, 1 - 1e-16)))
            if m < self.most_m[cell] if upper else m > self.least_m[cell]:
                (self.most_m if upper else self.least_m)[cell] = m
                self.limiters[cell, upper] = Limiter(constraint, slope / factor)
