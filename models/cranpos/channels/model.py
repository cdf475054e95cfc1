"""Targets and channels drawn at random, from the scenario's environment."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cranpos.channels.links import Link, Paths, Scene
from cranpos.geometry.layout import Layout
from cranpos.links.spectra import SPEED_OF_LIGHT
from cranpos.scenario.environments import Environment

_ECHOES = 24
_SHADOWING_DB = 4.0
_EXCESS_DECADES = 0.4  # The deviation of log10 of a blocked link's excess delay.
_BLOCKED_LOSS = 0.1  # Of power, where the scenario has no echoes to take the direct path's place.


def _gaussian(random: np.random.Generator, count: int, power: float) -> np.ndarray:
    return random.standard_normal(2 * count).view(complex) * np.sqrt(power / 2 / max(count, 1))


@dataclass(frozen=True)
class Drawn:
    """Without a `point`, targets lie all over the region and an environment's links are shadowed."""

    environment: Environment
    point: tuple[float, float] | None = None
    fading: bool = False
    # More echoes than the scenario knows of:
    echoes: int = 0
    echo_power_db: float = -10.0  # Of all of them, over the direct path.
    echo_delay_ns: float = 30.0  # Their mean delay.

    def scene(self, layout: Layout, number: int, random: np.random.Generator) -> Scene:
        target = layout.sample(1, random)[0] if self.point is None else np.array(self.point)
        distances, hidden = layout.sightlines(target).distance, np.isinf(layout.heard(target).distance)
        links = zip(distances, layout.gain(distances), hidden, strict=True)
        return Scene(target, [self._link(distance, gain, is_hidden, random) for distance, gain, is_hidden in links])

    def _link(self, distance_m: float, gain: float, is_hidden: bool, random: np.random.Generator) -> Link:
        place, metres = self.environment, 1e-9 * SPEED_OF_LIGHT
        echo_share = 1 / (1 + 10 ** (place.k_factor_db / 10))
        count = _ECHOES * place.has_multipath
        direct = np.sqrt((1 - echo_share) * (random.exponential() if self.fading else 1))
        gains: list[Any] = [[direct * np.exp(2j * np.pi * random.random())], _gaussian(random, count, echo_share)]
        gains.append(_gaussian(random, self.echoes, 10 ** (self.echo_power_db / 10)))
        later: list[Any] = [
            [0],
            random.exponential(place.delay_spread_ns, count),
            random.exponential(self.echo_delay_ns, self.echoes),
        ]
        paths, later_ns = np.concatenate(gains), np.concatenate(later)
        if random.random() > np.exp(-distance_m / place.line_of_sight_m) or is_hidden:
            paths[0] = _gaussian(random, 1, echo_share / _ECHOES if count else _BLOCKED_LOSS)[0]
            later_ns += place.blocked_excess_ns * 10 ** random.normal(0, _EXCESS_DECADES)
        if self.point is None and not place.is_free_space:
            gain *= 10 ** (random.normal(0, _SHADOWING_DB) / 10)
        return Paths(paths * np.sqrt(gain), distance_m + later_ns * metres)
