"""The interface of a position estimator. docs/architecture.md shows how to add one."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from cranpos.dsp.estimators.correlation import OVERSAMPLING
from cranpos.dsp.estimators.search_space import SearchSpace
from cranpos.errors import InputError
from cranpos.physics.band import Band, DecodedTones
from cranpos.physics.geometry.layout import Layout
from cranpos.physics.units import SPEED_OF_LIGHT
from cranpos.scenario.environments import Environment

# What an estimator keeps of one site's signal. Each estimator has a type of its own.
Match = TypeVar("Match")


class RangeEstimates(NamedTuple):
    """The range that each site measures from its own signal alone."""

    ranges_m: np.ndarray  # (sites,)
    precision: np.ndarray  # (sites,), 1/m^2: the inverse of each range's variance


class Estimator(ABC, Generic[Match]):
    """Estimates a transmitter's position from the tones that the sites forward.

    `match` reduces one site's tones, so that only one site's signal is in memory at a time. Direct
    localization then calls `locate` on all sites' matches. Two-step localization calls
    `estimate_ranges` and then `trilaterate`, which an estimator need not offer.

    Parameters
    ----------
    layout
        The sites that send, and the region to search.
    band
        The tones of one observation.
    training
        `(tones,)`: the transmitted signal. It is empty if the waveform is unknown.
    environment
        The multipath and blockage to expect.

    Raises
    ------
    InputError
        If the observation is shorter than the span of the delays, or the region is too large.
    """

    def __init__(
        self, layout: Layout, band: Band, training: np.ndarray, environment: Environment
    ) -> None:
        self.space = SearchSpace(layout)
        self.band = band
        self.environment = environment
        self._training_conjugate = training.conj()
        self._training_power = np.abs(training) ** 2
        # This is the width of the correlation's main lobe.
        self.lobe_m = SPEED_OF_LIGHT / band.bandwidth_hz
        # These are the least and the greatest range that any site can measure.
        self.window_m = self.space.common_window(self.lobe_m / OVERSAMPLING)

        needed_s = (self.window_m[1] - self.window_m[0]) / SPEED_OF_LIGHT
        if needed_s > band.samples / band.bandwidth_hz:
            raise InputError(
                f"the signal's {band.samples:,} samples are too few: it repeats sooner than the "
                "delays over the region can differ. "
                f"Raise signal.duration_s to {needed_s:.3g} or more, and solve again."
            )

    @abstractmethod
    def match(self, decoded: DecodedTones, snr: np.ndarray) -> Match:
        """Reduce one site's decoded tones to what the other methods need.

        `snr`, `(bins,)`, is the shape of the site's signal-to-noise ratio, on any scale.
        """

    @abstractmethod
    def locate(self, matches: Sequence[Match]) -> np.ndarray:
        """Return the most likely position, `(2,)` in m, given every site's match."""

    def estimate_ranges(self, matches: Sequence[Match]) -> RangeEstimates:
        """Return each site's own estimate of its range, which is the first of two steps.

        An estimator with a two-step form overrides both this method and `trilaterate`. The default
        raises an `InputError`, so that the default of `trilaterate` is never reached.
        """
        raise InputError(
            f"the estimator {type(self).__name__} has no two-step form. Leave that baseline out."
        )

    def trilaterate(self, ranges_m: np.ndarray, variance_m2: np.ndarray) -> np.ndarray:
        """Return the position, `(2,)` in m, that fits the sites' ranges, which is the second step.

        Both arguments are `(sites,)`. With an unknown clock, this is TDoA positioning.
        """
        raise NotImplementedError

    def _apply_matched_filter(
        self, decoded: DecodedTones, snr: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Weight one site's tones by the conjugate of the training signal, over their noise.

        Returns
        -------
        filtered
            `(tones of the band,)`: the weighted tones, and 0 where a tone was not forwarded.
        energy
            `(forwarded tones,)`: each one's signal energy over its noise, up to the site's gain.
        """
        tones = decoded.tones
        amplitude = self.band.per_tone(np.sqrt(snr / snr.max()))[tones]
        weight = amplitude / decoded.noise
        filtered = np.zeros(self.band.samples, dtype=np.complex64)
        filtered[tones] = decoded.values * weight * self._training_conjugate[tones]
        energy = weight * amplitude * self._training_power[tones]
        return filtered, energy
