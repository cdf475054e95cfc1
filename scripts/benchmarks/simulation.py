"""The part `simulate`, which measures the time of one trial, and the memory of many.

It times the private `FullSimulator` directly, since `simulate` would add its setup and statistics.
"""

from functools import partial
from typing import Any

import numpy as np

import cranpos
from benchmarks.halls import BUNDLED_HALLS, CAPACITY
from benchmarks.measuring import allocated_mb, best_times
from cranpos.experiments.channels.random_channels import RandomChannels
from cranpos.experiments.simulation.full_simulator import FullSimulator
from cranpos.experiments.simulation.trial import SimulatorInput
from cranpos.experiments.simulation.waveforms import complex_noise

_TARGET_M = (47, 22)


def simulate() -> None:
    """Print the time of a trial in the bundled scenarios, and the memory of 40 and 400 trials."""
    _time_trials("paper", {}, trials=1)
    _time_trials("paper", {CAPACITY: 1}, trials=1)
    for name in BUNDLED_HALLS:
        design = _time_trials(name, {}, trials=20)

    # The memory is measured in the last of the halls.
    for trials in (40, 400):
        peak_mb = allocated_mb(partial(cranpos.simulate, design, _TARGET_M, trials, workers=1))
        print(f"{trials} trials: {peak_mb:.1f} MB allocated at the peak")


def _time_trials(name: str, overrides: dict[str, Any], trials: int) -> cranpos.Design:
    """Print the row of one bundled scenario, and return the design that was simulated."""
    design = cranpos.solve(cranpos.load_scenario(name, overrides), "global")
    channels = RandomChannels(design.problem.links.environment, _TARGET_M)
    simulator = FullSimulator(SimulatorInput(design, channels))
    trials_s, reference_s = best_times(
        partial(simulator.run, range(trials)),
        partial(_draw_and_transform, simulator, trials),
        repeats=3,
    )
    shown_overrides = str(overrides) if overrides else ""
    print(
        f"{name} {shown_overrides}: {trials_s / trials:.3g} s a trial, "
        f"{trials_s / reference_s:.1f}x drawing and transforming"
    )
    return design


def _draw_and_transform(simulator: FullSimulator, trials: int) -> None:
    """Do the work that no simulation can avoid: draw each site's noise, and take its FFT."""
    random = np.random.default_rng(0)
    sites = len(simulator.response_scale)
    for _ in range(trials * sites):
        simulator.band.to_tones(complex_noise(random, simulator.band.samples))
