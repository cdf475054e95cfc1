"""Feasibility restoration: the search for a point that meets a user's constraints.

A tangent or a surrogate that is fitted far from the feasible set can cut off all of that set. So if
a round fails from an infeasible iterate, the next rounds minimize the violation of the constraints
instead of the objective, until it is 0. This is also called an elastic, or phase-one, problem.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.objective import ObjectiveData

from cranpos.optimize.analysis.block import interval_of
from cranpos.optimize.analysis.structure import Analysis
from cranpos.optimize.changes import Changes, ScratchBlocks
from cranpos.optimize.feasibility import FEASIBILITY_TOLERANCE
from cranpos.optimize.iterates import Iterate
from cranpos.optimize.run import Run
from cranpos.optimize.subproblem import Subproblem
from cranpos.solvers.driver import Outcome

# The search gives up if a round leaves more than this fraction of the last violation.
_MAX_REMAINING_FRACTION = 0.999


class FeasibilityRestoration:
    """The rounds of one run that look for a feasible point."""

    def __init__(self, run: Run, subproblem: Subproblem) -> None:
        self._run = run
        self._subproblem = subproblem
        self._last_violation: float | None = None

    @property
    def is_under_way(self) -> bool:
        """Whether the last round minimized the violation, and did not bring it to 0."""
        return self._last_violation is not None

    def solve(self, current: Iterate) -> Outcome:
        """Minimize the violation in the subproblem at `current`, and update `is_under_way`.

        The outcome is "infeasible" if the violation has stopped falling.
        """
        run = self._run
        run.start_cold(self._subproblem, current)
        objective_size = run.driver.objective_size
        run.driver.objective_size = 1.0  # The violations are relative, so their sum is about 1.
        with self._subproblem.posed(), _elastic(run.analysis, self._soft_constraints()) as total:
            outcome = run.call_solver()
            violation = pyo.value(total)
        run.driver.objective_size = objective_size

        last_violation = np.inf if self._last_violation is None else self._last_violation
        is_stuck = violation > max(FEASIBILITY_TOLERANCE, _MAX_REMAINING_FRACTION * last_violation)
        if outcome.loaded and is_stuck:
            message = f"the constraints' relative violation stays at {violation:.3g}"
            return Outcome("infeasible", 0, message)
        self._last_violation = violation if violation > FEASIBILITY_TOLERANCE else None
        return outcome

    def _soft_constraints(self) -> list[ConstraintData]:
        """Return the constraints that may be violated: the user's, and the rate limits."""
        analysis = self._run.analysis
        constraints = list(analysis.user_constraints)
        if self._subproblem.presolve:
            constraints += self._subproblem.presolve.restated_constraints()
        for block in analysis.blocks:
            for j, rate_limit in block.rate_limits().items():
                if block.as_built.rate_limit[j]:  # An edited one is among the user's.
                    constraints.append(rate_limit)
        return [constraint for constraint in constraints if constraint.active]


class _SoftLimit(NamedTuple):
    lower: float | None
    body: Any
    upper: float | None


@contextmanager
def _elastic(analysis: Analysis, constraints: list[ConstraintData]) -> Iterator[ObjectiveData]:
    """Let `constraints`, and the user's bounds on t and the information, be violated at a price.

    Yields the objective, which is the sum of the violations, each relative to its limit.
    """
    limits = [_SoftLimit(row.lb, row.body, row.ub) for row in constraints]
    bounded_variables = []
    for model in (block.model for block in analysis.blocks):
        for variable in (model.t, *model.information.values()):
            lower, upper = interval_of(variable)
            # (0, inf) are the bounds as built, and presolve fixes a silent site's information at 0.
            if (lower, upper) not in ((0, np.inf), (0, 0)):
                bounded_variables.append(variable)
                limits.append(_SoftLimit(lower if lower else None, variable, upper))

    objectives = list(analysis.top.component_data_objects(pyo.Objective, active=True))
    with ScratchBlocks() as scratch:
        block = scratch.add(analysis.top, "elastic")
        block.violation = pyo.Var(range(len(limits)), bounds=(0, None), initialize=1.0)
        block.row = pyo.ConstraintList()
        for violation, soft in zip(block.violation.values(), limits, strict=True):
            for limit, sign in ((soft.lower, -1), (soft.upper, 1)):
                if limit is not None and np.isfinite(limit):
                    scale = abs(limit) if limit else 1
                    block.row.add(sign * (soft.body - limit) / scale <= violation)
        block.objective = pyo.Objective(expr=sum(block.violation.values()))
        changes = Changes(
            activated=[block], deactivated=constraints + objectives, freed=bounded_variables
        )
        with changes.applied():
            yield block.objective
