"""Linear and mixed-integer linear programs in matrix form, solved by HiGHS without Pyomo."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import highspy
import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csr_array, sparray

# Any status of HiGHS that is not listed is a solver_error.
_STATUSES = {
    "kOptimal": "solved",
    "kInfeasible": "infeasible",
    "kUnbounded": "unbounded",
    "kTimeLimit": "time_limit",
    "kIterationLimit": "iteration_limit",
    "kSolutionLimit": "iteration_limit",  # HiGHS reports its node limit under this name.
}


class LinearSolution(NamedTuple):
    """The result of `solve_linear`.

    Attributes
    ----------
    status
        One of solved, infeasible, unbounded, time_limit, iteration_limit and solver_error.
    x
        `(columns,)`. The optimum, or the best feasible point found before a limit, or None.
    objective
        The objective at `x`, and infinity if there is no `x`.
    lower_bound
        The proven bound on the optimum. It is infinity for an infeasible program, and minus
        infinity if nothing was proven.
    row_duals, column_duals
        `(rows,)` and `(columns,)`. The change in the objective for one unit more of the active
        bound. Only a solved program without integers has them.
    """

    status: str
    x: np.ndarray | None
    objective: float
    lower_bound: float
    row_duals: np.ndarray | None = None
    column_duals: np.ndarray | None = None


@contextmanager
def fresh_highs_threads() -> Iterator[None]:
    """Run HiGHS with a thread pool of its own.

    HiGHS keeps the pool of a thread's first run, and fails a later run that asks for another size.
    Dropping the pool before and after keeps our runs and the user's from failing each other.
    """
    highspy.Highs.resetGlobalScheduler(True)
    try:
        yield
    finally:
        highspy.Highs.resetGlobalScheduler(True)


def solve_linear(
    cost: ArrayLike,
    matrix: ArrayLike | sparray,
    row_bounds: tuple[ArrayLike, ArrayLike],
    column_bounds: tuple[ArrayLike, ArrayLike],
    integer: ArrayLike = False,
    **options: bool | int | float | str,
) -> LinearSolution:
    """Minimize `cost @ x`, with `matrix @ x` within `row_bounds` and `x` within `column_bounds`.

    A scalar can stand for any of the vectors. A failure of HiGHS is returned as a status, but an
    option that it rejects raises ValueError.

    Parameters
    ----------
    cost
        `(columns,)`.
    matrix
        `(rows, columns)`, sparse or dense.
    row_bounds, column_bounds
        The lower and the upper bounds, `(rows,)` and `(columns,)`. They may be infinite.
    integer
        `(columns,)`. The mask of the variables that must be integers.
    **options
        Options of HiGHS, such as `time_limit`.
    """
    highs = highspy.Highs()
    for name, value in {"output_flag": False, **options}.items():
        if highs.setOptionValue(name, value) != highspy.HighsStatus.kOk:
            raise ValueError(f"HiGHS rejects the option {name}={value!r}")

    sparse = csr_array(matrix, dtype=float)
    rows, columns = sparse.shape
    row_lower, row_upper = _full_bounds(row_bounds, rows)
    column_lower, column_upper = _full_bounds(column_bounds, columns)
    integer_columns = np.flatnonzero(np.broadcast_to(integer, columns))
    integrality = np.ones(len(integer_columns), dtype=np.uint8)
    row_starts = sparse.indptr[:-1]

    build_statuses = [
        highs.addVars(columns, column_lower, column_upper),
        highs.changeColsCost(columns, np.arange(columns), np.full(columns, cost, dtype=float)),
        highs.changeColsIntegrality(len(integer_columns), integer_columns, integrality),
        highs.addRows(
            rows, row_lower, row_upper, sparse.nnz, row_starts, sparse.indices, sparse.data
        ),
    ]
    # HiGHS would go on to solve the program without the part that it refused.
    if highspy.HighsStatus.kError in build_statuses:
        return LinearSolution(status="solver_error", x=None, objective=np.inf, lower_bound=-np.inf)

    with fresh_highs_threads():
        highs.run()
    return _read_solution(highs, has_integers=len(integer_columns) > 0)


def _full_bounds(bounds: tuple[ArrayLike, ArrayLike], size: int) -> tuple[np.ndarray, np.ndarray]:
    lower, upper = bounds
    return np.full(size, lower, dtype=float), np.full(size, upper, dtype=float)


def _read_solution(highs: highspy.Highs, has_integers: bool) -> LinearSolution:
    status = _STATUSES.get(highs.getModelStatus().name, "solver_error")
    info = highs.getInfo()
    solution = highs.getSolution()
    is_solved = status == "solved"
    is_at_limit = status in ("time_limit", "iteration_limit")

    if is_solved and not has_integers:
        return LinearSolution(
            status=status,
            x=np.array(solution.col_value),
            objective=info.objective_function_value,
            lower_bound=info.objective_function_value,
            row_duals=np.array(solution.row_dual),
            column_duals=np.array(solution.col_dual),
        )

    x = None
    objective = np.inf
    has_feasible_point = info.primal_solution_status == highspy.kSolutionStatusFeasible
    if is_solved or (is_at_limit and has_feasible_point):
        x = np.array(solution.col_value)
        objective = info.objective_function_value

    # A branch and bound that is stopped has still proven a bound. A stopped simplex has not.
    if status == "infeasible":
        lower_bound = np.inf
    elif has_integers and (is_solved or is_at_limit):
        lower_bound = info.mip_dual_bound
    else:
        lower_bound = -np.inf
    return LinearSolution(status=status, x=x, objective=objective, lower_bound=lower_bound)
