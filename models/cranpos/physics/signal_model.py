"""The interface of a signal model, which says how well one site can measure its range.

A model gives two figures for the energy that a site keeps in each bin. The Fisher information
describes small errors, within the main lobe of the correlation. The sidelobe error describes the
rare large ones, where noise lifts a sidelobe above the main lobe. It is the part of the Ziv-Zakai
bound that lies beyond the main lobe. docs/explanation/multipath.md explains both.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import beta, stdtr

from cranpos.physics.units import SPEED_OF_LIGHT
from cranpos.scenario.environments import Environment

# Sidelobes are always evaluated at these lags, which start at the edge of the main lobe. The unit
# is the width of that lobe, which is the speed of light over the bandwidth.
_NEAR_LAGS = np.arange(5, 65) / 8
# These lags, in the same unit, only show whether a few tones alias, so they can be sparser.
_FAR_LAGS = np.arange(25, 151) / 3
# A link is often weaker than the gain that it is designed for. It is taken to have Nakagami fading
# of shape 4, which is about 2.3 dB. A Gaussian tail that is averaged over such fades is the tail
# of Student's t distribution, with twice the shape as its degrees of freedom.
_DEGREES_OF_FREEDOM = 8
# The weight of a site's sidelobe error against its variance. The other sites overrule most
# outliers, and at a weight of 1 the sidelobe error of a weak site swamps its variance.
_SIDELOBE_WEIGHT = 0.25
# A sidelobe that is this many standard deviations under the main lobe wins less than once in 1e13
# trials, and is left out.
_NEGLIGIBLE_MARGIN = 100.0
# A sidelobe can be as high as the main lobe. This floor keeps the gradient finite there.
_MIN_SEPARATION = 1e-9


class ValueAndGradient(NamedTuple):
    """A value, and its gradient with respect to the energy of each bin, `(bins,)`."""

    value: float
    gradient: np.ndarray

    @classmethod
    def zero(cls, bins: int) -> "ValueAndGradient":
        """Return a value of 0 that does not depend on the energy."""
        return cls(value=0.0, gradient=np.zeros(bins))


class SignalModel(ABC):
    """How well a site can measure its range in one band. A subclass implements `range_accuracy`.

    Parameters
    ----------
    frequency_hz
        `(bins,)`: each bin's frequency, from the centre of the band.
    environment
        The statistics of the multipath, for a model that needs them.
    search_radius_m
        How far from the true range the estimator searches. Sidelobes beyond that do not count.
    """

    # Whether what a site maximizes is proportional to its energy, as in the paper. With a fixed
    # quantizer, one number then describes a site, and `curves.py` need not tabulate its information
    # against the path gain.
    is_linear_in_energy = False
    # Whether a tone is useful only if several sites send it.
    needs_common_tones = False
    # The fraction of the received power that is in the direct path.
    direct_power_fraction = 1.0

    def __init__(
        self, frequency_hz: np.ndarray, environment: Environment, search_radius_m: float = 0.0
    ) -> None:
        self.wavenumber = 2 * np.pi * frequency_hz / SPEED_OF_LIGHT  # (bins,), rad/m
        self.search_radius_m = search_radius_m

    @abstractmethod
    def range_accuracy(
        self, energy: np.ndarray, sidelobes: bool = False
    ) -> tuple[ValueAndGradient, ValueAndGradient]:
        """Return a site's Fisher information about range, and its squared error from sidelobes.

        Parameters
        ----------
        energy
            `(bins,)`: the site's row of `Links.energy`.
        sidelobes
            Whether to compute the sidelobe error. Otherwise it is returned as 0.

        Returns
        -------
        information
            In 1/m^2. The bounds on a design rely on its being concave in the energy.
        sidelobe_error
            In m^2. The bounds rely on its being convex in the energy.
        """

    @cached_property
    def _lags_m(self) -> np.ndarray:
        """The errors in range at which sidelobes are evaluated, `(lags,)`."""
        lobe_width_m = 2 * np.pi / np.ptp(self.wavenumber)
        # The correlation of n bins repeats after n lobes, so the lags past n / 2 only mirror those
        # before it.
        max_lag = min(self.search_radius_m / lobe_width_m, len(self.wavenumber) / 2)
        return lobe_width_m * np.append(_NEAR_LAGS, _FAR_LAGS[max_lag >= _FAR_LAGS])

    @cached_property
    def _delayed_responses(self) -> np.ndarray:
        """The frequency response of the direct path if it is late by each lag, `(lags, bins)`."""
        return np.exp(-1j * np.outer(self._lags_m, self.wavenumber))

    def _ziv_zakai_error(
        self, separation: np.ndarray, separation_gradient: Callable[[np.ndarray], np.ndarray]
    ) -> ValueAndGradient:
        """Integrate the lag times the probability of mistaking it for the true delay, in m^2.

        Parameters
        ----------
        separation
            `(lags,)`: the squared distance between the signal and its copy at each lag, over the
            noise. The copy has the carrier phase that brings it nearest.
        separation_gradient
            Given the indices of some lags, it returns the gradients of their separations with
            respect to the energy, `(indices, bins)`.
        """
        # The margin is how far a sidelobe is under the main lobe, in standard deviations.
        margin = np.sqrt(np.maximum(separation, _MIN_SEPARATION) / 2)
        counted = np.flatnonzero(margin < _NEGLIGIBLE_MARGIN)
        margin = margin[counted]
        lag_weight_m2 = (_SIDELOBE_WEIGHT * self._lags_m * np.gradient(self._lags_m))[counted]

        error_probability = stdtr(_DEGREES_OF_FREEDOM, -margin)
        slope_by_separation = -(lag_weight_m2 * _student_density(margin) / (4 * margin))
        return ValueAndGradient(
            value=float(lag_weight_m2 @ error_probability),
            gradient=slope_by_separation @ separation_gradient(counted),
        )


def _student_density(x: np.ndarray) -> np.ndarray:
    """Return the density of Student's t distribution. `scipy.stats` is too slow to import."""
    degrees = _DEGREES_OF_FREEDOM
    normalization = degrees**0.5 * beta(0.5, degrees / 2)
    return (1 + x**2 / degrees) ** (-(degrees + 1) / 2) / normalization
