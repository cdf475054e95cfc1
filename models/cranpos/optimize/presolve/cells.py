"""Presolve: an equivalent statement of a model that a solver finds easier. `presolve=False` leaves it out.

1. Where a share is free, share * m and share * log(n) are not convex. In kept = share * m and lost = share * n the
   information is linear, and the rate is a convex term plus the concave share * h(kept / share).
2. Where a share is fixed, n = 1 - m is substituted, which halves the solver's work.
3. Where more information never hurts, it need only be at most its definition, which is a convex constraint.
4. Variables that can only be 0 are fixed, since a barrier method needs an interior.

A cell whose m or n is in a nonlinear expression of the user's keeps its variables.
"""

from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr import is_potentially_variable

from cranpos.model.cells import Cells, store, values_of
from cranpos.model.formulation import moment_of
from cranpos.model.originals import built
from cranpos.optimize.analysis.block import DEFINITIONS
from cranpos.optimize.analysis.structure import Analysis, has_products
from cranpos.optimize.analysis.terms import WITH_SHARE, Linear, Quantity
from cranpos.optimize.changes import Changes, scratch_block
from cranpos.optimize.interior import Interior
from cranpos.optimize.tangent import Tangent
from cranpos.physics.links import LN2

_FINE = 10  # Nats a sample. Beyond this, 1 - m has too few digits of n for the solver's tolerance.


