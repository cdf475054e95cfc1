"""Simple rules that make an allocation: white, even, rescaled to a capacity, or mixed from two.

An even allocation sends the same share of each bin that holds signal, with the same bits for every
sample. A sent tone keeps the fraction m = Sz / (Sz + Sq) of its SNR, where Sz is the density of the
receiver's noise and Sq that of the quantization noise.

Every `capacity` here is `(sites,)`, in bit/s/Hz, and the allocation that is returned fills it.
"""

import numpy as np

from cranpos.errors import SolveError
from cranpos.physics.allocation import Allocation
from cranpos.physics.links import Links
from cranpos.physics.numerics import TINY, softplus
from cranpos.physics.rate import log_noise_ratio_for_nats, m_for_nats
from cranpos.physics.units import LN2

# A rate is aimed this fraction under the capacity. That keeps it within the capacity after the
# spectrum is converted to dB and back.
_CAPACITY_MARGIN = 2e-12
# Newton's method usually takes a few steps. The rest are for a start that is off by hundreds of
# orders of magnitude.
_MAX_NEWTON_STEPS = 200
# Rounding can keep Newton's method from its tolerance. A rate is still accepted if its relative
# error is under this.
_STALLED_RATE_TOLERANCE = 1e-9
# Each step of the ternary search keeps two thirds of the interval, so these leave 6e-5 of it.
_TERNARY_STEPS = 24
# Spare capacity puts at most this many nats on a sample. More would keep no more of its SNR.
_MAX_SPARE_NATS = 60


def fit_capacity(links: Links, allocation: Allocation, capacity: np.ndarray) -> Allocation:
    """Scale each site's quantization noise by one factor, so that its rate equals its capacity.

    A site that has no capacity, or that sends nothing in `allocation`, is silent in the result.
    Raises SolveError if the search for the factor does not converge.
    """
    fitted = Allocation.silent(links.noise.shape)
    bin_count = links.noise.shape[1]
    all_sites = np.arange(len(capacity))
    for chunk in links.site_chunks:
        is_sent = (allocation.share[chunk] > 0) & (allocation.log_noise_ratio[chunk] > -np.inf)
        is_active = (capacity[chunk] > 0) & is_sent.any(axis=1)
        sites = all_sites[chunk][is_active]
        is_sent = is_sent[is_active]
        share = np.where(is_sent, allocation.share[sites], 0.0)
        log_noise_ratio = np.where(is_sent, allocation.log_noise_ratio[sites], -np.inf)

        target_nats = capacity[sites] * (1 - _CAPACITY_MARGIN) * LN2 * bin_count
        log_sqnr = log_noise_ratio + np.log1p(links.select_sites(sites).peak_snr)
        sent_bins = is_sent.any(axis=0)
        shift = _shift_to_rate(
            share.compress(sent_bins, axis=1), log_sqnr.compress(sent_bins, axis=1), target_nats
        )
        shifted = Allocation(share=share, log_noise_ratio=log_noise_ratio + shift[:, None])
        fitted.assign(sites, shifted)
    return fitted


def _shift_to_rate(share: np.ndarray, log_sqnr: np.ndarray, target_nats: np.ndarray) -> np.ndarray:
    """Solve sum(share * softplus(log_sqnr + x)) = `target_nats` for each site's x, `(sites,)`.

    `log_sqnr` is the logarithm of the quantizer's input power over its noise, so that its softplus
    is the nats of a sample. It and `share` are `(sites, bins)`.
    """
    shift = np.zeros(len(target_nats))
    for _ in range(_MAX_NEWTON_STEPS):
        nats = softplus(log_sqnr + shift[:, None])
        total = np.maximum((share * nats).sum(axis=1), TINY)
        if (np.abs(total / target_nats - 1) < _CAPACITY_MARGIN / 2).all():
            return shift
        slope = np.maximum(-(share * np.expm1(-nats)).sum(axis=1), TINY)
        # The total is exponential in x at low rates, and linear at high ones. So Newton's step is
        # taken on its logarithm from below, and on the total itself from above. Neither overshoots.
        from_below = total * np.log(target_nats / total)
        from_above = target_nats - total
        shift += np.where(total < target_nats, from_below, from_above) / slope

    total = (share * softplus(log_sqnr + shift[:, None])).sum(axis=1)
    if not np.allclose(total, target_nats, rtol=_STALLED_RATE_TOLERANCE, atol=TINY):
        raise SolveError(
            "the quantization noise could not be scaled to fill a link: Newton's method did not "
            f"converge in {_MAX_NEWTON_STEPS} steps"
        )
    return shift


def white_allocation(links: Links, capacity: np.ndarray) -> Allocation:
    """Return the paper's baseline, which has the same quantization noise at every frequency."""
    log_noise = np.log(links.noise)
    # The search starts with as much quantization noise as the loudest bin has power.
    log_quantization_noise = (log_noise + np.log1p(links.peak_snr)).max(axis=1, keepdims=True)
    start = Allocation(
        share=np.ones_like(log_noise), log_noise_ratio=log_noise - log_quantization_noise
    )
    return fit_capacity(links, start, capacity)


