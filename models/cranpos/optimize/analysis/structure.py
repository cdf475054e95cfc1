"""The structure of a Pyomo model: one from `build_model`, or one that holds several as blocks.

A component of ours that the user has edited is read just like one that the user has added.

A *cell* is one frequency bin of one site. Its share is the fraction of its tones that are sent, m
is the fraction of a sent tone's SNR that the quantizer keeps, and n is 1 - m. The default objective
is t - tie_break * reward (`model/paper.py`). t is the largest squared error bound in the circles
that cover the region, and the reward grows with every site's information. A *default share* is one
that `build_model`, and not the user, has fixed at 1.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.objective import ObjectiveData

from cranpos.errors import InputError
from cranpos.model.epigraph import update_cover
from cranpos.model.formulation import formulation_of, models_in
from cranpos.model.paper import TIE_BREAK
from cranpos.optimize.analysis.block import BlockAnalysis, Interval
from cranpos.optimize.analysis.edits import original_constraint_ids
from cranpos.optimize.analysis.terms import (
    CELL_KINDS,
    ONE,
    QUANTIZER_KINDS,
    SITE_KINDS,
    ExpressionReader,
    LinearTerms,
    Quantity,
    scale_terms,
)

# A solver cannot tell a limit on a rate from 0 if it is below this fraction of the capacity.
_NEGLIGIBLE_RATE = 1e-10


class LinearRow(NamedTuple):
    """A constraint of the form lower <= sum(coefficient * quantity) <= upper."""

    terms: LinearTerms
    lower: float
    upper: float
    constraint: ConstraintData


class Analysis:
    """What a solve needs to know about the model `top`.

    The constructor also changes the model, to match the user's edits. Each block's problem takes
    its capacities from the Param `capacity`, the circles are replaced if the cover has changed, and
    default shares that the user has used are unfixed. It raises InputError for an edit that cannot
    be honoured.

    Attributes
    ----------
    blocks
        The analysis of each model from `build_model` within `top`.
    user_constraints
        The active constraints that were added or edited.
    linear_rows
        The user's constraints that are linear in the quantities of terms.py. Bounds on one cell's
        m, n or bits are not among them, and neither are forcing constraints.
    forcing_constraints
        The user's constraints that force all their terms to 0, such as `rate[j] <= 0`.
    has_default_objective
        Whether the objective is that of `build_model`.
    objective_terms
        What is minimized, or None if that is not linear in the quantities.
    is_separable
        Whether each site can be optimized by itself: the objective is the default, and neither a
        constraint nor the problem class couples two sites.
    wants_duals
        Whether the model has a suffix that imports multipliers.
    """

    def __init__(self, top: BlockData) -> None:
        self.top = top
        self.objective = _active_objective(top)
        formulations = [formulation_of(model) for model in models_in(top)]
        for formulation in formulations:
            _refuse_presolved(formulation.model, formulation.presolve_block)
            formulation.refuse_lost_edits()
            formulation.update_capacities()

        constraints = list(top.component_data_objects(pyo.Constraint, active=True))
        active_ids = {id(constraint) for constraint in constraints}
        self.blocks = [BlockAnalysis(formulation, active_ids) for formulation in formulations]
        original_ids: set[int] = set()
        for block in self.blocks:
            original_ids |= original_constraint_ids(block.formulation, block.as_built)
        self.user_constraints = [row for row in constraints if id(row) not in original_ids]

        suffixes = top.component_objects(pyo.Suffix, active=True)
        self.wants_duals = any(suffix.import_enabled() for suffix in suffixes)
        self.reader = ExpressionReader(formulations)
        self.linear_rows: list[LinearRow] = []
        self.forcing_constraints: list[ConstraintData] = []
        self.has_default_objective = self._has_default_objective()

        # Separability needs the default objective, and so a single block. Only the first matters.
        first = self.blocks[0]
        # A bound on t couples the sites, and an edited circle may. Reading the constraints can
        # find further coupling.
        self._couples_sites = first.usage.uses_t or bool(first.as_built.edited_circles)
        self._read_constraints()
        with _naming_missing_values(self.objective):
            self.objective_terms = self._read_objective()
        self._is_uncoupled = self.has_default_objective and not self._couples_sites
        self.is_separable = self._is_uncoupled and first.formulation.information_is_per_site

        for block in self.blocks:
            block.finish(self.reader.variables)
            if not block.as_built.edited_circles:
                update_cover(block.formulation, block.is_silent)

    @property
    def has_surrogate(self) -> bool:
        """Whether some block is exact at one design only, so that each round must fit it anew."""
        return any(block.formulation.has_surrogate for block in self.blocks)

    @cached_property
    def is_unedited(self) -> bool:
        """Whether the model states its scenario's own problem, and nothing else."""
        if self.user_constraints or not self._is_uncoupled:
            return False
        block = self.blocks[0]
        bounds = block.bounds
        usage = block.usage
        problem = block.scaling.problem
        if not (block.as_built.has_original_definitions and block.as_built.rate_limit.all()):
            return False
        if usage.less_information_helps.any() or block.model.tie_break.value != TIE_BREAK:
            return False
        if any(variable.lb != 0 for variable in block.model.information.values()):
            return False
        m_is_free = (bounds.min_m <= 0) & (bounds.max_m >= 1) & ~usage.needs_m_and_n
        share_is_free = (bounds.max_share >= 1) & ~usage.uses_share
        if not problem.convex:  # A convex problem is built with its shares fixed at 1.
            share_is_free &= bounds.min_share == 0
        has_capacity = problem.capacity[block.scaling.site] > 0
        return bool(((m_is_free & share_is_free) | block.is_empty)[has_capacity].all())

    def _has_default_objective(self) -> bool:
        if len(self.blocks) != 1:
            return False
        block = self.blocks[0]
        objective = block.formulation.originals["objective"]
        reward = block.formulation.originals["reward"]
        return bool(
            self.objective is objective.members[0]
            and self.objective.is_minimizing()
            and objective.unedited().all()
            and reward.unedited().all()
            and block.model.tie_break.value >= 0
        )

    def _read_constraints(self) -> None:
        for constraint in self.user_constraints:
            with _naming_missing_values(constraint):
                self._read_constraint(constraint)
        for ordered_set in self.top.component_data_objects(pyo.SOSConstraint, active=True):
            self._couples_sites = True
            for variable in ordered_set.get_variables():
                self._note_nonlinear_use(self.reader.quantities_in(variable))

    def _read_constraint(self, constraint: ConstraintData) -> None:
        """Record a constraint as nonlinear, as forcing, as a bound on m, or as a linear row."""
        terms = self.reader.linear_terms(constraint.body)
        if terms is None:
            quantities = self.reader.quantities_in(constraint.body)
        else:
            quantities = terms.keys() - {ONE}
        sites = {self._site_of(quantity) for quantity in quantities}
        is_within_one_site = len(sites) <= 1 and None not in sites

        # The tie-break reward is one term here, but it depends on every site's information. The
        # linear programs have no column for it, so a constraint on it counts as nonlinear.
        if terms is None or any(quantity.kind == "reward" for quantity in terms):
            self._couples_sites |= not is_within_one_site
            self._note_nonlinear_use(quantities)
            return

        constant = terms.pop(ONE, 0.0)
        row = LinearRow(
            terms={quantity: value for quantity, value in terms.items() if value},
            lower=-np.inf if constraint.lb is None else constraint.lb - constant,
            upper=np.inf if constraint.ub is None else constraint.ub - constant,
            constraint=constraint,
        )
        if self._is_forcing(row):
            for quantity in row.terms:
                self.blocks[quantity.block].note_zero(quantity)
            self.forcing_constraints.append(constraint)
            return

        self._couples_sites |= not is_within_one_site
        if self._is_bound_on_m(row):
            [(quantity, coefficient)] = row.terms.items()
            limits = Interval(row.lower, row.upper)
            self.blocks[quantity.block].note_bound(constraint, quantity, coefficient, limits)
            return

        self.linear_rows.append(row)
        self._note_linear_use(
            row.terms, less_helps=row.upper < np.inf, more_helps=row.lower > -np.inf
        )

    def _is_bound_on_m(self, row: LinearRow) -> bool:
        if len(row.terms) != 1:
            return False
        [quantity] = row.terms
        if quantity.kind not in QUANTIZER_KINDS:
            return False
        # A bound on n or on the bits is a bound on m only while m + n = 1 is unedited.
        return bool(self.blocks[quantity.block].as_built.charnes_cooper[quantity.number])

    def _is_forcing(self, row: LinearRow) -> bool:
        """Return whether a row leaves each of its terms only the value 0.

        Such a constraint has no interior, which a barrier method needs.
        """
        if row.lower <= 0 and self._forces_zero(row.terms, row.upper):
            return True
        return row.upper >= 0 and self._forces_zero(scale_terms(row.terms, -1), -row.lower)

    def _forces_zero(self, terms: LinearTerms, upper: float) -> bool:
        """Return whether sum(terms) <= upper leaves each term only the value 0."""
        if not terms:
            return False
        # A limit on rates counts as 0 if it is negligible beside each term's value at capacity.
        # Other quantities have no such scale, so their limit must be exactly 0.
        at_capacity = []
        for quantity, coefficient in terms.items():
            block = self.blocks[quantity.block]
            is_zero_when_off = quantity.kind in CELL_KINDS + SITE_KINDS and quantity.kind != "n"
            if (
                coefficient <= 0
                or not is_zero_when_off
                or not block.as_built.has_original_definitions
            ):
                return False
            if quantity.kind == "rate":
                at_capacity.append(coefficient * block.scaling.problem.capacity[quantity.number])
            else:
                at_capacity.append(0)
        return 0 <= upper <= _NEGLIGIBLE_RATE * min(at_capacity)

    def _read_objective(self) -> LinearTerms | None:
        """Note what the objective uses, and return the attribute `objective_terms`."""
        if self.has_default_objective:
            block = self.blocks[0]
            block.usage.uses_t = True
            return {Quantity("t"): 1.0, Quantity("reward"): -block.model.tie_break.value}
        terms = self.reader.linear_terms(self.objective.expr)
        if terms is None:
            self._note_nonlinear_use(self.reader.quantities_in(self.objective.expr))
            return None
        sign = int(self.objective.sense)  # It is -1 for a maximum.
        terms = {quantity: sign * value for quantity, value in terms.items() if value}
        self._note_linear_use(terms, less_helps=True, more_helps=False)
        return terms

    def _site_of(self, quantity: Quantity) -> int | None:
        """Return the quantity's site, or None for one that belongs to no single site, such as t."""
        if quantity.kind in CELL_KINDS:
            return int(self.blocks[quantity.block].scaling.site[quantity.number])
        if quantity.kind in SITE_KINDS:
            return quantity.number
        return None

    def _note_linear_use(self, terms: LinearTerms, less_helps: bool, more_helps: bool) -> None:
        """Note each term. The two flags are about the sum of the terms."""
        for quantity, coefficient in terms.items():
            is_increasing = coefficient > 0
            self.blocks[quantity.block].note_use(
                quantity,
                more_helps=more_helps if is_increasing else less_helps,
                less_helps=less_helps if is_increasing else more_helps,
                is_linear=True,
            )

    def _note_nonlinear_use(self, quantities: set[Quantity]) -> None:
        """Note quantities of which nothing is known, so that either direction may help."""
        for quantity in quantities:
            block = self.blocks[quantity.block]
            block.note_use(quantity, more_helps=True, less_helps=True, is_linear=False)


def _active_objective(top: BlockData) -> ObjectiveData:
    objectives = list(top.component_data_objects(pyo.Objective, active=True))
    if len(objectives) != 1:
        names = f" ({', '.join(objective.name for objective in objectives)})" if objectives else ""
        raise InputError(
            f"the model has {len(objectives)} active objectives{names}, and needs one. "
            "To use your own, call model.objective.deactivate() on each model from build_model."
        )
    return objectives[0]


def _refuse_presolved(model: BlockData, presolve_block: BlockData | None) -> None:
    """Raise InputError for a presolved model, whose changes would be taken for the user's."""
    if presolve_block is not None:
        raise InputError(
            f"the model {model.name} has been through cranpos.presolve already, and is for a Pyomo "
            "solver. cranpos.solve presolves by itself: give it the original model, which "
            "create_using leaves as it was."
        )


@contextmanager
def _naming_missing_values(component: ConstraintData | ObjectiveData) -> Iterator[None]:
    """Turn Pyomo's error for a Param without a value into one that names the component."""
    try:
        yield
    except ValueError as error:
        cause = str(error).splitlines()[0]
        raise InputError(
            f"{component.name} needs a Param or a fixed variable that has no valid value: {cause}"
        ) from None
