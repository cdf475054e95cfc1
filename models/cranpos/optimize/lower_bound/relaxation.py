"""A lower bound on the objective of a model that a user has edited, by outer approximation.

The user's constraints join the linear program of cuts.py if they are linear in its columns. Any
others are left out, which can only lower the optimum. The bound rests on HiGHS alone, whichever
solver found the design.

A *block* is one model from `build_model`, and a *cell* is one frequency bin of one site. cuts.py
defines a cell's share, m, n and kept. A block has a *surrogate* if it holds only a convex
approximation of the error, as under multipath.
"""

import time
from typing import NamedTuple

import numpy as np
from pyomo.core.base.var import VarData

from cranpos.model.cells import CellValues
from cranpos.model.scaling import TINY
from cranpos.optimize.analysis.block import interval_of
from cranpos.optimize.analysis.structure import Analysis
from cranpos.optimize.analysis.terms import ERROR_KINDS, ONE, QUANTIZER_KINDS, LinearTerms, Quantity
from cranpos.optimize.lower_bound.cuts import MAX_TANGENT_M, BlockCuts
from cranpos.optimize.lower_bound.program import LinearProgram
from cranpos.physics.units import LN2
from cranpos.solvers.cutting_planes import CuttingPlanes

# The bound is valid wherever the loop stops, so running out of rounds only leaves a wider gap.
_MAX_ROUNDS = 40
# The loop has stalled if the bound has risen too little over this many rounds.
_STALL_ROUNDS = 4
# Too little is less than this fraction of the remaining gap.
_STALL_FRACTION = 0.05
# The loop ends at this relative gap, which is a tenth of the gap that counts as optimal.
_TOLERANCE = 1e-5
# With a surrogate, a wider gap counts as optimal. This is a tenth of that one.
_TOLERANCE_WITH_SURROGATE = 5e-3
# New tangents are taken at these fractions of the way from the design to the program's solution.
# Those near the design are tight, and those near the solution cut it off.
_CUT_POSITIONS = (0.03, 0.999)
# This many of the worst circles get a cut at the design, before the first round.
_FIRST_CIRCLES = 64
# This many get a cut at each later point. More would take fewer rounds, but slower ones.
_LATER_CIRCLES = 8
# With a surrogate a circle's row has an entry for every cell, so this many times fewer are cut.
_DENSE_ROW_FACTOR = 4


class RelaxationResult(NamedTuple):
    #: It is infinity if no design meets the constraints, and minus infinity if nothing is known.
    lower_bound: float
    #: The user's integer variables, each with its value in the last solution of the program.
    integer_values: list[tuple[VarData, int]]


class _LinearForm(NamedTuple):
    columns: np.ndarray
    coefficients: np.ndarray
    constant: float


def relax(
    analysis: Analysis, designs: list[CellValues], objective: float, seconds: float
) -> RelaxationResult:
    """Return a lower bound on what the model minimizes, without the reward that breaks ties.

    `designs` has a point for each block, near which the bound is made tight. `objective` is the
    objective's value at those points, or infinity if they are not feasible.
    """
    no_bound = RelaxationResult(-np.inf, [])
    if not all(block.as_built.has_original_definitions for block in analysis.blocks):
        return no_bound  # The cuts are tangents of our own formulas, and not of the user's.
    relaxation = _Relaxation(analysis, designs, objective, seconds)
    if not relaxation.has_objective and np.isfinite(objective):
        return no_bound  # The program could only show that the model is feasible, which is known.
    relaxation.cut_at_designs()
    relaxation.run(_MAX_ROUNDS)
    return RelaxationResult(relaxation.lower_bound, relaxation.integer_values)


