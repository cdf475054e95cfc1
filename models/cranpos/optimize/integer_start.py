"""A feasible start for a model with integer variables. A global solver can search for minutes without finding one."""

import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import numpy as np
import pyomo.environ as pyo

from cranpos.model.cells import read_cells
from cranpos.optimize.analysis.structure import Analysis
from cranpos.optimize.changes import Changes
from cranpos.optimize.dc import dc
from cranpos.optimize.iterates import Iterate, best_of, restore
from cranpos.optimize.lower_bound.relaxation import relax
from cranpos.optimize.rounding import rounded
from cranpos.optimize.subproblem import Run, Stopped
from cranpos.solvers.discovery import open_solver

_ROUNDS = 20  # Without integers, dc needs about half as many.
_WHOLE = 1e-4  # A relaxed value this little above an integer counts as that integer.


@contextmanager
def _relaxed(variables: list[Any]) -> Iterator[None]:
    before = [(variable, variable.domain, variable.lower, variable.upper) for variable in variables]
    try:
        for variable in variables:
            variable.bounds, variable.domain = variable.bounds, pyo.Reals
        yield
    finally:
        for variable, domain, *bounds in before:
            variable.domain, variable.bounds = domain, bounds


def _continuous(top: Any, seconds: float | None) -> Iterate | None:
    """The best design for a model whose integer variables are all fixed or relaxed. The model is left there."""
    with ExitStack() as stack:
        run = Run(Analysis(top), open_solver("ipopt_casadi", None, seconds), stack)
        with suppress(Stopped):
            dc(run, _ROUNDS)
    return (best := best_of(run.iterates)) and rounded(run.analysis, best)


def start_from_choices(top: Any, seconds: float | None) -> bool:
    """Try the integers of the linear relaxation, and those of the continuous one rounded up and to the nearest.

    The model is left at the best design for any of them, if there is one. Returns whether it has integers.
    """
    free = [
        v
        for v in top.component_data_objects(pyo.Var, active=True)
        if not (v.fixed or v.is_continuous())
    ]
    if not free or any(top.component_data_objects(pyo.SOSConstraint, active=True)):
        return False
    each, tries = seconds and seconds / 5, []
    with _relaxed(free):
        if _continuous(top, each):
            tries = [
                [round(v.value or 0) for v in free],
                [math.ceil((v.value or 0) - _WHOLE) for v in free],
            ]
    analysis = Analysis(top)
    near = [read_cells(model) for model in analysis.models]
    chosen = {
        id(variable): value
        for variable, value in relax(analysis, near, np.inf, each or np.inf).choices
    }
    # Or some are only in constraints that it leaves out.
    if all(id(variable) in chosen for variable in free):
        tries.insert(0, [chosen[id(variable)] for variable in free])
    found = []
    for values in dict.fromkeys(map(tuple, tries)):
        with Changes(fixed=list(zip(free, values, strict=True))).applied():
            found.append(_continuous(top, each))
    if best := best_of([iterate for iterate in found if iterate]):
        restore(Analysis(top), best)
    return True
