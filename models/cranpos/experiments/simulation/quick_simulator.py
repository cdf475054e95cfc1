"""The base of the quick simulators, which make the forecast.

A quick trial has the real channels and the real estimator, but takes three short cuts:

- It has far fewer tones than the signal has. Each subclass reduces them in its own way.
- It encodes no bytes. Gaussian noise, of the power that the codec would add, stands in for them.
- It uses only the strongest `_MAX_SITES` sites. `forecast.run_trial` corrects for the others.

The transform codec (dsp/codec/transform_codec.py) measures a *level*, which is the SNR in the best
bin, rounded to one byte. It then scales all its quantization noise by one factor, the *back-off*,
so that the frame fits its link. Bins that share a quantizer form a *group*.
"""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from cranpos.design.encoder_configs import encoder_configs
from cranpos.dsp.codec.interface import EncoderConfig
from cranpos.dsp.codec.transform_codec import TransformCodec
from cranpos.dsp.codec.uniform_quantizers import rate_and_noise
from cranpos.dsp.estimators.estimator import Estimator
from cranpos.dsp.estimators.search_space import SearchSpace
from cranpos.errors import InputError
from cranpos.experiments.simulation.trial import (
    QUICK_SIMULATOR_STREAM,
    Scene,
    SimulatorInput,
    draw_scene,
    require_representable,
)
from cranpos.physics.band import Band, DecodedTones
from cranpos.physics.oran.radio import on_resource_grid
from cranpos.physics.units import SPEED_OF_LIGHT

# A noise power is capped here, so that it stays finite in single precision.
MAX_NOISE = 1e30
# This guards the division by a site's signal energy, which is 0 if it forwards no tone.
MIN_ENERGY = 1e-300

# A trial uses no more sites than this, so that its cost does not grow with the network.
_MAX_SITES = 24
# With fewer tones a signal repeats sooner. Its period must be this many times the span of ranges
# that is searched. A factor of 2 would avoid aliases. The larger one also keeps the tones close
# enough to follow the channel's response.
_PERIOD_OVER_SPAN = 3
# That span includes the tail of the multipath, which is taken to end after this many delay spreads.
_TAIL_DELAY_SPREADS = 6
# The span also has a margin of this many main lobes, each c / bandwidth wide.
_MARGIN_LOBES = 8
# The logarithm of a quantizer's noise is capped here, so that its exponential cannot overflow.
_MAX_LOG_NOISE = 200


class SiteNoise:
    """The Gaussian noise that stands in for one site's codec.

    `codec` is the site's transform codec, whose noise is known from its tables. If it is None, the
    site is taken to add exactly the noise that the design assumes. Without `is_quantized`, the site
    sends uncompressed samples, and adds no noise.
    """

    def __init__(
        self, config: EncoderConfig, codec: TransformCodec | None, is_quantized: bool
    ) -> None:
        # The `links` and the `allocation` of a config have one row, which is this site's.
        self.snr = config.links.snr[0]  # (bins,), at a path gain of 1.
        self._config = config
        self._codec = codec
        self._is_quantized = is_quantized
        self._noise_by_level: dict[int, np.ndarray] = {}

    def at_gain(self, gain: float) -> np.ndarray:
        """Return the total noise over the receiver's, 1 + Sq / Sz, for each bin, `(bins,)`.

        Sq is the quantizer's noise, and Sz the receiver's. `gain` is the channel's power gain,
        which the quantizer may adapt to.
        """
        if not self._is_quantized:
            return np.ones(len(self.snr))
        if self._codec is None:
            return self._designed_noise(gain)
        level = self._codec.level_of(gain * self.snr.max())
        if level not in self._noise_by_level:
            self._noise_by_level[level] = _codec_noise(self._codec, level)
        return self._noise_by_level[level]

    def _designed_noise(self, gain: float) -> np.ndarray:
        """Return `at_gain` for a quantizer that adds exactly the noise that the design assumes."""
        links = self._config.links
        links_at_gain = links.at_gain(np.array([gain]))
        allocation = links.restate_allocation(links_at_gain, self._config.allocation)
        # `log_noise_ratio` is ln(Sz / Sq), which is minus infinity in a bin that is dropped.
        return 1 + np.exp(np.minimum(-allocation.log_noise_ratio[0], _MAX_LOG_NOISE))


def _codec_noise(codec: TransformCodec, level: int) -> np.ndarray:
    """Return `SiteNoise.at_gain` for a transform codec that measures this signal level."""
    quantizer_of_group = codec.quantizer_indices(level, codec.smallest_back_off(level))
    noise_of_group = rate_and_noise().noise[quantizer_of_group]
    # That noise is for an input of unit power. `unit_power` scales it to the receiver's noise.
    return 1 + codec.unit_power(level) * noise_of_group[codec.groups(level).of_bin]


