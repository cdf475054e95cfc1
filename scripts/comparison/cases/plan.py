"""Plans: each question that `plan` answers, in each problem class."""

from collections.abc import Callable
from functools import partial
from typing import Any

import cranpos
from comparison.networks import OBSTACLES, ORAN, line_of_sight, multipath, unknown_waveform

COSTS = {
    "plan.cost_per_bps_hz": [1, 2, 1, 3, 1, 2],
    "plan.cost_per_site": 0.5,
    "plan.required": [2],
}
LIMITS = {
    "plan.ceiling_bps_hz": 0.6,
    "plan.groups": [{"name": "switch", "sites": [1, 2], "limit_bps_hz": 0.5}],
}
CANDIDATES = {"plan.candidates": {"spacing_m": 30, "height_m": 8}}


def plan(
    network: Callable[..., cranpos.Scenario],
    overrides: dict[str, Any] | None = None,
    *,
    sites: int = 6,
    **question: Any,
) -> cranpos.Design:
    return cranpos.plan(network(overrides, sites=sites), **question)


def plan_bundled(name: str, **question: Any) -> cranpos.Design:
    return cranpos.plan(name, **question)


plan_line_of_sight = partial(plan, line_of_sight)
plan_multipath = partial(plan, multipath)
plan_unknown_waveform = partial(plan, unknown_waveform, sites=4)

CASES = {
    "paper/budget": partial(plan_bundled, "paper", budget_bps_hz=1.6),
    "paper/target": partial(plan_bundled, "paper", target_m=2),
    "line-of-sight/budget": partial(plan_line_of_sight, budget_bps_hz=2),
    "line-of-sight/budget-mbps": partial(plan_line_of_sight, budget_mbps=30),
    "line-of-sight/budget-cost": partial(plan_line_of_sight, COSTS, budget_cost=5),
    "line-of-sight/target": partial(plan_line_of_sight, target_m=0.5),
    "line-of-sight/target-with-costs": partial(plan_line_of_sight, COSTS, target_m=0.5),
    "line-of-sight/limits": partial(plan_line_of_sight, LIMITS, budget_bps_hz=2.5),
    "line-of-sight/most-sites": partial(plan_line_of_sight, budget_bps_hz=2, most_sites=4),
    "line-of-sight/candidates": partial(
        plan_line_of_sight, CANDIDATES, sites=4, budget_bps_hz=2, most_sites=4
    ),
    "line-of-sight/outages": partial(plan_line_of_sight, budget_bps_hz=2, outages=1),
    "line-of-sight/outages-target": partial(plan_line_of_sight, target_m=0.7, outages=1),
    "line-of-sight/unknown-clock": partial(
        plan_line_of_sight, {"channel.clock": "unknown"}, budget_bps_hz=2
    ),
    "line-of-sight/obstacles": partial(plan_line_of_sight, OBSTACLES, budget_bps_hz=2),
    "line-of-sight/coverage": partial(plan_line_of_sight, OBSTACLES, target_m=0.7, coverage=0.9),
    "line-of-sight/unreachable-target": partial(plan_line_of_sight, target_m=1e-3),
    "line-of-sight/target-past-limits": partial(plan_line_of_sight, LIMITS, target_m=0.28),
    "line-of-sight/tiny-budget": partial(plan_line_of_sight, budget_bps_hz=1e-4),
    "multipath/budget": partial(plan_multipath, budget_bps_hz=2),
    "multipath/target": partial(plan_multipath, target_m=2),
    "multipath/most-sites": partial(plan_multipath, COSTS, budget_cost=5, most_sites=4),
    "multipath/outages": partial(plan_multipath, budget_bps_hz=2, outages=1),
    "multipath/unreachable-target": partial(plan_multipath, target_m=1e-3),
    "oran/budget": partial(plan_multipath, ORAN, sites=4, budget_bps_hz=10),
    "unknown-waveform/budget": partial(plan_unknown_waveform, budget_bps_hz=2),
    "unknown-waveform/target": partial(plan_unknown_waveform, target_m=30),
    "unknown-waveform/limits": partial(plan_unknown_waveform, LIMITS, budget_bps_hz=1.5),
    "unknown-waveform/unreachable-target": partial(plan_unknown_waveform, target_m=1e-3),
}
