"""The search for the mean frequency of the best design, which asymmetric spectra need.

Information is a second moment about the design's own mean frequency, and that is the least second
moment about any reference. So water-filling about any reference gives an upper bound, the dual,
which is convex in the reference. The search minimizes it:

1. Fill the bins for a reference. If the design's mean lies above the reference, then the reference
   was too low, and otherwise it was too high.
2. Mix the latest design of each of these two kinds, in the proportion with the most information.
3. Stop if the mixture reaches the least dual. Otherwise choose a reference between the two.

The mixture is needed because the dual can have a kink at its minimum, where no single design has
its mean at the reference.
"""

from typing import NamedTuple

import numpy as np

from cranpos.design.waterfilling.pricing import Bins, Filling
from cranpos.physics.allocation import Allocation
from cranpos.physics.allocation_rules import mix_allocations
from cranpos.physics.links import spectral_moments

# The relative difference between the dual and the design's information at which the search stops.
# It is far under any gap that is reported.
_TOLERANCE = 1e-9
# This limits the time. A site that runs out of steps is reported as not converged.
_MAX_STEPS = 80
# This avoids 0 / 0 where two designs have the same mean. Its square is still a float.
_MIN_SEPARATION_HZ = 1e-100


class MeanFrequencyResult(NamedTuple):
    """The best design, and the least dual that was found. The other arrays are `(sites,)`."""

    allocation: Allocation
    dual: np.ndarray
    price: np.ndarray  # The price of a nat, at that dual.
    reference_hz: np.ndarray  # The reference frequency, at that dual.
    converged: np.ndarray  # Whether the design reached the dual, which is a bound either way.


class _Mixture(NamedTuple):
    """The best mixture of two designs. Each array is `(sites,)`."""

    weight: np.ndarray  # The fraction that the design for the lower reference makes up.
    information: np.ndarray
    mean_hz: np.ndarray


class _BracketEnd:
    """Each site's latest reference on one side of the best reference, and the design for it.

    A reference is infinite until a design falls on this side.
    """

    def __init__(self, shape: tuple[int, ...], reference_hz: float) -> None:
        self.reference_hz = np.full(shape[0], reference_hz)
        self.allocation = Allocation.silent(shape)
        # The total of the kept SNR, its mean frequency, and its second moment about that mean.
        self.moments = np.zeros((3, shape[0]))

    def update(
        self,
        rows: np.ndarray,
        is_on_this_side: np.ndarray,
        reference_hz: np.ndarray,
        filling: Filling,
        new_moments: np.ndarray,
    ) -> None:
        """Take the new reference and design of each site of `rows` that `is_on_this_side`."""
        self.reference_hz[rows[is_on_this_side]] = reference_hz[is_on_this_side]
        # Until this end has a design of its own, it holds that of the other end.
        is_taken = is_on_this_side | np.isinf(self.reference_hz[rows])
        sites = rows[is_taken]
        cells = sites[:, None] * self.allocation.share.shape[1] + filling.columns[is_taken]
        self.allocation.share[sites] = 0
        self.allocation.share.put(cells, filling.share[is_taken])
        self.allocation.log_noise_ratio.put(cells, filling.log_noise_ratio[is_taken])
        self.moments[:, sites] = new_moments[:, is_taken]


