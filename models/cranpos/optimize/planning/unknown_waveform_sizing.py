"""Moving a design for an unknown waveform onto other links, without solving again."""

import numpy as np

from cranpos.design.design import Design, make_design
from cranpos.design.network import Network
from cranpos.physics.allocations import fit_capacity
from cranpos.physics.geometry.error import position_error
from cranpos.physics.links import Allocation

# Of a target. It leaves room for the next sampling of the worst case to find a little more.
_SPARE = 1e-4
_ATTEMPTS = 8  # Each adds the points that the last one missed.


def _stretched(design: Design, capacity: np.ndarray) -> Allocation:
    """All shares grow by one factor, which keeps the tones in common. The quantizers take up what is left."""
    share = np.minimum(design.share * capacity.sum() / design.rates.sum(), 1)
    return fit_capacity(design.problem.links, design.allocation._replace(share=share), capacity)


def on_links(design: Design, capacity: np.ndarray) -> Design:
    """`capacity` is `(sites,)`, in bit/s/Hz."""
    return make_design(
        design.problem.with_capacity(capacity), _stretched(design, capacity), "plan", "feasible"
    )


def meeting(design: Design, network: Network, shape: np.ndarray, target_m: float) -> Design:
    """`design`, on the least multiple of the links `shape`, `(sites,)`, that meets the target, or else the largest."""
    from scipy.optimize import brentq

    problem, points, sends = design.problem, design.proof.hot_points, shape > 0

    def links(log_factor: float) -> np.ndarray:
        return network.within(shape * np.exp(log_factor))

    def excess(log_factor: float) -> float:
        errors = position_error(
            problem.layout, problem.curves(_stretched(design, links(log_factor))), points
        )
        return float(np.log(min(errors.max(), 1e100) * (1 + _SPARE) / target_m))

    low, high = np.log(
        [(network.least[sends] / shape[sends]).min(), (network.ceiling[sends] / shape[sends]).max()]
    )
    for _ in range(_ATTEMPTS):
        is_reached = excess(high) <= 0
        found = (
            high
            if not is_reached
            else low
            if excess(low) <= 0
            else brentq(excess, low, high, xtol=_SPARE / 10)
        )
        resized = on_links(design, links(found))
        if resized.worst_case_m <= target_m or not is_reached:
            break
        points = np.vstack([points, resized.proof.hot_points])
    return resized
