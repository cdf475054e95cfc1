"""A linear program, perhaps with integer variables, that grows by columns and rows.

It is kept as a sparse matrix and not as a Pyomo model, since it gains thousands of dense rows in a
run, and no user reads it.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import coo_array

from cranpos.solvers.linear import LinearSolution, solve_linear

# A branch and bound gives a valid bound wherever it stops. This limit on nodes gives the same bound
# on every machine. The time limit of `minimize` does not, but applies only if the user has set one.
_MAX_NODES = 2000


class _Rows(NamedTuple):
    """Some scaled rows: their entries in coordinate form, and each row's limits."""

    row: np.ndarray
    column: np.ndarray
    value: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


class LinearProgram:
    """Callers use real units. The solver sees each column in a unit that is near its value."""

    def __init__(self) -> None:
        self._lower = np.empty(0)
        self._upper = np.empty(0)
        self._unit = np.empty(0)
        self._is_integer = np.empty(0)
        self._rows: list[_Rows] = []
        self._row_count = 0

    @property
    def column_count(self) -> int:
        return len(self._unit)

    def add_columns(
        self, lower: ArrayLike, upper: ArrayLike, unit: ArrayLike, is_integer: bool = False
    ) -> np.ndarray:
        """Add as many columns as the arguments broadcast to, and return their indices."""
        assert not is_integer or np.all(np.equal(unit, 1)), "another unit would change the integers"
        first = self.column_count
        lower, upper, unit = np.broadcast_arrays(np.atleast_1d(lower), upper, unit)
        self._lower = np.append(self._lower, lower)
        self._upper = np.append(self._upper, upper)
        self._unit = np.append(self._unit, unit)
        self._is_integer = np.append(self._is_integer, np.full(len(unit), is_integer))
        return np.arange(first, self.column_count)

    def add_rows(
        self,
        row: ArrayLike,
        column: ArrayLike,
        value: ArrayLike,
        lower: np.ndarray | float = -np.inf,
        upper: np.ndarray | float = np.inf,
    ) -> None:
        """Add the rows lower <= sum(value * column) <= upper.

        `row`, `column` and `value` broadcast to the entries. `row` counts the new rows from 0.
        """
        entries = np.broadcast_arrays(row, column, value)
        rows, columns, values = [array.ravel() for array in entries]
        if not len(rows):
            return
        values = values * self._unit[columns]
        largest = np.zeros(rows.max() + 1)
        np.maximum.at(largest, rows, np.abs(values))
        # A small row is scaled up to 1. A large one is divided by the root of its largest entry, so
        # that its small entries stay above what the solver drops.
        scale = np.where(largest > 0, np.sqrt(largest * np.minimum(largest, 1)), 1)
        self._rows.append(
            _Rows(
                row=rows + self._row_count,
                column=columns,
                value=values / scale[rows],
                lower=lower / scale,
                upper=upper / scale,
            )
        )
        self._row_count += len(scale)

    def minimize(self, cost: np.ndarray, seconds: float) -> LinearSolution:
        """Minimize `cost`, `(columns,)`. The result's `x` and `lower_bound` are in real units."""
        rows = _Rows(*(np.concatenate(field) for field in zip(*self._rows, strict=True)))
        shape = (self._row_count, self.column_count)
        matrix = coo_array((rows.value, (rows.row, rows.column)), shape)
        unit = self._unit
        cost_scale = np.abs(cost * unit).max()
        if cost_scale == 0:
            cost_scale = 1.0
        solution = solve_linear(
            cost * unit / cost_scale,
            matrix,
            (rows.lower, rows.upper),
            (self._lower / unit, self._upper / unit),
            self._is_integer,
            mip_max_nodes=_MAX_NODES,
            mip_rel_gap=1e-6,
            time_limit=float(seconds),
        )
        x = None if solution.x is None else solution.x * unit
        return solution._replace(x=x, lower_bound=solution.lower_bound * cost_scale)
