"""A linear program, perhaps with integer variables, that grows by columns and rows."""

from typing import Any

import numpy as np
from scipy.sparse import coo_array

from cranpos.solvers.linear import LinearSolution, solve_linear

_NODES = (
    # Of branch and bound. Its bound holds wherever it stops, and a limit on nodes does not depend on the clock.
    2000
)


class Program:
    """Columns are counted in units near their values. Rows are given in real units."""

    def __init__(self) -> None:
        self.columns = np.empty((4, 0))  # low, high, unit, and whether integer
        self.entries: list[np.ndarray] = []
        self.limits: list[np.ndarray] = []
        self.rows = 0

    def add_columns(self, low: Any, high: Any, unit: Any, integer: Any = False) -> np.ndarray:
        first, new = (
            self.columns.shape[1],
            np.broadcast_arrays(*map(np.atleast_1d, (low, high, unit, integer))),
        )
        self.columns = np.hstack([self.columns, new])
        return np.arange(first, self.columns.shape[1])

    def add_rows(self, row: Any, column: Any, value: Any, low: Any, high: Any) -> None:
        """low <= the sum of value * column in each row <= high. `row` counts the new rows from 0."""
        row, column, value = (array.ravel() for array in np.broadcast_arrays(row, column, value))
        if len(row):
            value, size = value * self.columns[2, column], np.zeros(row.max() + 1)
            np.maximum.at(size, row, np.abs(value))
            size = np.where(size > 0, np.sqrt(size * np.minimum(size, 1)), 1)
            self.entries.append(np.array([row + self.rows, column, value / size[row]]))
            self.limits.append(np.array([low / size, high / size]))
            self.rows += len(size)

    def minimize(self, cost: np.ndarray, seconds: float) -> LinearSolution:
        """Its `x` and `lower_bound` are in real units."""
        low, high, unit, integer = self.columns
        row, column, value = np.hstack(self.entries)
        matrix = coo_array((value, (row.astype(int), column.astype(int))), (self.rows, len(unit)))
        size, (least, most) = np.abs(cost * unit).max() or 1.0, np.hstack(self.limits)
        options: dict[str, Any] = {
            "mip_max_nodes": _NODES,
            "mip_rel_gap": 1e-6,
            "time_limit": float(seconds),
        }
        found = solve_linear(
            cost * unit / size, matrix, (least, most), (low / unit, high / unit), integer, **options
        )
        return found._replace(
            x=None if found.x is None else found.x * unit, lower_bound=found.lower_bound * size
        )
