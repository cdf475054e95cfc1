"""Factory halls of any size, and the overrides that several parts of the benchmark share."""

from typing import Any

import numpy as np

import cranpos

CAPACITY = "fronthaul.capacity_bps_hz"
BUNDLED_HALLS = ("indoor-office", "factory-sparse", "factory-dense")
MULTIPATH = {"channel.environment": "factory", "fronthaul.quantizer": "adaptive"}

_LINE_OF_SIGHT = {
    "channel.environment": None,
    "channel.line_of_sight_m": None,
    "fronthaul.quantizer": None,
}
_SPACING_M = 20
_JITTER_M = 4


def hall(columns: int, rows: int, overrides: dict[str, Any]) -> cranpos.Scenario:
    """Return a hall with the dense factory's radios on a jittered grid of `columns` by `rows`.

    Every link is a line of sight, unless the overrides say otherwise.
    """
    column, row = np.meshgrid(np.arange(columns), np.arange(rows))
    cells = np.column_stack([column.ravel(), row.ravel()])
    centres_m = (cells + 0.5) * _SPACING_M
    jitter_m = np.random.default_rng(1).uniform(-_JITTER_M, _JITTER_M, centres_m.shape)

    width_m = _SPACING_M * columns
    length_m = _SPACING_M * rows
    geometry = {
        "sites.positions_m": centres_m + jitter_m,
        "region.polygon_m": [[0, 0], [width_m, 0], [width_m, length_m], [0, length_m]],
    }
    return cranpos.load_scenario("factory-dense", {**_LINE_OF_SIGHT, **geometry, **overrides})
