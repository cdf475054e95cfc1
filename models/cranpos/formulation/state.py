"""Moving between an allocation and the model's variables."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from cranpos.formulation.circles import settle_circles
from cranpos.formulation.filters import freeze_curves, freeze_filter
from cranpos.formulation.scaling import scaling_of
from cranpos.links.spectra import Allocation, logistic

Cells = tuple[np.ndarray, np.ndarray, np.ndarray]  # share, m and n, each (cells,)
# A start closer than this to n = 0 gains nothing, and makes the gradient of log(n) unmanageable.
LEAST_START_N = 1e-8


def values_of(variables: Iterable[Any]) -> np.ndarray:
    return np.array([variable.value or 0.0 for variable in variables], dtype=float)


def store(variables: Iterable[Any], values: np.ndarray) -> None:
    """Fixed variables keep their values."""
    for variable, value in zip(variables, values.tolist(), strict=True):
        if not variable.fixed:
            variable.set_value(value, True)


def read_cells(model: Any) -> Cells:
    share, m, n = (values_of(variable.values()) for variable in (model.share, model.m, model.n))
    return np.clip(share, 0, 1), np.maximum(m, 0), np.maximum(n, 1e-300)


def load_cells(model: Any, share: np.ndarray, m: np.ndarray, n: np.ndarray) -> None:
    """Set these, and the information that follows from them."""
    for variable, values in ((model.share, share), (model.m, m), (model.n, n)):
        store(variable.values(), values)
    scaling, kept = scaling_of(model), values_of(model.share.values()) * values_of(model.m.values())
    store(model.centre.values(), scaling.centres(kept)[list(model.asymmetric)])
    store(model.information.values(), scaling.tangent(kept)[0][list(model.sites)])


def freeze(model: Any, cells: Cells, curves: bool) -> None:
    """Make the model exact at `cells`: in its information and, if `curves`, at every gain."""
    scaling = scaling_of(model)
    if scaling.filtered:
        freeze_filter(model, cells[0] * cells[1])
    if scaling.curved and curves:
        allocation = allocation_from(model, *cells)
        freeze_curves(model, scaling.problem.curves(allocation, scaling.problem.information(allocation)))


def cells_from(model: Any, allocation: Allocation, least_n: float) -> Cells:
    scaling = scaling_of(model)
    share, log_noise_ratio = (
        array[scaling.site, scaling.bin] for array in scaling.problem.at_operating_gain(allocation)
    )
    log_noise_ratio = np.where(share > 0, np.minimum(log_noise_ratio, -np.log(least_n)), -np.inf)
    if scaling.problem.convex:  # Its bins are held whole, so a part of one keeps as much by a coarser quantizer.
        whole = np.array([variable.fixed and variable.value == 1 for variable in model.share.values()])
        lost = 1 - share + share * logistic(-log_noise_ratio)
        with np.errstate(divide="ignore"):
            log_noise_ratio = np.where(
                whole & (share < 1), np.log(share * logistic(log_noise_ratio) / lost), log_noise_ratio
            )
    return share, logistic(log_noise_ratio), logistic(-log_noise_ratio)


def load_allocation(model: Any, allocation: Allocation) -> None:
    load_cells(model, *cells_from(model, allocation, LEAST_START_N))


def settle_bounds(model: Any) -> None:
    """Set t and the variables of every circle to suit the information."""
    information = scaling_of(model).information_unit.copy()
    information[list(model.sites)] *= values_of(model.information.values())
    least = settle_circles(model, information)
    store([model.t], np.array([least if np.isfinite(least) else 1.0]))


def allocation_from(model: Any, share: np.ndarray, m: np.ndarray, n: np.ndarray) -> Allocation:
    """Of all sites and bins."""
    scaling = scaling_of(model)
    with np.errstate(divide="ignore"):
        log_noise_ratio = np.log(m) - np.log(n)
    return scaling.problem.at_peak_gain(
        Allocation(scaling.unfolded(share * (m > 0)), scaling.unfolded(log_noise_ratio, -np.inf))
    )
