"""Draw targets and channels at random, from the scenario's environment.

The model follows 3GPP TR 38.901 in outline. A link either has a line of sight, and is then Rician,
or is blocked, and then arrives late with no dominant path. Either kind has reflections with an
exponential power delay profile, and log-normal shadowing. docs/reference/environments.md gives the
parameters and their sources.

Seeded simulations depend on the order of the random draws here, so a value is drawn even where its
standard deviation is 0.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cranpos.experiments.channels.link_channel import LinkChannel, Paths
from cranpos.physics.geometry.layout import Layout
from cranpos.physics.units import SPEED_OF_LIGHT
from cranpos.scenario.environments import Environment, diffuse_share

# TR 38.901's factory has 25 clusters. That is enough for their sum to be nearly Gaussian.
_REFLECTION_COUNT = 24
# A blocked link keeps this fraction of its power, a loss of 10 dB, if the scenario has no
# multipath to take the direct path's place.
_BLOCKED_POWER_FRACTION = 0.1


def _rayleigh_gains(random: np.random.Generator, count: int, total_power: float) -> np.ndarray:
    """Return `count` complex Gaussian gains, whose expected powers add up to `total_power`."""
    deviation = np.sqrt(total_power / 2 / max(count, 1))
    return random.standard_normal(2 * count).view(complex) * deviation


def _draw_reflections(
    random: np.random.Generator, count: int, total_power: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return gains and delays, each `(count,)`, of an exponential profile with a mean delay of 1.

    As in TR 38.901, the delays are drawn with a mean of 2, and each path's power is weighted by
    2 exp(-delay / 2), which gives the profile exp(-delay). A few delays that were drawn from the
    profile itself would often miss its tail, and the median link would have 15% too little delay
    spread.
    """
    # The sampling is stratified: there is one path in each of `count` equally likely intervals.
    tail_probability = 1 - (np.arange(count) + random.random(count)) / count
    delays = -2 * np.log(tail_probability)
    gains = _rayleigh_gains(random, count, total_power) * np.sqrt(2 * tail_probability)
    return gains, delays


class _LinkState(NamedTuple):
    """The parameters of a link that depend on whether it has a line of sight."""

    first_gain: np.ndarray  # (1,), the complex gain of the first path, before the path loss.
    excess_delay_ns: float  # How much later than the straight line the first path arrives.
    diffuse_power: float  # The fraction of the link's power that is in the reflections.
    delay_spread_ns: float  # The mean delay of the reflections, after the first path.
    shadowing_db: float  # The standard deviation of the link's power.


@dataclass(frozen=True)
class RandomChannels:
    """A source of targets and channels that draws them at random.

    Attributes
    ----------
    environment
        The statistics of the channels.
    point
        The target's position, in m. The links to such a fixed target have the median K factor and
        no shadowing. If `point` is None, the targets lie all over the region, and the K factor and
        the shadowing are drawn for each link.
    fading
        Whether the direct path has Rayleigh fading.
    echoes
        The number of reflections beyond the scenario's multipath. The estimator does not expect
        these.
    echo_power_db
        The total power of those echoes, relative to the direct path.
    echo_delay_ns
        Their mean delay.
    """

    environment: Environment
    point: tuple[float, float] | None = None
    fading: bool = False
    echoes: int = 0
    echo_power_db: float = -10.0
    echo_delay_ns: float = 30.0

    def scene(
        self, layout: Layout, number: int, random: np.random.Generator
    ) -> tuple[np.ndarray, list[LinkChannel]]:
        """Draw one trial's target, `(2,)` in m, and its link to each site of the layout.

        The trial's `number` is not used. It matches the signature of `ReplayedChannels.scene`.
        """
        target_m = (
            layout.random_points(1, random)[0] if self.point is None else np.array(self.point)
        )
        distances_m = layout.sightlines(target_m).distance_m
        # `obstructed_sightlines` gives an infinite length to a line that an obstacle blocks.
        is_hidden = np.isinf(layout.obstructed_sightlines(target_m).distance_m)
        path_gains = layout.gain(distances_m)
        links: list[LinkChannel] = []
        for site, distance_m in enumerate(distances_m):
            links.append(self._draw_link(distance_m, path_gains[site], is_hidden[site], random))
        return target_m, links

    def _draw_link(
        self, distance_m: float, path_gain: float, is_hidden: bool, random: np.random.Generator
    ) -> Paths:
        """Draw one link. `is_hidden` says that an obstacle blocks it."""
        line_of_sight_probability = self.environment.line_of_sight_probability(distance_m)
        is_blocked_by_chance = random.random() > line_of_sight_probability
        is_blocked = is_blocked_by_chance or is_hidden
        state = self._draw_blocked(random) if is_blocked else self._draw_line_of_sight(random)

        reflection_count = _REFLECTION_COUNT if self.environment.has_multipath else 0
        reflection_gains, unit_delays = _draw_reflections(
            random, reflection_count, state.diffuse_power
        )
        echo_gains = _rayleigh_gains(random, self.echoes, 10 ** (self.echo_power_db / 10))
        echo_delays_ns = random.exponential(self.echo_delay_ns, self.echoes)
        shadowing_db = self._draw_variation_db(random, state.shadowing_db)

        power_gain = path_gain * 10 ** (shadowing_db / 10)
        gains = np.hstack([state.first_gain, reflection_gains, echo_gains]) * np.sqrt(power_gain)
        delays_ns = np.hstack([0, unit_delays * state.delay_spread_ns, echo_delays_ns])
        ranges_m = distance_m + (state.excess_delay_ns + delays_ns) * 1e-9 * SPEED_OF_LIGHT
        return Paths(gains=gains, ranges_m=ranges_m)

    def _draw_line_of_sight(self, random: np.random.Generator) -> _LinkState:
        environment = self.environment
        k_variation_db = self._draw_variation_db(random, environment.k_deviation_db)
        diffuse_power = diffuse_share(environment.k_factor_db + k_variation_db)
        direct_power = 1 - diffuse_power
        if self.fading:
            direct_power = direct_power * random.exponential()
        phase = np.exp(2j * np.pi * random.random(1))
        return _LinkState(
            first_gain=np.sqrt(direct_power) * phase,
            excess_delay_ns=0.0,
            diffuse_power=diffuse_power,
            delay_spread_ns=environment.delay_spread_ns,
            shadowing_db=environment.shadowing_db,
        )

    def _draw_blocked(self, random: np.random.Generator) -> _LinkState:
        environment = self.environment
        # Under multipath, the first path is just one more reflection.
        reflection_power = environment.diffuse_share / _REFLECTION_COUNT
        first_power = reflection_power if environment.has_multipath else _BLOCKED_POWER_FRACTION
        first_gain = _rayleigh_gains(random, 1, first_power)
        excess_decades = random.normal(0, environment.blocked_excess_decades)
        return _LinkState(
            first_gain=first_gain,
            excess_delay_ns=environment.blocked_excess_ns * 10**excess_decades,
            diffuse_power=environment.diffuse_share,
            delay_spread_ns=environment.delay_spread_ns * environment.blocked_spread_ratio,
            shadowing_db=environment.blocked_shadowing_db,
        )

    def _draw_variation_db(self, random: np.random.Generator, deviation_db: float) -> float:
        """Draw a link's deviation from the median, in dB. A fixed target or free space has none."""
        links_vary = self.point is None and not self.environment.is_free_space
        return random.normal(0, deviation_db if links_vary else 0.0)