class _Block:
    """The presolve of one model from `build_model`. Without a `tangent`, h is exact.

    Where it is `priced`, charnes_cooper is not substituted, so that it has a multiplier.
    """

    def __init__(
        self, interior: Interior, tangent: Tangent | None, priced: bool, stack: ExitStack
    ) -> None:
        self.limits = limits = interior.limits
        self.model, self.tangent, self.unit = limits.model, tangent, interior.even_share
        self.share, self.m, self.n = (
            built(self.model, name).members for name in ("share", "m", "n")
        )
        # With a convex rate, a whole bin is best.
        self.whole = interior.condensed & (interior.entry == 0) & (limits.most_share == 1)
        self.whole &= ~(limits.share_counts | limits.linked)
        self.recast = np.flatnonzero(interior.free & ~self.whole & ~limits.linked)
        unlimited = (
            (limits.least_m == 0)
            & (limits.most_m == 1)
            & ~np.isin(range(len(self.m)), list(limits.bounding))
        )
        plain = (
            unlimited
            & ~limits.linked
            & limits.limited[limits.scaling.site]
            & (interior.even_nats < _FINE)
        )
        self.substituted = np.flatnonzero(
            plain & (self.whole | ~(interior.free | limits.shut)) & (not priced)
        )
        known = np.where(
            self.whole, 1.0, np.where(interior.free, np.nan, limits.least_share)
        ).tolist()
        self._shares = [v if a != a else a for v, a in zip(self.share, known, strict=True)]
        self._exact = (limits.rate_pays[limits.scaling.site] | limits.spent_pays).tolist()
        self._shut, self._load = limits.shut.tolist(), limits.scaling.load.tolist()
        self.block = scratch_block(self.model, "presolve", stack)
        self.changes, self.kept = Changes(activated=[self.block]), cache(self._kept)
        self._change_variables()
        self._relax_definitions()
        self._fix_zeros()

    def _change_variables(self) -> None:
        model, block, limits, cells = self.model, self.block, self.limits, self.recast.tolist()
        block.kept, block.lost = pyo.Var(cells, bounds=(0, None)), pyo.Var(cells, bounds=(0, None))
        block.charnes_cooper, block.limit = pyo.Constraint(cells), pyo.Constraint(pyo.Any)
        self._recast = {c: (block.kept[c], block.lost[c], float(self.unit[c])) for c in cells}
        for c, (kept, lost, unit) in self._recast.items():
            block.charnes_cooper[c] = kept + lost - 1 / unit * self.share[c] == 0
            low, high = float(limits.least_m[c]), float(limits.most_m[c])
            if low == high:
                block.limit[c, True] = (1 - high) * kept - high * lost == 0
                continue
            if high < 1:
                block.limit[c, True] = (1 - high) * kept - high * lost <= 0
            if low > 0:
                block.limit[c, False] = (1 - low) * kept - low * lost >= 0
        block.m = pyo.Var(self.substituted.tolist(), bounds=(0, 1))
        self._alone = dict(block.m.items())
        spans = {j: range(cells.start, cells.stop) for j, cells in limits.scaling.cells_of.items()}
        for j in (j for j in model.sites if limits.plain_rate[j]):
            rate = limits.scaling.rate_of_a_nat * self.nats(spans[j])
            self.changes.swapped.append((model.rate[j], rate))
        self.changes.swapped += [
            (named, self.kept(c)) for c, named in enumerate(built(model, "kept").members)
        ]
        for ((j, order), moment), plain in zip(
            model.moment.items(), built(model, "moment").unedited(), strict=True
        ):
            if plain:
                self.changes.swapped.append(
                    (moment, moment_of(model, j, order, list(map(self.kept, spans[j]))))
                )

    def _kept(self, c: int) -> Any:
        """share * m"""
        if c in self._recast:
            return self._recast[c][2] * self._recast[c][0]
        return 0 if self._shut[c] else self._shares[c] * self._alone.get(c, self.m[c])

    def nats(self, cells: Iterable[int]) -> Any:
        """The sum of share * (h - ln n)."""
        tangent, gained, logs, fixed = self.tangent, [], [], {}
        for c in (c for c in cells if not self._shut[c]):
            share, m, n = self._shares[c], self.m[c], self.n[c]
            if c in self._alone:
                m, n = self._alone[c], 1 - self._alone[c]
            elif c in self._recast:
                kept, lost, unit = self._recast[c]
                total = kept + lost
                share, m, n = unit * total, kept / total, lost / total
            logs.append(share * pyo.log(n))
            if tangent is None or self._exact[c]:
                gained.append(share * pyo.log(1 + self._load[c] * m))
                continue
            gained.append(tangent.slope(c) * self.kept(c))
            if type(share) is float:
                fixed[c] = share
            else:
                gained.append(tangent.intercept([c]) * share)
        if tangent and fixed:
            gained.append(tangent.intercept(list(fixed), list(fixed.values())))
        return pyo.quicksum(gained) - pyo.quicksum(logs)

    def _relax_definitions(self) -> None:
        model, block, limits = self.model, self.block, self.limits
        wanted = ~limits.silent & ~limits.information_costs
        self.relaxed = [j for j in (*model.multipath, *model.asymmetric) if wanted[j]]
        keys = [(j, order) for j in model.asymmetric if wanted[j] for order in (0, 1)]
        block.moment = pyo.Var(keys, bounds=lambda _, j, order: (None if order else 0, None))
        block.moment_definition = pyo.Constraint(
            keys, rule=lambda _, *key: block.moment[key] == model.moment[key]
        )
        block.energy_limit, block.information_limit = (
            pyo.Constraint(pyo.Any),
            pyo.Constraint(pyo.Any),
        )
        for j in self.relaxed:
            information = model.information[j]
            if j in model.multipath:  # Each term of the first is a square over a linear function.
                block.energy_limit[j] = (
                    model.energy[j] ** 2 * model.moment[j, -1] - model.energy[j] <= 0
                )
                block.information_limit[j] = (
                    information - model.information_definition[j].expr.args[1] <= 0
                )
            else:
                off_centre = block.moment[j, 1] ** 2 / block.moment[j, 0]
                block.information_limit[j] = information + off_centre - model.moment[j, 2] <= 0
            self.changes.deactivated += self._definitions(j)

    def _definitions(self, site: int) -> list[Any]:
        return [
            rows[site]
            for rows in map(self.model.component, DEFINITIONS)
            if rows is not None and site in rows
        ]

    def _fix_zeros(self) -> None:
        model, limits, fixed, idle = (
            self.model,
            self.limits,
            self.changes.fixed,
            self.changes.deactivated,
        )
        fixed += [(self.share[c], 1.0) for c in np.flatnonzero(self.whole)]
        fixed += [(self.share[c], 0.0) for c in np.flatnonzero(limits.most_share <= 0)]
        fixed += [
            pair
            for c in np.flatnonzero(limits.most_m <= 0)
            for pair in ((self.m[c], 0.0), (self.n[c], 1.0))
        ]
        unused = limits.summed & ((limits.most_m <= 0) | (limits.shut & ~limits.linked))
        for c in (*self.recast.tolist(), *self._alone, *np.flatnonzero(unused).tolist()):
            idle += [built(model, "charnes_cooper").members[c], *limits.bounding.get(c, ())]
        self.silent = [j for j in model.sites if limits.silent[j] and limits.defined[j]]
        for j, rate_limit in limits.rate_limits():
            if limits.silent[j] and (limits.limited[j] or not model.capacity[j].value):
                idle.append(rate_limit)
        for j in self.silent:
            fixed += [
                (variables[j], 0.0)
                for variables in (model.information, model.energy)
                if j in variables
            ]
            idle += self._definitions(j)

    def circle_changes(self) -> Changes:
        """For the circles that the model holds now."""
        circles = [
            circle
            for index, circle in self.model.circle.items()
            if index not in self.limits.edited_circles
        ]
        if not self.limits.uses_t:
            return Changes(deactivated=circles)
        unheard = [(circle, j) for circle in circles for j in self.silent if j in circle.sites]
        return Changes(
            deactivated=[circle.count_limit[j] for circle, j in unheard],
            fixed=[(circle.counted[j], 0.0) for circle, j in unheard],
        )

    def start_at(self, cells: Cells) -> None:
        scaling = self.limits.scaling
        store(self.block.kept.values(), (cells.kept / self.unit)[self.recast])
        store(self.block.lost.values(), (cells.share * cells.n / self.unit)[self.recast])
        store(self._alone.values(), cells.m[self.substituted])
        sums = [
            scaling.per_site(scaling.strength * cells.kept * scaling.offset**order)
            for order in (0, 1)
        ]
        for (j, order), variable in self.block.moment.items():
            variable.set_value(float(sums[order][j]))

    def postsolve(self) -> None:
        """Give m and n the values that the presolve's variables stand for."""
        low, high = self.limits.least_m[self.recast], self.limits.most_m[self.recast]
        kept, lost = (
            np.maximum(values_of(part.values()), 1e-300)
            for part in (self.block.kept, self.block.lost)
        )
        m, n = kept / (kept + lost), lost / (kept + lost)
        # In a cell that is all but dropped, by the solver's tolerance.
        strayed = (m < low) | (m > high)
        m = np.clip(m, low, high)
        cells, alone = [*self._recast, *self._alone], values_of(self._alone.values())
        store([self.m[c] for c in cells], np.append(m, alone))
        store([self.n[c] for c in cells], np.append(np.where(strayed, 1 - m, n), 1 - alone))

    def hand_back(self, duals: Any) -> None:
        """Pass each multiplier of the presolve's constraints to the constraint that it stood in for."""
        block, share = self.block, values_of(self.share) / self.unit
        duals.update((constraint, 0.0) for constraint in self.changes.deactivated)
        duals.update(
            (row, np.nan)
            for j, row in self.limits.rate_limits()
            if not self.model.capacity[j].value
        )
        for j, row in block.information_limit.items():
            duals[self.model.information_definition[j]] = duals.pop(row, 0.0)
        for j, row in block.energy_limit.items():
            duals[self.model.energy_definition[j]] = (
                duals.pop(row, 0.0) * self.model.energy[j].value
            )
        for row in block.moment_definition.values():
            duals.pop(row, None)
        for c, row in block.charnes_cooper.items():
            duals[built(self.model, "charnes_cooper").members[c]] = duals.pop(row, 0.0) * share[c]
        for (c, upper), row in block.limit.items():
            price = duals.pop(row, 0.0) * share[c]
            if limiter := self.limits.limiters.get((c, upper)):
                duals[limiter.constraint] = price * limiter.slope


