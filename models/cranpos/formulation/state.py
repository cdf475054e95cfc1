"""Moving between an allocation and the model's variables."""

from itertools import product
from typing import Any

import numpy as np

from cranpos.formulation.circles import settle_circle
from cranpos.links.spectra import Allocation, logistic

# A start closer than this to n = 0 gains nothing, and makes the gradient of log(n) unmanageable.
_LEAST_START_N = 1e-8


def table(model: Any, values: np.ndarray) -> dict[tuple[int, int], float]:
    return dict(zip(product(model.sites, model.bins), values.ravel().tolist(), strict=True))


def values_of(model: Any, variable: Any) -> np.ndarray:
    """`(sites, bins)` of the model."""
    return np.array([item.value for item in variable.values()], dtype=float).reshape(len(model.sites), -1)


def _store(variable: Any, values: np.ndarray) -> None:
    for item, value in zip(variable.values(), values.ravel().tolist(), strict=True):
        if not item.fixed:
            item.set_value(value, skip_validation=True)


def load_allocation(model: Any, allocation: Allocation, least_n: float = _LEAST_START_N) -> None:
    """Set m and n, and the information that follows from them. Fixed variables keep their values."""
    scaling = model._scaling
    fineness = allocation.fineness[np.ix_(scaling.problem.active, scaling.bins)]
    fineness = np.minimum(fineness, -np.log(least_n))
    _store(model.m, logistic(fineness))
    _store(model.n, logistic(-fineness))
    kept = scaling.strength * values_of(model, model.m)
    mass, first, second = ((kept * scaling.offset**order).sum(axis=1) for order in range(3))
    if not scaling.folded:
        _store(model.moment, np.column_stack([mass, first]))
        second -= first**2 / (mass + 1e-12)
    _store(model.information, np.maximum(second, 0))


def settle_bounds(model: Any) -> None:
    """Set t and the variables of every circle to suit the information."""
    information = model._scaling.information_unit.copy()
    information[list(model.sites)] *= [variable.value for variable in model.information.values()]
    least = max(settle_circle(model, index, information) for index in model.circles)
    _store(model.t, np.array([least if np.isfinite(least) else 1.0]))


def read_allocation(model: Any) -> Allocation:
    """The allocation, of all sites and bins, that the model's variables stand for."""
    scaling = model._scaling
    m, n = values_of(model, model.m), values_of(model, model.n)
    with np.errstate(divide="ignore"):
        fineness = np.log(np.maximum(m, 0)) - np.log(np.maximum(n, 1e-300))
    allocation = Allocation.silent(scaling.start.share.shape)
    mirror = allocation.share.shape[1] - 1 - scaling.bins
    for bins in (scaling.bins, mirror)[: 1 + scaling.folded]:
        cells = np.ix_(scaling.problem.active, bins)
        allocation.share[cells], allocation.fineness[cells] = scaling.share * (m > 0), fineness
    return allocation
