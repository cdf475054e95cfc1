"""A quick trial for an unknown waveform, whose tones cannot be pooled site by site.

Only the tones that are forwarded are drawn. Where they are many, a few stand for all, as if the signal were cut into
many short blocks. The estimator needs only each tone's covariance over those blocks, which is Wishart, and Bartlett's
decomposition draws that in as many blocks as there are sites, and one more.
"""

from dataclasses import replace

import numpy as np

from cranpos.experiments.simulation.chain import Setup, require_representable
from cranpos.experiments.simulation.pooled import PooledChain, Scene
from cranpos.experiments.simulation.waveforms import complex_noise
from cranpos.physics.band import Band, Decoded

# Tones, of the thinnest link and of the widest. So many have no alias above -24 dB.
_ENOUGH, _MOST = 256, 4096
_SHORT = 2**14  # Samples. The response of a band this short is quick to work out whole.


def _white(random: np.random.Generator, rows: int, looks: float, tones: int) -> np.ndarray:
    """`(rows, blocks, tones)`, whose mean products over the blocks are those of white noise over `looks`."""
    if looks == 1:
        return complex_noise(random, rows * tones).reshape(rows, 1, tones) * np.float32(0.5**0.5)
    factor, diagonal = np.zeros((rows, rows, tones), dtype=np.complex64), np.arange(rows)
    below = np.tril_indices(rows, -1)
    factor[below] = complex_noise(random, len(below[0]) * tones).reshape(-1, tones) * np.float32(
        0.5**0.5
    )
    factor[diagonal, diagonal] = np.sqrt(
        random.standard_gamma(looks - diagonal[:, None], (rows, tones))
    )
    return factor * np.float32((rows / looks) ** 0.5)


class PooledPairs(PooledChain):
    def _pooled(self, band: Band, least: int) -> Band:
        quantized = self.setup.schemes[0] == "design"
        kept = np.array([sender.kept if quantized else band.counts for sender in self._senders])
        totals = kept.sum(axis=1)
        self.looks = float(max(totals.min() / _ENOUGH, totals.max() / _MOST))
        if self.looks <= self.most_sites + 1:
            self.looks = 1.0
        needed = band.bins * int(np.ceil(kept.max() / self.looks))
        pooled = replace(
            band, samples=min(max(needed, least, _SHORT // band.bins * band.bins), band.samples)
        )
        self._kept = [
            pooled.kept_counts(own / self.looks / pooled.counts, nested=True) for own in kept
        ]
        self._tones = [pooled.nested_tones(own) for own in self._kept]
        self._sent = np.unique(np.concatenate(self._tones))
        return pooled

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self._places = [self._sent.searchsorted(tones) for tones in self._tones]

    @property
    def work(self) -> float:
        # The search; and for each pair its tones and its lags.
        pairs, lobes = (
            self.most_sites * (self.most_sites - 1) / 2,
            self.space.size * self.band.bandwidth_hz / 3e8,
        )
        return (
            15
            + self.most_sites
            + pairs * (0.2 + len(self._sent) * (1 + (self.looks > 1)) / 2e4 + lobes / 500)
        )

    def error(self, scene: Scene) -> float:
        sites = self.taking_part(scene)
        estimator, matches = self._whole or self._estimator(sites), []
        waveform, *noises = _white(scene.random, len(sites) + 1, self.looks, len(self._sent))
        for number, white in zip(sites.tolist(), noises, strict=True):
            site, link, kept = self.site(number), scene.links[number], self._kept[number]
            require_representable(link.amplitude * site.snr.max() ** 0.5)
            snr, tones, places = (
                np.repeat(site.snr, kept),
                self._tones[number],
                self._places[number],
            )
            signal = (
                link.response(self.band, 1.0, scene.late_m[number])[tones]
                * snr**0.5
                * waveform[:, places]
            )
            gain = (np.abs(signal) ** 2).mean(axis=0).sum() / max(snr.sum(), 1e-300)
            noise = np.repeat(np.minimum(site.noise(gain), 1e30), kept).astype(np.float32)
            values = (signal + white[:, places] * np.sqrt(noise)).astype(np.complex64)
            matches.append(estimator.match(Decoded(tones, values, noise, self.looks), site.snr))
        return float(np.hypot(*(estimator.locate(matches) - scene.target_m)))


def pooled_chain(setup: Setup) -> PooledChain:
    return (PooledPairs if setup.design.problem.links.is_joint else PooledChain)(setup)
