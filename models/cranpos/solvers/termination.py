"""Reading how a solver ended: its status, its reason, and the bound that it proved.

Pyomo has two solver interfaces with termination conditions of their own. Both are mapped to five
statuses: solved, iteration_limit, time_limit, infeasible and solver_error.

The legacy interface misreads GLPK and CBC when they stop early. It can call a stopped run
infeasible, give the objective of its last point as a bound, or drop a good point. For these two
solvers the log decides.
"""

import re
from enum import Enum
from typing import NamedTuple

from pyomo.opt import SolverResults

LIMIT_STATUSES = ("iteration_limit", "time_limit")

# Any termination condition that is not listed is a solver_error.
_STATUS_OF_CONDITION = {
    # The modern interface.
    "convergenceCriteriaSatisfied": "solved",
    "iterationLimit": "iteration_limit",
    "provenInfeasible": "infeasible",
    "locallyInfeasible": "infeasible",
    # The legacy interface.
    "optimal": "solved",
    "locallyOptimal": "solved",
    "globallyOptimal": "solved",
    "maxIterations": "iteration_limit",
    "maxEvaluations": "iteration_limit",
    "infeasible": "infeasible",
    # Both.
    "infeasibleOrUnbounded": "infeasible",
    "maxTimeLimit": "time_limit",
}
_STATUS_OF_GLPK_LOG = {
    "TIME LIMIT EXCEEDED": "time_limit",
    "ITERATION LIMIT EXCEEDED": "iteration_limit",
    r"HAS NO (PRIMAL |INTEGER )?FEASIBLE SOLUTION": "infeasible",
    "RELATIVE MIP GAP TOLERANCE REACHED": "solved",
}

# Solvers write an infinite bound as 1e20 or more.
_SOLVER_INFINITY = 1e19
# CBC prints this objective until it has found a feasible point.
_CBC_NO_INCUMBENT = 1e50
# A reason becomes part of an error message, which should stay short.
_MAX_REASON_CHARACTERS = 300


class Termination(NamedTuple):
    """How a solver behind Pyomo's legacy interface ended."""

    status: str
    has_feasible_point: bool
    bound: float | None  # The bound on the objective, if the solver proved one.


def status_of(condition: Enum, message: str) -> str:
    """Return the status for one of Pyomo's termination conditions and the solver's message.

    Raises KeyboardInterrupt if the solver caught Ctrl-C itself, as SCIP does.
    """
    if condition.name in ("interrupted", "userInterrupt"):
        raise KeyboardInterrupt
    status = _STATUS_OF_CONDITION.get(condition.name, "solver_error")

    # AMPL solvers have one code for every limit, so only their words tell time from iterations.
    mentions_time = re.search(r"(cpu|wall|clock)[ _]?time|time limit", message, re.IGNORECASE)
    if status == "iteration_limit" and mentions_time:
        return "time_limit"
    return status


def reason_in_log(log: str | None) -> str:
    """Return the line of a log, or of a long error, that best says why the solver stopped."""
    lines = [line.strip() for line in (log or "").splitlines() if line.strip()]
    if not lines:
        return ""
    for line in reversed(lines):
        if re.search("EXIT|option|unknown keyword", line, re.IGNORECASE):
            return line[:_MAX_REASON_CHARACTERS]
    return lines[-1][:_MAX_REASON_CHARACTERS]


def finite_bound(bound: object) -> float | None:
    """Return a solver's bound on the objective, or None if it is missing or infinite."""
    if isinstance(bound, int | float) and abs(bound) < _SOLVER_INFINITY:
        return bound
    return None


def read_legacy_termination(
    solver_name: str, results: SolverResults, log: str, pyomo_status: str, minimizes: bool
) -> Termination:
    """Return how a solver ended. `pyomo_status` is Pyomo's reading, which the log may correct."""
    has_feasible_point = False
    if len(results.solution) > 0:
        # The status "stoppedByLimit" does not count, because IPOPT gives it to any point.
        has_feasible_point = results.solution(0).status.name in ("feasible", "bestSoFar")

    bound = None
    if pyomo_status == "solved":
        bound = results.problem.lower_bound if minimizes else results.problem.upper_bound

    reported = Termination(status=pyomo_status, has_feasible_point=has_feasible_point, bound=bound)
    if "glpk" in solver_name:
        return _correct_by_glpk_log(reported, log)
    if "cbc" in solver_name:
        return _correct_by_cbc_log(reported, log, minimizes)
    return reported


def _correct_by_glpk_log(reported: Termination, log: str) -> Termination:
    status = reported.status
    for pattern, logged_status in _STATUS_OF_GLPK_LOG.items():
        if re.search(pattern, log):
            status = logged_status
            break

    # A line of progress reads "+ 57: mip = 1.3e+00 >= 1.2e+00 7.7%", with the bound on the right.
    # Once the search has run to its end, "tree is empty" stands in place of the bound.
    logged_bounds = re.findall(r"^\+ *\d+: .*[<>]= +(tree is empty|\S+)", log, re.MULTILINE)
    bound = None
    if logged_bounds and logged_bounds[-1] != "tree is empty":
        bound = float(logged_bounds[-1])
    elif status == "solved":
        bound = reported.bound
    return reported._replace(status=status, bound=bound)


def _correct_by_cbc_log(reported: Termination, log: str, minimizes: bool) -> Termination:
    stop = re.search(r"Result - Stopped on (\w+)", log)
    if stop is None:
        return reported
    status = "time_limit" if stop[1] == "time" else "iteration_limit"

    searches = re.findall(r"Partial search - best objective (\S+) \(best possible (\S+)\)", log)
    if not searches:
        return reported._replace(status=status)
    best_objective, best_possible = searches[-1]
    # CBC's branch and bound always minimizes, so it negates an objective that is to be maximized.
    sign = 1 if minimizes else -1
    return Termination(
        status=status,
        has_feasible_point=float(best_objective) < _CBC_NO_INCUMBENT,
        bound=sign * float(best_possible),
    )
