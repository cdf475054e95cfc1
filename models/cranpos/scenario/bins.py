"""Choosing the number of frequency bins, for a scenario that does not state it.

The model takes the channel to be flat within a bin. Under multipath, a bin must therefore be
narrow compared with the coherence bandwidth, which is about one over the delay spread.
"""

import math

from cranpos import limits
from cranpos.scenario.environments import environment_of
from cranpos.scenario.schema import Grid, Scenario

# The channel counts as flat in a bin whose width times the delay spread is at most this.
_MAX_WIDTH_TIMES_SPREAD = 0.25
# The time of a solve grows faster than the square of the bins. For 8 sites it is seconds with 436
# bins, and minutes with 870.
_MAX_CHOSEN_BINS = 512


def needed_bins(scenario: Scenario) -> int:
    """Return the least even number of bins that resolves the multipath.

    It is never more than the signal's tones, since a bin of one tone is flat.
    """
    signal = scenario.signal
    delay_spread_ns = environment_of(scenario).delay_spread_ns
    flat_bins = signal.bandwidth_hz * delay_spread_ns * 1e-9 / _MAX_WIDTH_TIMES_SPREAD
    tones = round(signal.bandwidth_hz * signal.duration_s)
    return min(2 * math.ceil(flat_bins / 2), _round_down_to_even(tones))


def choose_grid(scenario: Scenario, site_count: int) -> Grid:
    """Return the scenario's grid, with more bins if it states no number and needs more."""
    grid = scenario.grid
    if "bins" in grid.model_fields_set:
        return grid
    if scenario.fronthaul.quantizer == "bfp":
        return grid  # The bins of an O-RAN radio are its resource blocks.

    max_bins_in_model = limits.MODEL_SITE_BINS // max(site_count, 1)
    max_bins = _round_down_to_even(min(_MAX_CHOSEN_BINS, max_bins_in_model))
    bins = max(grid.bins, min(needed_bins(scenario), max_bins))
    # The bins stay marked as not stated, so that they are chosen again after an override.
    return Grid.model_construct(grid.model_fields_set, bins=bins, rule=grid.rule)


def _round_down_to_even(count: int) -> int:
    return count // 2 * 2
