"""The entry point of water-filling, `waterfill`. The package's docstring describes the steps.

Sites are solved in chunks that fit the processor's cache. Symmetric spectra need one filling of
half the band. Asymmetric ones need the search for the mean frequency, which runs on screened bins
if the band is wide.
"""

from typing import NamedTuple

import numpy as np

from cranpos.design.waterfilling.mean_frequency import MeanFrequencyResult, search_mean_frequency
from cranpos.design.waterfilling.pricing import FEW_BINS, MAX_CANDIDATE_FRACTION, Bins
from cranpos.design.waterfilling.screening import candidates_suffice, first_guess, pick_candidates
from cranpos.errors import warn
from cranpos.physics.allocation import Allocation
from cranpos.physics.allocation_rules import fit_capacity
from cranpos.physics.links import Links
from cranpos.physics.numerics import chunk_slices
from cranpos.physics.units import LN2

# A link without capacity is given this much, in bit/s/Hz, so that its first bits have a price.
SILENT_LINK_CAPACITY = 1e-9
# A search that ran out of steps is harmless if its information is within this factor of the bound.
# A design under line of sight is called optimal up to a gap of 1e-4 in the error. The information
# varies as the inverse square of the error, hence the square.
_HARMLESS_SHORTFALL = (1 + 1e-4) ** 2


class Optimum(NamedTuple):
    """Each site's best allocation for itself, with the bound that shows how good it is.

    Attributes
    ----------
    allocation
        The best allocation that was found.
    upper_bound
        No allocation has more information than this, `(sites,)` in 1/m^2.
    slope
        The derivative of `upper_bound` by the capacity in bit/s/Hz, `(sites,)`.
    """

    allocation: Allocation
    upper_bound: np.ndarray
    slope: np.ndarray


class _Solution(NamedTuple):
    """The primal and dual solutions of all sites, which are written chunk by chunk."""

    allocation: Allocation
    dual: np.ndarray  # (sites,)
    price: np.ndarray  # (sites,): the price of a nat.
    converged: np.ndarray  # (sites,)

    @classmethod
    def empty(cls, links: Links) -> "_Solution":
        sites = len(links.noise)
        return cls(
            allocation=Allocation.silent(links.noise.shape),
            dual=np.empty(sites),
            price=np.empty(sites),
            converged=np.empty(sites, dtype=bool),
        )


class _ScreenedResult(NamedTuple):
    """The best design of some sites, on the bins that passed screening."""

    candidates: np.ndarray  # (sites, candidates): the indices of those bins.
    result: MeanFrequencyResult
    suffices: np.ndarray  # (sites,): whether it is also the best design on the whole band.


def waterfill(links: Links, capacity: np.ndarray) -> Optimum:
    """Return the allocation with the most information for `capacity`, `(sites,)` in bit/s/Hz.

    A site without capacity is silent and has a bound of 0, but still gets a slope. Warns if a
    search runs out of steps while a site is well short of its bound.
    """
    nats_per_bps_hz = LN2 * len(links.frequency_hz)
    budget = np.where(capacity > 0, capacity, SILENT_LINK_CAPACITY) * nats_per_bps_hz
    fill = _fill_symmetric if links.is_symmetric else _fill_asymmetric
    solution = fill(links, budget)

    # Mixing two designs saves a little rate, and rounding can cost a little.
    allocation = solution.allocation
    for chunk in links.site_chunks:
        fitted = fit_capacity(
            links.select_sites(chunk), allocation.select_sites(chunk), capacity[chunk]
        )
        allocation.assign(chunk, fitted)

    optimum = Optimum(
        allocation=allocation,
        upper_bound=links.information_scale * solution.dual * (capacity > 0),
        slope=links.information_scale * solution.price * nats_per_bps_hz,
    )
    if not solution.converged.all():
        _warn_if_short(links, optimum, solution.converged)
    return optimum


def _warn_if_short(links: Links, optimum: Optimum, converged: np.ndarray) -> None:
    """Warn if a search that ran out of steps has left some site well short of its bound.

    The bound is still valid, so a design's gap shows the shortfall. But shadow prices and plans
    take the bound and its slope for those of the optimum, and nothing else shows that they are not.
    """
    is_short = _HARMLESS_SHORTFALL * links.information(optimum.allocation) < optimum.upper_bound
    if (is_short & ~converged).any():
        warn(
            "water-filling did not converge for some sites. The gap still holds, but shadow "
            "prices may be inexact."
        )


