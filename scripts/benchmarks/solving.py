"""The parts that measure `solve` for a known waveform: `echoes`, `scale`, `memory`, `sections`."""

from functools import partial

import numpy as np

import cranpos
from benchmarks.halls import BUNDLED_HALLS, CAPACITY, MULTIPATH, hall
from benchmarks.measuring import allocated_mb, best_times, peak_mb

# A design caches its worst-case bound, so repeated timing needs the private function.
from cranpos.physics.geometry.worst_case import worst_case

# The subcarriers of a 5G carrier of 100 MHz.
_MANY_BINS = 3276


def echoes() -> None:
    """Print the cost of a design under multipath, and how it grows with the sites and the bins."""
    for name in BUNDLED_HALLS:
        paper_s, dc_s, global_s = best_times(
            partial(cranpos.solve, "paper"),
            partial(cranpos.solve, name, "dc"),
            partial(cranpos.solve, name, "global"),
            repeats=3,
        )
        print(
            f"{name}: dc {dc_s / paper_s:.1f}x and global {global_s / paper_s:.1f}x dc on paper, "
            f"which is {paper_s:.2g} s"
        )

    small = hall(3, 2, MULTIPATH)
    more_sites = hall(10, 6, MULTIPATH)
    more_bins = hall(3, 2, MULTIPATH | {"grid.bins": 1000})
    for method in ("global", "dc"):
        solves = [partial(cranpos.solve, case, method) for case in (small, more_sites, more_bins)]
        _print_growth(f"{method}, time", best_times(*solves, repeats=2))
        _print_growth(f"{method}, memory", [allocated_mb(solve) for solve in solves])


def _print_growth(label: str, costs: list[float]) -> None:
    small, more_sites, more_bins = costs
    print(
        f"{label}: {more_sites / small:.1f}x for ten times the sites, "
        f"{more_bins / small:.1f}x for the bins"
    )


def scale() -> None:
    """Print the cost of `global`, and of the worst-case bound, for up to 1,000 sites."""
    interferer = {"offset_hz": 3e7, "bandwidth_hz": 2e7, "psd_dbm_hz": -140}
    spectra = {"even": {}, "asymmetric": {"noise.interferers": [interferer]}}
    for label, overrides in spectra.items():
        small = hall(10, 10, {"grid.bins": _MANY_BINS, **overrides})
        large = hall(40, 25, {"grid.bins": _MANY_BINS, **overrides})
        # One pass of a logarithm over all sites and bins is a unit of time for this machine.
        array = np.random.default_rng(0).random((1000, _MANY_BINS)) + 1
        small_s, large_s, log_pass_s = best_times(
            partial(cranpos.solve, small, "global"),
            partial(cranpos.solve, large, "global"),
            partial(np.log, array),
            repeats=3,
        )
        print(
            f"global, {label} spectra, 1000 x {_MANY_BINS}: {large_s:.3g} s, "
            f"{large_s / small_s:.1f}x a tenth of the sites, "
            f"{large_s / log_pass_s:.0f} log passes, peak {peak_mb():.0f} MB"
        )

    # `small` and `large` are the halls of the last row, which have the interferer.
    designs = [cranpos.solve(scenario, "global") for scenario in ("paper", small, large)]
    jobs = [partial(worst_case, design.problem.layout, design.curves) for design in designs]
    paper_s, small_s, large_s = best_times(*jobs, repeats=2)
    print(
        f"proof at 16, 100 and 1000 sites: {paper_s:.3g}, {small_s:.3g} and {large_s:.3g} s "
        f"peak {peak_mb():.0f} MB"
    )


def memory() -> None:
    """Print the peak memory after 100 and after 1,000 solves, which would show a leak."""
    for method in ("global", "dc"):
        peak_mb_after = {}
        for count in range(1, 1001):
            # Every capacity is new, so that no cache can spare a solve.
            overrides = {CAPACITY: 0.1 + count / 1000, "grid.bins": 20}
            scenario = cranpos.load_scenario("paper", overrides)
            # The worst-case bound is computed only when it is read, and it might leak too.
            worst_case_m = cranpos.solve(scenario, method).worst_case_m
            assert worst_case_m > 0
            peak_mb_after[count] = peak_mb()
        print(
            f"{method}: peak {peak_mb_after[100]:.0f} MB after 100 solves, "
            f"and {peak_mb_after[1000]:.0f} MB after 1000"
        )


def sections() -> None:
    """Print the time that it takes to design the sections of O-RAN radios."""
    paper_s, oran_s = best_times(
        partial(cranpos.solve, "paper"), partial(cranpos.solve, "factory-oran"), repeats=2
    )
    print(f"factory-oran: {oran_s:.2g} s, {oran_s / paper_s:.0f}x dc on paper")
