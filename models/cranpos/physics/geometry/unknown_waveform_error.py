"""The position error for an unknown waveform, with the terms that its derivatives and bounds need.

The precision, 1 / CRB, is the minimum of a quadratic form over displacements of the position and of
the nuisance parameters. The form is a sum over tones and pairs of sites: each pair's information,
times the square of the change in its difference of phase. The displacement that attains the
minimum is called least favourable. By the envelope theorem it can be held fixed when the precision
is differentiated, and holding it fixed gives an upper bound on the precision of any other design.

With the fields of `ErrorSensitivity`, and `pairs` from `pair_information`, the precision is

    range_error_term + sum over axes a, bins k and pairs of sites i < j of
        pairs[k, i, j] * (phase_change[a, k, i] - phase_change[a, k, j])^2.

The position has two displacements, which are the columns of a 2 by 2 matrix. Its trace is held at
1, since the minimum would otherwise be 0.
"""

from typing import NamedTuple

import numpy as np

from cranpos.physics.allocation import Allocation
from cranpos.physics.geometry.error import (
    FisherMatrix,
    centred_directions,
    fisher_from_range_matrix,
)
from cranpos.physics.geometry.layout import Layout
from cranpos.physics.links import Links
from cranpos.physics.numerics import TINY, chunk_slices, diagonal_view
from cranpos.physics.site_pairs import (
    ToneLayers,
    attenuation,
    eliminate_phases,
    pair_information,
    tone_snr,
    wavenumber,
)
from cranpos.physics.unknown_waveform import SidelobePenalty, UnknownWaveform


class ErrorSensitivity(NamedTuple):
    """The CRB at some points, and the derivatives of its inverse, the precision.

    Attributes
    ----------
    squared_error
        `(points,)`, m^2: the CRB.
    phase_change
        `(points, 2, bins, sites)`, rad/m: the change of each phase under the least favourable
        displacement, for each of the two axes of the error ellipse.
    range_error_term
        `(points,)`, 1/m^2: the part of the quadratic form that comes from the range errors, and not
        from the tones.
    energy
        `(points, bins, sites)`: half of each site's information about its phase against all others.
    range_variance_m2
        `(points, sites)`, m^2: the variance of each site's own range error. It comes from the
        timing error and the sidelobe penalty.
    gradient_by_energy
        `(points, bins, sites)`, 1/m^2: the derivative of the precision by `energy`, through the
        sidelobe penalty.
    own_term_gradient
        `(points, bins, sites)`, 1/m^2: a part of `gradient_by_energy`. The penalty has one term for
        each bin, roughly proportional to 1 / energy (see `UnknownWaveform.sidelobe_penalty`). This
        is the derivative through that term alone, with the total energy fixed. It is not negative,
        since more energy lowers the term.
    """

    squared_error: np.ndarray
    phase_change: np.ndarray
    range_error_term: np.ndarray
    energy: np.ndarray
    range_variance_m2: np.ndarray
    gradient_by_energy: np.ndarray
    own_term_gradient: np.ndarray

    @property
    def gradient_by_pair(self) -> np.ndarray:
        """The derivative of the precision by each pair's information.

        It is `(points, bins, sites, sites)`. A pair has two entries, and each holds the whole
        derivative.
        """
        derivative = (
            self.gradient_by_energy[..., :, None] + self.gradient_by_energy[..., None, :]
        ) / 2
        for axis_phase in self.phase_change.swapaxes(0, 1):
            derivative += (axis_phase[..., :, None] - axis_phase[..., None, :]) ** 2
        diagonal_view(derivative)[...] = 0
        return derivative


