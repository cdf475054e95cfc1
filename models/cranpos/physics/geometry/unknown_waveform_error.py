"""The position error for an unknown waveform, with all that its derivatives and bounds need.

The inverse of a squared error is the least, over every change in position and in the nuisance parameters, of a sum over
tones and pairs of sites: the pair's information times the square of its change in phase.
"""

from typing import NamedTuple

import numpy as np

from cranpos.physics.geometry.error import centred_directions, diagonalized
from cranpos.physics.geometry.layout import Layout
from cranpos.physics.links import Allocation, Links, blocks
from cranpos.physics.site_pairs import (
    Layers,
    attenuation,
    pair_information,
    ranges_from,
    tone_snr,
    wavenumber,
)
from cranpos.physics.unknown_waveform import UnknownWaveform


class JointError(NamedTuple):
    """At some points. Derivatives are those of the precision, which is 1 / `squared`."""

    squared: np.ndarray  # (points,), m^2: the trace of the inverse of the Fisher information
    # (points, 2, bins, sites): the change in each phase, for each axis of the error ellipse
    phase: np.ndarray
    # (points,), 1/m^2: the part of the precision that timing errors give, and tones do not
    timing: np.ndarray
    # (points, bins, sites): half of each site's information about its phase against all others
    energy: np.ndarray
    # (points, sites), m^2: of each site's range, from timing error and the sidelobe penalty
    variance: np.ndarray
    # (points, bins, sites), 1/m^2: the derivative by `energy`, through the sidelobe penalty
    by_energy: np.ndarray
    by_gap: np.ndarray  # the part of that from each bin's own term

    @property
    def by_pair(self) -> np.ndarray:
        """`(points, bins, sites, sites)`: the derivative by `pair_information`, with each pair counted once."""
        found = (self.by_energy[..., :, None] + self.by_energy[..., None, :]) / 2
        for axis in self.phase.swapaxes(0, 1):
            found += (axis[..., :, None] - axis[..., None, :]) ** 2
        np.einsum("...jj->...j", found)[...] = 0
        return found


def _joint_error(
    layout: Layout, links: Links, allocation: Allocation, points: np.ndarray, guard: bool
) -> JointError:
    ex, ey, distance = layout.heard(points)
    snr = tone_snr(links, allocation.log_noise_ratio, layout.gain(distance))
    pairs = pair_information(links, Layers.of(allocation.share), snr)
    ranges, energy = ranges_from(links, pairs), pairs.sum(axis=-1) / 2
    variance, slopes = np.full(ex.shape, layout.sync_error_m**2), np.zeros((2, *energy.shape))
    if guard:
        assert isinstance(links.signal_model, UnknownWaveform)
        heard = layout.gain(distance)[..., None] * links.snr
        total = heard.sum(axis=1, keepdims=True)
        penalty = links.signal_model.sidelobe_penalty(
            energy.swapaxes(1, 2), heard * (total - heard) / (1 + total)
        )
        variance, slopes = (
            variance + penalty.value,
            np.array([-penalty.gradient, penalty.fall]).swapaxes(2, 3),
        )
    unexplained = attenuation(ranges.information, variance)
    matrix = diagonalized(
        ranges.information @ unexplained, *centred_directions(ranges.information, ex, ey)
    )
    total = np.maximum(matrix.major + matrix.minor, 1e-300)[:, None, None]
    moved = (
        np.stack(
            [matrix.along * matrix.minor[:, None], matrix.across * matrix.major[:, None]], axis=2
        )
        / total
    )
    moved = unexplained @ moved
    phase = wavenumber(links)[:, None] * moved.swapaxes(1, 2)[:, :, None]
    phase += (ranges.phase @ moved).swapaxes(1, 2)[:, :, None]
    by_variance = ((ranges.information @ moved) ** 2).sum(axis=2)
    timing = (by_variance * variance).sum(axis=1)
    return JointError(
        matrix.squared_error(), phase, timing, energy, variance, *by_variance[:, None] * slopes
    )


def joint_error(
    layout: Layout, links: Links, allocation: Allocation, points: np.ndarray, guard: bool = False
) -> JointError:
    """At `points`, `(points, 2)`, m. With `guard`, the sidelobe penalty adds to each site's timing error."""
    chunks = blocks(len(points), allocation.share.size * len(layout.sites) // 4)
    parts = [_joint_error(layout, links, allocation, points[chunk], guard) for chunk in chunks]
    return JointError(*map(np.concatenate, zip(*parts, strict=True)))
