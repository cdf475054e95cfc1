"""A feasible start for a model with integer variables. A global solver can search for minutes without finding one."""

from typing import Any

import numpy as np
import pyomo.environ as pyo

from cranpos.formulation import extensions
from cranpos.formulation.state import read_cells
from cranpos.methods import local
from cranpos.methods.floor import relax
from cranpos.methods.user_iterates import UserIterates
from cranpos.solvers.discovery import open_solver

_ROUNDS = 20


def start_from_choices(model: Any, seconds: float | None) -> None:
    """Take the choices of the floor's program, and leave in the model the best design for them, if there is one."""
    free = extensions.integer_variables(model.component_data_objects(pyo.Var, active=True))
    if not free:
        return
    half = seconds and seconds / 2
    choices = relax(model, UserIterates(model).demands, *read_cells(model)[:2], np.inf, half or np.inf).choices
    if len(choices) < len(free):  # Some are only in constraints that the program leaves out.
        return
    try:
        for variable, value in choices:
            variable.fix(value)
        iterates = UserIterates(model)
        local.run(iterates, open_solver("ipopt_casadi", None, half), "dc", _ROUNDS, warm_start=True)
        iterates.finish()
    finally:
        for variable, _ in choices:
            variable.unfix()
