"""One way to run any Pyomo solver, with one meaning for its statuses.

A `Driver` holds a solver and the user's settings for it. Solves take place within a session::

    with driver.session(model):
        outcome = driver.solve(model)

Pyomo has two solver interfaces, the modern one of `pyomo.contrib.solver` and the legacy one of
`pyomo.environ.SolverFactory`. The driver hides the differences between them.
"""

import logging
import math
import re
import subprocess
import sys
import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, nullcontext, redirect_stdout, suppress
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import pyomo.environ as pyo
from pyomo.common.log import LoggingIntercept
from pyomo.contrib.solver.common.base import LegacySolverWrapper, SolverBase
from pyomo.contrib.solver.common.results import Results
from pyomo.opt import OptSolver, SolverResults

from cranpos.errors import warn
from cranpos.solvers.failures import SolverFailure, call_third_party
from cranpos.solvers.lock import solver_lock
from cranpos.solvers.options import (
    Options,
    default_options,
    has_retry_options,
    search_limit_options,
    takes_ipopt_options,
)
from cranpos.solvers.termination import (
    LIMIT_STATUSES,
    finite_bound,
    read_legacy_termination,
    reason_in_log,
    status_of,
)

# A local solver can call a feasible model infeasible, so that status is worth a retry too.
_RETRY_STATUSES = ("solver_error", "infeasible")

# An IPOPT executable hands back its multipliers in these suffixes, and reads them at a warm start.
# zL and zU belong to the lower and the upper bounds of the variables.
_WARM_START_SUFFIXES = {
    "dual": pyo.Suffix.IMPORT_EXPORT,
    "ipopt_zL_out": pyo.Suffix.IMPORT,
    "ipopt_zU_out": pyo.Suffix.IMPORT,
    "ipopt_zL_in": pyo.Suffix.EXPORT,
    "ipopt_zU_in": pyo.Suffix.EXPORT,
}


class Outcome(NamedTuple):
    """How one solve ended.

    Attributes
    ----------
    status
        One of solved, iteration_limit, time_limit, infeasible and solver_error.
    iterations
        The solver's count of its iterations, or 0 if it gives none.
    message
        Why it stopped, in the solver's words where possible.
    loaded
        Whether the model holds the solution, or the best feasible point found before a limit.
        Otherwise the model's variables are unchanged.
    bound
        The bound on the objective, from a solver that proves one.
    cause
        The exception behind a solver_error, if there was one.
    """

    status: str
    iterations: int
    message: str
    loaded: bool = False
    bound: float | None = None
    cause: BaseException | None = None


