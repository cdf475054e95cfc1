"""A position as a person reads it."""

from collections.abc import Sequence

import numpy as np

from cranpos.scenario.coordinates import to_degrees
from cranpos.scenario.schema import Scenario


def located(scenario: Scenario, point_m: Sequence[float]) -> str:
    """In degrees where the sites are geographic, to about a metre; and otherwise in metres."""
    if (origin := scenario.sites.origin_deg) is None:
        return f"({round(point_m[0], 2) + 0.0:.10g}, {round(point_m[1], 2) + 0.0:.10g})"
    east, north = to_degrees(np.array([point_m]), origin)[0]
    return f"{abs(north):.5f}° {'NS'[int(north < 0)]}, {abs(east):.5f}° {'EW'[int(east < 0)]}"
