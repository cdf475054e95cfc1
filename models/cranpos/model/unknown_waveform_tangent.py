"""For an unknown waveform: the first-order expansion of the precision at some points.

The *precision* at a point is the reciprocal of its squared error bound. It is expanded about one
design, in the shares and in share * m. A *share* is the fraction of a bin's tones that a site
sends. m is the fraction of its SNR that such a tone keeps, n is 1 - m, and `kept` is share * m.

All sites send a bin's tones in the same order, so two sites have the smaller of their shares in
common. The precision therefore has a kink wherever two shares are equal, and optima lie on such
kinks. A share's slope is taken to be what its site adds to the tones that it has in common with
others. These slopes add up to more than a tone is worth, and the excess is charged to `common`, the
part of the bin that any site sends. That charge is the cost of learning the waveform. It makes a
tone that only one site sends worth nothing.

In this file, a name `by_x` is a derivative of the precision with respect to x.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cranpos.model.scaling import TINY, Scaling
from cranpos.physics.allocation import Allocation
from cranpos.physics.geometry.error import fisher_from_weights
from cranpos.physics.geometry.layout import Layout
from cranpos.physics.geometry.unknown_waveform_error import ErrorSensitivity, error_sensitivity
from cranpos.physics.links import Links
from cranpos.physics.numerics import chunk_slices, logistic
from cranpos.physics.site_pairs import ToneLayers, reverse_cumsum, tone_snr, wavenumber

# Shares that differ by less than this fraction count as equal, and so as being on a kink.
_TIE_FRACTION = 0.03
# A dropped bin has no slope. So slopes are taken with this fraction of the site's mean of share * m
# added to every bin.
_PERTURBATION = 1e-3
# A silent site has no mean, and is given this fraction of its shares in the even design.
_SILENT_FRACTION = 1e-3
# The known-waveform information is scaled to match the true error, by a factor within this range.
# The scale affects only the surrogate's curvature, since the correction fixes its value and slope.
_MIN_SCALE = 0.25
_MAX_SCALE = 4

#: Maps share * m, `(cells,)`, to the model's `information`, `(sites,)`, and its gradient.
InformationFunction = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


class ExpansionPoint(NamedTuple):
    """A design at the operating gains. Its arrays are `(sites with capacity, bins)`."""

    share: np.ndarray
    m: np.ndarray
    n: np.ndarray

    @property
    def kept(self) -> np.ndarray:
        return self.share * self.m

    @property
    def allocation(self) -> Allocation:
        with np.errstate(divide="ignore"):
            return Allocation(self.share, np.log(self.m) - np.log(self.n))


class PrecisionTangent(NamedTuple):
    """The precision at some points, in 1/m^2, as the paper's formula plus a linear correction.

    The correction is by_kept . kept + by_share . share - by_common . common + constant.
    """

    #: The precision of the design itself, `(points,)`.
    precision: np.ndarray
    #: A site's information about range for a unit of `model.information`, `(points, sites)`.
    weight: np.ndarray
    #: The variance of a site's range from timing error and sidelobes, `(points, sites)`, in m^2.
    variance: np.ndarray
    #: The correction: `(points, sites, bins)` twice, and then `(points, bins)` and `(points,)`.
    by_kept: np.ndarray
    by_share: np.ndarray
    by_common: np.ndarray
    constant: np.ndarray

    # The rest are `(points, sites, bins)`, and set the weights of the proximal term.
    #: The derivative of the true precision by share * m, at a constant share.
    slope: np.ndarray
    #: A bin's fraction of its site's energy, for each unit of share * m.
    energy_fraction: np.ndarray
    #: The part of `slope` that comes from the reciprocals in the sidelobe penalty.
    penalty_slope: np.ndarray
    #: |slope| times a fraction that is 0 if only share * m matters, and 1 if only the share does.
    saturation: np.ndarray


class _PairSlopes(NamedTuple):
    """The derivatives of the precision, through the information of the pairs of sites."""

    by_snr: np.ndarray  # (points, sites, bins): by the SNR of a tone that is sent
    by_share: np.ndarray  # (points, sites, bins)
    by_common: np.ndarray  # (points, bins): a cost, so never negative


def perturb(scaling: Scaling, design: ExpansionPoint) -> ExpansionPoint:
    """Return `design` with a few more tones in every bin, at each site's mean m."""
    even = scaling.even.select_sites(scaling.model_sites)
    faint_even = ExpansionPoint(
        share=_SILENT_FRACTION * even.share,
        m=logistic(even.log_noise_ratio),
        n=logistic(-even.log_noise_ratio),
    )

    def site_mean(values: np.ndarray, even_values: np.ndarray) -> np.ndarray:
        return values.mean(axis=1, keepdims=True) + even_values.mean(axis=1, keepdims=True)

    mean_kept = site_mean(design.kept, faint_even.kept)
    mean_m = site_mean(design.kept * design.m, faint_even.kept * faint_even.m) / mean_kept
    mean_n = site_mean(design.kept * design.n, faint_even.kept * faint_even.n) / mean_kept
    extra_share = _PERTURBATION * mean_kept / mean_m
    share = design.share + extra_share
    return ExpansionPoint(
        share=share,
        m=(design.kept + extra_share * mean_m) / share,
        n=(design.share * design.n + extra_share * mean_n) / share,
    )


