"""The function `simulate`, which checks its arguments, runs the trials, and builds the result."""

import os
from collections.abc import Iterable
from dataclasses import fields
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from cranpos import limits
from cranpos.design.design import Design
from cranpos.design.load import DesignLike, as_design
from cranpos.dsp.codec.oran_packets import split_packets, to_pcap
from cranpos.dsp.codec.uniform_quantizers import entropy_library
from cranpos.errors import InputError, Interrupted, require_choice, require_count, require_positive
from cranpos.experiments.channels.random_channels import RandomChannels
from cranpos.experiments.channels.replay import ReplayedChannels, read_channels
from cranpos.experiments.simulation.forecast import forecast
from cranpos.experiments.simulation.full_simulator import BatchResult, FullSimulator
from cranpos.experiments.simulation.monte_carlo import (
    SIMULATED_PERCENTILES,
    run_trials,
    summarize_scheme,
)
from cranpos.experiments.simulation.records import Forecast, Simulation, Trials
from cranpos.experiments.simulation.schemes import BASELINES, choose_baselines
from cranpos.experiments.simulation.target_positions import parse_points, points_in_metres
from cranpos.experiments.simulation.trial import SimulatorInput
from cranpos.output import PathLike, atomic_write
from cranpos.progress import progress
from cranpos.threads import on_one_thread
from cranpos.workers import available_cores

_DEFAULT_TRIALS = 200  # This many trials give an RMS error to about 4%.


@progress("Simulating")
@on_one_thread
def simulate(
    design: DesignLike,
    at: Any = None,
    trials: int | None = None,
    seed: int = 0,
    *,
    channels: PathLike | None = None,
    pcap: PathLike | None = None,
    baselines: Iterable[str] | None = None,
    fading: bool = False,
    echoes: int = 0,
    echo_power_db: float = -10.0,
    echo_delay_ns: float = 30.0,
    workers: int | None = None,
) -> Simulation:
    """Locate targets from the bytes that a design's codecs really send, and return the errors.

    After Ctrl-C, the attribute `kept` of the KeyboardInterrupt has the results so far, if any trial
    had finished.

    Parameters
    ----------
    design
        A design, or the path of its file.
    at
        The target's position, (x, y). By default, each trial draws one from the whole region.
    trials
        By default there are 200, or one for each target in the file of `channels`.
    seed
        The seed of all random draws.
    channels
        The path of a file of targets and channels, to be used in place of random ones.
    pcap
        The path at which to save the O-RAN packets of the first trial.
    baselines
        Other schemes to run on the same signals: any of white, even, none, bfp and two-step, or
        "all". An unknown waveform has burst and slice in place of bfp and two-step. By default,
        burst and slice are run for an unknown waveform, and no baseline for a known one.
    fading
        Whether the direct paths have Rayleigh fading.
    echoes, echo_power_db, echo_delay_ns
        The number of reflections to add to each link, their total power relative to the direct
        path, and their mean delay. The estimator does not expect these.
    workers
        The number of processes. The default is one for each core. It does not change the result.
    """
    if workers is None:
        workers = available_cores()
    _check_numbers(trials, seed, echoes, workers, echo_power_db, echo_delay_ns)
    requested_baselines = _parse_baselines(baselines)
    design = as_design(design)
    random_channels = RandomChannels(
        environment=design.problem.links.environment,
        point=None if at is None else _parse_target(design, at),
        fading=bool(fading),
        echoes=echoes,
        echo_power_db=echo_power_db,
        echo_delay_ns=echo_delay_ns,
    )
    source: RandomChannels | ReplayedChannels = random_channels
    if channels is not None:
        source = _read_replay(design, channels, random_channels)
    if trials is None:
        trials = len(source.targets_m) if isinstance(source, ReplayedChannels) else _DEFAULT_TRIALS
    if pcap is not None and not design.sections:
        raise InputError(
            "pcap saves O-RAN packets, and this design has none. "
            'Solve with fronthaul.quantizer = "bfp".'
        )
    if not design.sections:
        entropy_library()  # This raises if the coder is missing, before any worker starts.

    schemes = ("design", *choose_baselines(design, requested_baselines))
    simulator = FullSimulator(
        SimulatorInput(design=design, channels=source, schemes=schemes, seed=seed)
    )
    if pcap is not None:
        _save_packets(simulator, pcap)
    results = run_trials(simulator, trials, workers)

    simulation = _make_simulation(simulator, results, trials, random_channels, channels)
    if simulation.interrupted:
        raise Interrupted(
            f"interrupted: these results are of the {simulation.trials:,} trials that were done, "
            f"out of {trials:,}",
            simulation,
        )
    return simulation


