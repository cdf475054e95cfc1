"""An iterate: the point that a solver returned, checked against the model as the user left it.

A solver's answer is trusted only for share, m and n, and for the user's own variables. All else is
computed from those in three steps, which `evaluate_iterate` runs in order:

1. `read_designs` fits each surrogate at the point, and sets the information.
2. `add_violated_circles` sets t, and adds the circles that the point violates.
3. `check_iterate` measures the true objective and the violation of every constraint.

`model/paper.py` defines share, m, n, t and the circles. A *surrogate* is a convex approximation of
the error that is exact at one design. A problem is *separable* if each site can be optimized by
itself. A model that is separable, is unedited or has the default objective has a single block, so
`blocks[0]` and `designs[0]` then stand for all of it.
"""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.var import VarData
from pyomo.util.calc_var_value import calculate_variable_from_constraint

from cranpos.model.cells import CellValues, to_allocation
from cranpos.model.epigraph import add_circles, set_epigraph_variables, violated_circles
from cranpos.optimize.analysis.block import BlockAnalysis
from cranpos.optimize.analysis.structure import Analysis
from cranpos.optimize.feasibility import (
    FEASIBILITY_TOLERANCE,
    Violation,
    value_or_none,
    worst_violation,
)
from cranpos.physics.allocation import Allocation

#: A relative test on the merit uses at least this scale, so that it can pass at a merit of 0.
MIN_MERIT_SCALE = 1e-9


class BlockDesign(NamedTuple):
    """The design that an iterate stands for, in one model from `build_model`."""

    cells: CellValues
    allocation: Allocation
    #: `(sites,)`, in 1/m^2.
    information: np.ndarray
    #: `(sites,)`, in bit/s/Hz.
    rates: np.ndarray
    #: The model's squared error, in m^2, in every circle that it can hold.
    circle_errors: np.ndarray
    #: The bound on the error over the whole region, or None if no cover of circles gives one.
    cover_bound_m: float | None


@dataclass
class Iterate:
    """One point of a run."""

    designs: list[BlockDesign]
    #: Every variable but share, m and n, with its value.
    other_values: list[tuple[VarData, float | None]]
    violation: Violation
    #: What is minimized, without the reward that breaks ties. For the default objective, in metres.
    #: It does not rank the iterates: `merit` does.
    objective: float
    #: The value that ranks the iterates, which includes that reward. Less is better. For a
    #: separable problem it is minus the reward alone.
    merit: float
    #: Whether it violated circles that the model did not hold, and that were then added.
    added_circles: bool
    #: The solver's iterations in the round that gave it.
    iterations: int = 0
    #: The relative change in share * m from the round's start. Round 0 has none.
    change: float | None = None

    @property
    def is_feasible(self) -> bool:
        return self.violation.size <= FEASIBILITY_TOLERANCE


def evaluate_iterate(analysis: Analysis, is_final: bool = False) -> Iterate:
    """Return the iterate at the model's values, by the three steps of the module's docstring.

    This changes the model: it refits the surrogates, sets the information and t, and may add
    circles. For `is_final`, see `add_violated_circles`.
    """
    designs = read_designs(analysis)
    added_circles = add_violated_circles(analysis, designs, is_final)
    return check_iterate(analysis, designs, added_circles)


def load_iterate(
    analysis: Analysis, iterate: Iterate, cells: list[CellValues] | None = None
) -> Iterate:
    """Put the model at `iterate`, evaluate it there again, and return the new iterate.

    If `cells` are given, one for each block, they replace the iterate's share, m and n.
    """
    if cells is None:
        cells = [design.cells for design in iterate.designs]
    for block, block_cells in zip(analysis.blocks, cells, strict=True):
        block.formulation.store_cells(block_cells)
    for variable, value in iterate.other_values:
        variable.set_value(value, skip_validation=True)
    return evaluate_iterate(analysis, is_final=True)


def best_feasible(iterates: list[Iterate]) -> Iterate | None:
    """Return the best feasible iterate, and the latest of equals, or None if none is feasible."""
    feasible = [iterate for iterate in reversed(iterates) if iterate.is_feasible]
    return min(feasible, key=lambda iterate: iterate.merit, default=None)


def read_designs(analysis: Analysis) -> list[BlockDesign]:
    """Return each block's design, after fitting its surrogate and setting its information there."""
    return [_read_design(block, analysis.is_separable) for block in analysis.blocks]


def _read_design(block: BlockAnalysis, is_separable: bool) -> BlockDesign:
    formulation = block.formulation
    problem = block.scaling.problem
    cover_problem = block.scaling.cover_problem
    cells = formulation.read_cells()
    allocation = to_allocation(block.scaling, cells)
    # In a separable problem each site is optimized at its operating gain alone. That is the one
    # path gain that it designs for (`design/operating_point.py`).
    formulation.fit_surrogate(cells, at_every_gain=not is_separable)
    formulation.store_information(cells.kept, where=block.as_built.information)
    _apply_edited_definitions(block)

    circle_errors = formulation.circle_errors()
    if block.as_built.information.all():
        true_errors = circle_errors
    else:  # The model's information is the user's, and a design's figures come from its spectra.
        true_errors = cover_problem.circle_bounds(problem.curves(allocation))
    return BlockDesign(
        cells=cells,
        allocation=allocation,
        information=problem.information(allocation),
        rates=problem.links.rate(allocation),
        circle_errors=circle_errors,
        cover_bound_m=cover_problem.cover_bound(true_errors),
    )


