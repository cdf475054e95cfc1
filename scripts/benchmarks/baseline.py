"""The part `methods`, which times each method against the paper's algorithm written in CVXPY."""

import warnings
from functools import partial

import cranpos
import cvxpy_baseline
from benchmarks.halls import CAPACITY
from benchmarks.measuring import best_times

# `global` takes only milliseconds, so its time needs more runs than the others to be steady.
_EXTRA_REPEATS_OF_GLOBAL = 20


def methods() -> None:
    """Print each method's speed-up over the baseline, and what warm starts save."""
    # CVXPY warns about its accuracy. The two bounds are printed, so that it can be judged.
    warnings.simplefilter("ignore", UserWarning)
    _compare_with_baseline(bins=100, repeats=15)
    _compare_with_baseline(bins=1000, repeats=2)

    warm = cranpos.solve("paper", warm_start=True)
    cold = cranpos.solve("paper", warm_start=False)
    print(f"IPOPT iterations at capacity 0.1: {warm.iterations} warm, {cold.iterations} cold")


def _compare_with_baseline(bins: int, repeats: int) -> None:
    scenario = cranpos.load_scenario("paper", {CAPACITY: 1, "grid.bins": bins})
    baseline_bound_m = cvxpy_baseline.solve(scenario).cover_bound_m
    dc_bound_m = cranpos.solve(scenario).cover_bound_m

    solves = {
        "dc": partial(cranpos.solve, scenario, "dc"),
        "dc on build_model": partial(_build_and_solve, scenario),
        "direct": partial(cranpos.solve, scenario, "direct"),
        "global": partial(cranpos.solve, scenario, "global"),
    }
    solve_baseline = partial(cvxpy_baseline.solve, scenario)
    baseline_s, *times_s = best_times(solve_baseline, *solves.values(), repeats=repeats)
    method_times_s = dict(zip(solves, times_s, strict=True))
    [global_s] = best_times(solves["global"], repeats=_EXTRA_REPEATS_OF_GLOBAL)
    method_times_s["global"] = min(method_times_s["global"], global_s)

    print(
        f"{bins} bins: baseline {baseline_s:.3g} s, "
        f"cover bound {baseline_bound_m:.6f} m against dc's {dc_bound_m:.6f} m"
    )
    for method, seconds in method_times_s.items():
        print(f"  {method}: {seconds:.3g} s, {baseline_s / seconds:.3g}x")


def _build_and_solve(scenario: cranpos.Scenario) -> cranpos.Design:
    return cranpos.solve(cranpos.build_model(scenario))