@dataclass
class Driver:
    """A solver, together with the user's settings for it.

    Attributes
    ----------
    name, version
        They identify the solver, as in "ipopt_casadi" and "3.14.11".
    solver
        A Pyomo solver of either interface.
    options
        The user's solver options, which overrule those of `options.default_options`.
    time_limit_s
        The limit for all solves together, counted from the start of the first session.
    log
        Whether the solver's log is printed to standard error.
    objective_size
        About how large the objective is at the optimum. IPOPT scales the objective by it.
    """

    name: str
    version: str
    solver: SolverBase | OptSolver
    options: Mapping[str, Any] = field(default_factory=dict)
    time_limit_s: float | None = None
    log: bool = False
    objective_size: float = 1.0
    #: Whether each solve is only a step of an outer loop, which needs less accuracy.
    is_inexact: bool = False
    _deadline: float | None = None
    _should_warn_of_multipliers: bool = False

    @property
    def label(self) -> str:
        """The solver's name and version, as results report them."""
        return f"{self.name} {self.version}".strip()

    @property
    def takes_integers(self) -> bool:
        """Whether the solver can take a model with integer variables."""
        return not takes_ipopt_options(self.name)

    @property
    def _has_modern_interface(self) -> bool:
        if isinstance(self.solver, LegacySolverWrapper):
            return False
        return isinstance(self.solver, SolverBase)

    @property
    def _warm_starts_by_suffix(self) -> bool:
        """Whether this is an IPOPT that exchanges its multipliers through the model's suffixes."""
        ignores_suffixes = re.search("casadi|cyipopt|appsi", self.name)
        return takes_ipopt_options(self.name) and not ignores_suffixes

    def with_search_limits(self, gap: float, nodes: int) -> "Driver":
        """Return a copy that ends a branch and bound at a relative `gap`, or after so many `nodes`.

        The user's own options overrule these limits. The copy keeps the deadline.
        """
        search_limits = search_limit_options(self.name, gap, nodes)
        return replace(self, options={**search_limits, **self.options})

    @contextmanager
    def session(self, model: pyo.Block) -> Iterator[None]:
        """Prepare for a run of solves of one model, which share the lock and their multipliers.

        The driver's first session starts the clock of the time limit.
        """
        suffixes = model.component_objects(pyo.Suffix, active=True)
        self._should_warn_of_multipliers = any(suffix.import_enabled() for suffix in suffixes)

        with ExitStack() as stack:
            stack.enter_context(self._hold_lock())
            if self._warm_starts_by_suffix:
                stack.enter_context(_warm_start_suffixes(model))
            yield

    @contextmanager
    def _hold_lock(self) -> Iterator[None]:
        """Hold the solver lock. The wait for it does not count against the time limit."""
        wait_started = time.monotonic()
        with solver_lock():
            if self._deadline is not None:
                self._deadline += time.monotonic() - wait_started
            elif self.time_limit_s is not None:
                self._deadline = time.monotonic() + self.time_limit_s
            yield

    def has_failed(self, outcome: Outcome) -> bool:
        """Return whether another starting point could mend this outcome.

        Reaching a `max_iter` that is in `options` is the user's wish, and no failure. A limit that
        is set on the solver object is not looked at, so reaching that one counts as a failure.
        """
        is_stuck = outcome.status == "iteration_limit" and "max_iter" not in self.options
        return outcome.status in _RETRY_STATUSES or is_stuck

    def solve_with_retries(self, model: pyo.Block, warm: bool) -> tuple[Outcome, int]:
        """Solve, and after a failure try a cold start and then other options.

        Returns the outcome, and the iterations of all attempts together. If the attempt with other
        options gives no point either, the outcome is normally that of the attempt before it.
        """
        outcome = self.solve(model, warm)
        iterations = outcome.iterations

        # Multipliers from the last solve can mislead the solver.
        if warm and self.has_failed(outcome):
            outcome = self.solve(model)
            iterations += outcome.iterations

        if outcome.status in _RETRY_STATUSES and has_retry_options(self.name):
            retried = self.solve(model, retry=True)
            iterations += retried.iterations
            # SCIP's "infeasible" claims a proof. If the retry reaches a limit before it confirms
            # that claim, the limit is reported instead.
            is_unconfirmed = "scip" in self.name and retried.status in LIMIT_STATUSES
            if retried.loaded or is_unconfirmed:
                outcome = retried
        return outcome, iterations

    def solve(self, model: pyo.Block, warm: bool = False, retry: bool = False) -> Outcome:
        """Solve the model once, within a `session`.

        `warm` starts from the multipliers of the last solve, and `retry` uses the options for a
        second attempt. A failure of the solver is an outcome, and is not raised.
        """
        remaining_s = None
        if self._deadline is not None:
            remaining_s = self._deadline - time.monotonic()
            if remaining_s <= 0:
                message = f"the time limit of {self.time_limit_s:g} s ran out"
                return Outcome(status="time_limit", iterations=0, message=message)

        if self._warm_starts_by_suffix:
            _set_starting_multipliers(model, warm)
        options = self._options_for(warm, retry)

        try:
            with ExitStack() as stack:
                # Pyomo's warnings are discarded, since it would log them to standard output, which
                # is reserved for results. The outcome says how the solve ended.
                stack.enter_context(LoggingIntercept(module="pyomo", level=logging.WARNING))
                if "highs" in self.name:
                    from cranpos.solvers.linear import fresh_highs_threads

                    stack.enter_context(fresh_highs_threads())
                if self._has_modern_interface:
                    return self._solve_modern(model, options, remaining_s)
                return self._solve_legacy(model, options, remaining_s)
        except SolverFailure as failure:
            return _outcome_of_failure(failure, remaining_s)

    def _options_for(self, warm: bool, retry: bool) -> Options:
        """Merge our defaults, the options set on the solver object, and the user's options."""
        can_warm_start = self._warm_starts_by_suffix or self.name == "ipopt_casadi"
        defaults = default_options(
            self.name,
            warm=warm and can_warm_start,
            retry=retry,
            log=self.log,
            objective_size=self.objective_size,
            inexact=self.is_inexact,
        )
        if self._has_modern_interface:
            object_options = self.solver.config.solver_options.value()
        else:
            object_options = dict(getattr(self.solver, "options", {}))

        options = {**defaults, **object_options, **self.options}
        if takes_ipopt_options(self.name):
            return {key: _whole_float_as_int(value) for key, value in options.items()}
        return options

    def _solve_modern(
        self, model: pyo.Block, options: Options, remaining_s: float | None
    ) -> Outcome:
        keywords = {}
        if "writer_config" in self.solver.config:
            # The writer's presolve and scaling would make the multipliers wrong for this model.
            keywords["writer_config"] = {"linear_presolve": False, "scale_model": False}
        results = call_third_party(
            self.solver.solve,
            model,
            load_solutions=False,
            raise_exception_on_nonoptimal_result=False,
            solver_options=options,
            time_limit=remaining_s,
            tee=[sys.stderr] if self.log else [],
            **keywords,
        )

        message = _modern_message(results)
        status = status_of(results.termination_condition, message)
        has_feasible_point = results.solution_status.name in ("feasible", "optimal")
        should_load = _should_load(status, has_feasible_point)
        if should_load:
            call_third_party(results.solution_loader.load_vars)
        if status == "solved":
            self._load_multipliers(results)
        return Outcome(
            status=status,
            iterations=int(getattr(results.extra_info, "iteration_count", None) or 0),
            message=message,
            loaded=should_load,
            bound=finite_bound(results.objective_bound),
        )

    def _load_multipliers(self, results: Results) -> None:
        """Fill the model's suffixes. Not every solver has multipliers, so this can fail."""
        try:
            call_third_party(results.solution_loader.load_import_suffixes)
        except SolverFailure as failure:
            # If only a warm start wanted them, their loss costs nothing but iterations.
            if self._should_warn_of_multipliers:
                self._should_warn_of_multipliers = False  # Once in a session is enough.
                warn(
                    f"{self.name} found a solution, but its multipliers could not be loaded "
                    f"({reason_in_log(str(failure))}). Use ipopt or pounce if you need them."
                )

    def _solve_legacy(
        self, model: pyo.Block, options: Options, remaining_s: float | None
    ) -> Outcome:
        results = self._run_legacy(model, options, remaining_s)

        condition = results.solver.termination_condition
        message = results.solver.message
        if not isinstance(message, str):
            message = condition.name
        pyomo_status = status_of(condition, message)

        log = getattr(self.solver, "_log", None) or ""
        objectives = model.component_data_objects(pyo.Objective, active=True)
        minimizes = all(objective.is_minimizing() for objective in objectives)
        termination = read_legacy_termination(self.name, results, log, pyomo_status, minimizes)
        if termination.status != pyomo_status:
            message = termination.status.replace("_", " ")

        should_load = _should_load(termination.status, termination.has_feasible_point)
        if should_load:
            call_third_party(model.solutions.load_from, results)

        iteration_count = re.search(r"Number of Iterations\.*: (\d+)", log)
        return Outcome(
            status=termination.status,
            iterations=int(iteration_count[1]) if iteration_count else 0,
            message=message.replace("\\x3a", ":"),  # Pyomo escapes the colons.
            loaded=should_load,
            bound=finite_bound(termination.bound),
        )

    def _run_legacy(
        self, model: pyo.Block, options: Options, remaining_s: float | None
    ) -> SolverResults:
        keywords: dict[str, Any] = {"load_solutions": False, "tee": self.log}
        if options:
            keywords["options"] = options
        if remaining_s is not None:
            # GLPK takes only whole seconds.
            keywords["timelimit"] = math.ceil(remaining_s) if "glpk" in self.name else remaining_s

        object_options = dict(getattr(self.solver, "options", {}))
        try:
            with redirect_stdout(sys.stderr) if self.log else nullcontext():
                results = call_third_party(self.solver.solve, model, **keywords)
        finally:
            # Some interfaces keep the options of a solve, and ours would then pass for the user's.
            for key in options.keys() - object_options.keys():
                with suppress(KeyError, AttributeError):
                    del self.solver.options[key]

        if not hasattr(results, "solver"):
            raise SolverFailure(f"its solve method returned {results!r}, and not Pyomo's results")
        return results


