"""One way to run any Pyomo solver, with one meaning for its statuses."""

import logging
import re
import subprocess
import sys
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext, redirect_stdout, suppress
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import pyomo.environ as pyo
from pyomo.common.log import LoggingIntercept
from pyomo.contrib.solver.common.base import LegacySolverWrapper, SolverBase

from cranpos.errors import CranposError
from cranpos.solvers.tuning import default_options, takes_ipopt_options

# Termination conditions of Pyomo's new interface and of its old one. Anything else is an error.
_STATUSES = {
    **dict.fromkeys(("convergenceCriteriaSatisfied", "optimal", "locallyOptimal", "globallyOptimal"), "solved"),
    **dict.fromkeys(("iterationLimit", "maxIterations", "maxEvaluations"), "iteration_limit"),
    **dict.fromkeys(("provenInfeasible", "locallyInfeasible", "infeasible", "infeasibleOrUnbounded"), "infeasible"),
    "maxTimeLimit": "time_limit",
}
_WORTH_A_RETRY = ("solver_error", "infeasible")
_WARM_SUFFIXES = {
    "dual": pyo.Suffix.IMPORT_EXPORT,
    **dict.fromkeys(("ipopt_zL_out", "ipopt_zU_out"), pyo.Suffix.IMPORT),
    **dict.fromkeys(("ipopt_zL_in", "ipopt_zU_in"), pyo.Suffix.EXPORT),
}


class Outcome(NamedTuple):
    status: str  # solved, iteration_limit, time_limit, infeasible or solver_error
    iterations: int
    message: str


def _status(condition: Any, message: str) -> str:
    if condition.name in ("interrupted", "userInterrupt"):  # SCIP catches Ctrl-C itself.
        raise KeyboardInterrupt
    status = _STATUSES.get(condition.name, "solver_error")
    # AMPL solvers have one code for every limit, so only their words tell time from iterations.
    if status == "iteration_limit" and re.search(r"(cpu|wall|clock)[ _]?time|time limit", message, re.IGNORECASE):
        return "time_limit"
    return status


def _complaint(log: str | None) -> str:
    """The line of a log that best says why the solver stopped."""
    lines = [line.strip() for line in (log or "").splitlines() if line.strip()]
    telling = [line for line in lines if re.search("EXIT|option|unknown keyword", line, re.IGNORECASE)]
    return (telling or lines or [""])[-1][:300]


