"""A quick trial: the real channels and the real estimator, with no waveforms and no bytes.

A channel's response changes little between neighbouring tones, so they are pooled into one with their joint precision.
The quantizer is stood in for by Gaussian noise, of the power that the codec would add at the level that is heard.
"""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cranpos.design.senders import senders
from cranpos.dsp.codec.frames import Codec
from cranpos.dsp.codec.quantizer import Sender
from cranpos.dsp.codec.uniform import performance
from cranpos.dsp.estimators.correlation import OVERSAMPLING
from cranpos.dsp.estimators.estimator import Estimator
from cranpos.dsp.estimators.space import Space
from cranpos.errors import InputError
from cranpos.experiments.channels.links import Link
from cranpos.experiments.simulation.chain import Setup, require_representable
from cranpos.experiments.simulation.waveforms import complex_noise
from cranpos.physics.band import Band, Decoded
from cranpos.physics.links import SPEED_OF_LIGHT
from cranpos.physics.oran.radio import on_grid

_MOST_SITES = 24  # A trial takes the strongest, so that its cost does not grow with the network.
# Pooled tones repeat after so many times the ranges that are searched, with the multipath's tail of six delay spreads.
# At 2 the estimator sees no alias, and the rest keeps a pool narrow against the response's fastest turn.
_PERIODS, _SPREADS = 3, 6
# From this many forwarded tones in a pool, their count is all but the same in each pool of a bin.
_CROWDED = 16


class Scene(NamedTuple):
    target_m: np.ndarray  # (2,)
    links: list[Link]  # One for each site that sends.
    late_m: np.ndarray  # (sites,): the clock offset and the timing errors
    random: np.random.Generator  # for the trial's noise

    @property
    def gain(self) -> np.ndarray:
        return np.array([link.amplitude for link in self.links]) ** 2


