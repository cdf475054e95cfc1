"""The prior of each site's *delay error*, which is its range less its true distance.

The error comes from the site's clock, from multipath and from the detour of a blocked (NLOS)
link. Its prior is a mixture of two Gaussians, one for a clear link and one for a blocked link.

A *range* is a time of arrival times the speed of light. The *climb* is the Gauss-Newton ascent in
`pair_likelihood`, which needs a Gaussian prior at each step, and follows several peaks at once.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cranpos.dsp.estimators.search_space import TIMING_SIGMAS

# A prior's variance is at least this fraction of the measurement's, since the climb divides by it.
_MIN_VARIANCE_RATIO = 1e-6


class GaussianPrior(NamedTuple):
    """A Gaussian that stands in for the mixture, near the delay errors that are measured."""

    mean_m: np.ndarray  # (sites,) or (peaks, sites)
    variance_m2: np.ndarray  # (sites,) or (peaks, sites)
    # (peaks,): what must be added to the Gaussian's log-density to give the mixture's.
    log_correction: np.ndarray


class DelayPrior(NamedTuple):
    """The mixture's parameters. With only `clear_sigma_m`, every link is clear.

    Attributes
    ----------
    clear_sigma_m
        The standard deviation of a clear link's error, whose mean is 0.
    blocked_mean_m, blocked_sigma_m
        The mean and the standard deviation of a blocked link's error.
    clear_probability
        A function from points, `(points, 2)`, to the probability that each link is clear,
        `(points, sites)`. It is None where no link can be blocked.
    """

    clear_sigma_m: float
    blocked_mean_m: float = 0.0
    blocked_sigma_m: float = 0.0
    clear_probability: Callable[[np.ndarray], np.ndarray] | None = None

    @property
    def wide_sigma_m(self) -> float:
        """A standard deviation about 0 that allows for either kind of link."""
        blocked_m = float(np.hypot(self.blocked_sigma_m, self.blocked_mean_m / 2))
        return max(self.clear_sigma_m, blocked_m)

    @property
    def max_difference_m(self) -> float:
        """The largest difference between two sites' errors that is searched."""
        return TIMING_SIGMAS * self.wide_sigma_m

    def wide_gaussian(self, noise_variance_m2: np.ndarray, peaks: int) -> GaussianPrior:
        """Return the prior that gives every link `wide_sigma_m`, for each of `peaks` peaks.

        `noise_variance_m2`, `(sites,)`, is the variance with which each range is measured.
        """
        return GaussianPrior(
            mean_m=np.zeros(len(noise_variance_m2)),
            variance_m2=self.wide_sigma_m**2 + _MIN_VARIANCE_RATIO * noise_variance_m2,
            log_correction=np.zeros(peaks),
        )

    def matched_gaussian(
        self, measured_m: np.ndarray, noise_variance_m2: np.ndarray, clear_probability: np.ndarray
    ) -> GaussianPrior:
        """Return the Gaussian that has the mixture's slope at the measured errors.

        This is the expectation step of the EM algorithm: each of the two components counts by the
        probability that it gave the error.

        Parameters
        ----------
        measured_m
            `(peaks, sites)`: the delay errors that the correlations alone suggest.
        noise_variance_m2
            `(sites,)`: the variance of those measurements.
        clear_probability
            `(peaks, sites)`: the prior probability that each link is clear.
        """
        # The first axis of these arrays is the component: clear, and then blocked.
        means = np.array([0, self.blocked_mean_m])[:, None, None]
        sigmas = np.array([self.clear_sigma_m, self.blocked_sigma_m])[:, None, None]
        variances = sigmas**2 + noise_variance_m2
        log_weights = np.log([clear_probability, 1 - clear_probability])
        misfits = (measured_m - means) ** 2 / variances + np.log(variances / noise_variance_m2)
        log_densities = log_weights - misfits / 2

        log_mixture = np.logaddexp(log_densities[0], log_densities[1])
        responsibilities = np.exp(log_densities - log_mixture)
        precisions = responsibilities / variances
        total_variance = 1 / precisions.sum(axis=0)
        mean_m = total_variance * (precisions * means).sum(axis=0)

        # The measurement's noise is taken out again, since the likelihood accounts for it.
        min_variance = _MIN_VARIANCE_RATIO * noise_variance_m2
        log_correction = log_mixture + (measured_m - mean_m) ** 2 / total_variance / 2
        return GaussianPrior(
            mean_m=mean_m,
            variance_m2=np.maximum(total_variance - noise_variance_m2, min_variance),
            log_correction=log_correction.sum(axis=1),
        )
