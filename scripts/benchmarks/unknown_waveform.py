"""The part `unknown`, which measures `solve` for an unknown waveform."""

import warnings
from functools import partial

import cranpos
from benchmarks.measuring import best_times, peak_mb
from unknown_search import town

_TOWN_SEED = 2


def unknown() -> None:
    """Print the cost of `dc` in a generated town, and how it grows with the bins and the sites."""
    warnings.simplefilter("ignore", cranpos.CranposWarning)
    solve_small = partial(cranpos.solve, town(_TOWN_SEED, sites=8, bins=64))
    solve_more_sites = partial(cranpos.solve, town(_TOWN_SEED, sites=32, bins=64))
    solve_more_bins = partial(cranpos.solve, town(_TOWN_SEED, sites=8, bins=640))

    # The peak memory never falls, so the small case must be measured before the larger ones.
    paper_s, small_s = best_times(partial(cranpos.solve, "paper"), solve_small, repeats=3)
    small_mb = peak_mb()
    print(
        f"8 sites by 64 bins: {small_s:.3g} s, {small_s / paper_s:.1f}x dc on paper, "
        f"peak {small_mb:.0f} MB"
    )

    [more_bins_s] = best_times(solve_more_bins, repeats=1)
    print(
        f"ten times the bins: {more_bins_s / small_s:.1f}x, "
        f"and {peak_mb() / small_mb:.1f}x the peak memory"
    )

    [more_sites_s] = best_times(solve_more_sites, repeats=1)
    print(f"32 sites: {more_sites_s / small_s:.1f}x")
