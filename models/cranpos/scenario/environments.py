"""The statistics of multipath and of blocked (NLOS) links, for several kinds of place.

The presets follow 3GPP TR 38.901. docs/reference/environments.md gives the source of each.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from cranpos.errors import InputError
from cranpos.scenario.schema import LONGEST_SPREAD_NS, Scenario

# Without a preset, the excess delay of a blocked link is spread * min(spread / this constant, 1).
# Spreads of 20 and 60 ns then give about TR 38.901's excess delays for offices and factories,
# which are 3 and 32 ns.
_EXCESS_EQUALS_SPREAD_NS = 120


class Environment(NamedTuple):
    """The statistics of the radio channel. The defaults are those of free space.

    The error bound and the design depend on `k_factor_db` and `delay_spread_ns`. A link is "clear"
    if it has a line of sight, and otherwise "blocked".

    Attributes
    ----------
    k_factor_db
        The median Rician K factor, which is the direct path's power over that of all other paths.
    delay_spread_ns
        The mean excess delay of the reflected paths.
    line_of_sight_m
        About the length at which a share 1 / e of the links are clear.
    line_of_sight_law
        How the probability of a line of sight falls with the length of a link.
    k_deviation_db
        The standard deviation of the K factor from link to link.
    shadowing_db, blocked_shadowing_db
        The standard deviation of the power of a clear link, and of a blocked one.
    blocked_spread_ratio
        The delay spread of a blocked link, divided by `delay_spread_ns`.
    blocked_excess_ns
        The median delay of a blocked link's first path, beyond that of the straight line.
    blocked_excess_decades
        The standard deviation of the log10 of a blocked link's excess delay.
    """

    k_factor_db: float = math.inf
    delay_spread_ns: float = 0.0
    line_of_sight_m: float = math.inf
    line_of_sight_law: str = "exponential"
    k_deviation_db: float = 0.0
    shadowing_db: float = 4.0
    blocked_shadowing_db: float = 4.0
    blocked_spread_ratio: float = 1.0
    blocked_excess_ns: float = 30.0
    blocked_excess_decades: float = 0.4

    @property
    def has_multipath(self) -> bool:
        """Whether any power arrives by reflected paths."""
        return self.k_factor_db < math.inf

    @property
    def diffuse_share(self) -> float:
        """The share of the received power that is not in the direct path."""
        return diffuse_share(self.k_factor_db)

    @property
    def is_free_space(self) -> bool:
        """Whether there is neither multipath nor a chance that a link is blocked."""
        return self == Environment()

    def line_of_sight_probability(self, distance_m: np.ndarray | float) -> np.ndarray:
        """Return the probability of a line of sight for links of these lengths, obstacles aside."""
        distance_m = np.asarray(distance_m)
        if self.line_of_sight_law == "exponential" or self.line_of_sight_m == math.inf:
            return np.exp(-distance_m / self.line_of_sight_m)
        return _LINE_OF_SIGHT_LAWS[self.line_of_sight_law](distance_m)


def diffuse_share(k_factor_db: float) -> float:
    """Return the share of the received power that is not in the direct path, 1 / (1 + K)."""
    return 1 / (1 + 10 ** (k_factor_db / 10))


def _mean_excess_delay_ns(rms_spread_ns: float, k_factor_db: float) -> float:
    """Return the mean delay of an exponential profile of reflections after a direct path.

    `rms_spread_ns` is the rms delay spread of the direct path and the reflections together. With
    the diffuse share s and the reflections' mean delay t, the delay has the mean s t and the mean
    square 2 s t^2. So rms^2 = s (2 - s) t^2.
    """
    share = diffuse_share(k_factor_db)
    return rms_spread_ns / math.sqrt(share * (2 - share))


# The probabilities of a line of sight in Table 7.4.2-1 of TR 38.901 that are not plain
# exponentials. All their numbers are those of the table.


def _open_office_law(distance_m: np.ndarray) -> np.ndarray:
    near = np.exp(-(distance_m - 5).clip(0) / 70.8)
    far = 0.54 * np.exp(-(distance_m - 49) / 211.7)
    return np.where(distance_m <= 49, near, far)


def _mixed_office_law(distance_m: np.ndarray) -> np.ndarray:
    near = np.exp(-(distance_m - 1.2).clip(0) / 4.7)
    far = 0.32 * np.exp(-(distance_m - 6.5) / 32.6)
    return np.where(distance_m < 6.5, near, far)


def _urban_macro_law(distance_m: np.ndarray) -> np.ndarray:
    blocked_probability = (1 - 18 / distance_m.clip(18)) * (1 - np.exp(-distance_m / 63))
    return 1 - blocked_probability


_LINE_OF_SIGHT_LAWS = {
    "open office": _open_office_law,
    "mixed office": _mixed_office_law,
    "urban macro": _urban_macro_law,
}


def _preset(
    *, k_factor_db: float, rms_spread_ns: float, blocked_rms_spread_ns: float, **fields: Any
) -> Environment:
    """Build an environment from the rms delay spreads that TR 38.901 states."""
    delay_spread_ns = _mean_excess_delay_ns(rms_spread_ns, k_factor_db)
    return Environment(
        k_factor_db=k_factor_db,
        delay_spread_ns=delay_spread_ns,
        blocked_spread_ratio=blocked_rms_spread_ns / delay_spread_ns,
        **fields,
    )


PRESETS = {
    "office": _preset(
        k_factor_db=7.0,
        k_deviation_db=4.0,
        rms_spread_ns=20.0,
        blocked_rms_spread_ns=39.0,
        shadowing_db=3.0,
        blocked_shadowing_db=8.0,
        blocked_excess_ns=2.5,
        blocked_excess_decades=0.1,
        line_of_sight_m=90.0,
        line_of_sight_law="open office",
    ),
    "mixed-office": _preset(
        k_factor_db=7.0,
        k_deviation_db=4.0,
        rms_spread_ns=20.0,
        blocked_rms_spread_ns=39.0,
        shadowing_db=3.0,
        blocked_shadowing_db=8.0,
        blocked_excess_ns=2.5,
        blocked_excess_decades=0.1,
        line_of_sight_m=6.0,
        line_of_sight_law="mixed office",
    ),
    "factory": _preset(
        k_factor_db=7.0,
        k_deviation_db=8.0,
        rms_spread_ns=60.0,
        blocked_rms_spread_ns=61.0,
        shadowing_db=4.3,
        blocked_shadowing_db=5.9,
        blocked_excess_ns=32.0,
        blocked_excess_decades=0.4,
        line_of_sight_m=580.0,
    ),
    "street": _preset(
        k_factor_db=2.0,
        k_deviation_db=4.3,
        rms_spread_ns=104.0,
        blocked_rms_spread_ns=107.0,
        shadowing_db=4.0,
        blocked_shadowing_db=7.8,
        blocked_excess_ns=32.0,
        blocked_excess_decades=0.5,
        line_of_sight_m=400.0,
    ),
    "urban": _preset(
        k_factor_db=9.0,
        k_deviation_db=3.5,
        rms_spread_ns=93.0,
        blocked_rms_spread_ns=364.0,
        shadowing_db=4.0,
        blocked_shadowing_db=6.0,
        blocked_excess_ns=40.0,
        blocked_excess_decades=0.2,
        line_of_sight_m=95.0,
        line_of_sight_law="urban macro",
    ),
    "rural": _preset(
        k_factor_db=7.0,
        k_deviation_db=4.0,
        rms_spread_ns=32.0,
        blocked_rms_spread_ns=37.0,
        shadowing_db=4.0,
        blocked_shadowing_db=8.0,
        blocked_excess_ns=4.7,
        blocked_excess_decades=0.26,
        line_of_sight_m=1000.0,
    ),
}

# This preset lies between the others. It stands in where a typical multipath is needed, and the
# scenario names none.
TYPICAL_ENVIRONMENT = PRESETS["factory"]


def environment_of(scenario: Scenario) -> Environment:
    """Return the scenario's preset, or free space, as overruled by the other keys of `channel`.

    Raises an InputError if the rms delay spread is too long for the K factor.
    """
    channel = scenario.channel
    environment = PRESETS[channel.environment] if channel.environment else Environment()
    if channel.k_factor_db is not None:
        environment = environment._replace(k_factor_db=channel.k_factor_db)

    if channel.line_of_sight_m is not None:
        environment = environment._replace(
            line_of_sight_m=channel.line_of_sight_m, line_of_sight_law="exponential"
        )
    elif scenario.obstacles is not None:
        # The obstacles alone decide which links are blocked.
        environment = environment._replace(
            line_of_sight_m=math.inf, line_of_sight_law="exponential"
        )

    if channel.delay_spread_ns is not None:
        # This key applies to clear and blocked links alike. The rms spread, below, is that of clear
        # links, and blocked links keep their ratio to it.
        spread_ns = channel.delay_spread_ns
        environment = environment._replace(delay_spread_ns=spread_ns, blocked_spread_ratio=1.0)
    elif channel.rms_delay_spread_ns is not None:
        spread_ns = _spread_from_rms(channel.rms_delay_spread_ns, environment.k_factor_db)
        environment = environment._replace(delay_spread_ns=spread_ns)

    if channel.environment is None and environment.delay_spread_ns > 0:
        spread_ns = environment.delay_spread_ns
        excess_ns = spread_ns * min(spread_ns / _EXCESS_EQUALS_SPREAD_NS, 1)
        environment = environment._replace(blocked_excess_ns=excess_ns)
    return environment


def _spread_from_rms(rms_spread_ns: float, k_factor_db: float) -> float:
    """Convert the user's rms delay spread to a mean excess delay, and refuse one too long."""
    spread_ns = _mean_excess_delay_ns(rms_spread_ns, k_factor_db)
    if spread_ns > LONGEST_SPREAD_NS:
        raise InputError(
            f"channel.rms_delay_spread_ns is {rms_spread_ns:g}, which at a K factor of "
            f"{k_factor_db:g} dB takes reflections over a millisecond late. Lower one of the two."
        )
    return spread_ns
