"""A lower bound on the worst error of any design for a known waveform, outside the paper's setting.

A point's precision, 1 / error^2, is concave in the energy that each bin keeps. So:

1. At each of a few hard points, the precision lies under its tangent at some design.
2. The least precision over the region is at most any weighted mean of those tangents.
3. That mean is linear in the energies, so the sites separate. A Lagrangian dual bounds what each
   site can add to it within its capacity.

The bound covers the designs whose sidelobe penalty is at no site greater than a given one. That
limit is dualized too, with a second multiplier. The penalty is added to the variance of a site's
range, and is taken at its *operating point*, which is the path gain that the site designs for.
"""

import numpy as np

from cranpos.design.lagrangian_dual import least_dual, log_price_range
from cranpos.design.operating_point import OperatingPoint
from cranpos.physics.allocation import Allocation
from cranpos.physics.geometry.error import fisher_from_weights
from cranpos.physics.geometry.layout import Layout
from cranpos.physics.links import Links
from cranpos.physics.rate import m_for_nats
from cranpos.physics.units import LN2

# Three weighted means are tried. A point's weight is its squared error to one of these powers.
_ERROR_EXPONENTS = (30, 300, 3e4)
# Any multiplier on the sidelobe penalty gives a bound. These multiples of the design's own, which
# weighs the penalty like variance, are tried.
_SIDELOBE_MULTIPLES = (0, 0.4, 0.7, 1, 1.5, 3)
# A penalty under this fraction of the site's variance needs no multiplier.
_NEGLIGIBLE_PENALTY = 1e-5

# A bin's best rate is sought on a grid of nats for each sample, which is geometric at first and
# then linear. Its steps keep what `_add_grid_margin` adds near 1%.
_FIRST_NATS = 1e-4  # The first rate after 0, which is far below any useful rate.
_GEOMETRIC_POINTS = 55
_LINEAR_FROM_NATS = 1.5
_STEP_NATS = 0.25  # The step of the linear part.
# The grid ends this far above the largest ln(1 + peak SNR). A bin then loses e^-12 of its signal.
_HEADROOM_NATS = 12.0

# The price of a nat is sought over this range of its logarithm.
_LOG_PRICE_SPAN = 40
# These find the price to under 0.1%. Any price gives a valid bound.
_BISECTIONS = 16
# This keeps quotients finite where a site or a point has no information.
_TINY = 1e-300


def error_lower_bound(
    layout: Layout,
    operating: OperatingPoint,
    capacity: np.ndarray,
    max_sidelobes: np.ndarray,
    near: Allocation,
    points: np.ndarray,
) -> float:
    """Return a lower bound on the worst error, in metres.

    Parameters
    ----------
    capacity
        `(sites,)`, in bit/s/Hz.
    max_sidelobes
        The greatest sidelobe penalty that each site may have, `(sites,)` in m^2.
    near
        The allocation, for the links of `operating`, at which the tangents are taken. The bound is
        valid for any, and tightest for the best.
    points
        The points at which the tangents are taken, `(points, 2)` in metres.
    """
    links = operating.links
    range_accuracy = links.signal_model.range_accuracy
    ex, ey, distance_m = layout.obstructed_sightlines(points)
    # Each point has a row of gains. The last row is for the operating point, and its sidelobes.
    gains = np.vstack([layout.gain(distance_m), operating.gain])
    energy = np.array([links.energy(near, gain) for gain in gains])  # (points + 1, sites, bins)

    # Step 1: the precision at each point, and its gradient.
    information = np.empty(distance_m.shape)  # (points, sites)
    information_gradient = np.empty(energy[:-1].shape)
    for point, site in np.ndindex(information.shape):
        site_information, _ = range_accuracy(energy[point, site])
        information[point, site] = site_information.value
        information_gradient[point, site] = site_information.gradient
    weight = layout.add_timing_error(information)
    matrix = fisher_from_weights(weight, ex, ey, layout.unknown_clock)
    precision = 1 / matrix.squared_error()
    # (weight / information)^2 is the derivative of a site's weight by its information.
    precision_slope = matrix.precision_gradient() * (weight / np.maximum(information, _TINY)) ** 2

    # Step 2: the weighted means.
    point_weights = _point_weights(precision)  # (means, points)
    precision_bounds = point_weights @ precision

    # Step 3: what each site can add to each mean.
    for site in np.flatnonzero(capacity):
        slope = precision_slope[:, site]
        energy_value = (point_weights * slope)[..., None] * information_gradient[:, site]

        operating_information, penalty = range_accuracy(energy[-1, site], sidelobes=True)
        has_penalty = penalty.value * operating_information.value > _NEGLIGIBLE_PENALTY
        multiples = _SIDELOBE_MULTIPLES if has_penalty else (0,)
        # This multiplier weighs the penalty like variance, as the design itself does. The penalty
        # times the operating information is the relative rise in variance, and each point's
        # information is taken to fall by that fraction.
        design_multiplier = point_weights @ (
            slope * information[:, site] * operating_information.value
        )
        multipliers = np.outer(multiples, design_multiplier)  # (multiples, means)

        # There is one case for each multiplier. The value is `(cases, points + 1, bins)`.
        value_at_points = np.tile(energy_value, (len(multiples), 1, 1))
        value_of_penalty = -multipliers.reshape(-1, 1, 1) * penalty.gradient
        value = np.concatenate([value_at_points, value_of_penalty], axis=1)
        site_links = links.select_sites(slice(site, site + 1))
        increase = max_weighted_energy(site_links, gains[:, site], value, capacity[site])
        increase -= (value * energy[:, site]).sum(axis=(1, 2))

        penalty_slack = max_sidelobes[site] - penalty.value
        duals = increase.reshape(multipliers.shape) + multipliers * penalty_slack
        precision_bounds += duals.min(axis=0)
    return float(max(precision_bounds.min(), _TINY) ** -0.5)


