"""The search for the mean frequency of the best design, where spectra are asymmetric.

The dual is convex in the reference frequency. A design made for a reference below the best one has its mean
above that reference, and the other way round. A mixture of the last design of each kind closes the gap.
"""

from typing import NamedTuple

import numpy as np

from cranpos.design.waterfilling.pricing import Bins
from cranpos.physics.allocations import mix
from cranpos.physics.links import Allocation, moments

# Of information, between the upper bound and the design. It is far under any gap that is reported.
_TOLERANCE = 1e-9


class Centred(NamedTuple):
    allocation: Allocation
    dual: np.ndarray  # (sites,): the least that was found
    price: np.ndarray  # (sites,): of a nat, at that dual
    reference_hz: np.ndarray  # (sites,): at that dual


def _best_mixture(
    below: np.ndarray, above: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The weight of `below` that gives the most information, that information, and the mean frequency.

    Each argument is `(3, sites)`: the moments of a design.
    """
    (mass_a, mean_a, spread_a), (mass_b, mean_b, spread_b) = below, above
    apart = np.maximum(mean_a - mean_b, 1e-100)
    # The best mixture has its mean where the designs' second moments about it are equal.
    offset = (spread_b - spread_a) / apart**2 + mass_b
    with np.errstate(over="ignore"):
        root = np.sqrt(np.maximum(mass_b**2 + (mass_a - mass_b) * offset, 0))
    toward_b = np.clip(offset / (mass_b + root), 0, 1)
    weight = (1 - toward_b) * mass_b / ((1 - toward_b) * mass_b + toward_b * mass_a)
    information = weight * (spread_a + mass_a * (toward_b * apart) ** 2)
    information += (1 - weight) * (spread_b + mass_b * ((1 - toward_b) * apart) ** 2)
    return weight, information, mean_a - toward_b * apart


def _next_reference(
    cut: np.ndarray, tried: np.ndarray, pull: np.ndarray, bracket: np.ndarray
) -> np.ndarray:
    """The secant's step while it is gaining, which suits a smooth dual, or else the cut's, which suits a kink.

    `tried` and `pull`, `(2, sites)`, are the last two references and the first moments of their designs about them.
    """
    gaining = np.abs(pull[1]) < 0.5 * np.abs(pull[0])
    secant = tried[1] + (tried[1] - tried[0]) * (
        pull[1] / np.where(gaining, pull[0] - pull[1], np.inf)
    )
    return np.where(gaining & (bracket[0] < secant) & (secant < bracket[1]), secant, cut)


def centre(bins: Bins, snr: np.ndarray, frequency_hz: np.ndarray, start_hz: np.ndarray) -> Centred:
    """The best design on `bins`. `snr` and `frequency_hz` are `(sites, bins)`, and `start_hz` a first reference."""
    sites = len(snr)
    sides, held = (
        [Allocation.silent(snr.shape), Allocation.silent(snr.shape)],
        np.zeros((2, 3, sites)),
    )
    bracket, tried, pull = (
        np.outer([-np.inf, np.inf], np.ones(sites)),
        np.zeros((2, sites)),
        np.zeros((2, sites)),
    )
    dual, price, best_reference = np.full(sites, np.inf), np.zeros(sites), np.zeros(sites)

    def probe(rows: np.ndarray, reference: np.ndarray) -> None:
        filled = bins.fill(rows, snr[rows] * (frequency_hz[rows] - reference[:, None]) ** 2)
        lower = filled.dual < dual[rows]
        for least, new in ((dual, filled.dual), (price, filled.price), (best_reference, reference)):
            least[rows[lower]] = new[lower]
        cells = rows[:, None] * snr.shape[1] + filled.columns
        found = moments(filled.kept * snr.take(cells), frequency_hz.take(cells))
        tried[:, rows], pull[:, rows] = (
            (tried[1, rows], reference),
            (pull[1, rows], found[0] * (found[1] - reference)),
        )
        for side, mine in enumerate((found[1] >= reference, found[1] <= reference)):
            bracket[side, rows[mine]] = reference[mine]
            # Until a side has a design, the other's stands in.
            mine = mine | np.isinf(bracket[side, rows])
            share, log_noise_ratio = sides[side]
            share[rows[mine]] = 0
            share.put(cells[mine], filled.share[mine])
            log_noise_ratio.put(cells[mine], filled.log_noise_ratio[mine])
            held[side][:, rows[mine]] = found[:, mine]

    probe(np.arange(sites), start_hz)
    for _ in range(80):
        weight, information, cut = _best_mixture(*held)
        rows = np.flatnonzero(information < dual * (1 - _TOLERANCE))
        if not len(rows):
            break
        probe(rows, _next_reference(cut, tried, pull, bracket)[rows])
    return Centred(mix(sides[0], sides[1], weight), dual, price, best_reference)
