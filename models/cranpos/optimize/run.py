"""One run of `dc` or `direct` on a model: the solver, its warm starts, and the iterates so far."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr import SumExpression

from cranpos.optimize.analysis.structure import Analysis
from cranpos.optimize.changes import ScratchBlocks
from cranpos.optimize.iterates import Iterate
from cranpos.optimize.subproblem import Subproblem
from cranpos.solvers.driver import Driver, Outcome

# A solver's tolerances are absolute. So the objective is rescaled if its size differs by more than
# this factor from the size that the solver assumes.
_RESCALE_FACTOR = 100
# Rescaling costs a cold start and another round, so a run does it at most this often.
_MAX_RESCALES = 2
# An objective below this is taken to be 0, and not to be in a small unit.
_MIN_OBJECTIVE_SIZE = 1e-7


class SolverStopped(Exception):
    """A round has failed, or has reached one of the user's limits."""

    def __init__(self, outcome: Outcome) -> None:
        super().__init__(outcome.message)
        self.outcome = outcome


@dataclass
class Run:
    """The settings and the state of a run. The iterates remain here if the method raises."""

    analysis: Analysis
    driver: Driver
    presolve: bool = True
    warm_start: bool = True
    #: Shows a line of progress.
    show: Callable[[str], None] = lambda text: None

    #: Every iterate, from round 0 on, whether the next round started from it or not.
    iterates: list[Iterate] = field(default_factory=list, init=False)
    #: The solver's iterations, in all of its attempts.
    iterations: int = field(default=0, init=False)
    #: Whether the next solve can reuse the last one's point and multipliers.
    is_warm: bool = field(default=False, init=False)
    _rescales: int = field(default=0, init=False)

    @contextmanager
    def subproblem(self, linearize: bool) -> Iterator[Subproblem]:
        """Yield the subproblem of this run.

        On exit, any multipliers are passed to the model's own constraints, and the subproblem's
        components are deleted.
        """
        with ScratchBlocks() as scratch:
            subproblem = Subproblem(
                self.analysis, scratch, linearize=linearize, presolve=self.presolve
            )
            try:
                with self.driver.session(self.analysis.top):
                    yield subproblem
            finally:
                if subproblem.presolve:
                    subproblem.presolve.recover_duals()

    def solve(self, subproblem: Subproblem, current: Iterate) -> Outcome:
        """Solve the subproblem: from the last solution if `is_warm`, or from near `current`."""
        if not self.is_warm:
            self.start_cold(subproblem, current)
        with subproblem.posed():
            return self.call_solver()

    def start_cold(self, subproblem: Subproblem, current: Iterate) -> None:
        """Start near `current` or, if the user wants no warm starts, near the first iterate."""
        self.is_warm = False
        subproblem.start_near(current if self.warm_start else self.iterates[0])

    def call_solver(self) -> Outcome:
        """Solve the model as it stands."""
        outcome, iterations = self.driver.solve_with_retries(self.analysis.top, self.is_warm)
        self.iterations += iterations
        return outcome

    def rescale_objective(self) -> bool:
        """Update `driver.objective_size` if it is far off, and return whether it was updated."""
        if self.analysis.is_separable or self._rescales == _MAX_RESCALES:
            return False
        # Add up the sizes of the terms, so that terms which cancel do not make it look small.
        expression = self.analysis.objective.expr
        terms = expression.args if isinstance(expression, SumExpression) else [expression]
        size = sum(abs(pyo.value(term, exception=False) or 0.0) for term in terms)
        if not _MIN_OBJECTIVE_SIZE < size < np.inf:
            return False
        if abs(np.log(size / self.driver.objective_size)) <= np.log(_RESCALE_FACTOR):
            return False
        self.driver.objective_size = size
        self._rescales += 1
        return True