def _check_numbers(
    trials: int | None,
    seed: int,
    echoes: int,
    workers: int,
    echo_power_db: float,
    echo_delay_ns: float,
) -> None:
    if trials is not None:
        require_count("trials", trials, 1, limits.TRIALS)
    require_count("seed", seed, 0, 2**63)
    require_count("echoes", echoes, 0, 100)
    require_count("workers", workers, 1, 1024)
    require_positive("echo_delay_ns", echo_delay_ns)
    if not isinstance(echo_power_db, int | float) or not -100 <= echo_power_db <= 20:
        raise InputError(f"echo_power_db is {echo_power_db!r}, but must be from -100 to 20")


def _parse_baselines(baselines: Iterable[str] | None) -> tuple[str, ...] | None:
    """Return the names that the user gave, each once, or None if the default is wanted."""
    if baselines is None:
        return None
    if isinstance(baselines, str):
        baselines = [baselines]
    names = tuple(dict.fromkeys(baselines)) if baselines else ()
    for name in names:
        require_choice("baseline", name, (*BASELINES, "all"))
    return names


def _parse_target(design: Design, at: Any) -> tuple[float, float]:
    """Return the target's position in metres, or raise an InputError if no target can be there."""
    points_m = points_in_metres(design, parse_points(at))
    if len(points_m) != 1:
        raise InputError("simulate takes one position, (x, y)")
    x, y = points_m[0].tolist()
    layout = design.problem.layout
    if not layout.allows(points_m)[0]:
        min_x, min_y, max_x, max_y = layout.region.bounds
        raise InputError(
            f"({x:g}, {y:g}) is outside the region, or within region.keep_out_m of a site. "
            f"The region lies within x = {min_x:.6g} to {max_x:.6g} "
            f"and y = {min_y:.6g} to {max_y:.6g} m."
        )
    return x, y


def _read_replay(design: Design, path: object, random_channels: RandomChannels) -> ReplayedChannels:
    """Read a file of channels, which cannot go with a fixed target, fading or echoes.

    An InputError is raised if `random_channels` asks for any of those, or if the file is unusable.
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"channels is the path of an .npz file, not {type(path).__name__}")
    if random_channels.point or random_channels.fading or random_channels.echoes:
        raise InputError(
            "a channel file has its own targets and paths, "
            "so at, fading and echoes cannot go with it"
        )
    return read_channels(Path(path), design.problem)


def _save_packets(simulator: FullSimulator, path: PathLike) -> None:
    """Save the O-RAN packets that all sites send in the first trial, as a pcap file."""
    with atomic_write(path) as scratch:
        frames: list[bytes] = []
        simulator.run_trial(0, design_frames=frames)
        packets = [packet for frame in frames for packet in split_packets(frame, "")]
        scratch.write_bytes(to_pcap(packets))


def _make_simulation(
    simulator: FullSimulator,
    results: BatchResult,
    requested_trials: int,
    random_channels: RandomChannels,
    channels_path: PathLike | None,
) -> Simulation:
    """Return the statistics of every scheme, with the settings that they were found under."""
    setup = simulator.setup
    design = setup.design
    by_scheme = {
        name: summarize_scheme(simulator, results, row) for row, name in enumerate(setup.schemes)
    }
    # A Simulation has the design's statistics as its own fields, and the others under `baselines`.
    of_design = by_scheme.pop("design")
    design_fields = {field.name: getattr(of_design, field.name) for field in fields(Trials)}

    if random_channels.point is None:
        risk = design.outlier_risk
    else:
        target_m = np.array(random_channels.point)
        risk = design.problem.outlier_risk(design.deployment, target_m)
    finished_trials = len(results.targets_m)
    is_interrupted = finished_trials < requested_trials
    # Someone who has pressed Ctrl-C should not have to wait for a forecast.
    forecaster = None if is_interrupted else partial(_matching_forecast, design, setup.channels)
    return Simulation(
        **design_fields,
        position_m=random_channels.point,
        trials=finished_trials,
        seed=int(setup.seed),
        fading=random_channels.fading,
        echoes=int(random_channels.echoes),
        outlier_risk=risk,
        baselines=by_scheme,
        forecaster=forecaster,
        channels=None if channels_path is None else str(channels_path),
        targets_m=results.targets_m,
        interrupted=is_interrupted,
    )


def _matching_forecast(design: Design, channels: RandomChannels | ReplayedChannels) -> Forecast:
    """Return the forecast for these channels, with only the percentiles that a simulation has."""
    result = forecast(design, channels)
    percentiles_m = {
        percent: error_m
        for percent, error_m in result.percentiles_m.items()
        if int(percent) in SIMULATED_PERCENTILES
    }
    return result._replace(percentiles_m=percentiles_m)
