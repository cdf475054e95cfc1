"""One way to run any Pyomo solver, with one meaning for its statuses."""

import logging
import math
import re
import subprocess
import sys
import time
from collections.abc import Iterator, Mapping
from contextlib import (
    AbstractContextManager,
    contextmanager,
    nullcontext,
    redirect_stdout,
    suppress,
)
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import pyomo.environ as pyo
from pyomo.common.log import LoggingIntercept
from pyomo.contrib.solver.common.base import LegacySolverWrapper, SolverBase

from cranpos.errors import warn
from cranpos.solvers.failures import SolverFailure, call_third_party
from cranpos.solvers.lock import solver_lock
from cranpos.solvers.termination import read_verdict
from cranpos.solvers.tuning import default_options, has_second_path, takes_ipopt_options

# Termination conditions of Pyomo's new interface and of its old one. Anything else is an error.
_STATUSES = {
    **dict.fromkeys(
        ("convergenceCriteriaSatisfied", "optimal", "locallyOptimal", "globallyOptimal"), "solved"
    ),
    **dict.fromkeys(("iterationLimit", "maxIterations", "maxEvaluations"), "iteration_limit"),
    **dict.fromkeys(
        ("provenInfeasible", "locallyInfeasible", "infeasible", "infeasibleOrUnbounded"),
        "infeasible",
    ),
    "maxTimeLimit": "time_limit",
}
_LIMITS = ("iteration_limit", "time_limit")
_WORTH_A_RETRY = ("solver_error", "infeasible")
_INFINITE = 1e19  # Solvers write an infinite bound as 1e20 or more.
# The options that end a branch and bound: at a relative gap, and at a number of nodes. GLPK cannot count nodes, and
# where CBC stops at a gap, Pyomo can report the weaker bound of its first node.
_EFFORT_OPTIONS = {
    "highs": ("mip_rel_gap", "mip_max_nodes"),
    "scip": ("limits/gap", "limits/nodes"),
    "cbc": (None, "maxNodes"),
    "glpk": ("mipgap", None),
}
_WARM_SUFFIXES = {
    "dual": pyo.Suffix.IMPORT_EXPORT,
    **dict.fromkeys(("ipopt_zL_out", "ipopt_zU_out"), pyo.Suffix.IMPORT),
    **dict.fromkeys(("ipopt_zL_in", "ipopt_zU_in"), pyo.Suffix.EXPORT),
}


class Outcome(NamedTuple):
    """How one solve ended."""

    status: str  # solved, iteration_limit, time_limit, infeasible or solver_error
    iterations: int
    message: str
    # The model holds the solution, or the best feasible point found before a limit.
    loaded: bool = False
    bound: float | None = None  # On the objective, from a solver that proves one.
    cause: BaseException | None = None  # What the solver or its interface raised, if anything.


def _status(condition: Any, message: str) -> str:
    if condition.name in ("interrupted", "userInterrupt"):  # SCIP catches Ctrl-C itself.
        raise KeyboardInterrupt
    status = _STATUSES.get(condition.name, "solver_error")
    # AMPL solvers have one code for every limit, so only their words tell time from iterations.
    if status == "iteration_limit" and re.search(
        r"(cpu|wall|clock)[ _]?time|time limit", message, re.IGNORECASE
    ):
        return "time_limit"
    return status


def _complaint(log: str | None) -> str:
    """The line of a log that best says why the solver stopped."""
    lines = [line.strip() for line in (log or "").splitlines() if line.strip()]
    telling = [
        line for line in lines if re.search("EXIT|option|unknown keyword", line, re.IGNORECASE)
    ]
    return (telling or lines or [""])[-1][:300]


def _finite(bound: float | None) -> float | None:
    return bound if bound is not None and abs(bound) < _INFINITE else None


def _as_integer(value: Any) -> Any:
    """An executable reads its options as text, and refuses 1000.0 where it wants an integer."""
    return (
        int(value)
        if isinstance(value, float) and value.is_integer() and abs(value) < 2**31
        else value
    )


