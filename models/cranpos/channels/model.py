"""Targets and channels drawn at random, from the scenario's environment."""

from dataclasses import dataclass

import numpy as np

from cranpos.channels.links import Link, Paths
from cranpos.geometry.layout import Layout
from cranpos.links.spectra import SPEED_OF_LIGHT
from cranpos.scenario.environments import Environment

_REFLECTIONS = 24  # TR 38.901's factory has 25 clusters. It is enough for their sum to be nearly Gaussian.
_SHADOWING_DB = 4.0  # TR 38.901's deviation for clear links in a factory.
_EXCESS_DECADES = 0.4  # The deviation of log10 of an NLOS link's excess delay. TR 38.901 has 0.1 to 0.5.
_BLOCKED_LOSS = 0.1  # Of power, 10 dB, where the scenario has no multipath to take the direct path's place.


def _gaussian(random: np.random.Generator, count: int, power: float) -> np.ndarray:
    return random.standard_normal(2 * count).view(complex) * np.sqrt(power / 2 / max(count, 1))


@dataclass(frozen=True)
class Drawn:
    """Without a `point`, targets lie all over the region and an environment's links are shadowed."""

    environment: Environment
    point: tuple[float, float] | None = None
    fading: bool = False
    echoes: int = 0  # Reflections beyond the scenario's multipath, which the estimator does not expect.
    echo_power_db: float = -10.0  # Of all of them, over the direct path.
    echo_delay_ns: float = 30.0  # Their mean delay.

    def scene(self, layout: Layout, number: int, random: np.random.Generator) -> tuple[np.ndarray, list[Link]]:
        """One trial's target, `(2,)` in m, and the link to each site that sends."""
        target = layout.sample(1, random)[0] if self.point is None else np.array(self.point)
        distances, hidden = layout.sightlines(target).distance, np.isinf(layout.heard(target).distance)
        links = zip(distances, layout.gain(distances), hidden, strict=True)
        return target, [self._link(*link, random) for link in links]

    def _link(self, distance_m: float, gain: float, is_hidden: bool, random: np.random.Generator) -> Link:
        place, metres = self.environment, 1e-9 * SPEED_OF_LIGHT
        diffuse_share, count = place.diffuse_share, _REFLECTIONS * place.has_multipath
        direct = np.sqrt((1 - diffuse_share) * (random.exponential() if self.fading else 1))
        first, diffuse = direct * np.exp(2j * np.pi * random.random()), _gaussian(random, count, diffuse_share)
        paths = np.hstack([first, diffuse, _gaussian(random, self.echoes, 10 ** (self.echo_power_db / 10))])
        later_ns = np.hstack([0, random.exponential(place.delay_spread_ns, count)])
        later_ns = np.append(later_ns, random.exponential(self.echo_delay_ns, self.echoes))
        if random.random() > np.exp(-distance_m / place.line_of_sight_m) or is_hidden:
            paths[0] = _gaussian(random, 1, diffuse_share / _REFLECTIONS if count else _BLOCKED_LOSS)[0]
            later_ns += place.blocked_excess_ns * 10 ** random.normal(0, _EXCESS_DECADES)
        if self.point is None and not place.is_free_space:
            gain *= 10 ** (random.normal(0, _SHADOWING_DB) / 10)
        return Paths(paths * np.sqrt(gain), distance_m + later_ns * metres)
