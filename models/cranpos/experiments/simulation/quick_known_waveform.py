"""The quick simulator for a known waveform, which pools neighbouring tones.

A channel's response changes little from one tone to the next. So after the matched filter, a *pool*
of neighbouring tones is as good as one tone with the sum of their signal-to-noise ratios.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cranpos.experiments.simulation.quick_simulator import MAX_NOISE, MIN_ENERGY, QuickSimulator
from cranpos.experiments.simulation.trial import Scene, SimulatorInput
from cranpos.experiments.simulation.waveforms import complex_noise
from cranpos.physics.band import DecodedTones

# If a pool holds this many forwarded tones on average, the pools of one bin hold nearly equal
# numbers of them. The tones then need not be counted one by one.
_MIN_TONES_TO_AVERAGE = 16
# This guards the division by a pool's energy, which is 0 if its gamma draw underflows.
_MIN_POOL_ENERGY = 1e-9


class _Pools(NamedTuple):
    """The pools in which one site forwards any tone. Each field is `(pools,)`."""

    indices: np.ndarray  # The tone of the trial's `band` that stands for the pool.
    tone_counts: np.ndarray  # The number of forwarded tones, which may be an average.
    bins: np.ndarray  # The bin that the pool lies in.


class KnownWaveformQuickSimulator(QuickSimulator):
    """A quick simulator in whose `band` each tone is a pool of the real tones."""

    def __init__(self, setup: SimulatorInput) -> None:
        super().__init__(setup)
        self.band = replace(self.full_band, samples=self.min_tones)
        self._pools_by_site: dict[int, _Pools] = {}

    @property
    def cost_per_trial(self) -> float:
        # The coefficients are empirical. A site costs its transforms, and the factoring of a matrix
        # that has a row for each path that the band resolves.
        search_cost = 12
        transform_cost = 1 + self.band.samples / 1000
        delay_spread_ns = self.setup.expected_environment.delay_spread_ns
        resolved_paths = self.band.bandwidth_hz * delay_spread_ns * 1e-9
        factoring_cost = min(resolved_paths / 7, 3) ** 2
        return search_cost + self.sites_per_trial * (transform_cost + factoring_cost)

    def decode_sites(self, scene: Scene, sites: list[int]) -> list[DecodedTones]:
        return [
            self.decode_site(site, self.channel_response(scene, site), scene.random)
            for site in sites
        ]

    def decode_site(
        self, site: int, response: np.ndarray, random: np.random.Generator
    ) -> DecodedTones:
        """Draw one site's pools, as if the training signal were 1 in each.

        `response` is that of the site's channel, `(tones of band,)`.
        """
        if site not in self._pools_by_site:
            self._pools_by_site[site] = self._find_pools(site)
        pools = self._pools_by_site[site]
        site_noise = self.site_noise(site)

        # The energy in n tones of a Gaussian training signal has a gamma distribution of shape n.
        energy = np.maximum(random.standard_gamma(pools.tone_counts), _MIN_POOL_ENERGY)
        amplitude = np.sqrt(site_noise.snr[pools.bins])
        values = response[pools.indices] * amplitude

        # The codec adapts to the gain that it measures on the tones that it forwards.
        received_energy = energy @ np.abs(values) ** 2
        energy_at_unit_gain = pools.tone_counts @ amplitude**2
        measured_gain = received_energy / max(energy_at_unit_gain, MIN_ENERGY)
        # Matched filtering over a pool divides its noise by the training signal's energy there.
        noise = np.minimum(site_noise.at_gain(measured_gain)[pools.bins] / energy, MAX_NOISE)

        values += complex_noise(random, len(values)) * np.sqrt(noise / 2)
        return DecodedTones(
            tones=pools.indices, values=values.astype(np.complex64), noise=noise.astype(np.float32)
        )

    def _find_pools(self, site: int) -> _Pools:
        forwarded = self.forwarded_counts(site)
        pools_per_bin = self.band.tones_per_bin
        if forwarded.sum() < _MIN_TONES_TO_AVERAGE * self.band.samples:
            tone_counts = self._count_tones_in_pools(site, forwarded)
        else:
            tone_counts = np.repeat(forwarded / pools_per_bin, pools_per_bin)
        indices = np.flatnonzero(tone_counts)
        bins = self.band.edges.searchsorted(indices, side="right") - 1
        return _Pools(indices=indices, tone_counts=tone_counts[indices], bins=bins)

    def _count_tones_in_pools(self, site: int, forwarded: np.ndarray) -> np.ndarray:
        """Return how many of the tones that the codec really forwards fall into each pool."""
        full_band = self.full_band
        site_index = self.encoder_configs[site].site_index
        tones = full_band.jittered_tones(forwarded, site_index).astype(int)
        bins = np.repeat(np.arange(full_band.bins), forwarded)
        tone_within_bin = tones - full_band.edges[bins]
        pool_within_bin = (
            tone_within_bin * self.band.tones_per_bin[bins] // full_band.tones_per_bin[bins]
        )
        return np.bincount(self.band.edges[bins] + pool_within_bin, minlength=self.band.samples)