def _fill_symmetric(links: Links, budget: np.ndarray) -> _Solution:
    """Fill the upper half of the band with half of `budget`, and mirror it. The mean is 0 Hz.

    An odd number of bins leaves out the middle one, which is at 0 Hz and so has no value.
    """
    bins = len(links.frequency_hz)
    lower_half = slice(0, bins // 2)
    upper_half = slice(bins - bins // 2, None)
    solution = _Solution.empty(links)
    for chunk in links.site_chunks:
        chunk_links = links.select_sites(chunk)
        rows = np.arange(len(chunk_links.noise))
        value = chunk_links.snr[:, upper_half] * links.frequency_hz[upper_half] ** 2
        filling = Bins(chunk_links.peak_snr[:, upper_half], budget[chunk] / 2).fill(rows, value)

        # These are views, so writing to them writes to the solution.
        share, log_noise_ratio = solution.allocation.select_sites(chunk)
        sent = (rows[:, None], upper_half.start + filling.columns)
        share[sent] = filling.share
        log_noise_ratio[sent] = filling.log_noise_ratio
        share[:, lower_half] = share[:, upper_half][:, ::-1]
        log_noise_ratio[:, lower_half] = log_noise_ratio[:, upper_half][:, ::-1]
        solution.dual[chunk] = 2 * filling.dual
        solution.price[chunk] = filling.price
        solution.converged[chunk] = filling.converged
    return solution


def _fill_asymmetric(links: Links, budget: np.ndarray) -> _Solution:
    """Solve each site on screened bins, and again on twice as many until they suffice."""
    bins = len(links.frequency_hz)
    solution = _Solution.empty(links)
    reference_hz, bins_per_side = first_guess(links, budget)
    # A site's first screening uses the quick ranking, and any later one the exact ranking.
    was_tried = np.zeros(len(budget), dtype=bool)
    pending = np.arange(len(budget))
    while len(pending):
        # Sites that need about as many candidates are solved together.
        pending = pending[np.argsort(-bins_per_side[pending], kind="stable")]
        count = int(bins_per_side[pending[0]])
        # Either branch takes the first chunk of the pending sites. The rest wait for a later pass.
        if bins <= FEW_BINS or 2 * count > MAX_CANDIDATE_FRACTION * bins:
            rows = pending[chunk_slices(len(pending), bins)[0]]
            result = _solve_whole_band(links.select_sites(rows), budget[rows], reference_hz[rows])
            solution.allocation.assign(rows, result.allocation)
            is_done = np.ones(len(rows), dtype=bool)
        else:
            # A site has 2 * count candidates. The chunks are half the usual size.
            rows = pending[chunk_slices(len(pending), 4 * count)[0]]
            candidates, result, is_done = _solve_screened(
                links, rows, budget[rows], reference_hz[rows], count, bool(was_tried[rows].any())
            )
            cells = (rows[is_done, None], candidates[is_done])
            solution.allocation.share[cells] = result.allocation.share[is_done]
            solution.allocation.log_noise_ratio[cells] = result.allocation.log_noise_ratio[is_done]
            bins_per_side[rows] = 2 * count
            was_tried[rows] = True

        solution.dual[rows] = result.dual
        solution.price[rows] = result.price
        solution.converged[rows] = result.converged
        reference_hz[rows] = result.reference_hz
        pending = np.concatenate([rows[~is_done], pending[len(rows) :]])
    return solution


def _solve_whole_band(
    links: Links, budget: np.ndarray, start_hz: np.ndarray
) -> MeanFrequencyResult:
    frequency_hz = np.tile(links.frequency_hz, (len(budget), 1))
    return search_mean_frequency(Bins(links.peak_snr, budget), links.snr, frequency_hz, start_hz)


def _solve_screened(
    links: Links,
    rows: np.ndarray,
    budget: np.ndarray,
    start_hz: np.ndarray,
    bins_per_side: int,
    exact_ranking: bool,
) -> _ScreenedResult:
    """Solve the sites `rows` on their best bins. `budget` and `start_hz` are for those sites."""
    # Screening and its check work on the whole band, so they take fewer sites at a time.
    site_chunks = chunk_slices(len(rows), len(links.frequency_hz))
    shape = (len(rows), 2 * bins_per_side)
    candidates = np.empty(shape, dtype=int)
    snr = np.empty(shape)
    peak_snr = np.empty(shape)
    for chunk in site_chunks:
        chunk_links = links.select_sites(rows[chunk])
        picked = pick_candidates(chunk_links, start_hz[chunk], bins_per_side, exact_ranking)
        candidates[chunk] = picked
        snr[chunk] = np.take_along_axis(chunk_links.snr, picked, axis=1)
        peak_snr[chunk] = np.take_along_axis(chunk_links.peak_snr, picked, axis=1)

    frequency_hz = links.frequency_hz[candidates]
    result = search_mean_frequency(Bins(peak_snr, budget), snr, frequency_hz, start_hz)

    suffices = np.empty(len(rows), dtype=bool)
    for chunk in site_chunks:
        chunk_links = links.select_sites(rows[chunk])
        suffices[chunk] = candidates_suffice(
            chunk_links, candidates[chunk], result.reference_hz[chunk], result.price[chunk]
        )
    return _ScreenedResult(candidates=candidates, result=result, suffices=suffices)
