"""The constraints of a linear Pyomo model as a sparse matrix, for checks that bypass its solver."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.objective import ObjectiveData
from pyomo.core.base.var import VarData
from pyomo.repn import generate_standard_repn
from scipy.sparse import csr_array


class MatrixForm(NamedTuple):
    """The constraints `lower <= matrix @ x <= upper`, where `x` holds the values of `variables`."""

    variables: list[VarData]
    matrix: csr_array  # (rows, columns)
    lower: np.ndarray  # (rows,), -inf where there is no bound
    upper: np.ndarray  # (rows,), inf where there is no bound

    def column_bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the lower and the upper bounds that the variables have, each `(columns,)`."""
        lower = np.empty(len(self.variables))
        upper = np.empty(len(self.variables))
        for column, variable in enumerate(self.variables):
            lower[column], upper[column] = _with_infinities(*variable.bounds)
        return lower, upper

    def costs(self, objective: ObjectiveData) -> np.ndarray:
        """Return the coefficients of a linear objective, `(columns,)`."""
        repn = generate_standard_repn(objective.expr)
        cost_of = dict(zip(map(id, repn.linear_vars), repn.linear_coefs, strict=True))
        return np.array([cost_of.get(id(variable), 0.0) for variable in self.variables])

    def within_first_columns(self, count: int) -> "MatrixForm":
        """Return the rows that involve none but the first `count` variables."""
        weight_of_others = abs(self.matrix[:, count:]).sum(axis=1)
        rows = np.flatnonzero(weight_of_others == 0)
        return MatrixForm(
            variables=self.variables[:count],
            matrix=self.matrix[rows][:, :count],
            lower=self.lower[rows],
            upper=self.upper[rows],
        )

    def is_satisfied(self, x: np.ndarray, tolerance: float) -> bool:
        """Return whether `x`, `(columns,)`, violates no row by more than `tolerance`."""
        activity = self.matrix @ x
        violation = np.maximum(self.lower - activity, activity - self.upper)
        return bool((violation <= tolerance).all())


def matrix_form(constraints: Sequence[ConstraintData], variables: Sequence[VarData]) -> MatrixForm:
    """Return the constraints as a matrix with one row for each.

    The first columns are those of `variables`. Any other variable that a constraint involves gets
    a column after them. Raises ValueError if a constraint is not linear.
    """
    columns = list(variables)
    column_of = {id(variable): column for column, variable in enumerate(columns)}
    coefficients: list[float] = []
    column_indices: list[int] = []
    row_starts = [0]
    lower = np.empty(len(constraints))
    upper = np.empty(len(constraints))

    for row, constraint in enumerate(constraints):
        lower_bound, body, upper_bound = constraint.to_bounded_expression(evaluate_bounds=True)
        repn = generate_standard_repn(body, quadratic=False)
        if not repn.is_linear():
            raise ValueError(f"the constraint {constraint.name} is not linear")
        for variable in repn.linear_vars:
            if id(variable) not in column_of:
                column_of[id(variable)] = len(columns)
                columns.append(variable)
            column_indices.append(column_of[id(variable)])
        coefficients.extend(repn.linear_coefs)
        row_starts.append(len(coefficients))

        lower_bound, upper_bound = _with_infinities(lower_bound, upper_bound)
        lower[row] = lower_bound - repn.constant
        upper[row] = upper_bound - repn.constant

    shape = (len(constraints), len(columns))
    matrix = csr_array((coefficients, column_indices, row_starts), shape=shape, dtype=float)
    return MatrixForm(variables=columns, matrix=matrix, lower=lower, upper=upper)


def _with_infinities(lower: float | None, upper: float | None) -> tuple[float, float]:
    """Return a pair of Pyomo's bounds, where None means that there is none, as numbers."""
    if lower is None:
        lower = -np.inf
    if upper is None:
        upper = np.inf
    return lower, upper
