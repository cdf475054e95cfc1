"""The number of bins, for a scenario that states none."""

import math

from cranpos import limits
from cranpos.scenario.environments import environment_of
from cranpos.scenario.schema import Grid, Scenario

# A bin's width times the delay spread. The model takes the channel as flat within a bin.
_WIDEST_BIN = 0.25
# Time grows faster than their square. A solve for 8 sites takes seconds at 436, and minutes at 870.
_MOST_BINS = 512


def needed_bins(scenario: Scenario) -> int:
    """The least even number that resolves the multipath. One tone a bin always does."""
    signal = scenario.signal
    needed = signal.bandwidth_hz * environment_of(scenario).delay_spread_ns * 1e-9 / _WIDEST_BIN
    return min(2 * math.ceil(needed / 2), round(signal.bandwidth_hz * signal.duration_s) // 2 * 2)


def chosen_grid(scenario: Scenario, sites: int) -> Grid:
    """The scenario's grid, with more bins if it states none and needs them. They stay marked as unstated."""
    grid = scenario.grid
    # A radio's bins are its blocks.
    if "bins" in grid.model_fields_set or scenario.fronthaul.quantizer == "bfp":
        return grid
    # The Pyomo model must still take them.
    most = min(_MOST_BINS, limits.MODEL_SITE_BINS // max(sites, 1)) // 2 * 2
    bins = max(grid.bins, min(needed_bins(scenario), most))
    return Grid.model_construct(grid.model_fields_set, bins=bins, rule=grid.rule)
