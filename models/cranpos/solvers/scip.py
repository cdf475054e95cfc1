"""SCIP in process, through Pyomo's direct interface.

This subclass adds what that interface lacks: a starting point, `abs`, a time limit that includes
the translation of the model, and a log that cannot block the solver.
"""

import os
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from typing import TYPE_CHECKING, Any

import pyomo.environ as pyo
from pyomo.common.tee import TeeStream, capture_output, redirect_fd
from pyomo.common.timing import HierarchicalTimer
from pyomo.contrib.solver.common.results import Results, TerminationCondition
from pyomo.contrib.solver.common.util import get_objective
from pyomo.contrib.solver.solvers.scip.base import _PyomoToScipVisitor
from pyomo.contrib.solver.solvers.scip.scip_direct import ScipDirect
from pyomo.core.expr.numeric_expr import AbsExpression, NumericValue

from cranpos.solvers.failures import call_third_party

if TYPE_CHECKING:
    import pyscipopt

# SCIP's statuses for limits that Pyomo does not report as limits.
_OTHER_LIMITS = ("memlimit", "sollimit", "bestsollimit", "restartlimit", "primallimit", "duallimit")
_STDERR_DESCRIPTOR = 2


class Scip(ScipDirect):
    """The SCIP solver of PySCIPOpt."""

    def __init__(self, **keywords: Any) -> None:
        super().__init__(**keywords)
        self._expr_visitor = _ExpressionVisitor(self)

    def solve(self, model: pyo.Block, **keywords: Any) -> Results:
        """Solve the model, starting from the present values of its variables."""
        started = time.monotonic()
        config = call_third_party(self.config, value=keywords, preserve_implicit=True)
        config.timer = HierarchicalTimer()
        scip, loader, has_objective = call_third_party(self._create_solver_model, model, config)

        scip.hideOutput(not config.tee)
        for key, value in config.solver_options.items():
            call_third_party(scip.setParam, key, value)
        self._offer_start(scip, get_objective(model))
        if config.time_limit is not None:
            elapsed_s = time.monotonic() - started
            remaining_s = max(config.time_limit - elapsed_s, 0.0)
            scip.setParam("limits/time", min(remaining_s, scip.getParam("limits/time")))

        with ExitStack() as stack:
            if config.tee:
                stack.enter_context(capture_output(TeeStream(*config.tee), capture_fd=True))
            else:
                stack.enter_context(_drop_tolerance_remarks())
            # A Python thread reads the log from a pipe. If SCIP held the GIL, a full pipe would
            # stop both for ever.
            call_third_party(scip.optimizeNogil)

        results = call_third_party(self._populate_results, scip, loader, has_objective, config)
        results.extra_info.message = scip.getStatus()
        if scip.getStatus() in _OTHER_LIMITS:
            results.termination_condition = TerminationCondition.iterationLimit
        return results

    def _offer_start(self, scip: "pyscipopt.Model", objective: pyo.Objective | None) -> None:
        """Offer the variables' values as a first solution.

        SCIP completes the solution if some values are missing, and drops it if it is infeasible.
        """
        scip_variables = self._pyomo_var_to_solver_var_map
        assignments = [
            (scip_variable, variable.value)
            for variable, scip_variable in scip_variables.items()
            if variable.value is not None
        ]
        is_complete = len(assignments) == len(scip_variables)
        if is_complete and objective is not None:
            # Pyomo's interface states the objective through a variable of its own.
            objective_value = call_third_party(pyo.value, objective, exception=False)
            assignments.append((self._obj_var, objective_value or 0.0))

        start = scip.createSol() if is_complete else scip.createPartialSol()
        for scip_variable, value in assignments:
            scip.setSolVal(start, scip_variable, value)
        call_third_party(scip.addSol, start)


class _ExpressionVisitor(_PyomoToScipVisitor):
    """Translates Pyomo's expressions into SCIP's.

    Pyomo's own visitor looks a node up by its exact type, and so misses `abs` and some kinds of
    named expression.
    """

    def exitNode(self, node: NumericValue, data: Sequence[Any]) -> Any:
        if isinstance(node, AbsExpression):
            return abs(data[0])
        if data and node.is_named_expression_type():
            return data[0]
        return call_third_party(super().exitNode, node, data)


@contextmanager
def _drop_tolerance_remarks() -> Iterator[None]:
    """Filter out the remarks on tolerances that SCIP's LP solver writes to standard error.

    Everything else that is written there is passed on when the block ends.
    """
    with tempfile.TemporaryFile() as captured:
        try:
            with redirect_fd(_STDERR_DESCRIPTOR, captured.fileno(), synchronize=False):
                yield
        finally:
            captured.seek(0)
            other_lines = [line for line in captured if b"without GMP" not in line]
            with suppress(OSError):  # A process need not have a standard error.
                os.write(_STDERR_DESCRIPTOR, b"".join(other_lines))
