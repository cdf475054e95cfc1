"""The rate of one bin, its inverses, and its convex envelope. All functions work elementwise.

A forwarded sample keeps the fraction m = Sz / (Sz + Sq) of its SNR. With s as the bin's effective
peak SNR, it costs

    r(m) = ln((1 + s m) / (1 - m))

nats, which is the integrand of the paper's (9c). Our m is the paper's m times Sz, and the manual
writes it as u.

For s > 1 the rate is not convex. A chord from the origin then touches it at the m that maximizes
m / r(m), which `envelope_m_for` gives. To keep less, it is cheaper to send a share of the bin
at that m than all of it more coarsely. So shares attain the rate's convex envelope.
"""

import numpy as np

from cranpos.physics.numerics import softplus

# The rate counts as convex up to this s. Just above 1 the chord touches so near the origin that
# rounding would decide where.
_MAX_CONVEX_PEAK_SNR = 1 + 1e-6
# Dinkelbach's iteration converges quadratically from its start, so a fixed count is enough.
_DINKELBACH_STEPS = 4


def sample_nats(peak_snr: np.ndarray, log_noise_ratio: np.ndarray) -> np.ndarray:
    """Return the nats that a forwarded complex sample takes, ln(1 + L (G Sx + Sz) / Sq).

    With L = 1 this is the integrand of the paper's (3). `log_noise_ratio` is ln(Sz / Sq).
    """
    return softplus(log_noise_ratio + np.log1p(peak_snr))


def log_noise_ratio_for_nats(peak_snr: np.ndarray, nats: np.ndarray) -> np.ndarray:
    """Return the ln(Sz / Sq) at which a sample takes `nats`. This inverts `sample_nats`."""
    with np.errstate(divide="ignore"):  # A rate of 0 rightly gives minus infinity.
        return nats + np.log(-np.expm1(-nats)) - np.log1p(peak_snr)


def nats_for_m(peak_snr: np.ndarray, m: np.ndarray, n: np.ndarray) -> np.ndarray:
    """Return the rate r(m) in nats a sample, from the paper's variables m and n = 1 - m."""
    m = np.maximum(m, 0)  # A solver can leave it just under 0.
    with np.errstate(divide="ignore"):
        return sample_nats(peak_snr, np.log(m / n))


def nats_derivative(peak_snr: np.ndarray | float, m: np.ndarray | float) -> np.ndarray | float:
    """Return the derivative of the rate r(m), in nats a sample."""
    return peak_snr / (1 + peak_snr * m) + 1 / (1 - m)


def m_for_nats(peak_snr: np.ndarray | float, nats: np.ndarray | float) -> np.ndarray:
    """Return the m at which a sample takes `nats`. This inverts the rate r(m)."""
    return -np.expm1(-nats) / (1 + peak_snr * np.exp(-nats))


def larger_root(scaled_price: np.ndarray) -> np.ndarray:
    """Return the larger root z of 4 z (1 - z) = `scaled_price`, or 1/2 where there is none.

    This gives the best m at a price. If a nat costs v and a bin is worth w m, the best m solves
    (1 + s m)(1 - m) = v (1 + s) / w. That is the equation above, with z = (1 + s m) / (1 + s) and
    a `scaled_price` of 4 v s / ((1 + s) w).
    """
    return 0.5 + 0.5 * np.sqrt(np.maximum(1 - scaled_price, 0))


def log_entry_price(peak_snr: np.ndarray, log1p_peak_snr: np.ndarray) -> np.ndarray:
    """Return the logarithm of the largest m / r(m).

    That ratio is the highest price of a nat at which a bin of worth 1 is still sent. The second
    argument is ln(1 + s), which callers have at hand.
    """
    # Where the rate is convex, the ratio is largest as m goes to 0, and is 1 / (1 + s) there.
    log_price = -log1p_peak_snr
    nonconvex = peak_snr > _MAX_CONVEX_PEAK_SNR
    if not nonconvex.any():
        return log_price

    s = peak_snr[nonconvex]
    log1p_s = log1p_peak_snr[nonconvex]
    # The start approximates the best rate for a large s, and goes to 0 as s falls to 1.
    nats = np.log(s)
    nats += np.log1p(nats / 2)
    # Each step takes the ratio at the present rate as the price, and finds the best rate for it.
    for _ in range(_DINKELBACH_STEPS):
        expm1_nats = np.expm1(nats)
        price = expm1_nats / ((expm1_nats + 1 + s) * nats)
        root = larger_root(4 * price * s / (1 + s))
        # At the best m, 1 + s m = (1 + s) root and 1 - m = price / root. This is r(m) there.
        nats = log1p_s + np.log(root**2 / price)
    log_price[nonconvex] = np.log(price)
    return log_price


def envelope_m_for(peak_snr: np.ndarray) -> np.ndarray:
    """Return the m at which the convex envelope touches the rate, or 0 where the rate is convex."""
    entry_price = np.exp(log_entry_price(peak_snr, np.log1p(peak_snr)))
    root = larger_root(4 * entry_price * peak_snr / (1 + peak_snr))
    m = np.maximum((1 + peak_snr) * root - 1, 0) / np.maximum(peak_snr, 1)
    return np.where(peak_snr > _MAX_CONVEX_PEAK_SNR, m, 0.0)