def error_sensitivity(
    layout: Layout,
    links: Links,
    allocation: Allocation,
    points: np.ndarray,
    penalize_sidelobes: bool = False,
) -> ErrorSensitivity:
    """Return the CRB and its derivatives at `points`, `(points, 2)`, in metres.

    With `penalize_sidelobes`, each site's sidelobe penalty is added to the variance of its timing
    error.
    """
    # A point takes bins * sites^2 elements. The chunks are four times the usual size.
    elements_per_point = allocation.share.size * len(layout.sites)
    results = [
        _error_for_chunk(layout, links, allocation, points[chunk], penalize_sidelobes)
        for chunk in chunk_slices(len(points), elements_per_point // 4)
    ]
    fields = [np.concatenate(chunks_of_field) for chunks_of_field in zip(*results, strict=True)]
    return ErrorSensitivity(*fields)


def _error_for_chunk(
    layout: Layout,
    links: Links,
    allocation: Allocation,
    points: np.ndarray,
    penalize_sidelobes: bool,
) -> ErrorSensitivity:
    ex, ey, distance_m = layout.obstructed_sightlines(points)
    gain = layout.gain(distance_m)
    snr = tone_snr(links, allocation.log_noise_ratio, gain)
    pairs = pair_information(links, ToneLayers.from_shares(allocation.share), snr)
    ranges = eliminate_phases(links, pairs)
    energy = pairs.sum(axis=-1) / 2

    # Both slopes are negative derivatives of the variance by the energy. The first is that of the
    # whole penalty, and the second that of each bin's own term.
    variance_m2 = np.full(ex.shape, layout.sync_error_m**2)
    variance_slopes = np.zeros((2, *energy.shape))
    if penalize_sidelobes:
        penalty = _sidelobe_penalty(links, gain, energy)
        variance_m2 = variance_m2 + penalty.value
        variance_slopes = np.array([-penalty.gradient, penalty.own_term_descent]).swapaxes(2, 3)

    attenuation_factor = attenuation(ranges.matrix, variance_m2)
    ex, ey = centred_directions(ranges.matrix, ex, ey)
    matrix = fisher_from_range_matrix(ranges.matrix @ attenuation_factor, ex, ey)

    # The range errors absorb a part of the displacement, and the carrier phases hide some more.
    range_change = attenuation_factor @ _least_favourable_ranges(matrix)
    phase_change = wavenumber(links)[:, None] * range_change.swapaxes(1, 2)[:, :, None]
    phase_change += (ranges.phase_response @ range_change).swapaxes(1, 2)[:, :, None]

    # This is the negative derivative of the precision by the variance of each site's range error.
    loss_by_variance = ((ranges.matrix @ range_change) ** 2).sum(axis=2)
    by_energy, by_own_term = loss_by_variance[:, None] * variance_slopes
    return ErrorSensitivity(
        squared_error=matrix.squared_error(),
        phase_change=phase_change,
        range_error_term=(loss_by_variance * variance_m2).sum(axis=1),
        energy=energy,
        range_variance_m2=variance_m2,
        gradient_by_energy=by_energy,
        own_term_gradient=by_own_term,
    )


def _sidelobe_penalty(links: Links, gain: np.ndarray, energy: np.ndarray) -> SidelobePenalty:
    """Return the penalty for `gain`, `(points, sites)`, and `energy`, `(points, bins, sites)`."""
    model = links.signal_model
    assert isinstance(model, UnknownWaveform), "only this signal model has pairs of sites"
    snr = gain[..., None] * links.snr
    total_snr = snr.sum(axis=1, keepdims=True)
    # This is the `energy` of one tone if no site quantized: half of the site's information about
    # its phase, summed over its pairs. `physics/site_pairs.py` has the information of a pair.
    snr_against_others = snr * (total_snr - snr) / (1 + total_snr)
    return model.sidelobe_penalty(energy.swapaxes(1, 2), snr_against_others)


def _least_favourable_ranges(matrix: FisherMatrix) -> np.ndarray:
    """Return the change of each range under the least favourable displacement of the position.

    The result is `(points, sites, 2)`. The displacement is J^-1 / trace(J^-1), so each principal
    axis is scaled by the other's eigenvalue over the sum of both.
    """
    trace = np.maximum(matrix.major + matrix.minor, TINY)[:, None, None]
    on_major_axis = matrix.along * matrix.minor[:, None]
    on_minor_axis = matrix.across * matrix.major[:, None]
    return np.stack([on_major_axis, on_minor_axis], axis=2) / trace