def _apply_edited_definitions(block: BlockAnalysis) -> None:
    """Where the user has edited a definition, give its variable the value that it now defines."""
    formulation = block.formulation
    for name in formulation.defined_variables:
        variables = block.model.component(name).items()
        definitions = formulation.originals[f"{name}_definition"].members
        for (j, variable), definition in zip(variables, definitions, strict=True):
            if block.as_built.information[j] or variable.fixed:
                continue
            if definition.active and definition.equality:
                # If one Newton step does not solve it, `check_iterate` reports the violation.
                with suppress(ArithmeticError, ValueError, RuntimeError):
                    calculate_variable_from_constraint(
                        variable, definition, linesearch=False, iterlim=1
                    )


def add_violated_circles(
    analysis: Analysis, designs: list[BlockDesign], is_final: bool = False
) -> bool:
    """Add to each model the worst circles that its design violates, and set t to hold in them.

    Returns whether the added circles can change the design. Circles cannot change it if nothing
    uses t, or if the problem is separable. In those two cases the work is skipped, unless
    `is_final` says that the user will see the model at this design.
    """
    added = False
    for block, design in zip(analysis.blocks, designs, strict=True):
        t_matters = block.usage.uses_t and not analysis.is_separable
        if not (t_matters or is_final):
            block.formulation.set_point_variables()
            continue
        edited = block.as_built.edited_circles
        # If a larger t can help, as under a lower limit on t, the solver's t must not be reduced.
        min_t = (block.model.t.value or 0.0) if block.usage.more_t_helps else 0.0
        set_epigraph_variables(block.formulation, edited, min_t)
        violated = violated_circles(block.formulation, design.circle_errors)
        if violated:
            add_circles(block.formulation, violated)
            set_epigraph_variables(block.formulation, edited, min_t)
            added = added or t_matters
    return added


def check_iterate(analysis: Analysis, designs: list[BlockDesign], added_circles: bool) -> Iterate:
    """Return the iterate at the model's values, with its true objective and violation."""
    other_values = [(variable, variable.value) for variable in _other_variables(analysis)]
    violation = _violation(analysis, designs)
    objective, merit = _objective_and_merit(analysis, designs)
    return Iterate(
        designs=designs,
        other_values=other_values,
        violation=violation,
        objective=objective,
        merit=merit,
        added_circles=added_circles,
    )


def _other_variables(analysis: Analysis) -> list[VarData]:
    cell_variable_ids = {
        id(block.model.component(name)) for block in analysis.blocks for name in CellValues._fields
    }
    variables = []
    for component in analysis.top.component_objects(pyo.Var, active=True):
        if id(component) not in cell_variable_ids:
            variables += component.values()
    # A user's constraint can also hold variables of a block that is not active.
    return variables + analysis.reader.variables


def _violation(analysis: Analysis, designs: list[BlockDesign]) -> Violation:
    # `rate_limit` divides by the capacity, so it cannot be evaluated where that is 0.
    for block, design in zip(analysis.blocks, designs, strict=True):
        overloaded = np.flatnonzero((design.rates > 0) & (block.scaling.problem.capacity == 0))
        if len(overloaded):
            return Violation(np.inf, block.model.capacity[overloaded[0]].name)

    if analysis.is_unedited:
        # Every other constraint holds by construction, and arrays are far quicker than expressions.
        problem = analysis.blocks[0].scaling.problem
        utilization = designs[0].rates[problem.active] / problem.capacity[problem.active]
        fullest = problem.active[utilization.argmax()]
        return Violation(max(float(utilization.max()) - 1, 0.0), f"rate_limit[{fullest}]")

    skipped_ids = _ids_not_to_check(analysis)

    def active(kind: type) -> list[Any]:
        components = analysis.top.component_data_objects(kind, active=True)
        return [component for component in components if id(component) not in skipped_ids]

    variables = active(pyo.Var) + analysis.reader.variables
    return worst_violation(active(pyo.Constraint), variables, active(pyo.SOSConstraint))


def _ids_not_to_check(analysis: Analysis) -> set[int]:
    """Return the ids of the components that `_violation` must skip.

    They are the rate limits that would divide by a capacity of 0, and the parts of the circles
    whose variables `add_violated_circles` leaves unset.
    """
    skipped = []
    for block in analysis.blocks:
        capacity = block.model.capacity
        skipped += [limit for j, limit in block.rate_limits().items() if not capacity[j].value]
        if analysis.is_separable or not block.usage.uses_t:
            for circle in block.unedited_circles():
                skipped += circle.component_data_objects((pyo.Constraint, pyo.Var))
    return {id(component) for component in skipped}


def _objective_and_merit(analysis: Analysis, designs: list[BlockDesign]) -> tuple[float, float]:
    """Return the fields `objective` and `merit` of an iterate."""
    block = analysis.blocks[0]
    if analysis.is_separable:
        # Every site counts, and not only those that the worst circle needs.
        information = [variable.value or 0.0 for variable in block.model.information.values()]
        merit = -float(np.log1p(information).sum())
        cover_bound_m = designs[0].cover_bound_m
        if cover_bound_m and block.as_built.has_original_definitions:
            return cover_bound_m, merit
        return float(np.sqrt(designs[0].circle_errors.max())), merit

    value = value_or_none(analysis.objective)
    merit = np.inf if value is None else int(analysis.objective.sense) * value
    if analysis.has_default_objective:
        return float(np.sqrt(block.model.t.value * block.scaling.error_unit)), merit
    # The reward's term includes its weight and its sign.
    reward = sum(
        weight * pyo.value(analysis.reader.expression(quantity))
        for quantity, weight in (analysis.objective_terms or {}).items()
        if quantity.kind == "reward"
    )
    return merit - reward, merit