def known_waveform_precision(
    layout: Layout, points: np.ndarray, information: np.ndarray, variance: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the precision by the paper's formula, `(points,)`, and its gradient in `information`.

    `information`, in 1/m^2, and the extra `variance` of each range, in m^2, are `(points, sites)`.
    """
    ex, ey, _ = layout.sightlines(points)
    matrix = fisher_from_weights(
        information / (1 + information * variance), ex, ey, unknown_clock=True
    )
    gradient = matrix.precision_gradient() / (1 + information * variance) ** 2
    return 1 / matrix.squared_error(), gradient


class PrecisionExpansion:
    """Expands the precision about `design`, with the slopes of the `perturbed` design.

    With `penalizes_sidelobes`, the errors include the sidelobe penalty.
    """

    def __init__(
        self,
        scaling: Scaling,
        information: InformationFunction,
        design: ExpansionPoint,
        perturbed: ExpansionPoint,
        penalizes_sidelobes: bool,
    ) -> None:
        self._sites = scaling.model_sites
        self._layout = scaling.problem.layout.select_sites(self._sites)
        self._links = scaling.problem.operating.links.select_sites(self._sites)
        self._information = information
        self._design = design
        self._perturbed = perturbed
        self._penalizes_sidelobes = penalizes_sidelobes

    def tangent_at(self, points: np.ndarray) -> PrecisionTangent:
        """Return the tangent at `points`, `(points, 2)` in metres."""
        # The work for one point takes arrays of bins by sites by sites.
        size_per_point = self._design.share.size * len(self._sites) // 4
        parts = [
            self._tangent_at(points[chunk]) for chunk in chunk_slices(len(points), size_per_point)
        ]
        return PrecisionTangent(*(np.concatenate(field) for field in zip(*parts, strict=True)))

    def _error(self, design: ExpansionPoint, points: np.ndarray) -> ErrorSensitivity:
        return error_sensitivity(
            self._layout, self._links, design.allocation, points, self._penalizes_sidelobes
        )

    def _model_information(self, design: ExpansionPoint) -> tuple[np.ndarray, np.ndarray]:
        information, gradient = self._information(design.kept.ravel())
        return information[self._sites], gradient.reshape(design.kept.shape)

    def _tangent_at(self, points: np.ndarray) -> PrecisionTangent:
        layout = self._layout
        design = self._design
        perturbed = self._perturbed
        error = self._error(perturbed, points)
        gain = layout.gain(layout.obstructed_sightlines(points).distance_m)
        snr = tone_snr(self._links, perturbed.allocation.log_noise_ratio, gain)
        pair_slopes = _pair_slopes(self._links, perturbed.share, snr, error.gradient_by_pair)

        # Change the variables from the SNR and the share to share * m and the share.
        slope = self._slope_in_kept(pair_slopes.by_snr, snr.swapaxes(1, 2), gain)
        by_share = pair_slopes.by_share - slope * perturbed.m
        saturated = np.clip(by_share / np.maximum(by_share + slope * perturbed.m, TINY), 0, 1)

        # The paper's formula supplies the curvature: that of the geometry, of the timing error,
        # and of each site's mean frequency. The correction has what is left of the slope.
        ranging = self._matching_information(error, points)
        information, gradient = self._model_information(perturbed)
        weight = ranging / np.maximum(information, TINY)
        _, by_ranging = known_waveform_precision(layout, points, ranging, error.range_variance_m2)
        by_kept = slope - (by_ranging * weight)[..., None] * gradient

        # The constant makes the value exact at the design itself.
        precision = 1 / self._error(design, points).squared_error
        design_information, _ = self._model_information(design)
        known_precision, _ = known_waveform_precision(
            layout, points, weight * design_information, error.range_variance_m2
        )
        linear_terms = (by_kept * design.kept + by_share * design.share).sum(axis=(1, 2))
        constant = precision - known_precision
        constant += pair_slopes.by_common @ design.share.max(axis=0) - linear_terms

        energy_fraction = error.energy / np.maximum(error.energy.sum(axis=1, keepdims=True), TINY)
        return PrecisionTangent(
            precision=precision,
            weight=weight,
            variance=error.range_variance_m2,
            by_kept=by_kept,
            by_share=by_share,
            by_common=pair_slopes.by_common,
            constant=constant,
            slope=slope,
            energy_fraction=energy_fraction.swapaxes(1, 2) / perturbed.kept,
            penalty_slope=(error.own_term_gradient * error.energy).swapaxes(1, 2) / perturbed.kept,
            saturation=np.abs(slope) * saturated,
        )

    def _slope_in_kept(self, by_snr: np.ndarray, snr: np.ndarray, gain: np.ndarray) -> np.ndarray:
        """Return the derivative by share * m, given that by a tone's SNR, by the chain rule."""
        links = self._links
        share, m, n = self._perturbed
        # An adaptive quantizer's noise follows the power that it hears at each point.
        noise_factor: np.ndarray | int = 1
        if links.adaptive:
            power_at_point = 1 + gain[..., None] * links.snr
            noise_factor = power_at_point / (1 + links.peak_gain[:, None] * links.snr)
        return by_snr * snr * noise_factor / (m * (m + n * noise_factor) * share)

    def _matching_information(self, error: ErrorSensitivity, points: np.ndarray) -> np.ndarray:
        """Return the information, `(points, sites)`, that makes the paper's formula near `error`.

        It is each site's information for a known waveform, times one factor for each point.
        """
        energy = error.energy
        wavenumbers = wavenumber(self._links)[:, None]
        total_energy = np.maximum(energy.sum(axis=1, keepdims=True), TINY)
        mean_wavenumber = (energy * wavenumbers).sum(axis=1, keepdims=True) / total_energy
        information = 2 * (energy * (wavenumbers - mean_wavenumber) ** 2).sum(axis=1)
        precision, _ = known_waveform_precision(
            self._layout, points, information, error.range_variance_m2
        )
        scale = 1 / np.maximum(error.squared_error * precision, TINY)
        return information * np.clip(scale, _MIN_SCALE, _MAX_SCALE)[:, None]


def _pair_slopes(
    links: Links, share: np.ndarray, snr: np.ndarray, by_pair: np.ndarray
) -> _PairSlopes:
    """Return the derivatives of the sum of `by_pair` times each pair's information.

    `share` is `(sites, bins)`, `snr` is `(points, bins, sites)`, and `by_pair` has one more axis of
    sites. Within a bin, layer l holds the tones that the l + 1 sites with the largest shares send.
    A tone of that layer is worth sum(by_pair[i, j] x_i x_j) / (1 + sum(x)) over those sites, where
    x is the SNR.
    """
    layers = ToneLayers.from_shares(share)
    order = layers.order
    sites = np.arange(len(share))
    bins = np.arange(share.shape[1])[:, None]
    x = layers.to_share_order(snr)

    # partners[..., i, l] is the sum of by_pair[i, j] x_j over the sites j of layer l. It is the
    # derivative of that layer's numerator by x_i.
    sorted_by_pair = by_pair[:, bins[..., None], order[:, :, None], order[:, None, :]]
    partners = (sorted_by_pair * x[:, :, None, :]).cumsum(axis=-1)
    numerator = (x * partners[..., sites, sites]).cumsum(axis=-1)
    denominator = 1 + x.cumsum(axis=-1)
    tone_worth = numerator / denominator
    layer_weight = layers.width / denominator
    through_numerator = (np.triu(partners) @ layer_weight[..., None])[..., 0]
    by_snr = through_numerator - reverse_cumsum(tone_worth * layer_weight)

    # A site's last tones are in the layer of all sites whose shares are about as large as its own.
    # Its slope is that layer's worth, less the layer's worth without the site.
    is_as_large = layers.share[:, None, :] >= (1 - _TIE_FRACTION) * layers.share[:, :, None]
    # Layer 0 has one site and so no pair. The site with the largest share uses layer 1 instead.
    last = np.maximum(is_as_large.sum(axis=2) - 1, 1)
    numerator_without = numerator[:, bins, last] - x * partners[:, bins, sites, last]
    denominator_without = np.maximum(denominator[:, bins, last] - x, 1)
    by_share = tone_worth[:, bins, last] - numerator_without / denominator_without

    # The slopes must add up to the bin's worth. An excess is charged to `common`, and a shortfall
    # is shared among the sites.
    excess = (by_share * layers.share).sum(axis=-1) - (tone_worth * layers.width).sum(axis=-1)
    by_share -= (np.minimum(excess, 0) / layers.share.sum(axis=1))[..., None]
    by_common = np.maximum(excess, 0) / layers.share[:, 0]

    scale = 2 * links.tones_per_bin
    return _PairSlopes(
        by_snr=(scale * layers.to_site_order(by_snr)).swapaxes(1, 2),
        by_share=(scale * layers.to_site_order(by_share)).swapaxes(1, 2),
        by_common=scale * by_common,
    )
