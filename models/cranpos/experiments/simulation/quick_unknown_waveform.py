"""The quick simulator for an unknown waveform, whose tones cannot be pooled site by site.

It draws only the tones that are forwarded. If there are many of them, a few tones stand for all, as
if the signal were cut into many short segments. Each segment is an independent *look* at a tone.

The estimator needs only each tone's sample covariance over its looks, which has a complex Wishart
distribution. Bartlett's decomposition gives that matrix as the product of a small square factor and
its adjoint. The factor has a row for the waveform and for each site's noise, however many looks
there are. Its columns are called *blocks*, and the estimator takes them in place of the looks.
"""

from dataclasses import replace

import numpy as np

from cranpos.experiments.simulation.quick_simulator import MAX_NOISE, MIN_ENERGY, QuickSimulator
from cranpos.experiments.simulation.trial import Scene, SimulatorInput
from cranpos.experiments.simulation.waveforms import unit_power_noise
from cranpos.physics.band import DecodedTones

# The thinnest link is cut down to this many tones, which have no alias above -24 dB.
_TONES_OF_THINNEST_LINK = 256
# The widest link keeps no more than this many, which limits the cost of a trial.
_MAX_TONES_OF_WIDEST_LINK = 4096
# A trial's band has about this many tones even if fewer would do, since a response of this length
# is quick to compute.
_CHEAP_BAND_TONES = 2**14


def draw_wishart_factor(
    random: np.random.Generator, rows: int, looks: float, tones: int
) -> np.ndarray:
    """Draw a few blocks that have the sample covariance of many `looks` at white noise.

    The result is `(rows, blocks, tones)`. For each tone, the mean products of its rows over the
    blocks are distributed as those of unit-power noise over the looks. There is one block for one
    look, and there are `rows` blocks otherwise.
    """
    if looks == 1:
        return unit_power_noise(random, rows * tones).reshape(rows, 1, tones)

    # Bartlett's factor is lower triangular: Gaussian below the diagonal, and chi-distributed on it.
    factor = np.zeros((rows, rows, tones), dtype=np.complex64)
    below_diagonal = np.tril_indices(rows, -1)
    entry_count = len(below_diagonal[0])
    factor[below_diagonal] = unit_power_noise(random, entry_count * tones).reshape(-1, tones)
    diagonal = np.arange(rows)
    squared_diagonal = random.standard_gamma(looks - diagonal[:, None], (rows, tones))
    factor[diagonal, diagonal] = np.sqrt(squared_diagonal)
    # The products sum to those over all the looks. This scale makes the two means equal instead.
    return factor * np.float32((rows / looks) ** 0.5)


class UnknownWaveformQuickSimulator(QuickSimulator):
    """A quick simulator in which each tone that is drawn stands for `looks` real tones."""

    def __init__(self, setup: SimulatorInput) -> None:
        super().__init__(setup)
        site_count = len(self.encoder_configs)
        forwarded = np.array([self.forwarded_counts(site) for site in range(site_count)])
        self.looks = self._choose_looks(forwarded.sum(axis=1))

        bins = self.full_band.bins
        tones_for_fullest_bin = bins * int(np.ceil(forwarded.max() / self.looks))
        cheap_tones = _CHEAP_BAND_TONES // bins * bins
        tone_count = max(tones_for_fullest_bin, self.min_tones, cheap_tones)
        self.band = replace(self.full_band, samples=min(tone_count, self.full_band.samples))

        shares = forwarded / self.looks / self.band.tones_per_bin
        # For each site: the number of tones of `band` that it sends in each bin.
        self._counts = [self.band.kept_counts(share, nested=True) for share in shares]
        # For each site: the indices of those tones.
        self._tones = [self.band.nested_tones(counts) for counts in self._counts]
        # A trial draws each tone that any site sends. `_columns` locates each site's tones in them.
        self._drawn_tones = np.unique(np.concatenate(self._tones))
        self._columns = [self._drawn_tones.searchsorted(tones) for tones in self._tones]

    @property
    def cost_per_trial(self) -> float:
        # The coefficients are empirical. Each pair of sites costs its tones and its lags.
        search_cost = 15 + self.sites_per_trial
        pair_count = self.sites_per_trial * (self.sites_per_trial - 1) / 2
        cost_per_tone = 2 if self.looks > 1 else 1
        tone_cost = len(self._drawn_tones) * cost_per_tone / 2e4
        region_in_lobes = self.space.size_m * self.band.bandwidth_hz / 3e8
        return search_cost + pair_count * (0.2 + tone_cost + region_in_lobes / 500)

    def decode_sites(self, scene: Scene, sites: list[int]) -> list[DecodedTones]:
        # The first row is the waveform, and each of the others is one site's noise.
        rows = draw_wishart_factor(scene.random, len(sites) + 1, self.looks, len(self._drawn_tones))
        waveform = rows[0]
        return [
            self._decode_site(scene, site, waveform, unit_noise)
            for site, unit_noise in zip(sites, rows[1:], strict=True)
        ]

    def _choose_looks(self, tones_per_site: np.ndarray) -> float:
        """Return how many real tones a drawn tone stands for. It need not be a whole number."""
        looks = max(
            tones_per_site.min() / _TONES_OF_THINNEST_LINK,
            tones_per_site.max() / _MAX_TONES_OF_WIDEST_LINK,
        )
        # Bartlett's factor has `sites_per_trial + 1` blocks, so it saves nothing for fewer looks.
        if looks <= self.sites_per_trial + 1:
            return 1.0
        return float(looks)

    def _decode_site(
        self, scene: Scene, site: int, waveform: np.ndarray, unit_noise: np.ndarray
    ) -> DecodedTones:
        """Return one site's tones. `waveform` and `unit_noise` are `(blocks, drawn tones)`."""
        site_noise = self.site_noise(site)
        counts = self._counts[site]
        tones = self._tones[site]
        columns = self._columns[site]
        snr = np.repeat(site_noise.snr, counts)
        signal = self.channel_response(scene, site)[tones] * snr**0.5 * waveform[:, columns]

        # The codec adapts to the gain that it measures on the tones that it forwards.
        received_energy = (np.abs(signal) ** 2).mean(axis=0).sum()
        measured_gain = received_energy / max(snr.sum(), MIN_ENERGY)
        noise_per_bin = np.minimum(site_noise.at_gain(measured_gain), MAX_NOISE)
        noise = np.repeat(noise_per_bin, counts).astype(np.float32)

        values = signal + unit_noise[:, columns] * np.sqrt(noise)
        return DecodedTones(
            tones=tones, values=values.astype(np.complex64), noise=noise, looks=self.looks
        )
