"""Multipath and NLOS statistics for kinds of place. docs/environments.md gives each preset's source."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from cranpos.errors import InputError
from cranpos.scenario.schema import LONGEST_SPREAD_NS, Scenario

# The probability of a line of sight at a distance in metres, where Table 7.4.2-1 of TR 38.901 has no plain exponential.
_LAWS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "open office": lambda d: np.where(
        d <= 49, np.exp(-(d - 5).clip(0) / 70.8), 0.54 * np.exp(-(d - 49) / 211.7)
    ),
    "mixed office": lambda d: np.where(
        d < 6.5, np.exp(-(d - 1.2).clip(0) / 4.7), 0.32 * np.exp(-(d - 6.5) / 32.6)
    ),
    "urban macro": lambda d: 1 - (1 - 18 / d.clip(18)) * (1 - np.exp(-d / 63)),
}


class Environment(NamedTuple):
    """The bound and the design rest on the first two figures. The defaults are those of a scenario that names none."""

    # The median Rician K factor: the direct path's power over that of all other paths.
    k_factor_db: float = math.inf
    delay_spread_ns: float = 0.0  # The mean excess delay of the reflected paths.
    # About the length at which 1 / e of links are clear. See `clear_chance`.
    line_of_sight_m: float = math.inf
    line_of_sight_law: str = "exponential"
    k_deviation_db: float = 0.0  # Of K, from link to link.
    shadowing_db: float = 4.0  # The deviation of a clear link's power.
    blocked_shadowing_db: float = 4.0
    blocked_spread_ratio: float = 1.0  # An NLOS link's delay spread over `delay_spread_ns`.
    # The median delay of an NLOS link's first path behind the straight line.
    blocked_excess_ns: float = 30.0
    blocked_excess_decades: float = 0.4  # The deviation of its log10.

    @property
    def has_multipath(self) -> bool:
        return self.k_factor_db < math.inf

    @property
    def diffuse_share(self) -> float:
        """Of the received power, the part that is not in the direct path."""
        return diffuse_share(self.k_factor_db)

    @property
    def is_free_space(self) -> bool:
        return self == Environment()

    def clear_chance(self, distance_m: np.ndarray | float) -> np.ndarray:
        """The probability of a line of sight, obstacles aside, for links of these lengths."""
        distance_m = np.asarray(distance_m)
        if self.line_of_sight_law == "exponential" or self.line_of_sight_m == math.inf:
            return np.exp(-distance_m / self.line_of_sight_m)
        return _LAWS[self.line_of_sight_law](distance_m)


def diffuse_share(k_factor_db: float) -> float:
    return 1 / (1 + 10 ** (k_factor_db / 10))


def _mean_excess_ns(rms_ns: float, k_factor_db: float) -> float:
    """The mean delay of an exponential profile that, with a direct path before it, has this rms delay spread."""
    share = diffuse_share(k_factor_db)
    return rms_ns / math.sqrt(share * (2 - share))


def _preset(
    k_db: tuple[float, float],  # median and deviation
    rms_ns: tuple[float, float],  # clear and blocked
    shadowing_db: tuple[float, float],  # clear and blocked
    excess: tuple[float, float],  # median in ns, and deviation in decades
    line_of_sight_m: float,
    law: str = "exponential",
) -> Environment:
    mean_ns = _mean_excess_ns(rms_ns[0], k_db[0])
    return Environment(
        k_db[0], mean_ns, line_of_sight_m, law, k_db[1], *shadowing_db, rms_ns[1] / mean_ns, *excess
    )


PRESETS = {
    "office": _preset((7.0, 4.0), (20.0, 39.0), (3.0, 8.0), (2.5, 0.1), 90.0, "open office"),
    "mixed-office": _preset((7.0, 4.0), (20.0, 39.0), (3.0, 8.0), (2.5, 0.1), 6.0, "mixed office"),
    "factory": _preset((7.0, 8.0), (60.0, 61.0), (4.3, 5.9), (32.0, 0.4), 580.0),
    "street": _preset((2.0, 4.3), (104.0, 107.0), (4.0, 7.8), (32.0, 0.5), 400.0),
    "urban": _preset((9.0, 3.5), (93.0, 364.0), (4.0, 6.0), (40.0, 0.2), 95.0, "urban macro"),
    "rural": _preset((7.0, 4.0), (32.0, 37.0), (4.0, 8.0), (4.7, 0.26), 1000.0),
}
ORDINARY = PRESETS["factory"]  # Between the others. It stands in where a scenario names none.


def environment_of(scenario: Scenario) -> Environment:
    """The scenario's preset, with whatever its other keys overrule."""
    channel = scenario.channel
    place = PRESETS[channel.environment] if channel.environment else Environment()
    stated: dict[str, Any] = {
        "k_factor_db": place.k_factor_db if channel.k_factor_db is None else channel.k_factor_db
    }
    if channel.line_of_sight_m or scenario.obstacles:  # Obstacles decide which links are NLOS.
        stated |= {
            "line_of_sight_m": channel.line_of_sight_m or math.inf,
            "line_of_sight_law": "exponential",
        }
    if channel.delay_spread_ns:
        stated |= {"delay_spread_ns": channel.delay_spread_ns, "blocked_spread_ratio": 1.0}
    if channel.rms_delay_spread_ns:
        stated["delay_spread_ns"] = _mean_excess_ns(
            channel.rms_delay_spread_ns, stated["k_factor_db"]
        )
        if stated["delay_spread_ns"] > LONGEST_SPREAD_NS:
            raise InputError(
                f"channel.rms_delay_spread_ns is {channel.rms_delay_spread_ns:g}, which at a K factor of "
                f"{stated['k_factor_db']:g} dB takes reflections over a millisecond late. Lower one of the two."
            )
    if not channel.environment and (spread := stated.get("delay_spread_ns")):
        # This gives TR 38.901's excess in offices and factories, 3 and 32 ns, at spreads of 20 and 60 ns.
        stated["blocked_excess_ns"] = spread * min(spread / 120, 1)
    return place._replace(**stated)
