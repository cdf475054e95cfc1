"""Screening: the few bins of an asymmetric band that a design is likely to send, and a check that they suffice."""

from dataclasses import replace

import numpy as np

from cranpos.design.waterfilling.pricing import likely_count
from cranpos.physics.links import Links, blocks
from cranpos.physics.rate import log_entry_price

_SAMPLE = 200  # Bins, at least, behind a first guess. A poor guess costs time, and never accuracy.
_DEAD = 1e300  # Ranks a bin without signal behind all that have some.


def _appeal(snr: np.ndarray, load: np.ndarray) -> np.ndarray:
    """The price at which a bin enters, over its squared offset from the reference."""
    return snr * np.exp(log_entry_price(load, np.log1p(load)))


def _rough_appeal(snr: np.ndarray, load: np.ndarray) -> np.ndarray:
    """Quicker, and never less: a bin takes ln(1 + s u) - ln(1 - u) nats, which is at least u (ln(1 + s) + 1)."""
    return snr / (1 + np.log1p(load))


def first_guess(links: Links, budget: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each `(sites,)`: roughly the best design's mean frequency, and how many bins it sends for `budget` nats.

    Both come from a sample of the band. The mean is the reference about which the highest bidders balance.
    """
    live = np.flatnonzero(links.signal)
    stride = max(len(live) // _SAMPLE, 1)
    picked = live[stride // 2 :: stride]
    frequency, signal = links.frequency_hz[picked], links.signal[picked]
    reference, count = np.empty(len(budget)), np.empty(len(budget), dtype=int)
    for block in blocks(len(budget), len(picked)):
        part = links.rows(block)
        sample = replace(
            part, frequency_hz=frequency, signal=signal, noise=part.noise.take(picked, axis=1)
        )
        count[block] = likely_count(np.log1p(sample.load), budget[block] / stride)
        appeal, weakest = (
            _appeal(sample.snr, sample.load),
            (np.arange(len(sample.noise)), -np.maximum(count[block], 1)),
        )
        reference[block], step = (
            (frequency[-1] + frequency[0]) / 2,
            (frequency[-1] - frequency[0]) / 4,
        )
        for _ in range(7):  # Bisection, to about the spacing of the sample.
            offset = frequency - reference[block, None]
            pull = appeal * offset
            bid = pull * offset
            sent = bid >= np.sort(bid, axis=1)[weakest][:, None]
            reference[block] += step * np.sign((pull * sent).sum(axis=1))
            step /= 2
    return reference, (count + 1) * stride


def screen(links: Links, reference_hz: np.ndarray, reach: int, exact: bool) -> np.ndarray:
    """`(sites, 2 reach)`: the best bins below the reference, and the best above it, all different.

    Moving the reference shifts the rate between the two sides, but changes the order within each far less.
    The order is rough unless `exact`, which is slower, and matters where the best bids are nearly level.
    """
    offset, dead = links.frequency_hz - reference_hz[:, None], links.signal == 0
    bid = (_appeal if exact else _rough_appeal)(links.snr, links.load) * offset * np.abs(offset)
    bid[:, dead] = _DEAD
    below = np.argpartition(bid, reach - 1, axis=1)[:, :reach]
    bid[:, dead] = -_DEAD
    np.put_along_axis(bid, below, -np.inf, axis=1)
    return np.hstack([below, np.argpartition(bid, -reach, axis=1)[:, -reach:]])


def suffices(
    links: Links, columns: np.ndarray, reference_hz: np.ndarray, price: np.ndarray
) -> np.ndarray:
    """`(sites,)`: whether no bin outside `columns` would enter, so that their dual is the whole band's."""
    snr, load, squared = links.snr, links.load, (links.frequency_hz - reference_hz[:, None]) ** 2
    doubtful = _rough_appeal(snr, load) * squared > price[:, None]
    np.put_along_axis(doubtful, columns, False, axis=1)
    cells = np.flatnonzero(doubtful)
    site = cells // snr.shape[1]
    enters = _appeal(snr.take(cells), load.take(cells)) * squared.take(cells) > price[site]
    return np.bincount(site[enters], minlength=len(price)) == 0
