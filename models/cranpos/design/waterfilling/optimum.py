"""Water-filling: each site's best allocation under line of sight, and its Lagrangian dual. See docs/model.md."""

from typing import NamedTuple

import numpy as np

from cranpos.design.waterfilling.mean_frequency import Centred, centre
from cranpos.design.waterfilling.pricing import FEW_BINS, Bins
from cranpos.design.waterfilling.screening import first_guess, screen, suffices
from cranpos.physics.allocations import fit_capacity
from cranpos.physics.links import LN2, Allocation, Links, blocks

TRICKLE = 1e-9  # bit/s/Hz: a silent link is priced by its first bits.


class Optimum(NamedTuple):
    allocation: Allocation  # the best that was found
    upper_bound: np.ndarray  # (sites,), 1/m^2: the most information that any design has
    slope: np.ndarray  # (sites,): of the upper bound, per bit/s/Hz


def _fill_folded(
    links: Links, budget: np.ndarray, allocation: Allocation
) -> tuple[np.ndarray, np.ndarray]:
    """Even spectra: the mean frequency is 0, and the upper half of the band stands for both.

    Writes into the silent `allocation`, and returns the dual and the price of a nat.
    """
    bins = len(links.frequency_hz)
    upper = slice(bins - bins // 2, None)
    dual, price = np.empty((2, len(budget)))
    for block in links.blocks:
        part = links.rows(block)
        rows, value = (
            np.arange(len(part.noise)),
            part.snr[:, upper] * links.frequency_hz[upper] ** 2,
        )
        half = Bins(part.load[:, upper], budget[block] / 2).fill(rows, value)
        for whole, sent in zip(
            allocation.rows(block), (half.share, half.log_noise_ratio), strict=True
        ):
            whole[:, upper][rows[:, None], half.columns] = sent
            whole[:, : bins // 2] = whole[:, upper][:, ::-1]
        dual[block], price[block] = 2 * half.dual, half.price
    return dual, price


def _centre_screened(
    links: Links, rows: np.ndarray, budget: np.ndarray, start: np.ndarray, reach: int, exact: bool
) -> tuple[np.ndarray, Centred, np.ndarray]:
    """For `rows`: the bins that pass screening, the best design on them, and whether those bins suffice."""
    parts, picked = blocks(len(rows), len(links.frequency_hz)), []
    for part in parts:
        some = links.rows(rows[part])
        columns = screen(some, start[part], reach, exact)
        picked.append(
            (
                columns,
                *(np.take_along_axis(whole, columns, axis=1) for whole in (some.snr, some.load)),
            )
        )
    columns, snr, load = map(np.concatenate, zip(*picked, strict=True))
    found = centre(Bins(load, budget), snr, links.frequency_hz[columns], start)
    done = [
        suffices(links.rows(rows[p]), columns[p], found.reference_hz[p], found.price[p])
        for p in parts
    ]
    return columns, found, np.concatenate(done)


def _fill_asymmetric(
    links: Links, budget: np.ndarray, allocation: Allocation
) -> tuple[np.ndarray, np.ndarray]:
    """As `_fill_folded`, for any spectra. A site is solved on screened bins, and on more until they suffice."""
    bins = len(links.frequency_hz)
    dual, price = np.empty((2, len(budget)))
    reference, reach = first_guess(links, budget)
    pending, retried = np.arange(len(budget)), np.zeros(len(budget), dtype=bool)
    while len(pending):
        # Sites that need about as many bins are solved together, few enough of them to stay in the cache.
        pending = pending[np.argsort(-reach[pending], kind="stable")]
        longest = int(reach[pending[0]])
        whole_band = bins <= FEW_BINS or 2 * longest > 0.75 * bins
        rows = pending[blocks(len(pending), bins if whole_band else 4 * longest)[0]]
        if whole_band:
            part, done = links.rows(rows), np.ones(len(rows), dtype=bool)
            frequency = np.tile(links.frequency_hz, (len(rows), 1))
            found = centre(Bins(part.load, budget[rows]), part.snr, frequency, reference[rows])
            allocation.assign(rows, found.allocation)
        else:
            exact = bool(retried[rows].any())
            columns, found, done = _centre_screened(
                links, rows, budget[rows], reference[rows], longest, exact
            )
            for whole, sent in zip(allocation, found.allocation, strict=True):
                whole[rows[done, None], columns[done]] = sent[done]
            reach[rows], retried[rows] = 2 * longest, True
        dual[rows], price[rows], reference[rows] = found.dual, found.price, found.reference_hz
        pending = np.concatenate([rows[~done], pending[len(rows) :]])
    return dual, price


def waterfill(links: Links, capacity: np.ndarray) -> Optimum:
    """The design with the most information at every site, for `capacity`, `(sites,)` in bit/s/Hz."""
    nats_per_unit = LN2 * len(links.frequency_hz)
    budget = np.where(capacity > 0, capacity, TRICKLE) * nats_per_unit
    allocation = Allocation.silent(links.noise.shape)
    dual, price = (_fill_folded if links.symmetric else _fill_asymmetric)(links, budget, allocation)
    for block in links.blocks:
        allocation.assign(
            block, fit_capacity(links.rows(block), allocation.rows(block), capacity[block])
        )
    scale = links.information_scale
    return Optimum(allocation, scale * dual * (capacity > 0), scale * price * nats_per_unit)
