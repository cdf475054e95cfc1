"""The Cramér-Rao bound and the fronthaul rate under Rayleigh fading.

The paper judges a design by the bound's mean over fading, at the worst of some random positions.
That mean has no closed form, so it is a Monte Carlo average. A *draw* gives each site a factor on
its path gain, which is exponential with a mean of 1.

A site's *curve* gives its Fisher information about range at any path gain (physics/curves.py).
`ex` and `ey` are the horizontal parts of the unit vector from each site to the target.
"""

import numpy as np
from scipy.special import exp1

from cranpos.design.design import Design
from cranpos.physics.allocation import Allocation
from cranpos.physics.geometry.error import (
    centred_directions,
    fisher_from_range_matrix,
    fisher_from_weights,
)
from cranpos.physics.links import Links
from cranpos.physics.numerics import chunk_slices, logistic, softplus
from cranpos.physics.units import LN2
from cranpos.physics.unknown_waveform_curves import UnknownWaveformCurves
from cranpos.progress import progress

# The default number of draws stays within this range, which trades sampling error against time.
_MIN_DEFAULT_DRAWS = 100
_MAX_DEFAULT_DRAWS = 2000
# Many sites average the fading out between them, and so need fewer draws. The default aims at this
# product of draws and sites.
_MAX_DEFAULT_GAINS = 50_000
# For an unknown waveform, a draw costs a term for each bin and pair of sites. The default aims at
# no more than this many terms for one position.
_MAX_DEFAULT_PAIR_TERMS = 10**7
# Since those draws are costly, the positions are first ranked by one draw in this many.
_DRAWS_PER_SCREENING_DRAW = 16
# A ranking by fewer draws than this would be too noisy.
_MIN_SCREENING_DRAWS = 100
# After the ranking, only one position in this many gets all the draws.
_POSITIONS_PER_SHORTLISTED = 16

# This guards the division by an SNR, which is 0 in a bin with no signal.
_MIN_SNR = 1e-100
# From here on, e^x nears overflow, and e^x E1(x) is taken from its continued fraction.
_MAX_EXPONENT = 500


class FadingBound:
    """A design's bound under fading, where each site has its own information about range."""

    def __init__(self, design: Design) -> None:
        self.layout = design.area.select_sites(design.problem.active)
        self.curves = design.curves[design.problem.active]

    @classmethod
    def default_draws(cls, design: Design) -> int:
        """Return the number of draws that `evaluate` makes if the user gives none."""
        draws = _MAX_DEFAULT_GAINS // len(design.problem.active)
        return int(np.clip(draws, _MIN_DEFAULT_DRAWS, _MAX_DEFAULT_DRAWS))

    def squared_errors(self, point: np.ndarray, fading: np.ndarray) -> np.ndarray:
        """Return the bound at `point` for each draw, `(draws,)` in m^2.

        `fading`, `(draws, sites)`, holds the factors on the sites' path gains.
        """
        layout = self.layout
        ex, ey, distance = layout.obstructed_sightlines(point)
        gain = layout.gain(distance) * fading
        range_information = layout.add_timing_error(self.curves.information_at(gain))
        return fisher_from_weights(range_information, ex, ey, layout.unknown_clock).squared_error()

    def shortlist(self, points: np.ndarray, fading: np.ndarray) -> np.ndarray:
        """Return those of `points`, `(points, 2)`, that get all the draws: by default, all."""
        return points


class UnknownWaveformFadingBound(FadingBound):
    """A design's bound under fading, where only pairs of sites have information."""

    curves: UnknownWaveformCurves

    @classmethod
    def default_draws(cls, design: Design) -> int:
        terms_per_draw = len(design.problem.active) ** 2 * len(design.frequency_hz)
        affordable_draws = max(_MAX_DEFAULT_PAIR_TERMS // terms_per_draw, _MIN_DEFAULT_DRAWS)
        return min(super().default_draws(design), affordable_draws)

    def squared_errors(self, point: np.ndarray, fading: np.ndarray) -> np.ndarray:
        layout = self.layout
        ex, ey, distance = layout.obstructed_sightlines(point)
        gain = layout.gain(distance) * fading
        timing_variance = layout.sync_error_m**2
        # A draw takes arrays of `(bins, sites, sites)`, so the draws go in chunks to limit memory.
        # Only a quarter of that size is counted, to get fewer and larger chunks.
        counted_size = self.curves.allocation.share.size * len(self.curves) // 4
        information = np.concatenate(
            [
                self.curves.range_information(gain[chunk], timing_variance)
                for chunk in chunk_slices(len(gain), counted_size)
            ]
        )
        centred_x, centred_y = centred_directions(information, ex, ey)
        return fisher_from_range_matrix(information, centred_x, centred_y).squared_error()

    def shortlist(self, points: np.ndarray, fading: np.ndarray) -> np.ndarray:
        """Return the points that are worst over the first few draws."""
        draw_count = max(len(fading) // _DRAWS_PER_SCREENING_DRAW, _MIN_SCREENING_DRAWS)
        mean_errors_m = []
        with progress("Ranking positions under fading", len(points)) as advance:
            for point in points:
                # One deep fade would dominate the mean square, so this is the mean of the root.
                errors_m = np.sqrt(self.squared_errors(point, fading[:draw_count]))
                mean_errors_m.append(errors_m.mean())
                advance("")
        point_count = len(points) // _POSITIONS_PER_SHORTLISTED + 1
        return points[np.argsort(mean_errors_m)[-point_count:]]


def average_rate(links: Links, allocation: Allocation) -> np.ndarray:
    """Return each site's mean rate under fading about its peak gain, `(sites,)` in bit/s/Hz.

    `Links.rate` is the paper's upper bound (3) on this mean, from Jensen's inequality.
    """
    if links.adaptive:  # An adaptive quantizer spends the same rate at any gain.
        return links.rate(allocation)

    # Let Sz and Sq be the receiver's and the quantizer's noise, L the quantizer's loss, h the
    # fading, and 1 / x the SNR after quantization at h = 1. In nats, a tone's rate is
    # ln(1 + L Sz / Sq) + ln(1 + h / x). For exponential h, the second term has the mean e^x E1(x).
    log_noise_ratio = allocation.log_noise_ratio + np.log(links.quantizer_loss)
    noise_nats = softplus(log_noise_ratio)
    quantized_snr = links.peak_gain[:, None] * links.snr * logistic(log_noise_ratio)
    x = 1 / np.maximum(quantized_snr, _MIN_SNR)
    capped_x = np.minimum(x, _MAX_EXPONENT)
    exact = np.exp(capped_x) * exp1(capped_x)
    continued_fraction = (x + 3) / (x * x + 4 * x + 2)
    signal_nats = np.where(x < _MAX_EXPONENT, exact, continued_fraction)
    return (allocation.share * (noise_nats + signal_nats)).mean(axis=1) / LN2