@contextmanager
def _warm_start_suffixes(model: pyo.Block) -> Iterator[None]:
    """Give the model the suffixes for a warm start, and restore its own afterwards."""
    original_directions = {}
    for name, direction in _WARM_START_SUFFIXES.items():
        original_directions[name] = getattr(model.component(name), "direction", None)
        if original_directions[name] is None:
            model.add_component(name, pyo.Suffix())
        model.component(name).direction = direction
    try:
        yield
    finally:
        for name, direction in original_directions.items():
            if direction is None:
                model.del_component(name)
            else:
                model.component(name).direction = direction


def _set_starting_multipliers(model: pyo.Block, warm: bool) -> None:
    """Hand the last solve's multipliers to the next one, or clear them for a cold start."""
    model.ipopt_zL_in.clear()
    model.ipopt_zU_in.clear()
    if warm:
        model.ipopt_zL_in.update(model.ipopt_zL_out)
        model.ipopt_zU_in.update(model.ipopt_zU_out)
    else:
        model.dual.clear()


def _whole_float_as_int(value: object) -> object:
    """Turn 1000.0 into 1000, since an executable refuses "1000.0" for a 32-bit integer option."""
    if isinstance(value, float) and value.is_integer() and abs(value) < 2**31:
        return int(value)
    return value


def _should_load(status: str, has_feasible_point: bool) -> bool:
    return status == "solved" or (status in LIMIT_STATUSES and has_feasible_point)


def _modern_message(results: Results) -> str:
    """Return the solver's own words on why it stopped."""
    details = results.extra_info
    message = getattr(details, "solver_message", "") or getattr(details, "message", "") or ""

    # An executable that gave up before it wrote a solution says why only in its log.
    if getattr(details, "return_code", 0) or "did not generate a SOL file" in message:
        message = reason_in_log(results.solver_log) or message
    return message.strip("; ") or results.termination_condition.name


def _outcome_of_failure(failure: SolverFailure, remaining_s: float | None) -> Outcome:
    cause = failure.__cause__ or failure
    if not isinstance(cause, subprocess.TimeoutExpired):
        message = reason_in_log(str(failure))
    elif remaining_s is None or cause.timeout < remaining_s:
        # This is not our time limit, but the 2 s that Pyomo allows for asking a solver's version.
        message = f"it did not start within {cause.timeout:g} s; give it by its path"
    else:
        message = "the solver was stopped at the time limit"
        return Outcome(status="time_limit", iterations=0, message=message)
    return Outcome(status="solver_error", iterations=0, message=message, cause=cause)
