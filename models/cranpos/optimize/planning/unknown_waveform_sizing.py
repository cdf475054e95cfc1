"""Moving a design for an unknown waveform onto other links, without solving again.

A share is the fraction of a frequency bin's tones that a site sends. A `shape` is a vector of
capacities of which only the proportions matter.
"""

import numpy as np

from cranpos.design.design import Design, make_design
from cranpos.design.network import Network
from cranpos.optimize.planning.link_scaling import CheckedLinks, LinkScaling
from cranpos.physics.allocation import Allocation
from cranpos.physics.allocation_rules import fit_capacity
from cranpos.physics.geometry.error import position_error


def resize(design: Design, capacity: np.ndarray) -> Design:
    """Return `design`, stretched or shrunk to the links `capacity`, `(sites,)` in bit/s/Hz."""
    problem = design.problem.with_capacity(capacity)
    return make_design(problem, _resized_allocation(design, capacity), "plan", "feasible")


def resize_for_target(
    design: Design, network: Network, shape: np.ndarray, target_m: float
) -> Design:
    """Return `design` on the smallest multiple of `shape`, `(sites,)`, that meets the target.

    If no multiple is found that does, the result misses the target, so the caller must check.
    """
    scaling = _DesignScaling(design, network, shape)
    links = scaling.solve(target_m, design.worst_case_bound.near_worst_points)
    if links is None:
        return resize(design, scaling.widest)
    return links.result


def _resized_allocation(design: Design, capacity: np.ndarray) -> Allocation:
    """Scale all shares by one factor, which keeps the tones that the sites have in common.

    The quantizers then take up what is left of each capacity.
    """
    share = np.minimum(design.share * capacity.sum() / design.rates.sum(), 1)
    return fit_capacity(design.problem.links, design.allocation._replace(share=share), capacity)


class _DesignScaling(LinkScaling[Design]):
    """Scales the links of one design. The result is the resized design."""

    margin = 1e-4  # The next sampling of the worst case may find a little more.
    log_tolerance = margin / 10
    max_rounds = 8  # Each round adds all the points that are near the worst.

    def __init__(self, design: Design, network: Network, shape: np.ndarray) -> None:
        sends = shape > 0
        min_factor = (network.min_capacity[sends] / shape[sends]).min()
        max_factor = (network.ceiling[sends] / shape[sends]).max()
        super().__init__(network, shape, (np.log(min_factor), np.log(max_factor)))
        self._design = design

    def errors(self, capacity: np.ndarray, points: np.ndarray) -> np.ndarray:
        problem = self._design.problem
        curves = problem.curves(_resized_allocation(self._design, capacity))
        return position_error(problem.layout, curves, points)

    def check(self, capacity: np.ndarray) -> CheckedLinks[Design]:
        resized = resize(self._design, capacity)
        return CheckedLinks(
            result=resized,
            worst_case_m=resized.worst_case_m,
            worst_points=resized.worst_case_bound.near_worst_points,
        )
