"""The parts that measure `plan`: `plan` for the links' capacities, and `choices` for the sites."""

import time
import warnings
from functools import partial
from typing import Any

import numpy as np

import cranpos
from benchmarks.halls import BUNDLED_HALLS, MULTIPATH, hall
from benchmarks.measuring import best_times, peak_mb

_GOALS: tuple[dict[str, Any], ...] = ({"budget_bps_hz": 1.0}, {"target_m": 1.7})
_HALL_VARIANTS: dict[str, dict[str, Any]] = {
    "as the dense factory": {},
    "at -40 dBm": {"signal.power_dbm": -40},
    "no timing error": {"channel.sync_error_ns": 0},
    "no timing error, known clock": {"channel.sync_error_ns": 0, "channel.clock": "known"},
    "20 MHz at -5 dBm": {"signal.bandwidth_hz": 20e6, "signal.power_dbm": -5},
}
_PILLAR_CENTRES_M = ((20, 20), (60, 40), (80, 60), (40, 60))
_PILLAR_RADIUS_M = 3


def plan() -> None:
    """Print the time of plans for the bundled halls, and for halls of 20 and 200 sites."""
    for name in BUNDLED_HALLS:
        for goal in _GOALS:
            make_plan = partial(cranpos.plan, name, **goal)
            gap = make_plan().gap
            [seconds] = best_times(make_plan, repeats=2)
            print(f"{name}, {goal}: gap {gap:.2%}, {seconds:.2g} s")

    for label, overrides in _HALL_VARIANTS.items():
        # Both budgets are 0.5 bit/s/Hz for each site.
        small_s, large_s = best_times(
            partial(cranpos.plan, hall(5, 4, overrides), budget_bps_hz=10.0),
            partial(cranpos.plan, hall(20, 10, overrides), budget_bps_hz=100.0),
            repeats=2,
        )
        print(
            f"{label}: 20 sites {small_s:.2g} s, 200 sites {large_s:.2g} s, "
            f"{large_s / small_s:.0f}x, peak {peak_mb():.0f} MB"
        )


def choices() -> None:
    """Print the time to choose 10 of 100 sites, and how obstacles slow the worst-case bound."""
    # A plan warns that its ten sites do not see all that a hundred could.
    warnings.simplefilter("ignore", cranpos.CranposWarning)
    plan_without_choice = partial(cranpos.plan, hall(5, 4, MULTIPATH), budget_bps_hz=10)
    [without_choice_s] = best_times(plan_without_choice, repeats=2)

    candidates = {"plan.candidates": {"spacing_m": 10.5, "height_m": 8}}
    for label, obstacles in (("in the open", {}), ("among pillars", _pillars(corners=8))):
        scenario = hall(5, 4, MULTIPATH | obstacles | candidates)
        started = time.perf_counter()
        gap = cranpos.plan(scenario, budget_bps_hz=5, most_sites=10).gap
        seconds = time.perf_counter() - started
        print(
            f"10 of 100 sites {label}: {seconds:.2g} s, "
            f"{seconds / without_choice_s:.0f}x a plain plan of 20, gap {gap:.1%}"
        )

    few_corners_s, many_corners_s = best_times(
        partial(_worst_case_among_pillars, corners=20),
        partial(_worst_case_among_pillars, corners=200),
        repeats=1,
    )
    print(f"ten times the obstacles' corners: {many_corners_s / few_corners_s:.1f}x")


def _pillars(corners: int) -> dict[str, Any]:
    """Return the overrides for four pillars, each a regular polygon with `corners` corners."""
    angles = np.linspace(0, 2 * np.pi, corners, endpoint=False)
    ring_m = _PILLAR_RADIUS_M * np.column_stack([np.cos(angles), np.sin(angles)])
    shapes = [{"rings_m": [ring_m + centre_m]} for centre_m in _PILLAR_CENTRES_M]
    return {"obstacles.shapes": shapes}


def _worst_case_among_pillars(corners: int) -> float:
    scenario = hall(5, 4, _pillars(corners))
    return cranpos.solve(scenario, "global").worst_case_m
