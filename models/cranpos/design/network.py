"""What links cost, and what limits their capacities."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cranpos.links.spectra import LN2, Links
from cranpos.scenario import quantities
from cranpos.scenario.schema import Scenario

# This many bit/s/Hz above its peak SNR, a link loses under 1e-12 of its information: more buys nothing.
_PLENTY = 40.0


class Limit(NamedTuple):
    """sum(weight * capacity) <= most"""

    name: str
    weight: np.ndarray  # (sites,)
    most: float


@dataclass(frozen=True, eq=False)
class Network:
    """Arrays are `(sites,)`, in bit/s/Hz or for each bit/s/Hz."""

    cost: np.ndarray
    stated_ceiling: np.ndarray  # infinite where there is none
    ceiling: np.ndarray
    groups: tuple[Limit, ...]

    def within(self, capacity: np.ndarray, budget: Limit | None = None) -> np.ndarray:
        """`capacity`, cut back in proportion wherever it passes a limit."""
        capacity = np.clip(capacity, 0, self.ceiling)
        for _, weight, most in (*self.groups, budget) if budget else self.groups:
            if (used := weight @ capacity) > most:
                capacity = np.where(weight > 0, capacity * (most / used * (1 - 1e-14)), capacity)
        return capacity

    def stretched(self, shape: np.ndarray, budget: Limit, factors: tuple[float, float] = (1e-20, 1e20)) -> np.ndarray:
        """The multiple of `shape` that spends the budget, or as much of it as the other limits allow."""
        low, high = np.log(factors)
        for _ in range(60):
            middle = (low + high) / 2
            spent = budget.weight @ self.within(shape * np.exp(middle))
            low, high = (middle, high) if spent <= budget.most else (low, middle)
        return self.within(shape * np.exp(low), budget)


def make_network(scenario: Scenario, links: Links) -> Network:
    plan, mbps = scenario.plan, quantities.mbps_per_bps_hz(scenario)
    cost = 1.0 if plan.cost_per_bps_hz is None else plan.cost_per_bps_hz
    if plan.cost_per_mbps is not None:
        cost = (np.array(plan.cost_per_mbps) * mbps).tolist()
    stated = quantities.site_rates(scenario, "plan", "ceiling")
    stated = np.full(len(links.peak_gain), np.inf) if stated is None else stated
    ceiling = np.minimum(stated, _PLENTY + np.log1p(links.load.max(axis=1)) / LN2)
    groups = []
    for number, group in enumerate(plan.groups, 1):
        members = quantities.select_sites(scenario, group.sites, "plan.groups")
        most = (group.limit_mbps or 0.0) / mbps if group.limit_bps_hz is None else group.limit_bps_hz
        groups.append(Limit(f"group {group.name or number}", members.astype(float), most))
        ceiling[members] = np.minimum(ceiling[members], most)
    return Network(quantities.per_site(scenario, cost, "plan.cost_per_bps_hz"), stated, ceiling, tuple(groups))
