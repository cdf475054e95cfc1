"""The model as one round of a method hands it to the solver.

A cell whose share is fixed keeps the paper's m and n. Where the share is free, share * m and share * log(n) are
not convex, but in kept = share * m and lost = share * n they are. The rate is then a convex term plus the concave
share * log(1 + s kept / share), and the DC algorithm replaces that by its tangent, as the paper does with its h.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr import is_potentially_variable

from cranpos.formulation.data import moment_of
from cranpos.formulation.demands import Demands
from cranpos.formulation.state import LEAST_START_N, Cells, load_cells, read_cells, settle_bounds, store, values_of
from cranpos.formulation.terms import WITH_SHARE, Quantity
from cranpos.links.envelope import entry_precision, nats_at, precision_for
from cranpos.links.spectra import LN2

_DROPPED = 1e-5
_INSIDE = 0.9
_EVEN = 0.5  # The part of each link that a cold start spreads over all cells, to be well inside their bounds.


class Subproblem:
    """It adds the block `subproblem` to the model, until `close`."""

    def __init__(self, model: Any, demands: Demands) -> None:
        self.model, self.demands, self.scaling = model, demands, demands.scaling
        self.share, self.m, self.n = (list(variable.values()) for variable in (model.share, model.m, model.n))
        d, load = demands, self.scaling.load
        self.entry = np.clip(entry_precision(load), d.least_m, d.most_m)
        free = (d.least_share < d.most_share) & ~d.shut
        # Unless something rewards a share, a smaller one at the entry precision beats any coarser quantizer.
        self.condensed = free & (d.least_share == 0) & ~d.share_pays
        self.whole = self.condensed & (self.entry == 0) & (d.most_share == 1) & ~(d.share_counts | d.linked)
        self.fixed_share = np.where(self.whole, 1.0, np.where(free, np.nan, d.least_share))
        self._shares = [v if a != a else a for v, a in zip(self.share, self.fixed_share.tolist(), strict=True)]
        # A tangent is above the rate, so it is safe only where more rate never helps.
        self._exact = d.rate_pays[self.scaling.site] | d.bits_pay
        self.recast = np.flatnonzero(free & ~self.whole & ~d.linked)

        plenty = self.scaling.problem.capacity / self.scaling.rate_of_a_nat
        self.even_nats = (plenty / np.maximum(self.scaling.per_site(~d.shut), 1))[self.scaling.site]
        self.unit = np.clip(self.even_nats / (1 + np.log1p(load)), 1e-300, 1)  # Of kept and lost.

        model.subproblem = block = pyo.Block()
        self._add_recast_cells(block)
        block.slope = pyo.Param(range(len(load)), mutable=True, initialize=0.0)
        self._add_restated_rows(block)
        apart = sorted({*np.flatnonzero(free & ~self.whole).tolist(), *block.nats})
        block.intercept = pyo.Param(apart, mutable=True, initialize=0.0)
        block.constant = pyo.Param(model.sites, mutable=True, initialize=0.0)
        block.deactivate()
        self._moments = {
            (j, order): moment_of(model, j, order, kept)
            for j, kept in self._by_site(self._kept).items()
            for order in model.orders
        }
        self._add_information_limits(block)
        self._rates: dict[bool, list[tuple[Any, Any]]] = {}
        self._idle, self._held = self._presolved()

    def _add_recast_cells(self, block: Any) -> None:
        cells, d = self.recast.tolist(), self.demands
        block.kept, block.lost = pyo.Var(cells, bounds=(0, None)), pyo.Var(cells, bounds=(0, None))
        block.charnes_cooper, block.limit = pyo.Constraint(cells), pyo.Constraint(pyo.Any)
        self._recast = {c: (block.kept[c], block.lost[c], float(self.unit[c])) for c in cells}
        for c, (kept, lost, unit) in self._recast.items():
            block.charnes_cooper[c] = kept + lost - 1 / unit * self.share[c] == 0
            low, high = float(d.least_m[c]), float(d.most_m[c])
            if low == high:
                block.limit[c, True] = (1 - high) * kept - high * lost == 0
                continue
            if high < 1:
                block.limit[c, True] = (1 - high) * kept - high * lost <= 0
            if low > 0:
                block.limit[c, False] = (1 - low) * kept - low * lost >= 0

    def _add_information_limits(self, block: Any) -> None:
        """Where more information never hurts, it need only be at most its definition, which is convex."""
        model, silent = self.model, self.demands.silent
        filtered = self.scaling.filtered
        loose = [j for j in (model.sites if filtered else model.asymmetric) if not silent[j]]
        loose = [j for j in loose if model.information_definition[j].active and not self.demands.information_costs]
        orders = [] if filtered else [0, 1]
        block.moment = pyo.Var(loose, orders, bounds=lambda _, j, order: (None if order else 0, None))
        block.moment_definition, block.information_limit = pyo.Constraint(loose, orders), pyo.Constraint(loose)
        for (j, order), variable in block.moment.items():
            block.moment_definition[j, order] = variable == model.moment[j, order]
        for j in loose:
            if filtered:  # Each term is a square over a linear one.
                block.information_limit[j] = model.information[j] ** 2 * model.moment[j, -1] - model.information[j] <= 0
                continue
            mass, first, spare = block.moment[j, 0], block.moment[j, 1], model.moment[j, 2] - model.information[j]
            block.information_limit[j] = first**2 / mass - spare <= 0

    def _add_restated_rows(self, block: Any) -> None:
        """As the user wrote them, share * m and share * bits would be products of variables."""
        d, shut = self.demands, self.demands.shut
        block.nats, block.restated = pyo.Expression(pyo.Any), pyo.Constraint(pyo.Any)

        def restated(quantity: Quantity) -> Any:
            kind, c, _ = quantity
            if kind not in WITH_SHARE:
                return d.reader.expression(quantity)
            if shut[c] or kind == "kept":
                return 0 if shut[c] else self._kept(c, self._shares[c])
            block.nats[c] = 0
            return block.nats[c] / LN2

        for number, (terms, low, high, _) in enumerate(d.restated):
            body = pyo.quicksum(value * restated(quantity) for quantity, value in terms.items())
            if is_potentially_variable(body):
                block.restated[number] = body == low if low == high else (low, body, high)

    def _by_site(self, term: Any) -> dict[int, list[Any]]:
        """`term(cell, its share)`, and 0 for a shut cell."""
        shut = self.demands.shut.tolist()
        terms = [0 if shut[c] else term(c, share) for c, share in enumerate(self._shares)]
        return {j: terms[cells] for j, cells in self.scaling.cells_of.items()}

    def _kept(self, c: int, share: Any) -> Any:
        return self._recast[c][2] * self._recast[c][0] if c in self._recast else share * self.m[c]

    def _rate_expressions(self, tangent: bool) -> list[tuple[Any, Any]]:
        """Named expressions, each with what it should hold."""
        block, load = self.model.subproblem, self.scaling.load.tolist()
        exact, slopes = (self._exact | (not tangent)).tolist(), list(block.slope.values())

        def nats(c: int, share: Any, alone: bool = False) -> Any:
            kept, m, n = self._kept(c, share), self.m[c], self.n[c]
            if c in self._recast:
                *parts, unit = self._recast[c]
                total = parts[0] + parts[1]
                share, m, n = unit * total, parts[0] / total, parts[1] / total
            if exact[c]:
                return share * (pyo.log(1 + load[c] * m) - pyo.log(n))
            if type(share) is float and not alone:  # Its intercept is in the site's constant.
                return slopes[c] * kept - share * pyo.log(n)
            return slopes[c] * kept + share * (block.intercept[c] - pyo.log(n))

        unit = self.scaling.rate_of_a_nat
        sums = {j: pyo.quicksum(terms) for j, terms in self._by_site(nats).items()}
        return [
            *((self.model.rate[j], unit * (s + block.constant[j] if tangent else s)) for j, s in sums.items()),
            *((named, nats(c, self._shares[c], alone=True)) for c, named in block.nats.items()),
        ]

    def _presolved(self) -> tuple[list[Any], list[tuple[Any, float]]]:
        """Constraints that the solver is spared, and variables that are fixed for it.

        A shut cell or a silent site would leave the model no interior, which defeats a barrier method.
        """
        model, d, sums = self.model, self.demands, list(self.model.charnes_cooper.values())
        idle = [*d.shutting, *(row.constraint for row in d.restated)]
        held = [(self.share[c], 1.0) for c in np.flatnonzero(self.whole)]
        held += [(self.share[c], 0.0) for c in np.flatnonzero(d.most_share <= 0)]
        held += [pair for c in np.flatnonzero(d.most_m <= 0) for pair in ((self.m[c], 0.0), (self.n[c], 1.0))]
        for c in (*self.recast.tolist(), *np.flatnonzero((d.most_m <= 0) | (d.shut & ~d.linked)).tolist()):
            idle += [sums[c], *d.bounding.get(c, ())]
        for j in (j for j in np.flatnonzero(d.silent).tolist() if j in model.sites):
            idle.append(model.rate_limit[j])
            held.append((model.information[j], 0.0))
        for j in (j for j in model.sites if d.silent[j] or j in model.subproblem.information_limit):
            idle += [rows[j] for rows in (model.information_definition, model.centre_definition) if j in rows]
        return idle, held

    @contextmanager
    def posed(self, tangent: bool) -> Iterator[None]:
        """Within the block, the model is what the solver should see."""
        model, idle, held = self.model, [*self._idle], [*self._held]
        if tangent not in self._rates:
            self._rates[tangent] = self._rate_expressions(tangent)
        for j in np.flatnonzero(self.demands.silent).tolist():
            idle += [block.count_limit[j] for block in model.circle.values() if j in block.sites]
            held += [(block.counted[j], 0.0) for block in model.circle.values() if j in block.sites]
        if not self.demands.uses_t:
            idle += model.circle.values()
        idle, held = [part for part in idle if part.active], [pair for pair in held if not pair[0].fixed]
        swaps = self._rates[tangent] + [(model.moment[key], expression) for key, expression in self._moments.items()]
        before = [(named, named.expr) for named, _ in swaps]
        try:
            for named, expression in swaps:
                named.set_value(expression)
            for part in idle:
                part.deactivate()
            for variable, value in held:
                variable.fix(value, skip_validation=True)
            model.subproblem.activate()
            yield
        finally:
            model.subproblem.deactivate()
            for named, expression in before:
                named.set_value(expression)
            for part in idle:
                part.activate()
            for variable, _ in held:
                variable.unfix()

    def condense(self, cells: Cells) -> Cells:
        """A point inside the bounds that spends about as much on each cell, to better effect."""
        (share, m, n), d, scaling = cells, self.demands, self.scaling
        spent = share * nats_at(scaling.load, m, n)
        plenty = scaling.problem.capacity / scaling.rate_of_a_nat
        spent *= np.minimum(plenty / np.maximum(scaling.per_site(spent), 1e-300), 1)[scaling.site]
        spent = (1 - _EVEN) * spent + _EVEN * self.even_nats
        # Whole, the cell would have this precision.
        m = np.clip(precision_for(scaling.load, spent / np.maximum(d.most_share, 1e-300)), 0, 1 - LEAST_START_N)
        m = np.clip(np.where(self.condensed, np.maximum(m, self.entry), m), d.least_m, d.most_m)
        n = np.maximum(1 - m, LEAST_START_N)
        share = np.clip(spent / np.maximum(nats_at(scaling.load, m, n), 1e-300), d.least_share, d.most_share)
        return np.where(self.whole, 1.0, share), m, n

    def first_tangent(self, start: Cells) -> np.ndarray:
        """The m of the start, but for cells in which that is too coarse to be worth any share."""
        m = np.clip(start[1], self.demands.least_m, self.demands.most_m)
        return np.where(self.condensed, np.maximum(m * (start[0] > _DROPPED * self.unit), self.entry), m)

    def start_at(self, cells: Cells) -> None:
        share, m, n = cells
        load_cells(self.model, share, m, n)
        store(self.model.subproblem.kept.values(), (share * m / self.unit)[self.recast])
        store(self.model.subproblem.lost.values(), (share * n / self.unit)[self.recast])
        sums = [self.scaling.per_site(self.scaling.strength * share * m * self.scaling.offset**n) for n in (0, 1)]
        for (j, order), variable in self.model.subproblem.moment.items():
            variable.set_value(float(sums[order][j]))
        if self.scaling.filtered:  # The filter is not this point's own, and a barrier method needs a start inside.
            variance = np.array([pyo.value(self._moments[j, -1]) for j in self.model.sites])
            store(self.model.information.values(), _INSIDE / variance)
        settle_bounds(self.model)

    def move_tangent(self, m: np.ndarray) -> None:
        """Take the tangent of log(1 + s m), the paper's h."""
        block, load = self.model.subproblem, self.scaling.load
        m = np.where(self.condensed & ~self.demands.linked, np.maximum(m, self.entry), m)
        slope = load / (1 + load * m)
        intercept = np.log1p(load * m) - slope * m
        constant = self.scaling.per_site(
            np.nan_to_num(self.fixed_share) * intercept * ~(self.demands.shut | self._exact)
        )
        for parameter, values in ((block.slope, slope), (block.intercept, intercept), (block.constant, constant)):
            keys = list(parameter.keys())
            parameter.store_values(dict(zip(keys, values[keys].tolist(), strict=True)), check=False)

    def solution(self) -> Cells:
        """What the solver's values stand for."""
        block, d, recast = self.model.subproblem, self.demands, self.recast
        share, m, n = read_cells(self.model)
        kept, lost = (np.maximum(values_of(part.values()), 1e-300) for part in (block.kept, block.lost))
        m[recast], n[recast] = kept / (kept + lost), lost / (kept + lost)
        # In a cell that is all but dropped, the solver's tolerance lets that ratio stray.
        strayed = recast[((m < d.least_m) | (m > d.most_m))[recast]]
        m[strayed] = np.clip(m, d.least_m, d.most_m)[strayed]
        n[strayed] = 1 - m[strayed]
        return share, m, n

    def close(self) -> None:
        """Remove the block, and hand its multipliers to the constraints that it stood in for."""
        block, duals = self.model.subproblem, self.model.component("dual")
        if isinstance(duals, pyo.Suffix) and len(duals):
            d, share, sums = self.demands, values_of(self.share) / self.unit, list(self.model.charnes_cooper.values())
            duals.update((constraint, 0.0) for constraint in self._idle)
            duals.update((constraint, np.nan) for constraint in d.shutting)
            for j, row in block.information_limit.items():
                duals[self.model.information_definition[j]] = duals.pop(row, 0.0)
            for number, row in block.restated.items():
                duals[d.restated[number].constraint] = duals.pop(row, 0.0)
            for row in block.moment_definition.values():
                duals.pop(row, None)
            for c, row in block.charnes_cooper.items():
                duals[sums[c]] = duals.pop(row, 0.0) * share[c]
            for (c, upper), row in block.limit.items():
                price = duals.pop(row, 0.0) * share[c]
                if limiter := d.limiters.get((c, upper)):
                    duals[limiter.constraint] = price * limiter.slope
        self.model.del_component(block)
