"""The estimator: a position, from decoded tones. docs/architecture.md shows a new one."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np

from cranpos.dsp.estimators.correlation import OVERSAMPLING
from cranpos.dsp.estimators.space import Space
from cranpos.errors import InputError
from cranpos.physics.band import Band, Decoded
from cranpos.physics.geometry.layout import Layout
from cranpos.physics.links import SPEED_OF_LIGHT
from cranpos.scenario.environments import Environment


class Estimator(ABC):
    """`match` takes one site's tones, and the other methods take what it gave for every site."""

    def __init__(
        self, layout: Layout, band: Band, training: np.ndarray, environment: Environment
    ) -> None:
        """`training`, `(tones,)`, is the transmitted signal, or empty if unknown. `environment` is what to expect."""
        self.space, self.band, self.environment = Space(layout), band, environment
        self.reference, self.power = training.conj(), np.abs(training) ** 2
        # The width of the correlation's main lobe.
        self.lobe_m = SPEED_OF_LIGHT / band.bandwidth_hz
        self.window_m = self.space.window(self.lobe_m / OVERSAMPLING)
        needed_s = (self.window_m[1] - self.window_m[0]) / SPEED_OF_LIGHT
        if needed_s > band.samples / band.bandwidth_hz:
            raise InputError(
                f"the signal's {band.samples:,} samples are too few: it repeats sooner than the delays over the "
                f"region can differ. Raise signal.duration_s to {needed_s:.3g} or more, and solve again."
            )

    def _filtered(self, decoded: Decoded, snr: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The matched filter's terms, `(samples,)`, and the energy that each forwarded tone has at a gain of 1."""
        tones, values, noise = decoded[:3]
        shape = self.band.per_tone(np.sqrt(snr / snr.max()))[tones]
        weight = shape / noise
        filtered = np.zeros(self.band.samples, dtype=np.complex64)
        filtered[tones] = values * weight * self.reference[tones]
        return filtered, weight * shape * self.power[tones]

    @abstractmethod
    def match(self, decoded: Decoded, snr: np.ndarray) -> Any:
        """For a site whose signal-to-noise ratio has the shape `snr`, `(bins,)`."""

    @abstractmethod
    def locate(self, matches: Sequence[Any]) -> np.ndarray:
        """Direct localization: the most likely position, `(2,)` in m, given all sites' signals."""

    def arrivals(self, matches: Sequence[Any]) -> tuple[np.ndarray, np.ndarray]:
        """Two-step localization, first step: each site's own estimate of range, m, and its precision, 1/m^2."""
        raise InputError(
            f"the estimator {type(self).__name__} has no two-step form. Leave that baseline out."
        )

    def trilaterate(self, ranges_m: np.ndarray, variance_m2: np.ndarray) -> np.ndarray:
        """The second step, for a kind with `arrivals`: a position, `(2,)`. With an unknown clock this is TDoA."""
        raise NotImplementedError
