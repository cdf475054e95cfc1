"""Making allocations that meet a capacity exactly: white and even ones, rescaled ones, and mixtures."""

import numpy as np

from cranpos.errors import SolveError
from cranpos.physics.links import LN2, Allocation, Links
from cranpos.physics.rate import log_noise_ratio_for, precision_for, softplus

# Aiming this far under capacity keeps a link within it after its spectrum is rounded to dB and back.
_MARGIN = 2e-12


def _shift(share: np.ndarray, exponent: np.ndarray, nats: np.ndarray) -> np.ndarray:
    """`(sites,)`: the x for which sum(share * softplus(exponent + x)) is `nats`."""
    shift = np.zeros(len(nats))
    for _ in range(200):
        moved = exponent + shift[:, None]
        spent = softplus(moved)
        total = np.maximum((share * spent).sum(axis=1), 1e-300)
        if (np.abs(total / nats - 1) < _MARGIN / 2).all():
            return shift
        slope = np.maximum(-(share * np.expm1(-spent)).sum(axis=1), 1e-300)
        # The total is exponential in x at low rates and linear at high ones. Newton's step on its
        # logarithm from below, and on itself from above, overshoots in neither.
        shift += np.where(total < nats, total * np.log(nats / total), nats - total) / slope
    total = (share * softplus(exponent + shift[:, None])).sum(axis=1)
    if not np.allclose(total, nats, rtol=1e-9, atol=1e-300):
        raise SolveError(
            "the quantization noise could not be scaled to fill a link: Newton's method did not "
            "converge in 200 steps"
        )
    return shift


def fit_capacity(links: Links, allocation: Allocation, capacity: np.ndarray) -> Allocation:
    """Scale each site's quantization noise by one factor, so that its rate is its capacity."""
    fitted = Allocation.silent(links.noise.shape)
    sites = np.arange(len(capacity))
    for block in links.blocks:
        used = (allocation.share[block] > 0) & (allocation.log_noise_ratio[block] > -np.inf)
        live = (capacity[block] > 0) & used.any(axis=1)
        rows, used = sites[block][live], used[live]
        share = np.where(used, allocation.share[rows], 0.0)
        log_noise_ratio = np.where(used, allocation.log_noise_ratio[rows], -np.inf)
        nats = capacity[rows] * (1 - _MARGIN) * LN2 * share.shape[1]
        sent = used.any(axis=0)
        exponent = (log_noise_ratio + np.log1p(links.rows(rows).load)).compress(sent, axis=1)
        shift = _shift(share.compress(sent, axis=1), exponent, nats)
        fitted.assign(rows, Allocation(share, log_noise_ratio + shift[:, None]))
    return fitted


def white(links: Links, capacity: np.ndarray) -> Allocation:
    """The paper's baseline: the same quantization noise at every frequency."""
    log_noise_ratio = np.log(links.noise)
    loudest = (log_noise_ratio + np.log1p(links.load)).max(axis=1, keepdims=True)
    return fit_capacity(
        links, Allocation(np.ones_like(log_noise_ratio), log_noise_ratio - loudest), capacity
    )


def even_at(links: Links, capacity: np.ndarray, share: np.ndarray) -> Allocation:
    """The same bits on every sample of `share`, `(sites, 1)` or `(sites, bins)`, of the bins that hold signal."""
    return fit_capacity(
        links, Allocation(share * (links.signal > 0), -np.log1p(links.load)), capacity
    )


def even(links: Links, capacity: np.ndarray) -> Allocation:
    """The same share of every bin that holds signal, at the precision that keeps the most of it."""
    live = links.signal > 0
    least = np.maximum(capacity * LN2 / live.mean(), 1e-300)  # Nats a sample, with whole bins.
    nats = np.empty(len(capacity))
    for block in links.blocks:
        snr, load = links.rows(block).snr, links.rows(block).load
        low, high = least[block], np.maximum(least[block], 2 * np.log1p(load.max(axis=1)) + 1)
        for _ in range(24):
            thirds = np.array([2 * low + high, low + 2 * high]) / 3
            first, second = (snr * precision_for(load, thirds[..., None])).sum(axis=2) / thirds
            low, high = (
                np.where(first < second, thirds[0], low),
                np.where(first < second, high, thirds[1]),
            )
        nats[block] = low
    return even_at(links, capacity, (least / nats)[:, None])


def _pooled(
    first: Allocation, second: Allocation, first_share: np.ndarray, second_share: np.ndarray
) -> Allocation:
    """One quantizer a bin that keeps as much signal as two that each take a share of it."""
    with np.errstate(divide="ignore", invalid="ignore"):
        logs = [
            (np.log(first_share), first.log_noise_ratio),
            (np.log(second_share), second.log_noise_ratio),
        ]
        kept = np.logaddexp(
            *(share - softplus(-log_noise_ratio) for share, log_noise_ratio in logs)
        )
        lost = np.logaddexp(*(share - softplus(log_noise_ratio) for share, log_noise_ratio in logs))
        share = np.minimum(first_share + second_share, 1.0)
        return Allocation(share, np.where(share > 0, kept - lost, -np.inf))


def mix(first: Allocation, second: Allocation, weight: np.ndarray) -> Allocation:
    """`weight`, `(sites,)`, of the first allocation and the rest of the second."""
    first_share, second_share = weight[:, None] * first.share, (1 - weight[:, None]) * second.share
    used = first_share + second_share > 0
    mixed = Allocation.silent(used.shape)
    mixed.assign(
        used, _pooled(first.rows(used), second.rows(used), first_share[used], second_share[used])
    )
    return mixed


def spread_over_band(
    links: Links, allocation: Allocation, capacity: np.ndarray, spare: np.ndarray
) -> Allocation:
    """Spend `spare`, bit/s/Hz, evenly on the parts of the band that hold signal and are not forwarded."""
    free = (1 - allocation.share) * (links.signal > 0)
    room = free.mean(axis=1, keepdims=True)
    even = spare[:, None] * LN2 / np.maximum(room, 1e-300)
    # Below about ln(1 + s) nats a sample keeps little of a strong signal, and below one nat real quantizers
    # are wasteful. So send fewer samples at that rate, rather than all of them at a lower one.
    nats = np.clip(even, np.log1p(links.load) + 1, 60)
    extra = Allocation(free * np.minimum(even / nats, 1), log_noise_ratio_for(links.load, nats))
    return fit_capacity(links, _pooled(allocation, extra, allocation.share, extra.share), capacity)
