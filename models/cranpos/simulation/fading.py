"""Averages over Rayleigh fading."""

import numpy as np

from cranpos.geometry.error import fisher
from cranpos.geometry.layout import Layout
from cranpos.links.curves import Curves
from cranpos.links.envelope import softplus
from cranpos.links.spectra import LN2, Allocation, Links, logistic


def faded_squared_errors(layout: Layout, curves: Curves, point: np.ndarray, fading: np.ndarray) -> np.ndarray:
    """`(draws,)`, m^2, at `point`, `(2,)`, for power gains `fading`, `(draws, sites)`."""
    ex, ey, distance = layout.heard(point)
    return fisher(
        layout.with_timing(curves.at(layout.gain(distance) * fading)), ex, ey, layout.unknown_clock
    ).squared_error()


def average_rate(links: Links, allocation: Allocation) -> np.ndarray:
    """`(sites,)`, bit/s/Hz: the mean rate under fading at the peak gain, of which `Links.rate` is Jensen's bound."""
    from scipy.special import exp1

    if links.adaptive:  # It spends the same at any level.
        return links.rate(allocation)
    log_noise_ratio = allocation.log_noise_ratio + np.log(links.quantizer_loss)
    # A bin's rate is ln(1 + L Sz / Sq) + ln(1 + h / x) for exponential h, and the latter's mean is e^x E1(x).
    x = 1 / np.maximum(links.peak_gain[:, None] * links.snr * logistic(log_noise_ratio), 1e-100)
    near = np.minimum(x, 500)
    faded = np.where(x < 500, np.exp(near) * exp1(near), (x + 3) / (x * x + 4 * x + 2))
    return (allocation.share * (softplus(log_noise_ratio) + faded)).mean(axis=1) / LN2
