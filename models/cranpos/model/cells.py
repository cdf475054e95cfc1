"""The values of the variables share, m and n, and their conversion to and from an allocation.

A *cell* is one frequency bin of one site, and `share` is the fraction of its tones that is sent.
A tone that is sent keeps the fraction m = Sz / (Sz + Sq) of its SNR, and n = 1 - m. Sz and Sq are
the densities of the receiver's noise and of the quantization noise.

An adaptive quantizer's Sq follows the power that it receives. The variables are for the path gain
that each site designs for, its *operating gain*. A design's allocation is for its peak gain.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from pyomo.core.base.var import VarData

from cranpos.model.scaling import Scaling
from cranpos.physics.allocation import Allocation
from cranpos.physics.numerics import logistic

#: A start closer than this to n = 0 gains nothing, and makes the gradient of log(n) unmanageable.
MIN_START_N = 1e-8


class CellValues(NamedTuple):
    """The values of the variables share, m and n. Each array has an entry for every cell."""

    share: np.ndarray
    m: np.ndarray
    n: np.ndarray

    @property
    def kept(self) -> np.ndarray:
        """The fraction of each cell's SNR that survives quantization, which is share * m."""
        return self.share * self.m


def values_of(variables: Iterable[VarData]) -> np.ndarray:
    """Return the variables' values, with 0 for one that has none."""
    return np.array([variable.value or 0.0 for variable in variables], dtype=float)


def store(variables: Iterable[VarData], values: np.ndarray) -> None:
    """Set the values of those variables that are not fixed."""
    for variable, value in zip(variables, values.tolist(), strict=True):
        if not variable.fixed:
            variable.set_value(value, skip_validation=True)


def to_allocation(scaling: Scaling, cells: CellValues) -> Allocation:
    """Return the quantizers of all sites and bins, by Sz / Sq = m / n: step 4 of Algorithm 1."""
    with np.errstate(divide="ignore"):
        log_noise_ratio = np.log(cells.m) - np.log(cells.n)
    at_operating_gain = Allocation(
        share=scaling.unfolded(cells.share * (cells.m > 0)),
        log_noise_ratio=scaling.unfolded(log_noise_ratio, absent=-np.inf),
    )
    return scaling.problem.at_peak_gain(at_operating_gain)


def from_allocation(
    scaling: Scaling, allocation: Allocation, is_whole: np.ndarray, min_n: float
) -> CellValues:
    """Return the values that stand for `allocation`, with n at least about `min_n`.

    Where `is_whole`, `(cells,)`, the share must be 1. If the allocation has a smaller share there,
    the cell gets a coarser quantizer, so that share * m stays the same.
    """
    at_operating_gain = scaling.problem.at_operating_gain(allocation)
    share = at_operating_gain.share[scaling.site, scaling.bin]
    log_ratio = at_operating_gain.log_noise_ratio[scaling.site, scaling.bin]
    log_ratio = np.where(share > 0, np.minimum(log_ratio, -np.log(min_n)), -np.inf)

    kept = share * logistic(log_ratio)
    lost = 1 - share + share * logistic(-log_ratio)
    with np.errstate(divide="ignore"):
        log_ratio = np.where(is_whole & (share < 1), np.log(kept / lost), log_ratio)
    return CellValues(
        share=np.where(is_whole, 1.0, share), m=logistic(log_ratio), n=logistic(-log_ratio)
    )
