"""The fronthaul network that a plan chooses capacities for: what links cost, and their limits.

Every array in this module is `(sites,)`, and every capacity is in bit/s/Hz.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cranpos.design.bisection import Bracket, bisect
from cranpos.physics.least_capacity import least_capacity
from cranpos.physics.links import Links
from cranpos.physics.oran.radio import make_resource_grid
from cranpos.physics.units import LN2
from cranpos.scenario import quantities
from cranpos.scenario.schema import Scenario

# With this many bit/s/Hz above its peak SNR, a link loses under 1e-12 of its information. So more
# capacity buys nothing.
_HEADROOM_BPS_HZ = 40.0
# A limit counts as kept up to this relative excess, which is floating-point error.
_LIMIT_TOLERANCE = 1e-12
# Capacities that are cut back aim this far under the limit, so that rounding cannot pass it.
_CUT_BACK_MARGIN = 1e-14
# This many bisections find a scale factor to within a float's rounding error.
_BISECTIONS = 60


class Limit(NamedTuple):
    """A linear limit on the links, such as a budget, or the capacity of a shared backhaul.

    Each link uses `weight` for a unit of its capacity, and `per_link` for being connected at all.
    The total over the links must not exceed `maximum`.
    """

    name: str
    weight: np.ndarray
    maximum: float
    per_link: np.ndarray | float = 0.0

    def usage(self, capacity: np.ndarray, connected: np.ndarray | None = None) -> float:
        """Return how much of the limit `capacity` uses.

        A link is connected if it has capacity. A relaxed plan can instead give `connected` as
        fractions from 0 to 1.
        """
        if connected is None:
            connected = capacity > 0
        return float(self.weight @ capacity + np.sum(self.per_link * connected))


@dataclass(frozen=True, eq=False)
class Network:
    """The costs and limits of the fronthaul.

    Attributes
    ----------
    cost
        The cost of 1 bit/s/Hz on each link.
    stated_ceiling
        The largest capacity that the user allows each link, or infinity.
    ceiling
        The largest capacity that is both allowed and of use. It is 0 if it would be under
        `min_capacity`.
    min_capacity
        The smallest capacity of a link that is connected.
    groups
        The limits on the total capacity of groups of links.
    site_cost
        The cost of connecting each site at all.
    required
        Whether each site must be connected.
    most_sites
        The largest number of sites that may be connected.
    """

    cost: np.ndarray
    stated_ceiling: np.ndarray
    ceiling: np.ndarray
    min_capacity: np.ndarray
    groups: tuple[Limit, ...]
    site_cost: np.ndarray
    required: np.ndarray
    most_sites: int

    @property
    def must_choose_sites(self) -> bool:
        """Whether a plan must choose among the sites, because they have a cost or a limit."""
        is_limited = self.most_sites < np.count_nonzero(self.ceiling)
        return bool(is_limited or self.site_cost.any())

    def cost_of(self, capacity: np.ndarray) -> float:
        """Return the cost of the links, and of the sites that they connect."""
        total_cost = Limit("cost", weight=self.cost, maximum=np.inf, per_link=self.site_cost)
        return total_cost.usage(capacity)

    def allows(self, capacity: np.ndarray, budget: Limit) -> bool:
        """Return whether `capacity` keeps to the budget, the groups and the rules on sites."""
        for limit in (*self.groups, budget):
            if limit.usage(capacity) > limit.maximum * (1 + _LIMIT_TOLERANCE):
                return False
        if np.count_nonzero(capacity) > self.most_sites:
            return False
        return bool(capacity[self.required].all())

    def clip_to_limits(self, capacity: np.ndarray, budget: Limit | None = None) -> np.ndarray:
        """Return `capacity`, brought within each link's range, the groups and any `budget`.

        Every connected link keeps its smallest capacity. Where a limit is exceeded, its links'
        capacity above that minimum is cut back in proportion. So the result still exceeds a limit
        that the minimum capacities alone exceed.
        """
        base = np.minimum(self.min_capacity, self.ceiling) * (capacity > 0)
        extra = np.clip(capacity, base, self.ceiling) - base
        limits = self.groups if budget is None else (*self.groups, budget)
        for limit in limits:
            used = limit.weight @ extra
            available = max(limit.maximum - limit.usage(base), 0)
            if used > available:
                factor = available / used * (1 - _CUT_BACK_MARGIN)
                extra = np.where(limit.weight > 0, extra * factor, extra)
        return base + extra

    def scale_to_budget(
        self, shape: np.ndarray, budget: Limit, factors: tuple[float, float] = (1e-20, 1e20)
    ) -> np.ndarray:
        """Return the multiple of the capacities `shape` that spends the budget.

        The other limits are kept too, and may leave some of the budget unspent. The multiple is
        sought in the range `factors`.
        """

        def is_affordable(log_factor: np.ndarray) -> bool:
            return budget.usage(self.clip_to_limits(shape * np.exp(log_factor))) <= budget.maximum

        low, high = np.log(factors)
        bracket = bisect(is_affordable, Bracket(low=low, high=high), _BISECTIONS)
        return self.clip_to_limits(shape * np.exp(bracket.low), budget)


def make_network(scenario: Scenario, links: Links, most_sites: int | None = None) -> Network:
    """Return the network of the scenario's `plan` table. `most_sites` limits the sites in use."""
    plan = scenario.plan
    site_count = len(links.peak_gain)
    cost = _capacity_cost(scenario)

    stated_ceiling = quantities.site_rates(scenario, "plan", "ceiling")
    if stated_ceiling is None:
        stated_ceiling = np.full(site_count, np.inf)
    useful_capacity = _HEADROOM_BPS_HZ + np.log1p(links.peak_snr.max(axis=1)) / LN2
    ceiling = np.minimum(stated_ceiling, useful_capacity)
    groups = _group_limits(scenario)
    for group in groups:
        is_member = group.weight > 0
        ceiling[is_member] = np.minimum(ceiling[is_member], group.maximum)
    min_capacity = least_capacity(links, make_resource_grid(scenario))
    ceiling[ceiling < min_capacity] = 0

    site_cost = plan.cost_per_site if plan.cost_per_site else 0
    required_names = () if plan.required is None else plan.required
    return Network(
        cost=cost,
        stated_ceiling=stated_ceiling,
        ceiling=ceiling,
        min_capacity=min_capacity,
        groups=groups,
        site_cost=quantities.per_site(scenario, site_cost, "plan.cost_per_site", 0),
        required=quantities.select_sites(scenario, required_names, "plan.required"),
        most_sites=most_sites if most_sites else site_count,
    )