class Presolve:
    """The presolve of each of our models, and of the linear rows and objective that hold products with a share."""

    def __init__(
        self,
        analysis: Analysis,
        interiors: list[Interior],
        tangents: list[Tangent],
        stack: ExitStack,
    ) -> None:
        self.analysis, self.block = analysis, scratch_block(analysis.top, "restated", stack)
        self.blocks = [
            _Block(inside, tangents[b] if tangents else None, analysis.wants_prices, stack)
            for b, inside in enumerate(interiors)
        ]
        self._rows = [row for row in analysis.rows if has_products(row.terms)]
        self.changes = Changes(
            activated=[self.block], deactivated=[row.constraint for row in self._rows]
        )
        self.changes.deactivated += analysis.shutting
        self.block.row = pyo.Constraint(pyo.Any)
        for number, (terms, low, high, _) in enumerate(self._rows):
            if is_potentially_variable(body := self._restated(terms)):
                self.block.row[number] = body == low if low == high else (low, body, high)
        if analysis.cost and has_products(analysis.cost):
            sense = analysis.objective.sense
            self.block.objective = pyo.Objective(
                expr=int(sense) * self._restated(analysis.cost), sense=sense
            )
            self.changes.deactivated.append(analysis.objective)
        stack.callback(self._hand_back)

    def _restated(self, terms: Linear) -> Any:
        def restated(quantity: Quantity) -> Any:
            if quantity.kind not in WITH_SHARE:
                return self.analysis.reader.expression(quantity)
            block = self.blocks[quantity.block]
            return (
                block.kept(quantity.number)
                if quantity.kind == "kept"
                else block.nats([quantity.number]) / LN2
            )

        return pyo.quicksum(value * restated(quantity) for quantity, value in terms.items())

    @contextmanager
    def applied(self) -> Iterator[None]:
        """Afterwards the model is as it was, with the solver's answer in its own variables."""
        with ExitStack() as stack:
            for changes in (
                self.changes,
                *(c for b in self.blocks for c in (b.changes, b.circle_changes())),
            ):
                stack.enter_context(changes.applied())
            yield
        for block in self.blocks:
            block.postsolve()

    def _hand_back(self) -> None:
        duals = self.analysis.top.component("dual")
        if isinstance(duals, pyo.Suffix) and len(duals):
            for block in self.blocks:
                block.hand_back(duals)
            duals.update((constraint, np.nan) for constraint in self.analysis.shutting)
            for number, row in self.block.row.items():
                duals[self._rows[number].constraint] = duals.pop(row, 0.0)
