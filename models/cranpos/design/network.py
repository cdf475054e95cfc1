"""What links cost, and what limits their capacities."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from cranpos.links.frames import least_capacity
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
    ceiling: np.ndarray  # 0 where that would be under `least`
    least: np.ndarray  # of a link that is not off
    groups: tuple[Limit, ...]

    def within(self, capacity: np.ndarray, budget: Limit | None = None) -> np.ndarray:
        """`capacity`, with what it has over `least` cut back in proportion wherever it passes a limit."""
        least = np.minimum(self.least, self.ceiling) * (capacity > 0)
        spare = np.clip(capacity, least, self.ceiling) - least
        for _, weight, most in (*self.groups, budget) if budget else self.groups:
            if (used := weight @ spare) > (room := max(most - weight @ least, 0)):
                spare = np.where(weight > 0, spare * (room / used * (1 - 1e-14)), spare)
        return least + spare

    def cost_of(self, capacity: np.ndarray) -> float:
        return float(self.cost @ capacity)

    def allows(self, capacity: np.ndarray, budget: Limit) -> bool:
        """False where even the least capacities of these links pass a limit."""
        return all(weight @ capacity <= most * (1 + 1e-12) for _, weight, most in (*self.groups, budget))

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
    cost: Any = 1.0 if plan.cost_per_bps_hz is None else plan.cost_per_bps_hz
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
    least, cost = least_capacity(links), quantities.per_site(scenario, cost, "plan.cost_per_bps_hz")
    return Network(cost, stated, np.where(ceiling < least, 0, ceiling), least, tuple(groups))
