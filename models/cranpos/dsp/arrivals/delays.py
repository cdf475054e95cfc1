"""The maximum-likelihood estimate of all sites' lags together, and of their errors.

The signal is unknown and Gaussian. Once each site's noise has a power of 1, the log-likelihood is
the sum of the real parts of all pairs' cross-spectra, each weighted by sqrt(x_i x_j) / (1 + X).
Here x_i is a site's SNR, and X is the sum of all sites' SNRs. The unknowns are each site's lag, and
its carrier phase in each frame. `fit_delays` climbs the nearest peak by Fisher scoring.

A lag's error has two parts, and both are measured from what the fit leaves over:

- Noise gives the larger of the Cramér-Rao bound and the sandwich (Huber-White) estimate.
- Group-delay distortion, from paths and filters, gives an error that no averaging reduces.

The weights are those of `cranpos.physics.pair_weights`.

A *lag* is a delay in samples. A *frame* is the DFT of a short interval, and a *segment* is a run of
its tones over which `cross_spectra` has summed. A *score* is a gradient of the log-likelihood.
"""

from typing import NamedTuple

import numpy as np

from cranpos.dsp.arrivals.cross_spectra import CrossSpectra
from cranpos.physics.pair_weights import laplacian, principal_phases, site_weights

# This limits the time of a fit. One that runs out of steps says so in `Delays.converged`.
_MAX_STEPS = 12
# The fit has converged when the squared Newton decrement, step @ gradient, is below this. That is
# twice the increase in log-likelihood that the step predicts.
_DECREMENT_TOLERANCE = 1e-3
# The log-likelihood is a cosine in each phase, so a step in phase is no longer than this.
_MAX_PHASE_STEP_RAD = 1
# Distortion is measured by this many powers of the frequency, from the second on.
_DISTORTION_TERMS = 3
# On noise alone, the chi-squared of those three terms exceeds this in 1% of cases.
_DISTORTION_THRESHOLD = 11.3
# A lag is unknown if its information is below this fraction of the site's total weight, since
# so little information is only rounding error.
_MIN_RELATIVE_INFORMATION = 1e-12
# A site whose diagonal entry in a Laplacian is below this has no link to any other site.
_MIN_DIAGONAL = 1e-200
# This ridge keeps a Laplacian invertible when the sites fall into separate groups.
_LAPLACIAN_RIDGE = 1e-9
# This ridge keeps `_site_variances` solvable for a single pair, whose variance could be split
# between its two sites in any way.
_VARIANCE_RIDGE = 1e-6
# A basis vector of the distortion is dropped if its singular value is below this.
_MIN_SINGULAR_VALUE = 1e-6
# The variance of a difference of lags is at least this, in samples squared, since it is a divisor.
_MIN_PAIR_VARIANCE = 1e-30
# A site's variance is at least this fraction of its best pair's, so that no lag counts as exact.
_MIN_VARIANCE_SHARE = 0.05
# This keeps a denominator above 0 where a site has no weight.
_TINY = 1e-300


class Delays(NamedTuple):
    """The sites' lags and phases. Only differences between sites mean anything."""

    lags: np.ndarray  # (sites,), samples
    phases: np.ndarray  # (frames, sites), rad
    noise_variance: np.ndarray  # (sites,), samples^2; infinite where the lag is unknown
    distortion_variance: np.ndarray  # (sites,), samples^2
    converged: bool  # false if the fit ran out of steps before it reached the peak


def apply_likelihood_weights(spectra: CrossSpectra, snr: np.ndarray) -> CrossSpectra:
    """Scale the cross-spectra so that their real parts, over all pairs, sum to the log-likelihood.

    `spectra` have a mean power of 1 a tone, and `snr` is `(frames, segments, sites)`.
    """
    # The weights are for noise with a power of 1, and so for tones with a power of 1 + snr.
    return spectra.scaled(site_weights(snr, site_axis=2, scale=2 * (1 + snr)))


