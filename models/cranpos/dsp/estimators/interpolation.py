"""Lagrange interpolation of correlations between the points of their evenly spaced grid.

A polynomial is passed through the eight nearest grid points. With eight grid steps in the width
of the main lobe, it is exact to 1e-6. Positions on the grid are counted in steps, from 0.
"""

import numpy as np

# The grid points that are read, counted from the one at or just before the wanted position.
_NODES = np.arange(-3, 5)
NODE_COUNT = len(_NODES)
# This matrix maps the values at the nodes to the polynomial's coefficients, constant term first.
_TO_COEFFICIENTS = np.linalg.inv(np.vander(_NODES.astype(float), increasing=True)).T


def interpolation_nodes(index: np.ndarray) -> np.ndarray:
    """Return the grid points, `(..., 8)`, that are read to interpolate just after each `index`."""
    return index[..., None] + _NODES


def interpolation_weights(fractions: np.ndarray) -> np.ndarray:
    """Return the nodes' weights, `(8, fractions)`, at these fractions of a step after an index."""
    powers = fractions ** np.arange(NODE_COUNT)[:, None]
    return _TO_COEFFICIENTS @ powers


def interpolate(
    table: np.ndarray, rows: np.ndarray, position: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the values of some rows of a table between its columns, and their slopes per step.

    Parameters
    ----------
    table
        `(all rows, grid points)`.
    rows
        `(rows,)`: the indices of the rows to read.
    position
        `(..., rows)`: where to read each. A position too near an end of the grid is moved inward.
        Both results have this shape.
    """
    position = np.clip(position, -_NODES[0], table.shape[1] - _NODES[-1] - 1)
    index = position.astype(int)
    fraction = position - index
    coefficients = table[rows[:, None], interpolation_nodes(index)] @ _TO_COEFFICIENTS

    # Horner's rule gives the polynomial and its derivative together.
    value = coefficients[..., -1]
    slope = np.zeros(())
    for order in reversed(range(NODE_COUNT - 1)):
        slope = slope * fraction + value
        value = value * fraction + coefficients[..., order]
    return value, slope
