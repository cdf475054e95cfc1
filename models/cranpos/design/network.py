"""What links cost, and what limits their capacities."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cranpos.physics.least_capacity import least_capacity
from cranpos.physics.links import LN2, Links
from cranpos.physics.oran.radio import make_grid
from cranpos.scenario import quantities
from cranpos.scenario.schema import Scenario

# This many bit/s/Hz above its peak SNR, a link loses under 1e-12 of its information: more buys nothing.
_PLENTY = 40.0


class Limit(NamedTuple):
    """sum(weight * capacity), and `each` for every link that is not off, is at most `most`."""

    name: str
    weight: np.ndarray  # (sites,)
    most: float
    each: np.ndarray | float = 0.0

    def used(self, capacity: np.ndarray, connected: np.ndarray | None = None) -> float:
        """The left side, for `capacity`, `(sites,)`. `connected`, from 0 to 1, is for a relaxed plan."""
        return float(
            self.weight @ capacity
            + np.sum(self.each * (capacity > 0 if connected is None else connected))
        )


@dataclass(frozen=True, eq=False)
class Network:
    """The fronthaul's costs and limits. Arrays are `(sites,)`. Capacities are in bit/s/Hz, and `cost` is for each."""

    cost: np.ndarray
    stated_ceiling: np.ndarray  # infinite where there is none
    ceiling: np.ndarray  # 0 where that would be under `least`
    least: np.ndarray  # of a link that is not off
    groups: tuple[Limit, ...]
    site_cost: np.ndarray  # for connecting at all
    required: np.ndarray
    most_sites: int

    @property
    def is_choice(self) -> bool:
        """Whether anything but a link's least capacity speaks against connecting a site."""
        return bool(self.most_sites < np.count_nonzero(self.ceiling) or self.site_cost.any())

    def within(self, capacity: np.ndarray, budget: Limit | None = None) -> np.ndarray:
        """`capacity`, with what it has over `least` cut back in proportion wherever it passes a limit."""
        least = np.minimum(self.least, self.ceiling) * (capacity > 0)
        spare = np.clip(capacity, least, self.ceiling) - least
        for limit in (*self.groups, budget) if budget else self.groups:
            if (used := limit.weight @ spare) > (room := max(limit.most - limit.used(least), 0)):
                spare = np.where(limit.weight > 0, spare * (room / used * (1 - 1e-14)), spare)
        return least + spare

    def cost_of(self, capacity: np.ndarray) -> float:
        """Of the links and of the sites that they connect."""
        return Limit("cost", self.cost, np.inf, self.site_cost).used(capacity)

    def allows(self, capacity: np.ndarray, budget: Limit) -> bool:
        """Whether `capacity` keeps to the budget, the groups and the limit on sites, and has the required sites."""
        is_within = all(
            limit.used(capacity) <= limit.most * (1 + 1e-12) for limit in (*self.groups, budget)
        )
        return (
            is_within
            and int(np.count_nonzero(capacity)) <= self.most_sites
            and bool(capacity[self.required].all())
        )

    def stretched(
        self, shape: np.ndarray, budget: Limit, factors: tuple[float, float] = (1e-20, 1e20)
    ) -> np.ndarray:
        """The multiple of `shape` that spends the budget, or as much of it as the other limits allow."""
        low, high = np.log(factors)
        for _ in range(60):
            middle = (low + high) / 2
            spent = budget.used(self.within(shape * np.exp(middle)))
            low, high = (middle, high) if spent <= budget.most else (low, middle)
        return self.within(shape * np.exp(low), budget)


def make_network(scenario: Scenario, links: Links, most_sites: int | None = None) -> Network:
    """From the scenario's `plan` table. `most_sites` limits how many sites are connected."""
    plan, mbps = scenario.plan, quantities.mbps_per_bps_hz(scenario)
    unit, given = (
        ("bps_hz", plan.cost_per_bps_hz)
        if plan.cost_per_mbps is None
        else ("mbps", plan.cost_per_mbps)
    )
    cost = quantities.per_site(scenario, 1 if given is None else given, f"plan.cost_per_{unit}", 1)
    cost = cost * mbps if unit == "mbps" else cost
    stated = quantities.site_rates(scenario, "plan", "ceiling")
    stated = np.full(len(links.peak_gain), np.inf) if stated is None else stated
    ceiling = np.minimum(stated, _PLENTY + np.log1p(links.load.max(axis=1)) / LN2)
    groups = []
    for number, group in enumerate(plan.groups, 1):
        members = quantities.select_sites(scenario, group.sites, "plan.groups")
        most = (
            (group.limit_mbps or 0.0) / mbps if group.limit_bps_hz is None else group.limit_bps_hz
        )
        groups.append(Limit(f"group {group.name or number}", members.astype(float), most))
        ceiling[members] = np.minimum(ceiling[members], most)
    least = least_capacity(links, make_grid(scenario))
    ceiling[ceiling < least] = 0
    site_cost = quantities.per_site(scenario, plan.cost_per_site or 0, "plan.cost_per_site", 0)
    required = quantities.select_sites(scenario, plan.required or (), "plan.required")
    return Network(
        cost, stated, ceiling, least, tuple(groups), site_cost, required, most_sites or len(cost)
    )
