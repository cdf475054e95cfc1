"""One trial of the whole chain: waveform, codec, bytes, position."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from cranpos.design.design import Design
from cranpos.design.senders import senders
from cranpos.dsp.codec.baselines import ArrivalTime, Uncompressed
from cranpos.dsp.codec.packets import Packer, whole_band
from cranpos.dsp.codec.quantizer import SiteCodec
from cranpos.errors import InputError
from cranpos.experiments.channels.model import Drawn
from cranpos.experiments.channels.replay import Replay
from cranpos.experiments.simulation import waveforms
from cranpos.experiments.simulation.practices import PRACTICES
from cranpos.optimize.oran.sections import choose_sections
from cranpos.physics.allocations import white
from cranpos.physics.band import make_band
from cranpos.physics.curves import Curves
from cranpos.physics.oran.radio import on_grid
from cranpos.scenario.environments import ORDINARY, Environment

BASELINES = (*PRACTICES, "white", "even", "none", "bfp", "two-step")


def unsuitable(design: Design) -> dict[str, str]:
    """The baselines that make no sense for this design, each with the reason."""
    if not design.scenario.signal.known:
        return {
            "two-step": "a site cannot time the arrival of an unknown waveform, so there is no two-step baseline",
            "bfp": "an O-RAN radio is not modelled for an unknown waveform, so there is no bfp baseline",
        }
    found = {
        name: f"the {name} baseline is for an unknown waveform, with signal.known = false"
        for name in PRACTICES
    }
    return found | (
        {"white": 'a "bfp" radio sends whole blocks, so it has no white baseline'}
        if design.sections
        else {}
    )


@dataclass(frozen=True)
class Setup:
    design: Design
    channels: Drawn | Replay
    schemes: tuple[str, ...] = ("design",)  # then baselines
    seed: int = 0

    @property
    def expected(self) -> Environment:
        """What the estimator expects. Obstacles bring NLOS links, and a file multipath too, whatever is stated.

        Drawn channels have no multipath but what is stated. To expect more would make it mistake a sidelobe for a path.
        """
        stated, drawn = self.design.problem.links.environment, isinstance(self.channels, Drawn)
        if drawn and not self.design.scenario.obstacles:
            return stated
        clear_m = min(stated.line_of_sight_m, ORDINARY.line_of_sight_m)
        return (stated if drawn or stated.has_multipath else ORDINARY)._replace(
            line_of_sight_m=clear_m
        )


def require_representable(amplitude: float) -> None:
    """`amplitude` is the signal's over the noise's. Trials run in single precision."""
    if amplitude > 1e7:
        raise InputError(
            "the signal is over 140 dB above the noise here, which a simulation cannot represent"
        )


class Chain:
    """Only sites with capacity take part, in every scheme."""

    def __init__(self, setup: Setup) -> None:
        self.setup, problem = setup, setup.design.problem
        self.band = band = make_band(on_grid(problem.scenario))
        self.layout, self.links = problem.real_layout, problem.links.rows(problem.active)
        self.snr = self.links.snr
        self.curves, self.codecs = zip(*map(self._scheme, setup.schemes), strict=True)
        self.shape = band.per_tone(np.sqrt(self.links.signal / self.links.signal.max()))
        known = problem.scenario.signal.known
        training = (
            waveforms.training_signal(band, setup.seed) if known else np.empty(0, np.complex64)
        )
        self.sent = training * self.shape if known else None
        kind = problem.estimator_for(setup.expected)
        self.estimator = kind(self.layout, band, training, setup.expected)
        windows = zip(
            *self.estimator.space.windows(), problem.capacity[problem.active], strict=True
        )
        self.reports = [
            ArrivalTime((low, high), capacity * band.samples) for low, high, capacity in windows
        ]
        self.scale = np.sqrt(self.links.signal.max() / self.links.noise.mean(axis=1))

    def _scheme(self, scheme: str) -> tuple[Callable[[], Curves], list[SiteCodec]]:
        """What gives the curves of all sites, for the bound; and the codec of each site that sends."""
        design, problem = self.setup.design, self.setup.design.problem
        allocation, codec, grid, sections = (
            design.allocation,
            problem.quantizer.codec,
            problem.grid,
            design.sections,
        )
        if scheme in PRACTICES:
            practice = PRACTICES[scheme](problem, self.band)
            return lambda: practice.curves, list(
                map(practice.codec, senders(design, self.band, allocation))
            )
        if scheme in ("none", "two-step"):
            allocation, codec = problem.links.unquantized(), Uncompressed
        elif scheme == "bfp":
            grid, everything = whole_band(self.band, grid)
            allocation, codec, sections = (
                problem.links.unquantized(),
                Packer,
                (everything,) * len(problem.capacity),
            )
        elif scheme == "white":
            allocation = white(problem.links, problem.capacity)
        elif scheme == "even":
            sections = choose_sections(problem, "even")[0] if grid else ()
            allocation = grid.allocation(problem.links, sections) if grid else problem.even()
        codecs = list(map(codec, senders(design, self.band, allocation, grid, sections or ())))
        return lambda: design.curves if scheme == "design" else problem.curves(allocation), codecs

    def trial(
        self, number: int, frames: list[bytes] | None = None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The target, each scheme's estimate, `(schemes, 2)`, and its frames' sizes in bytes, `(schemes, sites)`."""
        setup, layout, estimator = self.setup, self.layout, self.estimator
        random = np.random.default_rng([setup.seed, 1, number])
        clock_m = 0.8 * estimator.space.clock_m * random.uniform(-1, 1)
        late_m = clock_m + layout.sync_error_m * random.standard_normal(len(self.scale))
        target, links = setup.channels.scene(layout, number, random)
        sent = (
            waveforms.unknown_signal(self.band, random) * self.shape
            if self.sent is None
            else self.sent
        )
        matches: list[list[Any]] = [[] for _ in setup.schemes]
        sizes = np.zeros((len(setup.schemes), len(links)))
        # Memory holds one signal.
        for site, (link, noise) in enumerate(zip(links, self.links.noise, strict=True)):
            require_representable(link.amplitude * self.scale[site])
            response = link.response(self.band, self.scale[site], late_m[site])
            samples = waveforms.received(self.band, sent, noise / noise.mean(), response, random)
            for row, codecs in enumerate(self.codecs):
                frame = codecs[site].encode(samples)
                sizes[row, site] = len(frame)
                if frames is not None and not row:  # The design's own are wanted.
                    frames.append(frame)
                matches[row].append(estimator.match(codecs[site].decode(frame), self.snr[site]))
        estimates = np.empty((len(setup.schemes), 2))
        for row, scheme in enumerate(setup.schemes):
            if scheme != "two-step":
                estimates[row] = estimator.locate(matches[row])
                continue
            # Here the matched filter ran at the site, and only its result crosses the link.
            found = zip(self.reports, *estimator.arrivals(matches[row]), strict=True)
            reported = [
                (report, report.encode(range_m, precision)) for report, range_m, precision in found
            ]
            sizes[row] = [len(frame) for _, frame in reported]
            estimates[row] = estimator.trilaterate(
                *np.array([report.decode(frame) for report, frame in reported]).T
            )
        return target, estimates, sizes

    def run(self, numbers: range) -> tuple[np.ndarray, ...]:
        """The targets, the estimates, `(trials, schemes, 2)`, and the largest and total size of each site's frames."""
        targets, estimates, sizes = map(np.array, zip(*map(self.trial, numbers), strict=True))
        return targets, estimates, sizes.max(axis=0), sizes.sum(axis=0)