class _Relaxation(CuttingPlanes[np.ndarray]):
    """The master problem is the linear program, and a point is a vector of its columns."""

    def __init__(
        self, analysis: Analysis, designs: list[CellValues], objective: float, seconds: float
    ) -> None:
        self._analysis = analysis
        self._objective = objective
        self._program = LinearProgram()
        self._blocks = [
            BlockCuts(self._program, block, design)
            for block, design in zip(analysis.blocks, designs, strict=True)
        ]
        # By the position of a variable in `analysis.reader.variables`.
        self._variable_columns: dict[int, int] = {}
        for row in analysis.linear_rows:
            form = self._linear_form(row.terms)
            if form is not None:
                lower = row.lower - form.constant
                upper = row.upper - form.constant
                self._program.add_rows(0, form.columns, form.coefficients, lower, upper)

        terms = analysis.objective_terms
        form = None if terms is None else self._linear_form(terms)
        self.has_objective = form is not None
        if form is None:
            # Only feasibility is tested. The constant holds a feasible program's bound at -inf.
            form = _LinearForm(np.zeros(0, dtype=int), np.zeros(0), constant=-np.inf)
        self._cost = np.bincount(form.columns, form.coefficients, self._program.column_count)
        self._cost_constant = form.constant

        self.tolerance = _TOLERANCE_WITH_SURROGATE if analysis.has_surrogate else _TOLERANCE
        self.lower_bound = -np.inf
        self.integer_values: list[tuple[VarData, int]] = []
        self._bound_history: list[float] = []
        self._deadline = time.monotonic() + seconds

    def _linear_form(self, terms: LinearTerms) -> _LinearForm | None:
        """Return the terms in the program's columns, or None if one is not linear in them."""
        columns = []
        coefficients = []
        constant = terms.get(ONE, 0.0)
        for quantity, coefficient in terms.items():
            if quantity.kind in ("one", "reward"):
                continue
            if quantity.kind in QUANTIZER_KINDS:
                # The columns are products with the share, so that must be a known number.
                bounds = self._analysis.blocks[quantity.block].bounds
                share = bounds.min_share[quantity.number]
                if not 0 < share == bounds.max_share[quantity.number]:
                    return None
                if quantity.kind == "n":  # n = 1 - m
                    constant += coefficient
                    coefficient = -coefficient
                coefficient = coefficient / share
                quantity = quantity._replace(
                    kind="cell_rate" if quantity.kind == "bits" else "kept"
                )
            columns.append(self._column(quantity))
            coefficients.append(coefficient / LN2 if quantity.kind == "cell_rate" else coefficient)
        return _LinearForm(np.array(columns, dtype=int), np.array(coefficients), constant)

    def _column(self, quantity: Quantity) -> int:
        """Return the column of a quantity. That of a cell's rate is in nats."""
        if quantity.kind == "variable":
            return self._variable_column(quantity.number)
        cuts = self._blocks[quantity.block]
        if quantity.kind in ERROR_KINDS:
            return cuts.error_column(quantity)
        name = "nats" if quantity.kind == "cell_rate" else quantity.kind
        return int(cuts.columns[name][quantity.number])

    def _variable_column(self, number: int) -> int:
        if number not in self._variable_columns:
            variable = self._analysis.reader.variables[number]
            lower, upper = interval_of(variable)
            [column] = self._program.add_columns(lower, upper, 1, variable.is_integer())
            self._variable_columns[number] = int(column)
        return self._variable_columns[number]

    @property
    def upper_bound(self) -> float:
        return self._objective

    def cut_at_designs(self) -> None:
        for cuts in self._blocks:
            cuts.cut_rates(cuts.design.m)
            cuts.cut_errors(cuts.design, _circles_to_cut(cuts, _FIRST_CIRCLES))

    def solve_master(self) -> tuple[np.ndarray | None, float]:
        seconds_left = max(self._deadline - time.monotonic(), 0)
        solution = self._program.minimize(self._cost, seconds_left)
        if solution.status == "infeasible":
            return None, np.inf
        if solution.x is not None:
            self.integer_values = []
            for number, column in self._variable_columns.items():
                variable = self._analysis.reader.variables[number]
                if variable.is_integer():
                    self.integer_values.append((variable, round(solution.x[column])))
        return solution.x, solution.lower_bound + self._cost_constant

    def separate(self, point: np.ndarray) -> bool:
        """Add cuts between the designs and `point`. Return False, with no cuts, after a stall."""
        self._bound_history.append(self.lower_bound)
        if self._has_stalled():
            return False
        for cuts in self._blocks:
            design = cuts.design
            solution = cuts.cells_at(point)
            for position in _CUT_POSITIONS:
                share = design.share + position * (solution.share - design.share)
                kept = design.kept + position * (solution.kept - design.kept)
                m = np.minimum(kept / np.maximum(share, TINY), MAX_TANGENT_M)
                cuts.cut_rates(m, point)
                cells = CellValues(share=share, m=m, n=1 - m)
                cuts.cut_errors(cells, _circles_to_cut(cuts, _LATER_CIRCLES))
        return True

    def _has_stalled(self) -> bool:
        if not np.isfinite(self.lower_bound):
            return False
        if np.isfinite(self._objective):
            remaining_gap = self._objective - self.lower_bound
        else:  # There is no design to measure against, so a gap of 1% is supposed.
            remaining_gap = 0.01 * abs(self.lower_bound)
        if remaining_gap <= 0:
            return True
        if len(self._bound_history) <= _STALL_ROUNDS:
            return False
        progress = self.lower_bound - self._bound_history[-1 - _STALL_ROUNDS]
        return progress < _STALL_FRACTION * remaining_gap


def _circles_to_cut(cuts: BlockCuts, count: int) -> int:
    return count // _DENSE_ROW_FACTOR if cuts.block.formulation.has_surrogate else count
