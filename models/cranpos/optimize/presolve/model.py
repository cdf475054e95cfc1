"""The presolve of a whole model: the changes that make it, and the way back to the original.

The package's docstring lists the steps. A *cell* is one frequency bin of one site, and cells.py
defines its share, m, n and h. A site is *silent* if it can send nothing. The default objective is
t - tie_break * reward (`model/paper.py`). t is the largest squared error bound in the circles that
cover the region, and the reward grows with every site's information.
"""

from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.expr import is_potentially_variable

from cranpos.model.cells import CellValues
from cranpos.model.paper import TIE_BREAK
from cranpos.optimize.analysis.structure import Analysis
from cranpos.optimize.analysis.terms import LinearTerms, Quantity, has_share_products
from cranpos.optimize.changes import Changes, ScratchBlocks
from cranpos.optimize.interior import Interior
from cranpos.optimize.presolve.cells import CellVariables
from cranpos.optimize.presolve.definitions import relaxation_for
from cranpos.optimize.tangent import Tangent
from cranpos.physics.units import LN2


class BlockPresolve:
    """The presolve of one model from `build_model`. Its components are in `block`.

    The constructor only collects `changes`. The model is not altered until they are applied.
    """

    def __init__(
        self, interior: Interior, tangent: Tangent | None, wants_duals: bool, scratch: ScratchBlocks
    ) -> None:
        analysis = interior.block
        self._analysis = analysis
        self.block = scratch.add(analysis.model, "presolve")
        self.changes = Changes(activated=[self.block])
        self.cells = CellVariables(self.block, interior, tangent, wants_duals)
        self._restate_expressions()

        may_relax = ~analysis.is_silent & ~analysis.usage.less_information_helps
        relaxation = relaxation_for(analysis.formulation)
        self._definitions = relaxation(analysis.formulation, self.block, may_relax)
        for j in self._definitions.sites:
            self.changes.deactivated += self._definitions_of(j)

        is_removable = analysis.is_silent & analysis.as_built.information
        self._silent_sites = [j for j in analysis.model.sites if is_removable[j]]
        self._remove_known_cells()
        self._remove_silent_sites()

    def _restate_expressions(self) -> None:
        """State the rates and the moments in the new variables, where they are as built."""
        analysis = self._analysis
        model = analysis.model
        formulation = analysis.formulation
        expressions = self.changes.expressions
        cells_by_site = {
            j: range(s.start, s.stop) for j, s in analysis.scaling.cells_by_site.items()
        }
        for j in model.sites:
            if analysis.as_built.rate[j]:
                rate = analysis.scaling.rate_per_nat * self.cells.nats(cells_by_site[j])
                expressions.append((model.rate[j], rate))
        if "kept" in formulation.originals:  # Only some problem classes name share * m.
            for cell, kept in enumerate(formulation.originals["kept"].members):
                expressions.append((kept, self.cells.kept(cell)))
        is_unedited = formulation.originals["moment"].unedited()
        for position, ((j, order), moment) in enumerate(model.moment.items()):
            if is_unedited[position]:
                kept_terms = [self.cells.kept(cell) for cell in cells_by_site[j]]
                expressions.append((moment, formulation.moment(j, order, kept_terms)))

    def _definitions_of(self, site: int) -> list[ConstraintData]:
        names = self._analysis.formulation.defined_variables
        definitions = [self._analysis.model.component(f"{name}_definition") for name in names]
        return [definition[site] for definition in definitions if site in definition]

    def _remove_known_cells(self) -> None:
        """Fix the cell variables whose values are known, and drop the constraints left unused."""
        analysis = self._analysis
        bounds = analysis.bounds
        originals = analysis.formulation.originals
        fixed = self.changes.fixed
        for cell in np.flatnonzero(self.cells.is_whole).tolist():
            fixed.append((originals["share"].members[cell], 1.0))
        for cell in np.flatnonzero(bounds.max_share <= 0).tolist():
            fixed.append((originals["share"].members[cell], 0.0))
        for cell in np.flatnonzero(bounds.max_m <= 0).tolist():
            fixed.append((originals["m"].members[cell], 0.0))
            fixed.append((originals["n"].members[cell], 1.0))

        is_unused = (bounds.max_m <= 0) | (bounds.is_off & ~analysis.usage.needs_m_and_n)
        unused_cells = np.flatnonzero(is_unused & analysis.as_built.charnes_cooper).tolist()
        charnes_cooper = originals["charnes_cooper"].members
        for cell in self.cells.changed_cells + self.cells.substituted_cells + unused_cells:
            self.changes.deactivated.append(charnes_cooper[cell])
            self.changes.deactivated += bounds.constraints.get(cell, [])

    def _remove_silent_sites(self) -> None:
        analysis = self._analysis
        model = analysis.model
        is_silent = analysis.is_silent
        for j, rate_limit in analysis.rate_limits().items():
            if is_silent[j] and (analysis.as_built.rate_limit[j] or not model.capacity[j].value):
                self.changes.deactivated.append(rate_limit)
        for j in self._silent_sites:
            for name in self._definitions.zero_when_silent:
                self.changes.fixed.append((model.component(name)[j], 0.0))
            self.changes.deactivated += self._definitions_of(j)

    def circle_changes(self) -> Changes:
        """Return the changes to the circles. Call it for each solve, since rounds add circles."""
        circles = self._analysis.unedited_circles()
        if not self._analysis.usage.uses_t:
            return Changes(deactivated=circles)
        changes = Changes()
        for circle in circles:
            for j in self._silent_sites:
                if j in circle.sites:
                    # `counted` lies between 0 and the site's weight in the circle, which is 0 at a
                    # silent site (`model/circles.py`).
                    changes.deactivated.append(circle.count_limit[j])
                    changes.fixed.append((circle.counted[j], 0.0))
        return changes

    def start_at(self, cells: CellValues) -> None:
        """Give the presolve's variables the values that stand for `cells`."""
        self.cells.start_at(cells)
        self._definitions.start_at(cells.kept)

    def recover_duals(self, duals: pyo.Suffix) -> None:
        """Give the original constraints the multipliers of those that stood in for them."""
        for constraint in self.changes.deactivated:
            duals[constraint] = 0.0
        for j, rate_limit in self._analysis.rate_limits().items():
            if not self._analysis.model.capacity[j].value:
                duals[rate_limit] = np.nan  # The objective has no finite slope at no capacity.
        self._definitions.recover_duals(duals)
        self.cells.recover_duals(duals)


