"""Formatting a position for people to read."""

from collections.abc import Sequence

import numpy as np

from cranpos.scenario.coordinates import to_degrees
from cranpos.scenario.schema import Scenario


def format_position(scenario: Scenario, point_m: Sequence[float]) -> str:
    """Format a point of the local frame, `(2,)`, m, for a message.

    It is given in degrees, to about a metre, if the sites are geographic, and otherwise in metres.
    """
    origin = scenario.sites.origin_deg
    if origin is None:
        # Adding 0.0 turns -0.0 into 0.0.
        x_m = round(point_m[0], 2) + 0.0
        y_m = round(point_m[1], 2) + 0.0
        return f"({x_m:.10g}, {y_m:.10g})"

    longitude, latitude = to_degrees(np.array([point_m]), origin)[0]
    north_or_south = "S" if latitude < 0 else "N"
    east_or_west = "W" if longitude < 0 else "E"
    return f"{abs(latitude):.5f}° {north_or_south}, {abs(longitude):.5f}° {east_or_west}"