def _point_weights(precision: np.ndarray) -> np.ndarray:
    """Return several sets of weights, `(means, points)`, that favour the least `precision`."""
    relative_squared_error = precision.min() / np.maximum(precision, _TINY)
    weights = np.array([relative_squared_error**exponent for exponent in _ERROR_EXPONENTS])
    return weights / weights.sum(axis=1, keepdims=True)


def max_weighted_energy(
    links: Links, gains: np.ndarray, energy_value: np.ndarray, capacity: float
) -> np.ndarray:
    """Return upper bounds, `(cases,)`, on a weighted sum of the energies that one site keeps.

    Parameters
    ----------
    links
        The link of that site alone.
    gains
        The sum runs over the bins, and over these path gains.
    energy_value
        The weights, `(cases, gains, bins)`.
    capacity
        The site's capacity, in bit/s/Hz.
    """
    snr = gains[:, None] * links.snr
    peak_snr = np.broadcast_to(links.at_gain(gains).peak_snr, snr.shape)  # (gains, bins)
    nats = _rate_grid(max(np.log1p(peak_snr.max()), capacity * LN2) + _HEADROOM_NATS)

    # `value` is what each bin is worth at each rate of the grid, `(cases, bins, rates)`.
    unquantized_value = energy_value * (
        links.signal_model.direct_power_fraction * links.tones_per_bin * snr
    )
    m = m_for_nats(peak_snr[..., None], nats)
    value = np.einsum("cgk,gkn->ckn", unquantized_value, m, optimize=True)
    _add_grid_margin(value, nats)
    # The last point of the grid stands for every higher rate.
    value[..., -1] = np.maximum(value[..., -1], unquantized_value.sum(axis=1))

    budget = capacity * LN2 * snr.shape[1]
    log_prices = log_price_range(value, nats, _LOG_PRICE_SPAN)
    # At the highest price no bin has a surplus, so the dual is just the price of the budget.
    dual_at_highest_price = np.exp(log_prices.high) * budget
    dual = least_dual(value, nats, budget, log_prices, _BISECTIONS)
    return np.minimum(dual, dual_at_highest_price)


def _rate_grid(max_nats: float) -> np.ndarray:
    geometric = np.geomspace(_FIRST_NATS, _LINEAR_FROM_NATS, _GEOMETRIC_POINTS)[:-1]
    linear = np.arange(_LINEAR_FROM_NATS, max_nats + _STEP_NATS, _STEP_NATS)
    return np.concatenate([[0], geometric, linear])


def _add_grid_margin(value: np.ndarray, nats: np.ndarray) -> None:
    """Raise `value`, in place, until its chords lie above the true value between grid points."""
    # Each term's curvature is at most its slope, which limits how far it rises above a chord.
    step = np.diff(nats)
    margin = np.diff(value, axis=2) * (step * np.exp(step) / 8)
    value[..., 1:] += np.maximum(margin, np.roll(margin, -1, axis=2))
    # The value at 0 stays 0, so the first interval takes four times its margin at its other end.
    value[..., 1] += 3 * margin[..., 0]