def fit_delays(spectra: CrossSpectra, snr: np.ndarray) -> Delays:
    """Fit each site's lag and phases by maximum likelihood, starting from lags of 0.

    `spectra` have a mean power of 1 a tone, and `snr` is `(frames, segments, sites)`.
    """
    sites = snr.shape[2]
    omega = 2 * np.pi * spectra.frequency  # rad a sample
    snr_share = snr / (1 + snr.sum(axis=2, keepdims=True))
    pair_information = 2 * spectra.shared_tones * snr_share[..., None] * snr[..., None, :]
    expected = _Information(pair_information, omega)
    weighted = apply_likelihood_weights(spectra, snr)

    lags = np.zeros(sites)
    phases = principal_phases(weighted.cross.sum(axis=1))
    for _ in range(_MAX_STEPS):
        cross = weighted.aligned(lags, phases).cross
        phase_score = cross.imag.sum(axis=3)  # (frames, segments, sites)
        phase_gradient = phase_score.sum(axis=1)
        lag_gradient = expected.lag_score(phase_score).sum(axis=(0, 1))
        phase_step = (expected.phase_covariance @ phase_gradient[..., None])[..., 0]
        lag_step = expected.lag_covariance @ lag_gradient
        squared_decrement = lag_step @ lag_gradient + (phase_step * phase_gradient).sum()
        converged = bool(squared_decrement < _DECREMENT_TOLERANCE)
        if converged:
            break
        lags = lags + lag_step
        phase_step = phase_step.clip(-_MAX_PHASE_STEP_RAD, _MAX_PHASE_STEP_RAD)
        phases = phases + phase_step + expected.phase_per_lag @ lag_step

    # The sandwich estimate holds even where the weights are wrong, and the Cramér-Rao bound even
    # where segments are few. If the fit ran out of steps, `cross` is from before the last step.
    observed = _Information(cross.real, omega)
    influence = observed.lag_score(phase_score).reshape(-1, sites) @ observed.lag_covariance
    sandwich_variance = _site_variances(influence.T @ influence)
    noise_variance = np.maximum(_site_variances(expected.lag_covariance), sandwich_variance)
    site_weight = np.einsum("fcij->i", pair_information)
    is_unknown = np.diag(expected.lag_information) <= _MIN_RELATIVE_INFORMATION * site_weight
    noise_variance[is_unknown] = np.inf

    segment_weight = pair_information.sum(axis=3)
    distortion_variance = [
        _distortion_variance(segment_weight[..., site], phase_score[..., site], omega)
        for site in range(sites)
    ]
    return Delays(
        lags=lags,
        phases=phases,
        noise_variance=noise_variance,
        distortion_variance=np.array(distortion_variance),
        converged=converged,
    )


class _Information:
    """The information about the lags, with each frame's phases as nuisance parameters.

    It is built from each pair's information about its phase, `(frames, segments, sites, sites)`,
    and the segments' angular frequencies `omega`, `(frames, segments)`.
    """

    def __init__(self, pair_information: np.ndarray, omega: np.ndarray) -> None:
        frames, segments, sites, _ = pair_information.shape
        # A lag changes the phase in proportion to omega. So the three blocks of the information
        # matrix come from the moments of order 0, 1 and 2 in omega.
        powers = omega[:, None] ** np.arange(3)[:, None]
        moments = powers @ pair_information.reshape(frames, segments, -1)
        blocks = laplacian(moments.reshape(frames, 3, sites, sites))
        phase_block, mixed_block, lag_block = blocks.swapaxes(0, 1)

        self.omega = omega
        self.phase_covariance = _invert_laplacian(phase_block)  # (frames, sites, sites)
        # This says how the best phases move when the lags do.
        self.phase_per_lag = self.phase_covariance @ mixed_block
        # Eliminating the phases leaves the Schur complement, (sites, sites).
        self.lag_information = (lag_block - mixed_block @ self.phase_per_lag).sum(axis=0)
        self.lag_covariance = _invert_laplacian(self.lag_information)

    def lag_score(self, phase_score: np.ndarray) -> np.ndarray:
        """Return each segment's gradient of the log-likelihood in the lags, from that in phase.

        Both are `(frames, segments, sites)`.
        """
        return phase_score @ self.phase_per_lag - self.omega[..., None] * phase_score