class _Site:
    """What one site forwards. Without a `quantized` signal it is every tone, as it was heard."""

    def __init__(self, sender: Sender, pooled: Band, codec: Codec | None, quantized: bool) -> None:
        self.sender, self.pooled, self.links, self.allocation = (
            sender,
            pooled,
            sender.links,
            sender.allocation,
        )
        self.codec, self.quantized, self.snr = codec, quantized, sender.links.snr[0]
        self._by_level: dict[int, np.ndarray] = {}

    @cached_property
    def _pools(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Those that hold a forwarded tone, how many each holds, and its bin."""
        sender, band, pooled = self.sender, self.sender.band, self.pooled
        kept = sender.kept if self.quantized else band.counts
        counts = np.repeat(kept / pooled.counts, pooled.counts)
        if kept.sum() < _CROWDED * pooled.samples:
            tones = band.kept_tones(kept, sender.number).astype(int)
            home = np.repeat(np.arange(band.bins), kept)
            pools = (
                pooled.edges[home]
                + (tones - band.edges[home]) * pooled.counts[home] // band.counts[home]
            )
            counts = np.bincount(pools, minlength=pooled.samples)
        pools = np.flatnonzero(counts)
        return pools, counts[pools], pooled.edges.searchsorted(pools, side="right") - 1

    def noise(self, gain: float) -> np.ndarray:
        """`(bins,)`: the receiver's and the quantizer's noise over the former, where `gain` is heard."""
        if not self.quantized:
            return np.ones(len(self.snr))
        if (codec := self.codec) is None:  # Any other codec is taken at its design's word.
            heard = self.links.carried_to(self.links.sized_for(np.array([gain])), self.allocation)
            return 1 + np.exp(np.minimum(-heard.log_noise_ratio[0], 200))
        level = codec.level_of(gain * self.snr.max())
        if level not in self._by_level:
            added = performance()[1][codec.rungs(level, codec.least_back_off(level))]
            self._by_level[level] = 1 + codec.unit_power(level) * added[codec.groups(level).of_bin]
        return self._by_level[level]

    def decoded(self, response: np.ndarray, random: np.random.Generator) -> Decoded:
        """From the channel's `response`, `(pools,)`, and for a training signal of 1 in every pool."""
        pools, counts, bins = self._pools
        shape = np.sqrt(self.snr[bins])
        energy = np.maximum(random.standard_gamma(counts), 1e-9)  # Of the Gaussian training signal.
        values = response[pools] * shape
        gain = energy @ np.abs(values) ** 2 / max(counts @ shape**2, 1e-300)
        noise = np.minimum(self.noise(gain)[bins] / energy, 1e30)
        values += complex_noise(random, len(values)) * np.sqrt(noise / 2)
        return Decoded(pools, values.astype(np.complex64), noise.astype(np.float32))


class PooledChain:
    """For the first of the setup's schemes, which is "design" or "none". Only sites with capacity take part."""

    def __init__(self, setup: Setup) -> None:
        design, problem = setup.design, setup.design.problem
        self.setup, self.layout, signal = (
            setup,
            problem.real_layout,
            on_grid(design.scenario).signal,
        )
        samples, bins = round(signal.bandwidth_hz * signal.duration_s), design.share.shape[1]
        if not bins <= samples < 2**31:
            raise InputError(f"a signal of {samples:,} samples in {bins} bins cannot be simulated")
        band, lobe_m = (
            Band(samples, signal.bandwidth_hz, bins),
            SPEED_OF_LIGHT / signal.bandwidth_hz,
        )
        self.space = Space(self.layout)
        near, far = self.space.windows()
        tail_m = _SPREADS * setup.expected.delay_spread_ns * 1e-9 * SPEED_OF_LIGHT
        lobes = (far.max() - near.min() + tail_m) / lobe_m + OVERSAMPLING
        self._senders = list(
            senders(design, band, design.allocation, problem.grid, design.sections or ())
        )
        self._sites: dict[int, _Site] = {}
        self.most_sites = min(len(near), _MOST_SITES)
        self.band = self._pooled(band, min(bins * int(np.ceil(_PERIODS * lobes / bins)), samples))
        self._whole = self._estimator(np.arange(len(near))) if len(near) <= _MOST_SITES else None

    def _pooled(self, band: Band, least: int) -> Band:
        """The band of a trial. With `least` samples, it has no alias."""
        return replace(band, samples=least)

    @property
    def work(self) -> float:
        """Of one trial, in about milliseconds. It is counted and not timed, so a forecast is the same anywhere."""
        spreads = self.band.bandwidth_hz * self.setup.expected.delay_spread_ns * 1e-9
        # The search; and for each site its transforms, and the factoring of a matrix with a row for each resolved path.
        return 12 + self.most_sites * (1 + self.band.samples / 1000 + min(spreads / 7, 3) ** 2)

    def _estimator(self, sites: np.ndarray) -> Estimator:
        kind = self.setup.design.problem.estimator_for(self.setup.expected)
        return kind(
            self.layout.only(sites),
            self.band,
            np.ones(self.band.samples, np.complex64),
            self.setup.expected,
        )

    def site(self, number: int) -> _Site:
        if number not in self._sites:
            sender, quantized = self._senders[number], self.setup.schemes[0] == "design"
            is_ours = quantized and self.setup.design.problem.quantizer.codec is Codec
            self._sites[number] = _Site(
                sender, self.band, Codec(sender) if is_ours else None, quantized
            )
        return self._sites[number]

    def scene(self, number: int) -> Scene:
        """Its random numbers are none of `Chain`'s, whatever the seeds."""
        random = np.random.default_rng([self.setup.seed, 2, number])
        clock_m = 0.8 * self.space.clock_m * random.uniform(-1, 1)
        late_m = clock_m + self.layout.sync_error_m * random.standard_normal(len(self._senders))
        return Scene(*self.setup.channels.scene(self.layout, number, random), late_m, random)

    def taking_part(self, scene: Scene) -> np.ndarray:
        return np.sort(np.argsort(-scene.gain, kind="stable")[:_MOST_SITES])

    def error(self, scene: Scene) -> float:
        """Of the estimate from the sites that take part, in metres."""
        sites = self.taking_part(scene)
        estimator, matches = self._whole or self._estimator(sites), []
        for number in sites.tolist():
            site, link = self.site(number), scene.links[number]
            require_representable(link.amplitude * site.snr.max() ** 0.5)
            response = link.response(self.band, 1.0, scene.late_m[number])
            matches.append(estimator.match(site.decoded(response, scene.random), site.snr))
        return float(np.hypot(*(estimator.locate(matches) - scene.target_m)))
