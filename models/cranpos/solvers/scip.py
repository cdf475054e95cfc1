"""SCIP in process: Pyomo's interface, with a starting point, `abs`, and a time limit that holds."""

import os
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import pyomo.environ as pyo
from pyomo.common.tee import TeeStream, capture_output, redirect_fd
from pyomo.common.timing import HierarchicalTimer
from pyomo.contrib.solver.common.results import TerminationCondition
from pyomo.contrib.solver.common.util import get_objective
from pyomo.contrib.solver.solvers.scip.base import _PyomoToScipVisitor
from pyomo.contrib.solver.solvers.scip.scip_direct import ScipDirect
from pyomo.core.expr.numeric_expr import AbsExpression

from cranpos.solvers.failures import call_third_party

_OTHER_LIMITS = ("memlimit", "sollimit", "bestsollimit", "restartlimit", "primallimit", "duallimit")


@contextmanager
def _hushed() -> Iterator[None]:
    """SCIP's LP solver remarks on its tolerances straight to standard error. All else sent there is passed on, late."""
    with tempfile.TemporaryFile() as held:
        try:
            with redirect_fd(2, held.fileno(), synchronize=False):
                yield
        finally:
            held.seek(0)
            with suppress(OSError):
                os.write(2, b"".join(line for line in held if b"without GMP" not in line))


class _Translator(_PyomoToScipVisitor):
    def exitNode(self, node: Any, data: Any) -> Any:
        """Pyomo looks a node up by its exact type, and so misses `abs` and some kinds of named expression."""
        if isinstance(node, AbsExpression):
            return abs(data[0])
        if data and node.is_named_expression_type():
            return data[0]
        return call_third_party(super().exitNode, node, data)


class Scip(ScipDirect):
    def __init__(self, **keywords: Any) -> None:
        super().__init__(**keywords)
        self._expr_visitor = _Translator(self)

    def _offer_start(self, scip: Any, objective: Any) -> None:
        """SCIP checks the point, completes it if some values are missing, and drops it if it is infeasible."""
        values = [
            (column, variable.value)
            for variable, column in self._pyomo_var_to_solver_var_map.items()
        ]
        known = [(column, value) for column, value in values if value is not None]
        start = scip.createSol() if len(known) == len(values) else scip.createPartialSol()
        if len(known) == len(values) and objective is not None:
            known.append(
                (self._obj_var, call_third_party(pyo.value, objective, exception=False) or 0.0)
            )
        for column, value in known:
            scip.setSolVal(start, column, value)
        call_third_party(scip.addSol, start)

    def solve(self, model: Any, **keywords: Any) -> Any:
        started = time.monotonic()
        config = call_third_party(self.config, value=keywords, preserve_implicit=True)
        config.timer = HierarchicalTimer()
        scip, loader, has_objective = call_third_party(self._create_solver_model, model, config)
        scip.hideOutput(not config.tee)
        for key, value in config.solver_options.items():
            call_third_party(scip.setParam, key, value)
        self._offer_start(scip, get_objective(model))
        if config.time_limit is not None:  # Translating the model counts.
            left = max(config.time_limit - (time.monotonic() - started), 0.0)
            scip.setParam("limits/time", min(left, scip.getParam("limits/time")))
        # A Python thread reads the log from a pipe. If SCIP kept the GIL, a full pipe would stop both for ever.
        with capture_output(TeeStream(*config.tee), capture_fd=True) if config.tee else _hushed():
            call_third_party(scip.optimizeNogil)
        results = call_third_party(self._populate_results, scip, loader, has_objective, config)
        results.extra_info.message = scip.getStatus()
        if scip.getStatus() in _OTHER_LIMITS:
            results.termination_condition = TerminationCondition.iterationLimit
        return results
