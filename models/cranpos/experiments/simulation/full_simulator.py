"""The full simulator, whose trials run from a waveform through real bytes to a position.

One trial has these steps:

1. Draw a target, its channel to each site, and the clock errors.
2. At each site, add noise to the signal that arrives.
3. Encode those samples into a frame, decode the frame, and reduce its tones for the estimator.
4. Estimate the position from all the sites.

Steps 3 and 4 are done once for each scheme, on the same samples, so the comparison is paired.
A *scheme* is the design or a baseline (schemes.py). In the scheme "two-step", step 3 uses no
compression and stays within each site, which then sends only its estimate of the range.
"""

from typing import Any, NamedTuple

import numpy as np

from cranpos.dsp.codec.baselines import ArrivalTime
from cranpos.experiments.simulation import waveforms
from cranpos.experiments.simulation.schemes import make_scheme
from cranpos.experiments.simulation.trial import (
    FULL_SIMULATOR_STREAM,
    Scene,
    SimulatorInput,
    draw_scene,
    require_representable,
)
from cranpos.physics.band import make_band
from cranpos.physics.oran.radio import on_resource_grid


class TrialResult(NamedTuple):
    """The outcome of one trial."""

    target_m: np.ndarray  # (2,)
    estimates_m: np.ndarray  # (schemes, 2)
    frame_bytes: np.ndarray  # (schemes, sites)


class BatchResult(NamedTuple):
    """The outcome of several trials."""

    targets_m: np.ndarray  # (trials, 2)
    estimates_m: np.ndarray  # (trials, schemes, 2)
    max_frame_bytes: np.ndarray  # (schemes, sites)
    total_frame_bytes: np.ndarray  # (schemes, sites)


class FullSimulator:
    """Runs full trials. In every scheme, only the sites that have capacity take part.

    Attributes
    ----------
    band
        The tones of one observation.
    layout, links
        The geometry and the spectra of the sites that take part.
    schemes
        A `Scheme` for each name in `setup.schemes`.
    known_signal
        `(tones,)`: the waveform of every trial, or None if each trial draws an unknown one.
    arrival_codecs
        Each site's codec for its time of arrival, in the scheme "two-step".
    response_scale
        `(sites,)`: the factor on a channel's response that gives a site's noise a mean power of 1.
    """

    def __init__(self, setup: SimulatorInput) -> None:
        problem = setup.design.problem
        self.setup = setup
        self.band = make_band(on_resource_grid(problem.scenario))
        self.layout = problem.trial_layout
        self.links = problem.links.select_sites(problem.active)
        self.schemes = [make_scheme(name, setup.design, self.band) for name in setup.schemes]

        peak_density = self.links.signal.max()
        self.response_scale = np.sqrt(peak_density / self.links.noise.mean(axis=1))
        self._snr = self.links.snr
        self._tone_amplitudes = self.band.per_tone(np.sqrt(self.links.signal / peak_density))

        self.known_signal: np.ndarray | None = None
        # The estimator of an unknown waveform has no training signal, so it gets an empty one.
        training: np.ndarray = np.empty(0, np.complex64)
        if problem.scenario.signal.known:
            training = waveforms.training_signal(self.band, setup.seed)
            self.known_signal = training * self._tone_amplitudes

        environment = setup.expected_environment
        estimator_class = problem.estimator_for(environment)
        self.estimator = estimator_class(self.layout, self.band, training, environment)

        nearest_m, furthest_m = self.estimator.space.range_windows()
        frame_bits = problem.capacity[problem.active] * self.band.samples
        self.arrival_codecs = [
            ArrivalTime(window_m=(nearest_m[site], furthest_m[site]), bits=bits)
            for site, bits in enumerate(frame_bits)
        ]

    def run(self, numbers: range) -> BatchResult:
        """Run the trials with these numbers."""
        results = [self.run_trial(number) for number in numbers]
        frame_bytes = np.array([result.frame_bytes for result in results])
        return BatchResult(
            targets_m=np.array([result.target_m for result in results]),
            estimates_m=np.array([result.estimates_m for result in results]),
            max_frame_bytes=frame_bytes.max(axis=0),
            total_frame_bytes=frame_bytes.sum(axis=0),
        )

    def run_trial(self, number: int, design_frames: list[bytes] | None = None) -> TrialResult:
        """Run one trial, and append the design's frames to `design_frames` if that is given.

        An InputError is raised if a site's signal is too strong for single precision.
        """
        scene = draw_scene(self.setup, self.estimator.space, FULL_SIMULATOR_STREAM, number)
        sent = self._transmitted_signal(scene.random)

        # A match is what the estimator keeps of one site's tones. Each estimator has its own type.
        matches: list[list[Any]] = [[] for _ in self.schemes]
        frame_bytes = np.zeros((len(self.schemes), len(scene.links)))
        # The outer loop is over the sites, so that only one site's samples are in memory.
        for site in range(len(scene.links)):
            samples = self._receive(scene, site, sent)
            for row, scheme in enumerate(self.schemes):
                codec = scheme.codecs[site]
                frame = codec.encode(samples)
                frame_bytes[row, site] = len(frame)
                if design_frames is not None and scheme.name == "design":
                    design_frames.append(frame)
                matches[row].append(self.estimator.match(codec.decode(frame), self._snr[site]))

        estimates_m = np.empty((len(self.schemes), 2))
        for row, scheme in enumerate(self.schemes):
            if scheme.name == "two-step":
                # The frames above stayed at the sites, so those of the ranges replace their sizes.
                estimates_m[row], frame_bytes[row] = self._locate_in_two_steps(matches[row])
            else:
                estimates_m[row] = self.estimator.locate(matches[row])
        return TrialResult(
            target_m=scene.target_m, estimates_m=estimates_m, frame_bytes=frame_bytes
        )

    def _transmitted_signal(self, random: np.random.Generator) -> np.ndarray:
        if self.known_signal is not None:
            return self.known_signal
        return waveforms.unit_power_noise(random, self.band.samples) * self._tone_amplitudes

    def _receive(self, scene: Scene, site: int, sent: np.ndarray) -> np.ndarray:
        """Return one site's samples, `(samples,)`, scaled so that its noise has a power of 1."""
        link = scene.links[site]
        require_representable(link.amplitude * self.response_scale[site])
        response = link.response(self.band, self.response_scale[site], scene.clock_error_m[site])
        noise = self.links.noise[site]
        relative_noise = noise / noise.mean()
        return waveforms.received_samples(self.band, sent, relative_noise, response, scene.random)

    def _locate_in_two_steps(self, matches: list[Any]) -> tuple[np.ndarray, list[int]]:
        """Return the position, `(2,)` in m, and the size in bytes of each site's frame.

        Each site estimates its own range, and only that estimate crosses its link.
        """
        at_sites = self.estimator.estimate_ranges(matches)
        ranges_m = np.empty(len(matches))
        variances_m2 = np.empty(len(matches))
        frame_bytes = []
        for site, codec in enumerate(self.arrival_codecs):
            frame = codec.encode(at_sites.ranges_m[site], at_sites.precision[site])
            frame_bytes.append(len(frame))
            ranges_m[site], variances_m2[site] = codec.decode(frame)
        return self.estimator.trilaterate(ranges_m, variances_m2), frame_bytes