class Presolve:
    """The presolve of each block, and of the user's linear rows in share * m or share * bits.

    Attributes
    ----------
    raises_tie_break
        Whether the solver sees a `tie_break` of 1. The multipliers are then for that objective.
    """

    def __init__(
        self,
        analysis: Analysis,
        interiors: list[Interior],
        tangents: list[Tangent],
        scratch: ScratchBlocks,
    ) -> None:
        """`tangents` has one for each model, or is empty if h is to be exact."""
        self._analysis = analysis
        self._block = scratch.add(analysis.top, "restated")
        self.blocks = []
        for position, interior in enumerate(interiors):
            tangent = tangents[position] if tangents else None
            self.blocks.append(BlockPresolve(interior, tangent, analysis.wants_duals, scratch))
        self._rows = [row for row in analysis.linear_rows if has_share_products(row.terms)]
        self._changes = Changes(activated=[self._block])
        self._changes.deactivated += [row.constraint for row in self._rows]
        self._changes.deactivated += analysis.forcing_constraints
        self._restate_rows()
        self._restate_objective()
        # A separable problem has a single block, so only the first weight matters.
        has_default_weight = analysis.blocks[0].model.tie_break.value == TIE_BREAK
        self.raises_tie_break = analysis.is_separable and has_default_weight

    def _restate_rows(self) -> None:
        self._block.row = pyo.Constraint(pyo.Any, doc="a user's constraint, in the new variables")
        for number, row in enumerate(self._rows):
            body = self._restate(row.terms)
            if not is_potentially_variable(body):  # All of its cells are off.
                continue
            if row.lower == row.upper:
                self._block.row[number] = body == row.lower
            else:
                self._block.row[number] = (row.lower, body, row.upper)

    def _restate_objective(self) -> None:
        terms = self._analysis.objective_terms
        if terms and has_share_products(terms):
            # `terms` are stated as a minimization, so the sign of a maximization is put back.
            sense = self._analysis.objective.sense
            expression = int(sense) * self._restate(terms)
            self._block.objective = pyo.Objective(expr=expression, sense=sense)
            self._changes.deactivated.append(self._analysis.objective)

    def _restate(self, terms: LinearTerms) -> Any:
        return pyo.quicksum(value * self._expression(quantity) for quantity, value in terms.items())

    def _expression(self, quantity: Quantity) -> Any:
        cells = self.blocks[quantity.block].cells
        if quantity.kind == "kept":
            return cells.kept(quantity.number)
        if quantity.kind == "cell_rate":
            return cells.nats([quantity.number]) / LN2
        return self._analysis.reader.expression(quantity)

    def restated_constraints(self) -> list[ConstraintData]:
        """Return the constraints that stand in for the user's rows."""
        return list(self._block.row.values())

    def changes(self) -> list[Changes]:
        """Return the changes that turn the model, as it is now, into the presolved one."""
        changes = [self._changes]
        if self.raises_tie_break:
            changes.append(Changes(parameters=[(self._analysis.blocks[0].model.tie_break, 1.0)]))
        for block in self.blocks:
            changes += [block.changes, block.circle_changes()]
        return changes

    def postsolve(self) -> None:
        """Put the solver's answer into the model's own variables, once the changes are undone."""
        for block in self.blocks:
            block.cells.postsolve()

    def recover_duals(self) -> None:
        """Restate the suffix `dual`, if it has values, in terms of the original constraints."""
        duals = self._analysis.top.component("dual")
        if not isinstance(duals, pyo.Suffix) or not len(duals):
            return
        for block in self.blocks:
            block.recover_duals(duals)
        for constraint in self._analysis.forcing_constraints:
            duals[constraint] = np.nan  # The objective has no finite slope at a limit of 0.
        for number, restated in self._block.row.items():
            duals[self._rows[number].constraint] = duals.pop(restated, 0.0)
