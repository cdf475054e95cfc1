"""The signal model: Fisher information about range, from what a site keeps. docs/architecture.md shows a new one."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import beta, stdtr

from cranpos.physics.units import SPEED_OF_LIGHT
from cranpos.scenario.environments import Environment

# In c / B, from the edge of the main lobe. Far ones only show whether a few tones alias, so they can be sparser.
_NEAR_LAGS, _FAR_LAGS = np.arange(5, 65) / 8, np.arange(25, 151) / 3
# A link is often weaker than the gain that it is designed for. Its power is taken to fade as Nakagami's with m = 4,
# by about 2.3 dB. The Gaussian tail, averaged over such fades, is Student's with 2 m degrees of freedom.
_FREEDOM = 8
# The weight of a site's outlier against its variance. The other sites overrule most outliers, and at a weight of 1
# the penalty of a weak site swamps its variance.
_WEIGHT = 0.25
# A sidelobe this many deviations under the main lobe wins under once in 1e13, and is left out.
_SIGMAS = 100.0


class Slope(NamedTuple):
    """A figure, and its gradient in the energy, `(bins,)`."""

    value: float
    gradient: np.ndarray


class SignalModel(ABC):
    """For one band. A kind supplies `assess`."""

    is_linear = False  # Whether information is in proportion to the energy, as in the paper.
    # Whether information needs pairs of sites. A site's own is then only an upper bound.
    is_joint = False  # TO DELETE
    needs_common_tones = False
    direct_share = 1.0  # Of the received power, the part that is in the direct path.

    def __init__(
        self, frequency_hz: np.ndarray, environment: Environment, reach_m: float = 0.0
    ) -> None:
        """`reach_m` is how far from the true range the estimator searches."""
        self.wavenumber = 2 * np.pi * frequency_hz / SPEED_OF_LIGHT  # (bins,), rad/m
        self.reach_m = reach_m

    @abstractmethod
    def assess(self, energy: np.ndarray, sidelobes: bool = False) -> tuple[Slope, Slope]:
        """Information about range, 1/m^2, and the squared error from sidelobes, m^2, which is 0 unless asked for.

        `energy`, `(bins,)`, is a row of `Links.energy`. Bounds rely on the first being concave and the second convex.
        """

    @cached_property
    def _lags_m(self) -> np.ndarray:
        lobe_m = 2 * np.pi / np.ptp(self.wavenumber)
        # The correlation of n bins repeats after n lobes, so lags past n / 2 are those before it, mirrored.
        furthest = min(self.reach_m / lobe_m, len(self.wavenumber) / 2)
        return lobe_m * np.append(_NEAR_LAGS, _FAR_LAGS[furthest >= _FAR_LAGS])

    @cached_property
    def _lagged(self) -> np.ndarray:
        """`(lags, bins)`: the direct path's response, were it later by each lag."""
        return np.exp(-1j * np.outer(self._lags_m, self.wavenumber))

    def _ziv_zakai(
        self, separation: np.ndarray, gradient: Callable[[np.ndarray], np.ndarray]
    ) -> Slope:
        """The squared error from sidelobes: the Ziv-Zakai integral over the lags beyond the main lobe.

        `separation`, `(lags,)`, is the squared distance, over the noise, between the signal and its copy at each lag,
        in the phase that is nearest. `gradient` gives its gradient in the energy, `(some, bins)`, for some of the lags.
        """
        sigmas = np.sqrt(np.maximum(separation, 1e-9) / 2)
        lags = np.flatnonzero(sigmas < _SIGMAS)
        sigmas, area = sigmas[lags], (_WEIGHT * self._lags_m * np.gradient(self._lags_m))[lags]
        density = (1 + sigmas**2 / _FREEDOM) ** (-(_FREEDOM + 1) / 2) / (
            _FREEDOM**0.5 * beta(0.5, _FREEDOM / 2)
        )
        return Slope(
            float(area @ stdtr(_FREEDOM, -sigmas)),
            -(area * density / (4 * sigmas)) @ gradient(lags),
        )
