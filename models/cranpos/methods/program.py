"""A linear program, perhaps with whole variables, that grows by rows and goes straight to HiGHS."""

from typing import Any

import highspy
import numpy as np
from scipy.sparse import coo_array

_NODES = 2000


class Program:
    """Columns are counted in units near their values. Rows are given in real units."""

    def __init__(self) -> None:
        self.columns = np.empty((4, 0))  # low, high, unit, and whether whole
        self.entries: list[np.ndarray] = []
        self.limits: list[np.ndarray] = []
        self.rows = 0

    def add_columns(self, low: Any, high: Any, unit: Any, whole: Any = False) -> np.ndarray:
        first, new = self.columns.shape[1], np.broadcast_arrays(*map(np.atleast_1d, (low, high, unit, whole)))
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

    def minimize(self, cost: np.ndarray, seconds: float) -> tuple[float, np.ndarray | None]:
        """A floor on the cost, and the best point found, if there is one."""
        low, high, unit, whole = self.columns
        row, column, value = np.hstack(self.entries)
        matrix = coo_array((value, (row.astype(int), column.astype(int))), (self.rows, len(unit))).tocsr()
        size = np.abs(cost * unit).max() or 1.0
        highs, kinds = highspy.Highs(), np.flatnonzero(whole)
        options = {"output_flag": False, "mip_max_nodes": _NODES, "mip_rel_gap": 1e-6, "time_limit": float(seconds)}
        for name, setting in options.items():
            highs.setOptionValue(name, setting)
        highs.addVars(len(unit), low / unit, high / unit)
        highs.changeColsCost(len(unit), np.arange(len(unit)), cost * unit / size)
        highs.changeColsIntegrality(len(kinds), kinds, np.ones(len(kinds), dtype=np.uint8))
        least, most = np.hstack(self.limits)
        highs.addRows(self.rows, least, most, matrix.nnz, matrix.indptr[:-1], matrix.indices, matrix.data)
        highs.run()
        info, solved = highs.getInfo(), highs.getModelStatus() == highspy.HighsModelStatus.kOptimal
        if info.primal_solution_status != highspy.kSolutionStatusFeasible or not (solved or len(kinds)):
            return -np.inf, None
        least = info.mip_dual_bound if len(kinds) else info.objective_function_value
        return least * size, np.array(highs.getSolution().col_value) * unit