class _Search:
    """The state of the search, for several sites at once."""

    def __init__(self, bins: Bins, snr: np.ndarray, frequency_hz: np.ndarray) -> None:
        sites = len(snr)
        self._bins = bins
        self._snr = snr
        self._frequency_hz = frequency_hz
        self.lower = _BracketEnd(snr.shape, -np.inf)
        self.upper = _BracketEnd(snr.shape, np.inf)

        # The least dual so far, with its price and its reference.
        self.dual = np.full(sites, np.inf)
        self.price = np.zeros(sites)
        self.best_reference_hz = np.zeros(sites)
        self.price_converged = np.zeros(sites, dtype=bool)

        # The last two references, and the first moments of their designs about them. The secant
        # method seeks the reference at which the first moment is 0.
        self._previous_hz = np.zeros(sites)
        self._latest_hz = np.zeros(sites)
        self._previous_first_moment = np.zeros(sites)
        self._latest_first_moment = np.zeros(sites)

    def try_reference(self, rows: np.ndarray, reference_hz: np.ndarray) -> None:
        """Fill the bins of the sites `rows` about `reference_hz`, and narrow their brackets."""
        value = self._snr[rows] * (self._frequency_hz[rows] - reference_hz[:, None]) ** 2
        filling = self._bins.fill(rows, value)

        is_tighter = filling.dual < self.dual[rows]
        tightened = rows[is_tighter]
        self.dual[tightened] = filling.dual[is_tighter]
        self.price[tightened] = filling.price[is_tighter]
        self.best_reference_hz[tightened] = reference_hz[is_tighter]
        self.price_converged[tightened] = filling.converged[is_tighter]

        cells = rows[:, None] * self._snr.shape[1] + filling.columns
        new_moments = spectral_moments(
            filling.kept * self._snr.take(cells), self._frequency_hz.take(cells)
        )
        total, mean_hz, _ = new_moments
        self._previous_hz[rows] = self._latest_hz[rows]
        self._previous_first_moment[rows] = self._latest_first_moment[rows]
        self._latest_hz[rows] = reference_hz
        self._latest_first_moment[rows] = total * (mean_hz - reference_hz)

        self.lower.update(rows, mean_hz >= reference_hz, reference_hz, filling, new_moments)
        self.upper.update(rows, mean_hz <= reference_hz, reference_hz, filling, new_moments)

    def best_mixture(self) -> _Mixture:
        """Return the mixture of the designs at the two ends that has the most information."""
        # Design a is for the lower reference, and so has the higher mean.
        total_a, mean_a, second_moment_a = self.lower.moments
        total_b, mean_b, second_moment_b = self.upper.moments
        separation = np.maximum(mean_a - mean_b, _MIN_SEPARATION_HZ)

        # The best mixture has its mean where the designs' second moments about it are equal. Let
        # that mean lie the fraction t of the way from the mean of a to that of b, a distance d:
        #     second_moment_a + total_a (t d)^2 = second_moment_b + total_b ((1 - t) d)^2.
        # So `fraction` is the root t of (total_a - total_b) t^2 + 2 total_b t = constant.
        constant = (second_moment_b - second_moment_a) / separation**2 + total_b
        with np.errstate(over="ignore"):
            root = np.sqrt(np.maximum(total_b**2 + (total_a - total_b) * constant, 0))
        fraction = np.clip(constant / (total_b + root), 0, 1)

        weight = (1 - fraction) * total_b / ((1 - fraction) * total_b + fraction * total_a)
        information_a = second_moment_a + total_a * (fraction * separation) ** 2
        information_b = second_moment_b + total_b * ((1 - fraction) * separation) ** 2
        return _Mixture(
            weight=weight,
            information=weight * information_a + (1 - weight) * information_b,
            mean_hz=mean_a - fraction * separation,
        )

    def next_reference(self, mixture: _Mixture) -> np.ndarray:
        """Return each site's next reference, `(sites,)` in Hz.

        The secant method suits a smooth dual, and is used for as long as it halves the first
        moment. Otherwise the reference is the mean of the mixture, which suits a kink.
        """
        is_converging = np.abs(self._latest_first_moment) < 0.5 * np.abs(
            self._previous_first_moment
        )
        # An infinite change gives a step of 0 where the secant is not used, and avoids 0 / 0.
        change = np.where(
            is_converging, self._previous_first_moment - self._latest_first_moment, np.inf
        )
        step_hz = (self._latest_hz - self._previous_hz) * (self._latest_first_moment / change)
        secant_hz = self._latest_hz + step_hz
        is_inside = (self.lower.reference_hz < secant_hz) & (secant_hz < self.upper.reference_hz)
        return np.where(is_converging & is_inside, secant_hz, mixture.mean_hz)


def search_mean_frequency(
    bins: Bins, snr: np.ndarray, frequency_hz: np.ndarray, start_hz: np.ndarray
) -> MeanFrequencyResult:
    """Return each site's best design on `bins`.

    `snr` and `frequency_hz` are `(sites, bins)`. `start_hz`, `(sites,)`, is the first reference.
    """
    search = _Search(bins, snr, frequency_hz)
    search.try_reference(np.arange(len(snr)), start_hz)
    for _ in range(_MAX_STEPS):
        mixture = search.best_mixture()
        is_short = mixture.information < search.dual * (1 - _TOLERANCE)
        if not is_short.any():
            break
        rows = np.flatnonzero(is_short)
        search.try_reference(rows, search.next_reference(mixture)[rows])
    # If the steps ran out, `mixture.weight` is from before the last step moved an end. Any weight
    # gives a design within the budget, and `converged` is false for such a site.
    return MeanFrequencyResult(
        allocation=mix_allocations(
            search.lower.allocation, search.upper.allocation, mixture.weight
        ),
        dual=search.dual,
        price=search.price,
        reference_hz=search.best_reference_hz,
        converged=search.price_converged & ~is_short,
    )
