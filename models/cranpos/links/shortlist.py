"""The few bins of a lopsided band that a design is likely to send, and the check that it needs no others."""

import numpy as np

from cranpos.links.envelope import log_entry_price
from cranpos.links.spectra import Links

_DEAD = 1e300  # Ranks a bin without signal behind all that have some.


def _appeal(links: Links) -> np.ndarray:
    """`(sites, bins)`: no bin enters above the price of this times its squared offset from the reference.

    A bin takes ln(1 + s u) - ln(1 - u) nats, which is at least u (ln(1 + s) + 1).
    """
    return links.snr / (1 + np.log1p(links.load))


def first_reference(links: Links) -> np.ndarray:
    """`(sites,)`, Hz: the mean frequency if every bin were sent, each as much as it appeals."""
    weight = _appeal(links)
    return weight @ links.frequency_hz / weight.sum(axis=1)


def shortlist(links: Links, reference_hz: np.ndarray, reach: int) -> np.ndarray:
    """`(sites, 2 reach)`: the best bins below the reference, and the best above it, all different.

    Moving the reference shifts the rate between the two sides, but changes the order within each far less.
    """
    offset, dead = links.frequency_hz - reference_hz[:, None], links.signal == 0
    bid = _appeal(links) * offset * np.abs(offset)
    bid[:, dead] = _DEAD
    below = np.argpartition(bid, reach - 1, axis=1)[:, :reach]
    bid[:, dead] = -_DEAD
    np.put_along_axis(bid, below, -np.inf, axis=1)
    return np.hstack([below, np.argpartition(bid, -reach, axis=1)[:, -reach:]])


def suffices(links: Links, columns: np.ndarray, reference_hz: np.ndarray, price: np.ndarray) -> np.ndarray:
    """`(sites,)`: whether no bin outside `columns` would enter, so that the shortlist's dual is the band's."""
    squared = (links.frequency_hz - reference_hz[:, None]) ** 2
    doubtful = _appeal(links) * squared > price[:, None]
    np.put_along_axis(doubtful, columns, False, axis=1)
    load, value = links.load[doubtful], (links.snr * squared)[doubtful]
    site = np.repeat(np.arange(len(price)), doubtful.sum(axis=1))
    enters = value * np.exp(log_entry_price(load, np.log1p(load))) > price[site]
    return np.bincount(site[enters], minlength=len(price)) == 0
