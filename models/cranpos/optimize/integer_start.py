"""A feasible start for a model with integer variables, by rounding its relaxations.

A global solver such as SCIP can search for minutes without finding any feasible point. So up to
three assignments of the integers are tried first, each with the continuous model solved by `dc`.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.base.var import VarData

from cranpos.optimize.analysis.structure import Analysis
from cranpos.optimize.changes import Changes
from cranpos.optimize.dc import dc
from cranpos.optimize.iterates import Iterate, best_feasible, load_iterate
from cranpos.optimize.lower_bound.relaxation import relax
from cranpos.optimize.rounding import round_iterate
from cranpos.optimize.run import Run, SolverStopped
from cranpos.solvers.discovery import open_solver

# `dc` needs about half as many. If they run out, the best iterate so far still serves as a start.
_MAX_ROUNDS = 20
# A relaxed value this little above an integer is not rounded up.
_INTEGER_TOLERANCE = 1e-4
# Two relaxations and up to three assignments share the time.
_MAX_SOLVES = 5


def find_integer_start(top: BlockData, seconds: float | None) -> bool:
    """Leave the model at the best design that rounding finds, if it finds any.

    Returns whether a search was made, and not whether it succeeded. A search is made if the model
    has free integer variables and no SOS. `seconds` is None for no limit on time.
    """
    variables = top.component_data_objects(pyo.Var, active=True)
    integers = [
        variable for variable in variables if not (variable.fixed or variable.is_continuous())
    ]
    if not integers or any(top.component_data_objects(pyo.SOSConstraint, active=True)):
        return False
    seconds_each = seconds / _MAX_SOLVES if seconds else None

    # The order matters. The continuous relaxation leaves the model at its best design, and the
    # linear one takes its first tangents at the model's values.
    rounded_assignments = _round_continuous_relaxation(top, integers, seconds_each)
    assignments = _solve_linear_relaxation(top, integers, seconds_each) + rounded_assignments

    candidates = []
    for values in dict.fromkeys(assignments):
        with Changes(fixed=list(zip(integers, values, strict=True))).applied():
            iterate = _solve_continuous(top, seconds_each)
        if iterate is not None:
            candidates.append(iterate)
    best = best_feasible(candidates)
    if best is not None:
        load_iterate(Analysis(top), best)
    return True


def _round_continuous_relaxation(
    top: BlockData, integers: list[VarData], seconds: float | None
) -> list[tuple[int, ...]]:
    """Return two roundings of the optimum without integrality: to the nearest, and upward.

    The list is empty if no feasible point is found.
    """
    with _relaxed(integers):
        if _solve_continuous(top, seconds) is None:
            return []
    values = [variable.value or 0 for variable in integers]
    nearest = tuple(round(value) for value in values)
    rounded_up = tuple(math.ceil(value - _INTEGER_TOLERANCE) for value in values)
    return [nearest, rounded_up]


def _solve_linear_relaxation(
    top: BlockData, integers: list[VarData], seconds: float | None
) -> list[tuple[int, ...]]:
    """Return the integers of the outer approximation, or nothing if it does not set them all."""
    analysis = Analysis(top)
    cells = [block.formulation.read_cells() for block in analysis.blocks]
    result = relax(analysis, cells, np.inf, seconds or np.inf)
    value_by_id = {id(variable): value for variable, value in result.integer_values}
    if any(id(variable) not in value_by_id for variable in integers):
        return []  # Some are only in constraints that the linear program leaves out.
    return [tuple(value_by_id[id(variable)] for variable in integers)]


def _solve_continuous(top: BlockData, seconds: float | None) -> Iterate | None:
    """Solve a model with no free integers, and leave it at its best design.

    Returns that design's iterate, or None if no iterate was feasible.
    """
    run = Run(Analysis(top), open_solver("ipopt_casadi", None, seconds))
    with suppress(SolverStopped):  # This assignment may be infeasible, and others are tried.
        dc(run, _MAX_ROUNDS)
    best = best_feasible(run.iterates)
    return None if best is None else round_iterate(run.analysis, best)


@contextmanager
def _relaxed(variables: list[VarData]) -> Iterator[None]:
    """Make integer variables continuous for a while, within the bounds that their domains give."""
    originals = [(variable.domain, variable.lower, variable.upper) for variable in variables]
    try:
        for variable in variables:
            bounds = variable.bounds
            variable.domain = pyo.Reals
            variable.bounds = bounds
        yield
    finally:
        for variable, (domain, lower, upper) in zip(variables, originals, strict=True):
            variable.domain = domain
            variable.bounds = (lower, upper)
