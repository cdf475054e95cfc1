"""What the full and the quick simulators share: their input, and the random draws of a trial.

Each trial has a random generator of its own, which is seeded by the simulation's seed, the
simulator's stream and the trial's number. So a trial is the same in any process and in any order.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cranpos.design.design import Design
from cranpos.dsp.estimators.search_space import SearchSpace
from cranpos.errors import InputError
from cranpos.experiments.channels.link_channel import LinkChannel
from cranpos.experiments.channels.random_channels import RandomChannels
from cranpos.experiments.channels.replay import ReplayedChannels
from cranpos.scenario.environments import TYPICAL_ENVIRONMENT, Environment

# The two simulators draw from separate streams, so a simulation is an independent test of a
# forecast whatever their seeds.
FULL_SIMULATOR_STREAM = 1
QUICK_SIMULATOR_STREAM = 2

# The clock offset is drawn from this fraction of the span that the estimator searches, so that the
# true peak is never at the edge of the search.
_CLOCK_SPAN_FRACTION = 0.8
# Single precision has about seven digits, so the noise would vanish beside a stronger signal.
_MAX_AMPLITUDE_OVER_NOISE = 1e7


@dataclass(frozen=True)
class SimulatorInput:
    """The setup that a simulator is given. It is hashable, so that it can be the key of a cache.

    Attributes
    ----------
    channels
        The source of each trial's target and links.
    schemes
        The ways of sending that are compared. Each is "design" or the name of a baseline.
    """

    design: Design
    channels: RandomChannels | ReplayedChannels
    schemes: tuple[str, ...] = ("design",)
    seed: int = 0

    @property
    def expected_environment(self) -> Environment:
        """The multipath and the blockage that the estimator is told to expect.

        Obstacles and channel files bring blocked links, and a file also brings multipath, whatever
        the scenario states. Random channels have only the multipath that is stated, and an
        estimator that expected more of them would mistake a sidelobe for a path.
        """
        stated = self.design.problem.links.environment
        is_random = isinstance(self.channels, RandomChannels)
        if is_random and not self.design.scenario.obstacles:
            return stated
        expected = stated if is_random or stated.has_multipath else TYPICAL_ENVIRONMENT
        line_of_sight_m = min(stated.line_of_sight_m, TYPICAL_ENVIRONMENT.line_of_sight_m)
        return expected._replace(line_of_sight_m=line_of_sight_m)


class Scene(NamedTuple):
    """The target and the channels of one trial. Its sites are those that have capacity."""

    target_m: np.ndarray  # (2,)
    links: list[LinkChannel]  # There is one for each site.
    clock_error_m: np.ndarray  # (sites,): the common clock offset plus each site's timing error.
    random: np.random.Generator  # The trial goes on to draw its waveform and noise from this.


def draw_scene(setup: SimulatorInput, space: SearchSpace, stream: int, number: int) -> Scene:
    """Draw the clock errors, the target and the links of the trial with this `number`.

    `space` is the estimator's search space, over all the sites that have capacity.
    """
    layout = setup.design.problem.trial_layout
    random = np.random.default_rng([setup.seed, stream, number])
    clock_offset_m = _CLOCK_SPAN_FRACTION * space.clock_m * random.uniform(-1, 1)
    timing_errors_m = layout.sync_error_m * random.standard_normal(len(layout.sites))
    target_m, links = setup.channels.scene(layout, number, random)
    return Scene(
        target_m=target_m,
        links=links,
        clock_error_m=clock_offset_m + timing_errors_m,
        random=random,
    )


def require_representable(amplitude_over_noise: float) -> None:
    """Raise an InputError if a signal is too strong for the single precision of a trial."""
    if amplitude_over_noise > _MAX_AMPLITUDE_OVER_NOISE:
        raise InputError(
            "the signal is over 140 dB above the noise here, which a simulation cannot represent"
        )
