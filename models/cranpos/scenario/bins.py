"""Choosing the number of frequency bins, for a scenario that does not state it.

The model takes the channel to be flat within a bin. Under multipath, a bin must therefore be
narrow compared with the coherence bandwidth, which is about one over the delay spread.

The number chosen is even, so no bin is centred on 0 Hz. `Grid` in `schema.py` requires that under
`rule = "paper"`.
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

    The result is at most the number of the signal's tones, which is its bandwidth times its
    duration, because the channel is flat in a bin of one tone.
    """
    signal = scenario.signal
    delay_spread_ns = environment_of(scenario).delay_spread_ns
    flat_bins = signal.bandwidth_hz * delay_spread_ns * 1e-9 / _MAX_WIDTH_TIMES_SPREAD
    tones = round(signal.bandwidth_hz * signal.duration_s)
    return min(2 * math.ceil(flat_bins / 2), _round_down_to_even(tones))


def choose_grid(scenario: Scenario, site_count: int) -> Grid:
    """Return the scenario's grid, with more bins if the user states none and multipath needs more.

    The number chosen is capped by the size of the model, so it can be below `needed_bins`.
    """
    grid = scenario.grid
    if "bins" in grid.model_fields_set:
        return grid
    if scenario.fronthaul.quantizer == "bfp":
        return grid  # The bins of an O-RAN radio are its resource blocks.

    max_bins_in_model = limits.MODEL_SITE_BINS // max(site_count, 1)
    max_bins = _round_down_to_even(min(_MAX_CHOSEN_BINS, max_bins_in_model))
    bins = max(grid.bins, min(needed_bins(scenario), max_bins))
    # `model_copy` would mark the bins as stated by the user. They must stay unmarked, so that they
    # are chosen again after an override.
    values = dict(grid) | {"bins": bins}
    return Grid.model_construct(grid.model_fields_set, **values)


def _round_down_to_even(count: int) -> int:
    return count // 2 * 2