@dataclass
class Driver:
    """A solver, with the user's settings. A solve changes the model's variables only if its outcome is `loaded`."""

    name: str
    version: str
    solver: Any
    options: Mapping[str, Any] = field(default_factory=dict)
    time_limit_s: float | None = None
    log: bool = False
    objective_size: float = 1.0  # About how large the objective is at the optimum.
    # Whether a solve is only a step of an outer loop, and needs no great accuracy.
    rough: bool = False
    _deadline: float | None = None
    _should_warn_of_multipliers: bool = False

    @property
    def label(self) -> str:
        return f"{self.name} {self.version}".strip()

    @property
    def takes_integers(self) -> bool:
        return not takes_ipopt_options(self.name)

    @property
    def _is_modern(self) -> bool:
        return isinstance(self.solver, SolverBase) and not isinstance(
            self.solver, LegacySolverWrapper
        )

    @property
    def _warms_by_suffix(self) -> bool:
        return takes_ipopt_options(self.name) and not re.search("casadi|cyipopt|appsi", self.name)

    def with_effort(self, gap: float, nodes: int) -> "Driver":
        """This solver, told to end a branch and bound at a relative `gap` or after `nodes`, unless the user said."""
        names = next(
            (names for family, names in _EFFORT_OPTIONS.items() if family in self.name),
            (None, None),
        )
        limits = {name: value for name, value in zip(names, (gap, nodes), strict=True) if name}
        return replace(self, options={**limits, **self.options})

    @contextmanager
    def _locked(self) -> Iterator[None]:
        """Hold the solver lock. Waiting for it does not count against the time limit."""
        asked = time.monotonic()
        with solver_lock():
            if self._deadline is not None:
                self._deadline += time.monotonic() - asked
            elif self.time_limit_s is not None:
                self._deadline = time.monotonic() + self.time_limit_s
            yield

    @contextmanager
    def session(self, model: Any) -> Iterator[None]:
        """A run of solves of one model. They share the lock, the time limit and, where possible, multipliers."""
        suffixes = model.component_objects(pyo.Suffix, active=True)
        self._should_warn_of_multipliers = any(suffix.import_enabled() for suffix in suffixes)
        with self._locked(), self._suffixes(model):
            yield

    @contextmanager
    def _suffixes(self, model: Any) -> Iterator[None]:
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

    def has_failed(self, outcome: Outcome) -> bool:
        """Whether it stopped for a cause that another start could mend, and not at a limit of the user's."""
        is_stuck = outcome.status == "iteration_limit" and "max_iter" not in self.options
        return outcome.status in _WORTH_A_RETRY or is_stuck

    def solve_with_retries(self, model: Any, warm: bool) -> tuple[Outcome, int]:
        """`solve`, by other paths too where it fails. Also returns the iterations of all attempts."""
        outcome = self.solve(model, warm)
        iterations = outcome.iterations
        if warm and self.has_failed(outcome):  # Stale multipliers can mislead.
            outcome = self.solve(model)
            iterations += outcome.iterations
        if outcome.status in _WORTH_A_RETRY and has_second_path(self.name):
            again = self.solve(model, retry=True)
            iterations += again.iterations
            # SCIP's "infeasible" claims a proof, so it stands only if it is confirmed.
            outcome = (
                again
                if again.loaded or ("scip" in self.name and again.status in _LIMITS)
                else outcome
            )
        return outcome, iterations

    def solve(self, model: Any, warm: bool = False, retry: bool = False) -> Outcome:
        """Solve within a `session`. `warm` reuses the multipliers of the last solve, and `retry` takes another path."""
        seconds = None if self._deadline is None else self._deadline - time.monotonic()
        if seconds is not None and seconds <= 0:
            return Outcome("time_limit", 0, f"the time limit of {self.time_limit_s:g} s ran out")
        if self._warms_by_suffix:
            for side in "LU":
                model.component(f"ipopt_z{side}_in").clear()
                model.component(f"ipopt_z{side}_in").update(
                    model.component(f"ipopt_z{side}_out") if warm else {}
                )
            if not warm:
                model.dual.clear()
        own = (
            self.solver.config.solver_options.value()
            if self._is_modern
            else dict(getattr(self.solver, "options", {}))
        )
        warm = warm and (self._warms_by_suffix or self.name == "ipopt_casadi")
        options = {
            **default_options(self.name, warm, retry, self.log, self.objective_size, self.rough),
            **own,
            **self.options,
        }
        if takes_ipopt_options(self.name):
            options = {key: _as_integer(value) for key, value in options.items()}
        try:
            # Pyomo logs to standard output, which belongs to the result.
            with LoggingIntercept(module="pyomo", level=logging.WARNING), self._threads():
                return (self._solve_modern if self._is_modern else self._solve_legacy)(
                    model, options, seconds
                )
        except SolverFailure as failure:
            error = failure.__cause__ or failure
            if not isinstance(error, subprocess.TimeoutExpired):
                return Outcome("solver_error", 0, _complaint(str(failure)), cause=error)
            if seconds is None or error.timeout < seconds:  # Pyomo gives a version check 2 s.
                return Outcome(
                    "solver_error",
                    0,
                    f"it did not start within {error.timeout:g} s; give it by its path",
                    cause=error,
                )
            return Outcome("time_limit", 0, "the solver was stopped at the time limit")

    def _threads(self) -> AbstractContextManager[None]:
        if "highs" not in self.name:
            return nullcontext()
        from cranpos.solvers.linear import fresh_highs_threads

        return fresh_highs_threads()

    def _solve_modern(self, model: Any, options: dict[str, Any], seconds: float | None) -> Outcome:
        # Presolve and scaling would renumber the problem under the multipliers.
        plain = {"writer_config": {"linear_presolve": False, "scale_model": False}}
        results = call_third_party(
            self.solver.solve,
            model,
            load_solutions=False,
            raise_exception_on_nonoptimal_result=False,
            solver_options=options,
            time_limit=seconds,
            tee=[sys.stderr] if self.log else [],
            **(plain if "writer_config" in self.solver.config else {}),
        )
        details = results.extra_info
        message = getattr(details, "solver_message", "") or getattr(details, "message", "")
        # Only its log says why.
        if getattr(details, "return_code", 0) or "did not generate a SOL file" in message:
            message = _complaint(results.solver_log) or message
        message = message.strip("; ") or results.termination_condition.name
        status = _status(results.termination_condition, message)
        loaded = status == "solved" or (
            status in _LIMITS and results.solution_status.name in ("feasible", "optimal")
        )
        if loaded:
            call_third_party(results.solution_loader.load_vars)
        if status == "solved":
            try:
                call_third_party(results.solution_loader.load_import_suffixes)
            except SolverFailure as failure:
                if self._should_warn_of_multipliers:
                    self._should_warn_of_multipliers = False
                    warn(
                        f"{self.name} found a solution, but its multipliers could not be loaded ({_complaint(str(failure))}). "
                        "Use ipopt or pounce if you need them."
                    )
        bound = _finite(results.objective_bound)
        return Outcome(
            status, int(getattr(details, "iteration_count", 0) or 0), message, loaded, bound
        )

    def _solve_legacy(self, model: Any, options: dict[str, Any], seconds: float | None) -> Outcome:
        keywords: dict[str, Any] = {"options": options} if options else {}
        if seconds is not None:
            # It takes whole seconds.
            keywords["timelimit"] = math.ceil(seconds) if "glpk" in self.name else seconds
        held = dict(getattr(self.solver, "options", {}))
        try:
            with redirect_stdout(sys.stderr) if self.log else nullcontext():
                results = call_third_party(
                    self.solver.solve, model, load_solutions=False, tee=self.log, **keywords
                )
        finally:  # Some interfaces keep the options of a solve, and ours would pass for the user's.
            for key in options.keys() - held.keys():
                with suppress(KeyError, AttributeError):
                    del self.solver.options[key]
        if not hasattr(results, "solver"):
            raise SolverFailure(f"its solve method returned {results!r}, and not Pyomo's results")
        condition = results.solver.termination_condition
        message = (
            results.solver.message if isinstance(results.solver.message, str) else condition.name
        )
        log = getattr(self.solver, "_log", None) or ""
        minimizes = all(
            each.is_minimizing()
            for each in model.component_data_objects(pyo.Objective, active=True)
        )
        status, is_feasible, bound = read_verdict(
            self.name, results, log, _status(condition, message), minimizes
        )
        if status != _status(condition, message):
            message = status.replace("_", " ")
        loaded = status == "solved" or (status in _LIMITS and is_feasible)
        if loaded:
            call_third_party(model.solutions.load_from, results)
        counted = re.search(r"Number of Iterations\.*: (\d+)", log)
        return Outcome(
            status,
            int(counted[1]) if counted else 0,
            message.replace("\\x3a", ":"),
            loaded,
            _finite(bound),
        )
