"""Screening: picking the few bins of a wide, asymmetric band that a design is likely to send.

The search for the mean frequency fills the bins many times, which is much quicker on a few
candidates. Afterwards `candidates_suffice` checks that no other bin would have been sent. So a
poor choice costs time, and never accuracy.

A bin's entry price is the price of a nat below which it is sent. It is proportional to the square
of the bin's offset from the reference frequency, and the factor is called its entry coefficient.
In the formulas, s is `peak_snr`, and m is the fraction of its SNR that a forwarded tone keeps.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cranpos.design.waterfilling.pricing import guess_sent_count
from cranpos.physics.links import Links
from cranpos.physics.numerics import chunk_slices
from cranpos.physics.rate import log_entry_price

# A first guess is made from at least this many bins, if the signal has them.
_MIN_SAMPLED_BINS = 200
# This many bisections place the mean frequency to about the spacing of the sampled bins.
_BISECTIONS = 7
# This ranks a bin without signal behind all that have some, yet before one that is already taken.
_NO_SIGNAL_RANK = 1e300


class FirstGuess(NamedTuple):
    """An estimate of each site's best design. Both arrays are `(sites,)`."""

    mean_hz: np.ndarray
    sent_count: np.ndarray


def _entry_coefficient(snr: np.ndarray, peak_snr: np.ndarray) -> np.ndarray:
    """Return each bin's entry price, divided by its squared offset from the reference."""
    return snr * np.exp(log_entry_price(peak_snr, np.log1p(peak_snr)))


def _entry_coefficient_bound(snr: np.ndarray, peak_snr: np.ndarray) -> np.ndarray:
    """Return an upper bound on `_entry_coefficient` that is quicker to compute.

    It holds because a bin takes ln(1 + s m) - ln(1 - m) nats, which is at least m (ln(1 + s) + 1).
    """
    return snr / (1 + np.log1p(peak_snr))


def first_guess(links: Links, budget: np.ndarray) -> FirstGuess:
    """Guess the best design for `budget`, `(sites,)` in nats, from a sample of the band."""
    with_signal = np.flatnonzero(links.signal)
    stride = max(len(with_signal) // _MIN_SAMPLED_BINS, 1)
    sampled = with_signal[stride // 2 :: stride]

    mean_hz = np.empty(len(budget))
    count = np.empty(len(budget), dtype=int)
    for chunk in chunk_slices(len(budget), len(sampled)):
        chunk_links = links.select_sites(chunk)
        sample = replace(
            chunk_links,
            frequency_hz=links.frequency_hz[sampled],
            signal=links.signal[sampled],
            noise=chunk_links.noise.take(sampled, axis=1),
        )
        count[chunk] = guess_sent_count(np.log1p(sample.peak_snr), budget[chunk] / stride)
        mean_hz[chunk] = _balancing_frequency(sample, np.maximum(count[chunk], 1))
    return FirstGuess(mean_hz=mean_hz, sent_count=(count + 1) * stride)


def _balancing_frequency(links: Links, count: np.ndarray) -> np.ndarray:
    """Return the reference, `(sites,)` in Hz, about which each site's best `count` bins balance."""
    frequency_hz = links.frequency_hz
    coefficient = _entry_coefficient(links.snr, links.peak_snr)
    sites = np.arange(len(count))

    reference_hz = np.full(len(count), (frequency_hz[-1] + frequency_hz[0]) / 2)
    step_hz = (frequency_hz[-1] - frequency_hz[0]) / 4
    for _ in range(_BISECTIONS):
        offset_hz = frequency_hz - reference_hz[:, None]
        first_moment = coefficient * offset_hz
        entry_price = first_moment * offset_hz
        marginal_price = np.sort(entry_price, axis=1)[sites, -count]
        is_sent = entry_price >= marginal_price[:, None]
        reference_hz += step_hz * np.sign((first_moment * is_sent).sum(axis=1))
        step_hz /= 2
    return reference_hz


def pick_candidates(links: Links, reference_hz: np.ndarray, count: int, exact: bool) -> np.ndarray:
    """Return the best `count` bins below each site's reference, and the best `count` above it.

    The result is `(sites, 2 * count)`, and has no bin twice. The two sides are ranked apart,
    because moving the reference shifts rate between them, but hardly changes the order in either.
    An `exact` ranking uses the entry prices, and not their quick bound. It is slower, and matters
    only where the highest entry prices are nearly equal.
    """
    coefficient_of = _entry_coefficient if exact else _entry_coefficient_bound
    coefficient = coefficient_of(links.snr, links.peak_snr)
    offset_hz = links.frequency_hz - reference_hz[:, None]
    # This is the entry price, with a minus sign below the reference.
    signed_price = coefficient * offset_hz * np.abs(offset_hz)
    has_no_signal = links.signal == 0

    signed_price[:, has_no_signal] = _NO_SIGNAL_RANK
    below = np.argpartition(signed_price, count - 1, axis=1)[:, :count]

    signed_price[:, has_no_signal] = -_NO_SIGNAL_RANK
    np.put_along_axis(signed_price, below, -np.inf, axis=1)
    above = np.argpartition(signed_price, -count, axis=1)[:, -count:]
    return np.hstack([below, above])


def candidates_suffice(
    links: Links, candidates: np.ndarray, reference_hz: np.ndarray, price: np.ndarray
) -> np.ndarray:
    """Return whether no bin outside `candidates` would be sent at each site's `price`, `(sites,)`.

    The dual of the candidates is then that of the whole band.
    """
    snr = links.snr
    peak_snr = links.peak_snr
    squared_offset = (links.frequency_hz - reference_hz[:, None]) ** 2
    # The quick bound rules out most bins, and only the others need their exact entry price.
    might_enter = _entry_coefficient_bound(snr, peak_snr) * squared_offset > price[:, None]
    np.put_along_axis(might_enter, candidates, False, axis=1)

    cells = np.flatnonzero(might_enter)
    site = cells // snr.shape[1]
    coefficient = _entry_coefficient(snr.take(cells), peak_snr.take(cells))
    enters = coefficient * squared_offset.take(cells) > price[site]
    return np.bincount(site[enters], minlength=len(price)) == 0
