"""A lower bound on the worst error of any design for an unknown waveform.

It is the larger of two bounds. The first suits strong signals, and is the optimum for a known
waveform. The second suits weak signals:

1. Fix the direction in position and carrier phase that has the least Fisher information at some
   design. A point's precision, 1 / error^2, is at most the information along that direction.
2. That information is a sum over tones. A tone's term has the factor X / (1 + X), where X is the
   total SNR that the sites keep. With that factor replaced by a tangent, the term is at most a sum
   over sites of a m + b m^2. Here m is the fraction of its SNR that the site keeps.
3. The least precision over the region is at most any weighted mean of these sums over points.
4. The sites then separate, and a Lagrangian dual bounds what each adds within its capacity.

docs/explanation/unknown-waveforms.md has the background.
"""

from typing import NamedTuple

import numpy as np

from cranpos.design.lagrangian_dual import least_dual, log_price_range
from cranpos.design.waterfilling.optimum import SILENT_LINK_CAPACITY, waterfill
from cranpos.physics.allocation import Allocation
from cranpos.physics.curves import InformationCurves
from cranpos.physics.geometry.error import position_error
from cranpos.physics.geometry.layout import Layout
from cranpos.physics.geometry.unknown_waveform_error import error_sensitivity
from cranpos.physics.links import Links
from cranpos.physics.rate import m_for_nats
from cranpos.physics.site_pairs import tone_snr
from cranpos.physics.units import LN2

# The tangent of step 2 touches where every site keeps this m. Any value gives a bound, and this
# one is the best m for a weak signal.
_TANGENT_M = 0.7
# In step 3, a point's weight is its squared error to this power.
_ERROR_EXPONENT = 30
# A tone's best rate is sought on this grid, in nats. Between two of its points, a tone is taken to
# keep as much as at the higher one for the price of the lower one, so the bound stays valid.
_RATE_GRID = np.concatenate(
    [[0], np.geomspace(1e-3, 0.5, 100, endpoint=False), np.geomspace(0.5, 60, 500)]
)
# The price of a nat is sought over this range of its logarithm.
_LOG_PRICE_SPAN = 30
# These find the price to about 0.2%. Any price gives a valid bound.
_BISECTIONS = 14
# Every site is taken to send at least this share, so that a tone that none sends has a mean phase.
_MIN_SHARE = 1e-9
# This avoids 0 / 0 in a bin without signal.
_TINY = 1e-300


class _Coefficients(NamedTuple):
    """The coefficients of a m + b m^2. Both are `(points, bins, sites)`, in 1/m^2."""

    linear: np.ndarray
    quadratic: np.ndarray


def unknown_waveform_lower_bound(
    layout: Layout, links: Links, capacity: np.ndarray, near: Allocation, points: np.ndarray
) -> float:
    """Return a lower bound on the worst error, in metres, for `capacity`, `(sites,)` in bit/s/Hz.

    The bound is valid for any allocation `near` and any `points`, `(points, 2)` in metres. It is
    tightest if `near` is the best design, and `points` are its hardest, with the worst first.
    """
    worst_point = points[:1]
    # This gain only sets the steps of adaptive quantizers, and ignores obstacles to stay above 0.
    # A blocked site still adds nothing, since each bound below uses `obstructed_sightlines`.
    links_there = links.at_gain(layout.gain(layout.sightlines(points[0]).distance_m))
    known_optimum = waterfill(links_there, np.maximum(capacity, SILENT_LINK_CAPACITY))
    known_curves = InformationCurves(known_optimum.upper_bound * (capacity > 0))
    known_allocation = links_there.restate_allocation(links, known_optimum.allocation)
    return max(
        _weak_signal_bound(layout, links, capacity, near, points),
        _weak_signal_bound(layout, links, capacity, known_allocation, worst_point),
        float(position_error(layout, known_curves, worst_point)[0]),
    )


def _weak_signal_bound(
    layout: Layout, links: Links, capacity: np.ndarray, near: Allocation, points: np.ndarray
) -> float:
    """Return the bound, in metres, along the directions that the design `near` has at `points`."""
    error = error_sensitivity(layout, links, near, points)
    if not np.isfinite(error.squared_error).all():
        return 0.0  # The design has no such direction, and so proves nothing.

    gain = layout.gain(layout.obstructed_sightlines(points).distance_m)
    snr = (gain * (capacity > 0))[:, None] * links.snr.T
    # `snr` is before quantization, and `kept_snr` is what the design `near` keeps of it.
    kept_snr = tone_snr(links, near.log_noise_ratio, gain) * near.share.T
    kept_snr = kept_snr + _MIN_SHARE * snr + _TINY
    linear, quadratic = _tone_coefficients(links, snr, kept_snr, error.phase_change)

    # Two means are tried: a weighted one, and the worst point alone. They may be the same.
    weights = (error.squared_error / error.squared_error.max()) ** _ERROR_EXPONENT
    worst_alone = np.eye(len(points))[weights.argmax()]
    point_weights = np.unique([weights / weights.sum(), worst_alone], axis=0)

    peak_snr = np.array([links.at_gain(point_gain).peak_snr for point_gain in gain])
    next_rate = np.append(_RATE_GRID[1:], np.inf)
    precision_bounds = point_weights @ error.range_error_term
    for site in np.flatnonzero(capacity):
        m = m_for_nats(peak_snr[:, site, :, None], next_rate)  # (points, bins, rates)
        value = (linear[..., site, None] + quadratic[..., site, None] * m) * m
        budget = capacity[site] * LN2 * m.shape[1]
        precision_bounds += [
            _max_site_value(np.tensordot(weight_of_point, value, 1), budget)
            for weight_of_point in point_weights
        ]
    return float(precision_bounds.min()) ** -0.5


def _tone_coefficients(
    links: Links, snr: np.ndarray, kept_snr: np.ndarray, phase: np.ndarray
) -> _Coefficients:
    """Return the coefficients of step 2.

    A tone's term is 2 X / (1 + X) times the least weighted sum of the squared phase changes about
    any one phase. So any fixed phase gives an upper bound, and the mean phase under the weights
    `kept_snr` is used.

    `snr`, before quantization, and `kept_snr` are `(points, bins, sites)`. `phase` is
    `(points, 2, bins, sites)`, with the change in phase along each axis of the error ellipse.
    """
    weights = kept_snr[:, None]
    mean_phase = (phase * weights).sum(axis=-1, keepdims=True) / weights.sum(axis=-1, keepdims=True)
    squares = 2 * links.tones_per_bin * snr * ((phase - mean_phase) ** 2).sum(axis=1)

    total_snr = snr.sum(axis=-1, keepdims=True)
    tangent_snr = _TANGENT_M * total_snr
    slope = 1 / (1 + tangent_snr) ** 2
    intercept = tangent_snr**2 * slope
    # The slope multiplies products of two sites' m, and m_i m_j is at most (m_i^2 + m_j^2) / 2.
    products = (squares * total_snr + snr * squares.sum(axis=-1, keepdims=True)) / 2
    return _Coefficients(linear=intercept * squares, quadratic=slope * products)


def _max_site_value(value: np.ndarray, budget: float) -> float:
    """Return an upper bound on what one site's bins are worth, for `budget` nats.

    `value`, `(bins, rates)`, is what each bin is worth at each rate of the grid.
    """
    one_case = value[None]
    log_prices = log_price_range(one_case, _RATE_GRID, _LOG_PRICE_SPAN)
    dual = least_dual(one_case, _RATE_GRID, budget, log_prices, _BISECTIONS)[0]
    unquantized_value = value[:, -1].sum()
    return float(min(dual, unquantized_value))