class QuickSimulator(ABC):
    """Runs quick trials of the setup's first scheme, which must be "design" or "none".

    A site's index counts only the sites that have capacity. The constructor raises an InputError if
    the signal has too few or too many samples to be simulated.

    Attributes
    ----------
    full_band
        The tones of the real signal.
    band
        The fewer tones of a trial. Each subclass sets this.
    min_tones
        The fewest tones with which `band` shows the estimator no alias.
    sites_per_trial
        The number of sites that a trial uses.
    """

    band: Band

    def __init__(self, setup: SimulatorInput) -> None:
        design = setup.design
        problem = design.problem
        self.setup = setup
        self.layout = problem.trial_layout
        self.is_quantized = setup.schemes[0] == "design"

        signal = on_resource_grid(design.scenario).signal
        samples = round(signal.bandwidth_hz * signal.duration_s)
        bins = design.share.shape[1]
        if not bins <= samples < 2**31:
            raise InputError(f"a signal of {samples:,} samples in {bins} bins cannot be simulated")
        self.full_band = Band(samples=samples, bandwidth_hz=signal.bandwidth_hz, bins=bins)
        self.space = SearchSpace(self.layout)
        self.min_tones = self._count_tones_without_alias()

        sections = design.sections or ()
        self.encoder_configs = list(
            encoder_configs(
                design, self.full_band, design.allocation, problem.resource_grid, sections
            )
        )
        self.sites_per_trial = min(len(self.encoder_configs), _MAX_SITES)
        self._noise_by_site: dict[int, SiteNoise] = {}

    @property
    @abstractmethod
    def cost_per_trial(self) -> float:
        """An estimate of one trial's time, roughly in milliseconds.

        It is computed and not timed, so that a forecast is the same on every machine.
        """

    @abstractmethod
    def decode_sites(self, scene: Scene, sites: list[int]) -> list[DecodedTones]:
        """Draw the tones of `band` that the central unit would decode from each of these sites.

        The draws advance `scene.random`, so a second call with the same scene gives other noise.
        """

    def draw_scene(self, number: int) -> Scene:
        """Draw the target and the channels of the trial with this number."""
        return draw_scene(self.setup, self.space, QUICK_SIMULATOR_STREAM, number)

    def strongest_sites(self, scene: Scene) -> np.ndarray:
        """Return the indices of the sites that a trial uses, in ascending order."""
        gains = np.array([link.amplitude for link in scene.links]) ** 2
        strongest_first = np.argsort(-gains, kind="stable")
        return np.sort(strongest_first[: self.sites_per_trial])

    def position_error_m(self, scene: Scene) -> float:
        """Locate the target from the scene's strongest sites, and return the error in m."""
        sites = self.strongest_sites(scene)
        uses_all_sites = len(sites) == len(self.encoder_configs)
        estimator = self._estimator_of_all_sites if uses_all_sites else self._make_estimator(sites)

        matches = []
        for site, decoded in zip(sites, self.decode_sites(scene, sites.tolist()), strict=True):
            matches.append(estimator.match(decoded, self.site_noise(site).snr))
        error_x, error_y = estimator.locate(matches) - scene.target_m
        return float(np.hypot(error_x, error_y))

    def site_noise(self, site: int) -> SiteNoise:
        """Return a site's noise. It is built on first use, since many sites may never be used."""
        if site not in self._noise_by_site:
            config = self.encoder_configs[site]
            codec = None
            if self.is_quantized and self.setup.design.problem.quantizer.codec is TransformCodec:
                codec = TransformCodec(config)
            self._noise_by_site[site] = SiteNoise(config, codec, self.is_quantized)
        return self._noise_by_site[site]

    def forwarded_counts(self, site: int) -> np.ndarray:
        """Return how many tones of the real signal a site forwards in each bin, `(bins,)`."""
        if self.is_quantized:
            return self.encoder_configs[site].kept_counts
        return self.full_band.tones_per_bin

    def channel_response(self, scene: Scene, site: int) -> np.ndarray:
        """Return the response of a site's channel, `(tones of band,)`, with its clock error."""
        link = scene.links[site]
        peak_snr = self.site_noise(site).snr.max()
        require_representable(link.amplitude * peak_snr**0.5)
        return link.response(self.band, 1.0, scene.clock_error_m[site])

    def _count_tones_without_alias(self) -> int:
        nearest_m, furthest_m = self.space.range_windows()
        delay_spread_ns = self.setup.expected_environment.delay_spread_ns
        tail_m = _TAIL_DELAY_SPREADS * delay_spread_ns * 1e-9 * SPEED_OF_LIGHT
        span_m = furthest_m.max() - nearest_m.min() + tail_m
        # A signal of n tones repeats after n main lobes.
        lobe_m = SPEED_OF_LIGHT / self.full_band.bandwidth_hz
        span_in_lobes = span_m / lobe_m + _MARGIN_LOBES
        bins = self.full_band.bins
        tones_per_bin = int(np.ceil(_PERIOD_OVER_SPAN * span_in_lobes / bins))
        return min(bins * tones_per_bin, self.full_band.samples)

    @cached_property
    def _estimator_of_all_sites(self) -> Estimator:
        return self._make_estimator(np.arange(len(self.encoder_configs)))

    def _make_estimator(self, sites: np.ndarray) -> Estimator:
        environment = self.setup.expected_environment
        estimator_class = self.setup.design.problem.estimator_for(environment)
        # `decode_sites` draws a known waveform's tones as if the training signal were 1 in each.
        training = np.ones(self.band.samples, np.complex64)
        return estimator_class(self.layout.select_sites(sites), self.band, training, environment)
