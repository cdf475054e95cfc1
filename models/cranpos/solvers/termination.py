"""What a solver behind Pyomo's old interface really found and proved.

Pyomo misreads GLPK and CBC where they stop early: it can call a stopped run infeasible, give the value of its last
point as a bound, or drop a good point. So their own logs decide.
"""

import re
from typing import Any, NamedTuple

_GLPK_ENDINGS = {
    "TIME LIMIT EXCEEDED": "time_limit",
    "ITERATION LIMIT EXCEEDED": "iteration_limit",
    r"HAS NO (PRIMAL |INTEGER )?FEASIBLE SOLUTION": "infeasible",
    "RELATIVE MIP GAP TOLERANCE REACHED": "solved",
}


class Verdict(NamedTuple):
    status: str  # as in Outcome
    is_feasible: bool  # Whether the results hold a feasible point.
    bound: float | None  # On the objective, where one was proven.


def read_verdict(name: str, results: Any, log: str, status: str, minimizes: bool) -> Verdict:
    """Correct `status`, which is Pyomo's reading of `results`, by the `log` of the solver called `name`."""
    # "stoppedByLimit" does not count: IPOPT says it of any point.
    is_feasible = len(results.solution) > 0 and results.solution(0).status.name in (
        "feasible",
        "bestSoFar",
    )
    stated = results.problem.lower_bound if minimizes else results.problem.upper_bound
    bound = stated if status == "solved" else None
    if "glpk" in name:
        status = next(
            (meaning for words, meaning in _GLPK_ENDINGS.items() if re.search(words, log)), status
        )
        # A line of progress reads "+ 57: mip = 1.3e+00 >= 1.2e+00 7.7%". A search that ran to its end has no bound.
        progress = re.findall(r"^\+ *\d+: .*[<>]= +(tree is empty|\S+)", log, re.MULTILINE)
        if progress and progress[-1] != "tree is empty":
            bound = float(progress[-1])
        elif status != "solved":
            bound = None
    elif "cbc" in name and (stop := re.search(r"Result - Stopped on (\w+)", log)):
        status = "time_limit" if stop[1] == "time" else "iteration_limit"
        # Branch and bound always minimizes, and its objective is 1e+50 until it has a point.
        if search := re.findall(
            r"Partial search - best objective (\S+) \(best possible (\S+)\)", log
        ):
            is_feasible, bound = (
                float(search[-1][0]) < 1e50,
                float(search[-1][1]) * (1 if minimizes else -1),
            )
    return Verdict(status, is_feasible, bound if isinstance(bound, int | float) else None)
