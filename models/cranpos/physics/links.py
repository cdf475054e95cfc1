"""The sites' links: the rate that an allocation costs, and the SNR and information that it keeps.

Sx, Sz and Sq are the densities of the signal, the receiver's noise and the quantization noise.
G is the power gain of the path from the target to a site. A forwarded tone keeps the fraction
m = Sz / (Sz + Sq) of its SNR.
"""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from cranpos.physics.allocation import Allocation
from cranpos.physics.numerics import chunk_slices, logistic
from cranpos.physics.rate import sample_nats
from cranpos.physics.signal_model import SignalModel
from cranpos.physics.units import LN2, SPEED_OF_LIGHT
from cranpos.scenario.environments import Environment

# A spectrum counts as symmetric if it differs from its mirror image by no more than rounding.
_SYMMETRY_TOLERANCE = 1e-11


@dataclass(frozen=True, eq=False)
class Links:
    """The sites' channels and quantizers, which decide an allocation's rate and information.

    Attributes
    ----------
    frequency_hz
        `(bins,)`: each bin's frequency, from the centre of the band.
    signal
        `(bins,)`, mW/Hz: the density Sx of the signal, as it is transmitted.
    noise
        `(sites, bins)`, mW/Hz: the density Sz of each site's noise and interference.
    peak_gain
        `(sites,)`: the largest gain at which a link must stay within its capacity.
    quantizer_loss
        The factor L on the quantization noise at a given rate. It is 1 for an ideal quantizer.
    tones_per_bin
        The number of tones in a bin, which is its width times the signal's duration.
    signal_model_class
        The class of the signal model.
    adaptive
        Whether a site scales its quantizer's steps to the level that it receives.
    environment
        The statistics of the multipath.
    search_radius_m
        How far from the true range the estimator searches. Sidelobes beyond that do not count.
    """

    frequency_hz: np.ndarray
    signal: np.ndarray
    noise: np.ndarray
    peak_gain: np.ndarray
    quantizer_loss: float
    tones_per_bin: float
    signal_model_class: type[SignalModel]
    adaptive: bool = False
    environment: Environment = Environment()  # noqa: RUF009  It is immutable.
    search_radius_m: float = 0.0

    @property
    def nests_tones(self) -> bool:
        """Whether all sites rank a bin's tones in one order, and each sends the first of them."""
        return self.signal_model_class.needs_common_tones

    @property
    def has_multipath(self) -> bool:
        """Whether reflections arrive after the direct path."""
        return self.environment.has_multipath

    @cached_property
    def signal_model(self) -> SignalModel:
        """The signal model for this band and environment."""
        return _shared_signal_model(
            self.signal_model_class,
            self.frequency_hz.tobytes(),
            self.environment,
            self.search_radius_m,
        )

    # Selecting sites

    def select_sites(self, which: slice | np.ndarray) -> "Links":
        """Return the links of the sites that a slice, a mask or indices select."""
        return replace(self, noise=self.noise[which], peak_gain=self.peak_gain[which])

    @property
    def site_chunks(self) -> list[slice]:
        """Slices of the sites, each so short that its `(sites, bins)` arrays stay in the cache."""
        site_count, bin_count = self.noise.shape
        return chunk_slices(site_count, bin_count)

    def distinct_sites(self, *site_data: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Group the sites whose links are identical, so that work is done once for each group.

        Sites of one group must also be equal in each of `site_data`, whose first axis runs over
        the sites. Returns the first site of each group, `(groups,)`, and the group of each site,
        `(sites,)`.
        """
        site_rows = np.column_stack([self.noise, self.peak_gain, *site_data])
        group_of_row: dict[bytes, int] = {}
        groups = []
        for row in site_rows:
            key = row.tobytes()
            if key not in group_of_row:
                group_of_row[key] = len(group_of_row)
            groups.append(group_of_row[key])
        _, first_sites = np.unique(groups, return_index=True)
        return first_sites, np.array(groups)

    # The spectra

    @property
    def snr(self) -> np.ndarray:
        """The SNR before quantization at a gain of 1, Sx / Sz, `(sites, bins)`."""
        return self.signal / self.noise

    @property
    def peak_snr(self) -> np.ndarray:
        """The effective peak SNR, s = L (1 + G_peak Sx / Sz) - 1, `(sites, bins)`.

        For an ideal quantizer it is the SNR at the peak gain. A bin's rate is convex in m only
        where s <= 1.
        """
        return self.quantizer_loss * self.peak_gain[:, None] * self.snr + (self.quantizer_loss - 1)

    @cached_property
    def is_symmetric(self) -> bool:
        """Whether every spectrum mirrors itself, so that half of the band stands for all of it."""
        spectra = [self.signal[None]] + [self.noise[chunk] for chunk in self.site_chunks]
        return all(
            np.allclose(spectrum, spectrum[:, ::-1], rtol=_SYMMETRY_TOLERANCE, atol=0)
            for spectrum in spectra
        )

    def unquantized(self) -> Allocation:
        """Return a read-only allocation that sends every tone with no quantization noise."""
        return Allocation(
            share=np.broadcast_to(1.0, self.noise.shape),
            log_noise_ratio=np.broadcast_to(np.inf, self.noise.shape),
        )

    # What an allocation costs

    def bits_per_sample(self, allocation: Allocation) -> np.ndarray:
        """Return the bits that each forwarded complex sample takes, `(sites, bins)`."""
        return sample_nats(self.peak_snr, allocation.log_noise_ratio) / LN2

    def rate(self, allocation: Allocation) -> np.ndarray:
        """Return each site's rate at its peak gain, `(sites,)`, in bit/s/Hz.

        With whole bins and an ideal quantizer, this is the left side of the paper's (9c).
        """
        rates = []
        for chunk in self.site_chunks:
            bits = self.select_sites(chunk).bits_per_sample(allocation.select_sites(chunk))
            rates.append((allocation.share[chunk] * bits).mean(axis=1))
        return np.concatenate(rates)

    # What an allocation keeps

    def kept_snr(self, allocation: Allocation) -> np.ndarray:
        """Return the SNR that is kept at a gain of 1, share Sx / (Sz + Sq), `(sites, bins)`."""
        return self.snr * allocation.kept_fraction

    def spectral_moments(self, kept_snr: np.ndarray) -> np.ndarray:
        """Return the total, the mean frequency and the second central moment of each spectrum.

        `kept_snr` is `(sites, bins)`, and the result is `(3, sites)`.
        """
        return spectral_moments(kept_snr, self.frequency_hz)

    @property
    def information_scale(self) -> float:
        """The factor from the kept SNR's second moment, in Hz^2, to information, in 1/m^2."""
        return 8 * np.pi**2 * self.tones_per_bin / SPEED_OF_LIGHT**2

    def information(self, allocation: Allocation) -> np.ndarray:
        """Return each site's Fisher information about range at a gain of 1, `(sites,)`, in 1/m^2.

        It holds for a known waveform under line of sight. It is the site's factor in the paper's
        (4), but with the moment taken about the mean frequency, since the phase is unknown.
        """
        second_moments = []
        for chunk in self.site_chunks:
            kept_snr = self.select_sites(chunk).kept_snr(allocation.select_sites(chunk))
            _, _, second_moment = self.spectral_moments(kept_snr)
            second_moments.append(second_moment)
        return self.information_scale * np.concatenate(second_moments)

    # At other gains than the peak

    def at_gain(self, gain: np.ndarray) -> "Links":
        """Return these links as they quantize while the sites receive at `gain`, `(sites,)`.

        An adaptive quantizer behaves as if that were its peak gain. A fixed one does not change.
        """
        if self.adaptive:
            return replace(self, peak_gain=gain)
        return self

    def restate_allocation(self, other: "Links", allocation: Allocation) -> Allocation:
        """Restate an allocation of these links for `other`, which are the same at other gains.

        An adaptive quantizer keeps its bits, so its noise follows the power that it receives.
        """
        if not self.adaptive:
            return allocation
        log_power = np.log1p(self.peak_gain[:, None] * self.snr)
        other_log_power = np.log1p(other.peak_gain[:, None] * self.snr)
        return Allocation(
            share=allocation.share,
            log_noise_ratio=allocation.log_noise_ratio + log_power - other_log_power,
        )

    def energy(self, allocation: Allocation, gain: np.ndarray) -> np.ndarray:
        """Return the direct path's kept energy over the noise density, `(sites, bins)`.

        This is its kept SNR at `gain`, `(sites,)`, summed over each bin's tones.
        """
        allocation_at_gain = self.restate_allocation(self.at_gain(gain), allocation)
        kept_snr = self.kept_snr(allocation_at_gain)
        return (
            self.signal_model.direct_power_fraction * self.tones_per_bin * gain[:, None] * kept_snr
        )

    def energy_elasticity(self, allocation: Allocation, gain: np.ndarray) -> np.ndarray:
        """Return d ln(energy) / d ln(gain) at `gain`, `(sites,)`. The result is `(sites, bins)`.

        It is 1 for a fixed quantizer. It is less for an adaptive one, whose noise rises with the
        gain.
        """
        snr = gain[:, None] * self.snr
        if not self.adaptive:
            return np.ones_like(snr)
        allocation_at_gain = self.restate_allocation(self.at_gain(gain), allocation)
        lost_fraction = logistic(-allocation_at_gain.log_noise_ratio)
        return 1 - lost_fraction * snr / (1 + snr)


def spectral_moments(weight: np.ndarray, frequency_hz: np.ndarray) -> np.ndarray:
    """Return the total of each spectrum, its mean frequency, and its second moment about that.

    `weight` is `(sites, bins)`, and the result is `(3, sites)`. The moment is not divided by the
    total. An empty spectrum has a mean of 0.
    """
    total = weight.sum(axis=1)
    mean_hz = (weight * frequency_hz).sum(axis=1) / np.where(total > 0, total, 1)
    second_moment = (weight * (frequency_hz - mean_hz[:, None]) ** 2).sum(axis=1)
    return np.array([total, mean_hz, second_moment])


@lru_cache(maxsize=4)
def _shared_signal_model(
    model_class: type[SignalModel],
    frequency_bytes: bytes,
    environment: Environment,
    search_radius_m: float,
) -> SignalModel:
    """Build a signal model once for all subsets of the links, since that is slow for multipath.

    The frequencies come as bytes because an array cannot be the key of a cache.
    """
    return model_class(np.frombuffer(frequency_bytes), environment, search_radius_m)