@dataclass
class Driver:
    """A solver, with the user's settings. A solve changes the model's variables only if it succeeds."""

    name: str
    version: str
    solver: Any
    options: Mapping[str, Any] = field(default_factory=dict)
    time_limit_s: float | None = None
    log: bool = False
    _deadline: float | None = None

    @property
    def label(self) -> str:
        return f"{self.name} {self.version}".strip()

    @property
    def _is_modern(self) -> bool:
        return isinstance(self.solver, SolverBase) and not isinstance(self.solver, LegacySolverWrapper)

    @property
    def _warms_by_suffix(self) -> bool:
        return takes_ipopt_options(self.name) and not re.search("casadi|cyipopt|appsi", self.name)

    @contextmanager
    def session(self, model: Any) -> Iterator[None]:
        """A run of solves of one model. They share the time limit and, where the solver can, multipliers."""
        if self._deadline is None and self.time_limit_s is not None:
            self._deadline = time.monotonic() + self.time_limit_s
        wanted = _WARM_SUFFIXES if self._warms_by_suffix else {}
        before = {name: getattr(model.component(name), "direction", None) for name in wanted}
        for name, direction in wanted.items():
            if before[name] is None:
                model.add_component(name, pyo.Suffix())
            model.component(name).direction = direction
        try:
            yield
        finally:
            for name, direction in before.items():
                if direction is None:
                    model.del_component(name)
                else:
                    model.component(name).direction = direction

    def solve_with_retries(self, model: Any, warm: bool) -> tuple[Outcome, int]:
        """`solve`, by other paths too where it fails. Also returns the iterations of all attempts."""
        outcome = self.solve(model, warm)
        iterations = outcome.iterations
        if warm and outcome.status in _WORTH_A_RETRY:  # Stale multipliers can mislead.
            outcome = self.solve(model)
            iterations += outcome.iterations
        if outcome.status in _WORTH_A_RETRY and takes_ipopt_options(self.name):
            again = self.solve(model, retry=True)
            iterations += again.iterations
            outcome = again if again.status == "solved" else outcome
        return outcome, iterations

    def solve(self, model: Any, warm: bool = False, retry: bool = False) -> Outcome:
        """Solve within a `session`. `warm` reuses the multipliers of the last solve, and `retry` takes another path."""
        seconds = None if self._deadline is None else self._deadline - time.monotonic()
        if seconds is not None and seconds <= 0:
            return Outcome("time_limit", 0, f"the time limit of {self.time_limit_s:g} s ran out")
        if self._warms_by_suffix:
            for side in "LU":
                model.component(f"ipopt_z{side}_in").clear()
                model.component(f"ipopt_z{side}_in").update(model.component(f"ipopt_z{side}_out") if warm else {})
            if not warm:
                model.dual.clear()
        own = (
            self.solver.config.solver_options.value() if self._is_modern else dict(getattr(self.solver, "options", {}))
        )
        warm = warm and (self._warms_by_suffix or self.name == "ipopt_casadi")
        options = {**default_options(self.name, warm, retry, self.log), **own, **self.options}
        try:
            # Pyomo logs to standard output, which belongs to the result.
            with LoggingIntercept(module="pyomo", level=logging.WARNING):
                return (self._solve_modern if self._is_modern else self._solve_legacy)(model, options, seconds)
        except CranposError:
            raise
        except subprocess.TimeoutExpired:
            return Outcome("time_limit", 0, "the solver was stopped at the time limit")
        except Exception as error:  # Solver interfaces raise whatever their libraries do.
            return Outcome("solver_error", 0, _complaint(str(error)) or type(error).__name__)

    def _solve_modern(self, model: Any, options: dict[str, Any], seconds: float | None) -> Outcome:
        # Presolve and scaling would renumber the problem under the multipliers.
        plain = {"writer_config": {"linear_presolve": False, "scale_model": False}}
        results = self.solver.solve(
            model,
            load_solutions=False,
            raise_exception_on_nonoptimal_result=False,
            solver_options=options,
            time_limit=seconds,
            tee=[sys.stderr] if self.log else [],
            **(plain if "writer_config" in self.solver.config else {}),
        )
        details = results.extra_info
        message = getattr(details, "message", "")
        if not message:
            logged = _complaint(results.solver_log) if self._warms_by_suffix else ""
            message = logged or results.termination_condition.name
        status = _status(results.termination_condition, message)
        if status == "solved":
            results.solution_loader.load_vars()
            with suppress(Exception):  # Not every solver has multipliers.
                results.solution_loader.load_import_suffixes()
        return Outcome(status, int(getattr(details, "iteration_count", 0) or 0), message)

    def _solve_legacy(self, model: Any, options: dict[str, Any], seconds: float | None) -> Outcome:
        keywords: dict[str, Any] = {"options": options} if options else {}
        if seconds is not None:
            keywords["timelimit"] = seconds
        held = dict(getattr(self.solver, "options", {}))
        try:
            with redirect_stdout(sys.stderr) if self.log else nullcontext():
                results = self.solver.solve(model, load_solutions=False, tee=self.log, **keywords)
        finally:  # Some interfaces keep the options of a solve, and ours would pass for the user's.
            for key in options.keys() - held.keys():
                with suppress(KeyError, AttributeError):
                    del self.solver.options[key]
        condition = results.solver.termination_condition
        message = results.solver.message if isinstance(results.solver.message, str) else condition.name
        status = _status(condition, message)
        if status == "solved":
            model.solutions.load_from(results)
        counted = re.search(r"Number of Iterations\.*: (\d+)", getattr(self.solver, "_log", None) or "")
        return Outcome(status, int(counted[1]) if counted else 0, message.replace("\\x3a", ":"))