def _invert_laplacian(matrix: np.ndarray) -> np.ndarray:
    """Return generalized inverses, `(..., sites, sites)`, that hold for differences between sites.

    A Laplacian is singular, since adding a constant to all sites changes nothing. It is scaled to a
    unit diagonal, and the projection on its null vector is added before it is inverted.
    """
    diagonal = np.abs(np.einsum("...jj->...j", matrix))
    site_scale = np.where(diagonal > _MIN_DIAGONAL, diagonal, np.inf) ** -0.5
    scale = site_scale[..., None] * site_scale[..., None, :]
    null_vector = np.sqrt(diagonal / (diagonal.sum(axis=-1, keepdims=True) + _TINY))
    null_projection = null_vector[..., None] * null_vector[..., None, :]
    ridge = _LAPLACIAN_RIDGE * np.eye(matrix.shape[-1])
    return scale * np.linalg.inv(scale * matrix + null_projection + ridge)


def _site_variances(covariance: np.ndarray) -> np.ndarray:
    """Return independent variances, `(sites,)`, that best explain a covariance of differences.

    They minimize the squared relative errors of v_i + v_j, as the variance of lag i less lag j.
    """
    diagonal = np.diag(covariance)
    pair_variance = np.maximum(diagonal[:, None] + diagonal - 2 * covariance, _MIN_PAIR_VARIANCE)
    np.fill_diagonal(pair_variance, np.inf)  # A site makes no pair with itself.

    smallest = pair_variance.min()
    weight = (smallest / pair_variance) ** 2
    normal_matrix = weight + np.diag(weight.sum(axis=1) * (1 + _VARIANCE_RIDGE) + _TINY)
    variance = np.linalg.solve(normal_matrix, (smallest**2 / pair_variance).sum(axis=1))
    best_pair = pair_variance.min(axis=1)
    return np.clip(variance, _MIN_VARIANCE_SHARE * best_pair, best_pair)


def _distortion_variance(weight: np.ndarray, phase_score: np.ndarray, omega: np.ndarray) -> float:
    """Return the variance of one site's lag from group-delay distortion, in samples squared.

    Paths and filters add a phase that varies across the band. Its linear term is an error in lag
    that cannot be observed. The linear term is therefore assumed to be as large as the next few
    polynomial terms together. The result is 0 if those terms do not stand out of the noise. Each
    argument is `(frames, segments)`.
    """
    total_weight = weight.sum()
    if not total_weight:
        return 0.0
    centred_omega = (omega - (weight * omega).sum() / total_weight).ravel()
    mean_square_bandwidth = weight.ravel() @ centred_omega**2 / total_weight
    if not mean_square_bandwidth:
        return 0.0

    root_weight = np.sqrt(weight.ravel() / total_weight)
    basis = _nonlinear_basis(centred_omega / mean_square_bandwidth**0.5, root_weight)
    weighted_phase = phase_score.ravel() / (total_weight * root_weight + _TINY)
    contributions = basis * weighted_phase[:, None]  # of each segment, to each term
    noise_per_term = max((contributions**2).sum() / _DISTORTION_TERMS, 1 / total_weight)
    mean_square_phase = (contributions.sum(axis=0) ** 2).sum()
    if mean_square_phase <= _DISTORTION_THRESHOLD * noise_per_term:
        return 0.0
    return (mean_square_phase - _DISTORTION_TERMS * noise_per_term) / mean_square_bandwidth


def _nonlinear_basis(frequency: np.ndarray, root_weight: np.ndarray) -> np.ndarray:
    """Return orthonormal columns that span the weighted powers of `frequency` from the second on.

    The columns are orthogonal to a constant and to a straight line, which the fitted phase and lag
    have absorbed. A signal with few distinct frequencies has fewer columns.
    """
    powers = frequency[:, None] ** np.arange(_DISTORTION_TERMS + 2)
    linear, _, _ = np.linalg.svd(root_weight[:, None] * powers[:, :2], full_matrices=False)
    nonlinear = root_weight[:, None] * powers[:, 2:]
    nonlinear = nonlinear - linear @ (linear.T @ nonlinear)
    basis, singular_values, _ = np.linalg.svd(nonlinear, full_matrices=False)
    return basis[:, singular_values > _MIN_SINGULAR_VALUE]
