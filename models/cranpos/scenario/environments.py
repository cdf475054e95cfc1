"""Multipath and NLOS statistics for kinds of place. docs/multipath.md gives each preset's source."""

import math
from typing import NamedTuple

from cranpos.scenario.schema import Scenario


class Environment(NamedTuple):
    k_factor_db: float = math.inf  # The Rician K factor: the direct path's power over that of all other paths.
    delay_spread_ns: float = 0.0  # The mean excess delay of the reflected paths.
    line_of_sight_m: float = math.inf  # A link of length d has a line of sight with probability exp(-d / this).

    @property
    def has_multipath(self) -> bool:
        return self.k_factor_db < math.inf

    @property
    def diffuse_share(self) -> float:
        """Of the received power, the part that is not in the direct path."""
        return 1 / (1 + 10 ** (self.k_factor_db / 10))

    @property
    def blocked_excess_ns(self) -> float:
        """An NLOS link's median excess delay. It fits TR 38.901's 3 ns in offices and 32 ns in factories."""
        spread = self.delay_spread_ns or PRESETS["factory"].delay_spread_ns
        return spread * min(spread / 120, 1)

    @property
    def is_free_space(self) -> bool:
        return self == Environment()


PRESETS = {
    "office": Environment(7.0, 20.0, 90.0),
    "factory": Environment(7.0, 60.0, 580.0),
    "street": Environment(2.0, 100.0, 400.0),
}
ORDINARY = PRESETS["factory"]  # Between the others. It stands in where a scenario names none.


def environment_of(scenario: Scenario) -> Environment:
    channel = scenario.channel
    stated = {key: value for key in Environment._fields if (value := getattr(channel, key)) is not None}
    if scenario.obstacles:  # They decide which links are NLOS.
        stated.setdefault("line_of_sight_m", math.inf)
    return (PRESETS[channel.environment] if channel.environment else Environment())._replace(**stated)
