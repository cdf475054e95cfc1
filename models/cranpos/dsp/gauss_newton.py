"""One step of the Gauss-Newton method, which fits a position to ranges by weighted least squares.

With the Jacobian J of the predicted ranges, the weights W and the residuals r, the step solves
the normal equations (J' W J) step = J' W r. Every array here holds a batch of such problems, one
for each starting point. The caller chooses the starts, limits the step and decides when to stop.
"""

from typing import NamedTuple

import numpy as np


class NormalEquations(NamedTuple):
    """The linear system `matrix @ step = right_side` of each starting point."""

    matrix: np.ndarray  # (starts, unknowns, unknowns)
    right_side: np.ndarray  # (starts, unknowns)

    def damped(self, damping: np.ndarray | float) -> "NormalEquations":
        """Return the system with `damping`, a number or `(starts,)`, added to its diagonal.

        This is Levenberg's damping. It keeps the step finite in a direction that no range measures.
        """
        identity = np.eye(self.matrix.shape[-1])
        matrix = self.matrix + np.asarray(damping)[..., None, None] * identity
        return NormalEquations(matrix=matrix, right_side=self.right_side)

    def step(self) -> np.ndarray:
        """Solve for the change in the unknowns, `(starts, unknowns)`."""
        return np.linalg.solve(self.matrix, self.right_side[..., None])[..., 0]


def normal_equations(
    jacobian: np.ndarray, weight: np.ndarray, residual: np.ndarray
) -> NormalEquations:
    """Return the normal equations of a weighted least-squares fit to the sites' ranges.

    Parameters
    ----------
    jacobian
        `(starts, unknowns, sites)`: the derivative of each predicted range by each unknown.
    weight
        `(sites,)` or `(starts, sites)`: in proportion to the inverse variance of each range.
    residual
        `(starts, sites)`, m: the measured ranges less the predicted ones.
    """
    weighted = jacobian * weight[..., None, :]
    return NormalEquations(
        matrix=weighted @ jacobian.swapaxes(1, 2),
        right_side=(weighted @ residual[..., None])[..., 0],
    )