def _capacity_cost(scenario: Scenario) -> np.ndarray:
    """Return the cost of 1 bit/s/Hz on each link. It is 1 where the scenario gives none."""
    plan = scenario.plan
    if plan.cost_per_mbps is not None:
        cost_per_mbps = quantities.per_site(scenario, plan.cost_per_mbps, "plan.cost_per_mbps", 1)
        return cost_per_mbps * quantities.mbps_per_bps_hz(scenario)
    stated = 1 if plan.cost_per_bps_hz is None else plan.cost_per_bps_hz
    return quantities.per_site(scenario, stated, "plan.cost_per_bps_hz", 1)


def _group_limits(scenario: Scenario) -> tuple[Limit, ...]:
    limits = []
    for number, group in enumerate(scenario.plan.groups, start=1):
        is_member = quantities.select_sites(scenario, group.sites, "plan.groups")
        if group.limit_bps_hz is not None:
            limit_bps_hz = group.limit_bps_hz
        else:
            assert group.limit_mbps is not None, "the schema requires one of the two"
            limit_bps_hz = group.limit_mbps / quantities.mbps_per_bps_hz(scenario)
        name = group.name if group.name else number
        limits.append(Limit(f"group {name}", weight=is_member.astype(float), maximum=limit_bps_hz))
    return tuple(limits)