def even_allocation_with_share(links: Links, capacity: np.ndarray, share: np.ndarray) -> Allocation:
    """Send the given share of each bin that holds signal, with the same bits for every sample.

    `share` is `(sites, 1)` or `(sites, bins)`.
    """
    has_signal = links.signal > 0
    start = Allocation(share=share * has_signal, log_noise_ratio=-np.log1p(links.peak_snr))
    return fit_capacity(links, start, capacity)


def even_allocation(links: Links, capacity: np.ndarray) -> Allocation:
    """Send the same share of each bin that holds signal, choosing the share that keeps most SNR."""
    has_signal = links.signal > 0
    # A sample gets this many nats if every tone that holds signal is sent.
    whole_bin_nats = np.maximum(capacity * LN2 / has_signal.mean(), TINY)
    nats = np.empty(len(capacity))
    for chunk in links.site_chunks:
        nats[chunk] = _most_efficient_nats(links.select_sites(chunk), whole_bin_nats[chunk])
    share = whole_bin_nats / nats
    return even_allocation_with_share(links, capacity, share[:, None])


def _most_efficient_nats(links: Links, min_nats: np.ndarray) -> np.ndarray:
    """Return the nats a sample, at least `min_nats`, that keep the most SNR for each nat.

    Both are `(sites,)`. The method is a ternary search, for all sites at once. A library's search
    would stop at a slightly different point, and so change every even design.
    """
    snr = links.snr
    peak_snr = links.peak_snr
    low = min_nats
    # The best rate is near ln(1 + peak SNR), so this is well above it.
    high = np.maximum(min_nats, 2 * np.log1p(peak_snr.max(axis=1)) + 1)
    for _ in range(_TERNARY_STEPS):
        probes = np.array([2 * low + high, low + 2 * high]) / 3
        kept_snr = (snr * m_for_nats(peak_snr, probes[..., None])).sum(axis=2)
        snr_per_nat = kept_snr / probes
        is_rising = snr_per_nat[0] < snr_per_nat[1]
        low = np.where(is_rising, probes[0], low)
        high = np.where(is_rising, high, probes[1])
    return low


def mix_allocations(first: Allocation, second: Allocation, weight: np.ndarray) -> Allocation:
    """Return the mixture that has `weight`, `(sites,)`, of `first` and the rest of `second`."""
    first_share = weight[:, None] * first.share
    second_share = (1 - weight[:, None]) * second.share
    is_sent = first_share + second_share > 0
    merged = _merge_quantizers(
        Allocation(share=first_share[is_sent], log_noise_ratio=first.log_noise_ratio[is_sent]),
        Allocation(share=second_share[is_sent], log_noise_ratio=second.log_noise_ratio[is_sent]),
    )
    mixture = Allocation.silent(is_sent.shape)
    mixture.assign(is_sent, merged)
    return mixture


def spread_over_band(
    links: Links, allocation: Allocation, capacity: np.ndarray, spare: np.ndarray
) -> Allocation:
    """Add to an allocation the tones that hold signal and are not yet sent, evenly over the band.

    `spare` is the part of the capacity that `allocation` leaves for them, `(sites,)`, in bit/s/Hz.
    """
    unsent_share = (1 - allocation.share) * (links.signal > 0)
    unsent_fraction = unsent_share.mean(axis=1, keepdims=True)
    nats_if_all_sent = spare[:, None] * LN2 / np.maximum(unsent_fraction, TINY)
    # Below about ln(1 + peak SNR) nats a sample keeps little of a strong signal, and below one nat
    # real quantizers are wasteful. So no sample gets less than the sum of the two. If the spare
    # capacity is too small for that, fewer samples are sent.
    nats = np.clip(nats_if_all_sent, np.log1p(links.peak_snr) + 1, _MAX_SPARE_NATS)
    added = Allocation(
        share=unsent_share * np.minimum(nats_if_all_sent / nats, 1),
        log_noise_ratio=log_noise_ratio_for_nats(links.peak_snr, nats),
    )
    return fit_capacity(links, _merge_quantizers(allocation, added), capacity)


def _merge_quantizers(first: Allocation, second: Allocation) -> Allocation:
    """Replace two quantizers on different tones of a bin by one that keeps the same SNR."""
    # Shares of 0 give infinite logarithms, and an empty bin gives a NaN that is not used.
    with np.errstate(divide="ignore", invalid="ignore"):
        first_log_share = np.log(first.share)
        second_log_share = np.log(second.share)
        # These are the logarithms of the sum of share * m, and of the sum of share * (1 - m).
        log_kept = np.logaddexp(
            first_log_share - softplus(-first.log_noise_ratio),
            second_log_share - softplus(-second.log_noise_ratio),
        )
        log_lost = np.logaddexp(
            first_log_share - softplus(first.log_noise_ratio),
            second_log_share - softplus(second.log_noise_ratio),
        )
        share = np.minimum(first.share + second.share, 1.0)
        log_noise_ratio = np.where(share > 0, log_kept - log_lost, -np.inf)
    return Allocation(share=share, log_noise_ratio=log_noise_ratio)
