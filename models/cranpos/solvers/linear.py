"""Linear and mixed-integer linear programs in matrix form, solved by HiGHS without a Pyomo model."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import highspy
import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csr_array

_STATUSES = {
    "kOptimal": "solved",
    "kInfeasible": "infeasible",
    "kUnbounded": "unbounded",
    "kTimeLimit": "time_limit",
    "kIterationLimit": "iteration_limit",
    "kSolutionLimit": "iteration_limit",  # HiGHS reports its node limit under this name.
}


class LinearSolution(NamedTuple):
    """A dual is the change in the objective for one unit more of the bound that is active."""

    status: str  # solved, infeasible, unbounded, time_limit, iteration_limit or solver_error
    x: np.ndarray | None  # (columns,): the optimum, or the best feasible point found before a limit
    objective: float  # at `x`, and infinite without one
    # on the optimum: -inf where none was proven, and inf for an infeasible program
    lower_bound: float
    row_duals: np.ndarray | None  # (rows,), only for a solved program without integers
    column_duals: np.ndarray | None  # (columns,), likewise: the reduced costs


@contextmanager
def fresh_highs_threads() -> Iterator[None]:
    """Run HiGHS with a pool of threads of its own.

    HiGHS keeps the pool of the calling thread's first run, and fails a later run that asks for another size.
    Dropping the pool before and after keeps our runs and those of the user's program from failing each other.
    """
    highspy.Highs.resetGlobalScheduler(True)
    try:
        yield
    finally:
        highspy.Highs.resetGlobalScheduler(True)


def solve_linear(
    cost: ArrayLike,
    matrix: Any,
    row_bounds: tuple[ArrayLike, ArrayLike],
    column_bounds: tuple[ArrayLike, ArrayLike],
    integer: ArrayLike = False,
    **options: bool | int | float | str,
) -> LinearSolution:
    """Minimize `cost @ x`, with `matrix @ x` within `row_bounds` and `x` within `column_bounds`.

    `matrix` is `(rows, columns)`, sparse or dense. Each pair of bounds is (lower, upper), and may be infinite.
    `integer` marks the integer columns. Scalars are broadcast. `options` are those of HiGHS, such as `time_limit`.
    """
    matrix, highs = csr_array(matrix, dtype=float), highspy.Highs()
    rows, columns = matrix.shape
    integers = np.flatnonzero(np.broadcast_to(integer, columns))
    for name, value in {"output_flag": False, **options}.items():
        if highs.setOptionValue(name, value) != highspy.HighsStatus.kOk:
            raise ValueError(f"HiGHS rejects the option {name}={value!r}")
    lower, upper = (np.full(rows, side, dtype=float) for side in row_bounds)
    steps = [
        highs.addVars(columns, *(np.full(columns, side, dtype=float) for side in column_bounds)),
        highs.changeColsCost(columns, np.arange(columns), np.full(columns, cost, dtype=float)),
        highs.changeColsIntegrality(
            len(integers), integers, np.ones(len(integers), dtype=np.uint8)
        ),
        highs.addRows(
            rows, lower, upper, matrix.nnz, matrix.indptr[:-1], matrix.indices, matrix.data
        ),
    ]
    if highspy.HighsStatus.kError in steps:  # HiGHS would go on without the part that it refused.
        return LinearSolution("solver_error", None, np.inf, -np.inf, None, None)
    with fresh_highs_threads():
        highs.run()
    status = _STATUSES.get(highs.getModelStatus().name, "solver_error")
    info, solution = highs.getInfo(), highs.getSolution()
    has_point = status == "solved" or (
        status.endswith("_limit") and info.primal_solution_status == highspy.kSolutionStatusFeasible
    )
    x, objective = (
        (np.array(solution.col_value), info.objective_function_value)
        if has_point
        else (None, np.inf)
    )
    if status == "solved" and not len(integers):
        return LinearSolution(
            status,
            x,
            objective,
            objective,
            np.array(solution.row_dual),
            np.array(solution.col_dual),
        )
    has_bound = len(integers) and (status == "solved" or status.endswith("_limit"))
    bound = np.inf if status == "infeasible" else info.mip_dual_bound if has_bound else -np.inf
    return LinearSolution(status, x, objective, bound, None, None)
