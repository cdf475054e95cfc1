"""The search for a feasible point: minimize the violation of the user's constraints, in place of the objective."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
import pyomo.environ as pyo

from cranpos.optimize.analysis.block import span
from cranpos.optimize.analysis.structure import Analysis
from cranpos.optimize.changes import Changes, scratch_block


@contextmanager
def elastic(analysis: Analysis, constraints: list[Any]) -> Iterator[Any]:
    """Let those of `constraints` that are active, and any bounds on t and the information, be violated at a price.

    Yields the objective, which is the sum of the violations, each relative to its limit.
    """
    top, constraints = analysis.top, [constraint for constraint in constraints if constraint.active]
    variables = [v for model in analysis.models for v in (model.t, *model.information.values())]
    bounded = [variable for variable in variables if span(variable) not in ((0, np.inf), (0, 0))]
    rows = [(c.lb, c.body, c.ub) for c in constraints] + [
        (span(v)[0] or None, v, span(v)[1]) for v in bounded
    ]
    with ExitStack() as stack:
        objectives = list(top.component_data_objects(pyo.Objective, active=True))
        block = scratch_block(top, "elastic", stack)
        block.violation = pyo.Var(range(len(rows)), bounds=(0, None), initialize=1.0)
        block.row = pyo.ConstraintList()
        for violation, (low, body, high) in zip(block.violation.values(), rows, strict=True):
            for limit, sign in ((low, -1), (high, 1)):
                if limit is not None and np.isfinite(limit):
                    block.row.add(sign * (body - limit) / (abs(limit) or 1) <= violation)
        block.objective = pyo.Objective(expr=sum(block.violation.values()))
        with Changes(
            activated=[block], deactivated=constraints + objectives, freed=bounded
        ).applied():
            yield block.objective
