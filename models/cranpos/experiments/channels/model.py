"""Targets and channels drawn at random, from the scenario's environment."""

from dataclasses import dataclass

import numpy as np

from cranpos.experiments.channels.links import Link, Paths
from cranpos.physics.geometry.layout import Layout
from cranpos.physics.links import SPEED_OF_LIGHT
from cranpos.scenario.environments import Environment, diffuse_share

# TR 38.901's factory has 25 clusters. It is enough for their sum to be nearly Gaussian.
_REFLECTIONS = 24
# Of power, 10 dB, where the scenario has no multipath to take the direct path's place.
_BLOCKED_LOSS = 0.1


def _gaussian(random: np.random.Generator, count: int, power: float) -> np.ndarray:
    return random.standard_normal(2 * count).view(complex) * np.sqrt(power / 2 / max(count, 1))


def _reflections(
    random: np.random.Generator, count: int, power: float
) -> tuple[np.ndarray, np.ndarray]:
    """Gains and delays, each `(count,)`, whose mean power delay profile is exponential, with a mean delay of 1.

    As in TR 38.901, the delays are drawn wider than the profile and the later paths are weaker. Drawn from the profile
    itself, so few would often miss its tail, and the median link would have 15% too little delay spread.
    """
    weight = 1 - (np.arange(count) + random.random(count)) / count
    return _gaussian(random, count, power) * np.sqrt(2 * weight), -2 * np.log(weight)


@dataclass(frozen=True)
class Drawn:
    """Without a `point`, targets lie all over the region and an environment's links vary in power and K factor."""

    environment: Environment
    point: tuple[float, float] | None = None
    fading: bool = False
    # Reflections beyond the scenario's multipath, which the estimator does not expect.
    echoes: int = 0
    echo_power_db: float = -10.0  # Of all of them, over the direct path.
    echo_delay_ns: float = 30.0  # Their mean delay.

    def scene(
        self, layout: Layout, number: int, random: np.random.Generator
    ) -> tuple[np.ndarray, list[Link]]:
        """One trial's target, `(2,)` in m, and the link to each site that sends."""
        target = layout.sample(1, random)[0] if self.point is None else np.array(self.point)
        distances, hidden = (
            layout.sightlines(target).distance,
            np.isinf(layout.heard(target).distance),
        )
        links = zip(distances, layout.gain(distances), hidden, strict=True)
        return target, [self._link(*link, random) for link in links]

    def _link(
        self, distance_m: float, gain: float, is_hidden: bool, random: np.random.Generator
    ) -> Link:
        place, varies = self.environment, self.point is None and not self.environment.is_free_space
        is_blocked = random.random() > place.clear_chance(distance_m) or is_hidden
        share, count = place.diffuse_share, _REFLECTIONS * place.has_multipath
        if is_blocked:
            first = _gaussian(random, 1, share / _REFLECTIONS if count else _BLOCKED_LOSS)
            spread_ns, shadowing_db = (
                place.delay_spread_ns * place.blocked_spread_ratio,
                place.blocked_shadowing_db,
            )
            excess_ns = place.blocked_excess_ns * 10 ** random.normal(
                0, place.blocked_excess_decades
            )
        else:
            share = diffuse_share(
                place.k_factor_db + random.normal(0, place.k_deviation_db * varies)
            )
            direct = np.sqrt((1 - share) * (random.exponential() if self.fading else 1))
            first = direct * np.exp(2j * np.pi * random.random(1))
            spread_ns, shadowing_db, excess_ns = place.delay_spread_ns, place.shadowing_db, 0.0
        diffuse, spreads = _reflections(random, count, share)
        echoes = _gaussian(random, self.echoes, 10 ** (self.echo_power_db / 10))
        later_ns = np.hstack(
            [0, spreads * spread_ns, random.exponential(self.echo_delay_ns, self.echoes)]
        )
        gain *= 10 ** (random.normal(0, shadowing_db * varies) / 10)
        ranges_m = distance_m + (excess_ns + later_ns) * 1e-9 * SPEED_OF_LIGHT
        return Paths(np.hstack([first, diffuse, echoes]) * np.sqrt(gain), ranges_m)
