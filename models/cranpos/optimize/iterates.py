"""An iterate: the point that a solver returned, checked against the model as the user left it."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.util.calc_var_value import calculate_variable_from_constraint

from cranpos.model.cells import (
    Cells,
    allocation_from,
    derive,
    freeze,
    read_cells,
    settle_epigraph,
    store_cells,
)
from cranpos.model.circles import add_circles, model_bounds, violated_circles
from cranpos.model.originals import built
from cranpos.model.unknown_waveform import settle_points
from cranpos.optimize.analysis.block import DEFINITIONS, Limits
from cranpos.optimize.analysis.structure import Analysis
from cranpos.optimize.feasibility import FEASIBLE, value_of, worst_violation
from cranpos.physics.links import Allocation


class Spectra(NamedTuple):
    """An iterate's part in one model from `build_model`. Arrays are `(sites,)`."""

    cells: Cells
    allocation: Allocation
    information: np.ndarray  # 1/m^2
    rates: np.ndarray  # bit/s/Hz
    cover_bound_m: float | None


@dataclass
class Iterate:
    parts: list[Spectra]
    others: list[tuple[Any, float | None]]  # Each variable but share, m and n, with its value.
    violation: float  # The largest, relative to its limit.
    violated: str  # The name of what has it.
    # What is minimized, without the reward that breaks ties. The model's own objective gives metres.
    value: float
    merit: float  # What ranks iterates: less is better.
    grew: bool  # Whether it violated circles that the model did not hold, and that were added.
    iterations: int = 0
    change: float | None = None
    # How far the round's own objective was from the merit that it started at.
    promise: float = np.inf

    @property
    def feasible(self) -> bool:
        return self.violation <= FEASIBLE


def _define(limits: Limits) -> None:
    """Where a definition was edited, give its variable the value that it now defines."""
    model = limits.model
    for name in DEFINITIONS:
        variables = model.component(name.removesuffix("_definition"))
        for (j, variable), row in zip(variables.items(), built(model, name).members, strict=True):
            if not limits.defined[j] and row.active and row.equality and not variable.fixed:
                # The check that follows will tell.
                with suppress(ArithmeticError, ValueError, RuntimeError):
                    calculate_variable_from_constraint(variable, row, linesearch=False, iterlim=1)


def _complete(limits: Limits, separable: bool, with_t: bool) -> tuple[Spectra, bool]:
    """`with_t` raises t to hold in every circle, and adds those that needed it."""
    model, scaling, cells = limits.model, limits.scaling, read_cells(limits.model)
    allocation = allocation_from(model, cells)
    freeze(model, cells, saturation=not separable)
    derive(model, cells.kept, limits.defined)
    _define(limits)
    information = scaling.problem.information(allocation)
    bounds, violated = model_bounds(model), []
    if with_t:
        least_t = (model.t.value or 0.0) * limits.t_pays
        settle_epigraph(model, limits.edited_circles, least_t)
        if violated := violated_circles(model, bounds):
            add_circles(model, violated)
            settle_epigraph(model, limits.edited_circles, least_t)
    elif scaling.joint:
        settle_points(model)
    if not limits.defined.all():  # The model's information is then not that of the spectra.
        bounds = scaling.covered.circle_bounds(scaling.problem.curves(allocation))
    rates = scaling.problem.links.rate(allocation)
    return Spectra(
        cells, allocation, information, rates, scaling.covered.cover_bound(bounds)
    ), bool(violated)


def _violation(analysis: Analysis, parts: list[Spectra]) -> tuple[float, str]:
    top = analysis.top
    for limits, part in zip(analysis.blocks, parts, strict=True):
        for j in np.flatnonzero((part.rates > 0) & (limits.scaling.problem.capacity == 0)):
            # rate_limit divides by it, and cannot be evaluated.
            return np.inf, limits.model.capacity[j].name
    # `_complete` has met every other constraint, and arrays are far quicker than expressions.
    if analysis.unedited:
        problem = analysis.blocks[0].scaling.problem
        load = parts[0].rates[problem.active] / problem.capacity[problem.active]
        return max(float(load.max()) - 1, 0.0), f"rate_limit[{problem.active[load.argmax()]}]"
    idle = []
    for limits in analysis.blocks:
        model = limits.model
        idle += [row for j, row in limits.rate_limits() if not model.capacity[j].value]
        if analysis.separable or not limits.uses_t:  # t is free, and is set last.
            circles = (
                circle
                for index, circle in model.circle.items()
                if index not in limits.edited_circles
            )
            idle += [
                part
                for circle in circles
                for part in circle.component_data_objects((pyo.Constraint, pyo.Var))
            ]
    skipped = set(map(id, idle))
    constraints, variables, sets = (
        [part for part in top.component_data_objects(kind, active=True) if id(part) not in skipped]
        for kind in (pyo.Constraint, pyo.Var, pyo.SOSConstraint)
    )
    return worst_violation(constraints, variables + analysis.reader.variables, sets)


def _objective(analysis: Analysis, parts: list[Spectra]) -> tuple[float, float]:
    """An iterate's value and its merit."""
    model, scaling = analysis.models[0], analysis.blocks[0].scaling
    if analysis.separable:
        level = [variable.value or 0.0 for variable in model.information.values()]
        stated = parts[0].cover_bound_m if analysis.blocks[0].intact else None
        return stated or float(np.sqrt(model_bounds(model).max())), -float(np.log1p(level).sum())
    value = value_of(analysis.objective)
    merit = np.inf if value is None else int(analysis.objective.sense) * value
    if analysis.own_objective:
        return float(np.sqrt(model.t.value * scaling.error_unit)), merit
    rewards = [(q, weight) for q, weight in (analysis.cost or {}).items() if q.kind == "reward"]
    return merit - sum(
        weight * pyo.value(analysis.reader.expression(q)) for q, weight in rewards
    ), merit


def evaluate(analysis: Analysis, final: bool = False) -> Iterate:
    """Set all that follows from the values of share, m and n, and check the whole model there.

    Where t makes no difference to the design, it is set only for the `final` one.
    """
    parts, grew = [], False
    for limits in analysis.blocks:
        matters = limits.uses_t and not analysis.separable
        part, added = _complete(limits, analysis.separable, matters or final)
        parts.append(part)
        grew |= added and matters
    ours = {id(model.component(name)) for model in analysis.models for name in Cells._fields}
    components = (
        c for c in analysis.top.component_objects(pyo.Var, active=True) if id(c) not in ours
    )
    others = [
        *(variable for c in components for variable in c.values()),
        *analysis.reader.variables,
    ]
    values = [(variable, variable.value) for variable in others]
    return Iterate(parts, values, *_violation(analysis, parts), *_objective(analysis, parts), grew)


def best_of(iterates: list[Iterate]) -> Iterate | None:
    """The best that is feasible, and the latest of equals."""
    return min(
        (it for it in reversed(iterates) if it.feasible), key=lambda it: it.merit, default=None
    )


def restore(analysis: Analysis, iterate: Iterate, cells: list[Cells] | None = None) -> Iterate:
    """Leave the model at `iterate`, or at other `cells` with the user's variables as they were there."""
    for model, own in zip(
        analysis.models, cells or [part.cells for part in iterate.parts], strict=True
    ):
        store_cells(model, own)
    for variable, value in iterate.others:
        variable.set_value(value, skip_validation=True)
    return evaluate(analysis, final=True)
