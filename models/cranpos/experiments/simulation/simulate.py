"""`simulate`: many trials of the chain, and their statistics."""

from collections.abc import Iterable
from contextlib import closing
from functools import lru_cache, partial
from os import PathLike as OsPath
from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import chdtri

from cranpos import limits
from cranpos.design.design import Design
from cranpos.design.load import DesignLike, as_design
from cranpos.dsp.codec.packets import capture, split_packets
from cranpos.dsp.codec.uniform import entropy_library
from cranpos.dsp.estimators.ambiguity import OUTLIER, outlier_risk
from cranpos.errors import (
    InputError,
    Interrupted,
    SolveError,
    require_choice,
    require_count,
    require_positive,
)
from cranpos.experiments.channels.model import Drawn
from cranpos.experiments.channels.replay import Replay, read_channels
from cranpos.experiments.simulation.chain import BASELINES, Chain, Setup, unsuitable
from cranpos.experiments.simulation.evaluate import as_points, in_metres
from cranpos.experiments.simulation.forecast import forecast
from cranpos.experiments.simulation.practices import PRACTICES
from cranpos.experiments.simulation.records import Forecast, MeasuredRate, Simulation, Trials
from cranpos.output import PathLike, atomic
from cranpos.physics.geometry.error import fisher, fisher_at
from cranpos.physics.links import blocks
from cranpos.progress import progress
from cranpos.threads import on_one_thread
from cranpos.workers import Lost, default_workers, run_jobs

_PERCENTILES = (50, 80, 90)
_TRIALS = 200  # They give an RMSE to about 4%.
# A job outweighs its hand-over. A search costs about 1e5 samples.
_SAMPLES_A_JOB, _SAMPLES_A_TRIAL = 4e6, 1e5


@lru_cache(maxsize=1)
def _chain(setup: Setup) -> Chain:
    return Chain(setup)


def _run(setup: Setup, numbers: range) -> tuple[np.ndarray, ...]:
    """Runs in a worker, which keeps the chain from one job to the next."""
    return _chain(setup).run(numbers)


def _bound_covariances(chain: Chain, scheme: str, targets: np.ndarray) -> np.ndarray:
    """`(trials, 2, 2)`, m^2"""
    design, layout = chain.setup.design, chain.layout
    curves = chain.curves[chain.setup.schemes.index(scheme)]()[design.problem.active]
    rounding = np.array([report.variance_m2 for report in chain.reports])
    covariances = np.empty((len(targets), 2, 2))
    for block in blocks(len(targets), len(rounding)):
        matrix = fisher_at(layout, curves, targets[block])
        if scheme == "two-step":
            ex, ey, distance = layout.heard(targets[block])
            weight = layout.weight(distance, curves)
            matrix = fisher(weight / (1 + weight * rounding), ex, ey, layout.unknown_clock)
        axes = np.array(
            [
                [np.cos(matrix.angle), -np.sin(matrix.angle)],
                [np.sin(matrix.angle), np.cos(matrix.angle)],
            ]
        )
        precision = np.maximum(
            [matrix.major, matrix.minor], layout.region.length**-2 * bool(layout.sight)
        )
        covariances[block] = np.einsum("iat,at,jat->tij", axes, 1 / precision, axes)
    return covariances


def _summary(
    chain: Chain,
    scheme: str,
    targets: np.ndarray,
    estimates: np.ndarray,
    most: np.ndarray,
    mean: np.ndarray,
) -> Trials:
    design, covariances = chain.setup.design, _bound_covariances(chain, scheme, targets)
    squared = ((estimates - targets) ** 2).sum(axis=1)
    rmse, squared_bounds = float(np.sqrt(squared.mean())), covariances.trace(axis1=1, axis2=2)
    # The mean square is taken as a chi-square with the same variance. Outliers lower its degrees of freedom.
    freedom = 2 * len(squared) * squared.mean() ** 2 / max(squared.var(), squared.mean() ** 2)
    low, high = rmse * np.sqrt(freedom / chdtri(freedom, [0.025, 0.975]))
    rates = np.zeros((2, len(design.sites)))
    rates[:, design.problem.active] = (
        8 * np.array([most, mean]) / (design.problem.grid or chain.band).samples
    )
    measured = zip(design.sites, rates.T.tolist(), strict=True)
    return Trials(
        rmse_m=rmse,
        rmse_interval_m=(float(low), float(high)),
        percentiles_m={str(p): float(np.percentile(np.sqrt(squared), p)) for p in _PERCENTILES},
        outlier_share=float(np.mean(squared > OUTLIER**2 * squared_bounds)),
        bound_m=float(np.sqrt(squared_bounds.mean())),
        sites=tuple(MeasuredRate(site.name, site.capacity_bps_hz, *own) for site, own in measured),
        estimates_m=estimates,
        bound_covariance_m2=covariances.mean(axis=0),
    )


def _trials(chain: Chain, trials: int, workers: int) -> tuple[np.ndarray, ...]:
    """Every trial has its own seed, so how they are shared out changes nothing. Ctrl-C keeps those that are done."""
    setup, sites = chain.setup, len(chain.scale)
    size = int(
        np.ceil(
            _SAMPLES_A_JOB / (len(setup.schemes) * (sites * chain.band.samples + _SAMPLES_A_TRIAL))
        )
    )
    workers = min(workers, max(trials // size // 2, 1))  # Starting a worker costs about two jobs.
    size = size if workers > 1 else 1
    jobs = (range(start, min(start + size, trials)) for start in range(0, trials, size))
    done = (
        run_jobs(partial(_run, setup), jobs, workers)
        if workers > 1
        else ((job, chain.run(job)) for job in jobs)
    )
    targets, estimates = np.empty((trials, 2)), np.empty((trials, len(setup.schemes), 2))
    most, total = np.zeros((2, len(setup.schemes), sites))
    finished = np.zeros(trials, dtype=bool)
    try:
        with closing(done), progress("Trials", trials) as step:
            for job, result in done:
                if isinstance(result, Lost):
                    raise SolveError(f"trial {job.start + 1} was lost: {result.cause}")
                targets[job], estimates[job] = result[0], result[1]
                most, total, finished[job] = np.maximum(most, result[2]), total + result[3], True
                for _ in job:
                    step("")
    except KeyboardInterrupt:
        if not finished.any():
            raise
    return targets[finished], estimates[finished], most, total / finished.sum()


def _forecast(design: Design, channels: Drawn | Replay) -> Forecast:
    found = forecast(design, channels)
    return found._replace(
        percentiles_m={p: m for p, m in found.percentiles_m.items() if int(p) in _PERCENTILES}
    )


def _point(design: Design, at: Any) -> tuple[float, float] | None:
    if at is None:
        return None
    points = in_metres(design, as_points(at))
    if len(points) != 1:
        raise InputError("simulate takes one position, (x, y)")
    x, y = points[0].tolist()
    if not design.problem.layout.allows(points)[0]:
        low_x, low_y, high_x, high_y = design.problem.layout.region.bounds
        raise InputError(
            f"({x:g}, {y:g}) is outside the region, or within region.keep_out_m of a site. The region lies within "
            f"x = {low_x:.6g} to {high_x:.6g} and y = {low_y:.6g} to {high_y:.6g} m."
        )
    return x, y


def _baselines(design: Design, asked: tuple[str, ...] | None) -> tuple[str, ...]:
    refused = unsuitable(design)
    suitable = tuple(name for name in BASELINES if name not in refused)
    if asked is None:
        return tuple(name for name in suitable if name in PRACTICES)
    for name in asked:
        if name in refused:
            raise InputError(
                f"{refused[name]}. Use {'even' if design.sections else ', '.join(suitable)}."
            )
    return suitable if "all" in asked else asked


def _replayed(design: Design, path: Any, drawn: Drawn) -> Replay:
    if not isinstance(path, str | OsPath):
        raise InputError(f"channels is the path of an .npz file, not {type(path).__name__}")
    if drawn.point or drawn.fading or drawn.echoes:
        raise InputError(
            "a channel file has its own targets and paths, so at, fading and echoes cannot go with it"
        )
    return read_channels(Path(path), design.problem)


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
    """Locate targets from real bytes: one `at` (x, y), those of a file of `channels`, or else some all over the region.

    `baselines` are any of white, even, none, bfp and two-step. An unknown waveform has burst and slice, by default,
    in place of the last two. After Ctrl-C, the KeyboardInterrupt has the results of the trials so far in `kept`.
    """
    workers = default_workers() if workers is None else workers
    require_count("trials", 1 if trials is None else trials, 1, limits.TRIALS)
    require_count("seed", seed, 0, 2**63)
    require_count("echoes", echoes, 0, 100)
    require_count("workers", workers, 1, 1024)
    require_positive("echo_delay_ns", echo_delay_ns)
    if not (isinstance(echo_power_db, int | float) and -100 <= echo_power_db <= 20):
        raise InputError(f"echo_power_db is {echo_power_db!r}, but must be from -100 to 20")
    asked = tuple(dict.fromkeys([baselines] if isinstance(baselines, str) else baselines or ()))
    for name in asked:
        require_choice("baseline", name, (*BASELINES, "all"))
    design = as_design(design)
    point = _point(design, at)
    drawn = Drawn(
        design.problem.links.environment, point, bool(fading), echoes, echo_power_db, echo_delay_ns
    )
    replay = None if channels is None else _replayed(design, channels, drawn)
    trials = trials or (len(replay.targets_m) if replay else _TRIALS)
    if pcap is not None and not design.sections:
        raise InputError(
            'pcap saves O-RAN packets, and this design has none. Solve with fronthaul.quantizer = "bfp".'
        )
    if not design.sections:
        entropy_library()
    schemes = ("design", *_baselines(design, None if baselines is None else asked))
    chain = Chain(Setup(design, replay or drawn, schemes, seed))
    if pcap is not None:
        frames: list[bytes] = []
        with atomic(pcap) as scratch:
            chain.trial(0, frames)
            scratch.write_bytes(
                capture(packet for frame in frames for packet in split_packets(frame, ""))
            )
    targets, estimates, most, mean = _trials(chain, trials, workers)
    found = {
        s: _summary(chain, s, targets, estimates[:, n], most[n], mean[n])
        for n, s in enumerate(schemes)
    }
    result = Simulation(
        **vars(found.pop("design")),
        position_m=point,
        trials=len(targets),
        seed=int(seed),
        fading=bool(fading),
        echoes=int(echoes),
        outlier_risk=outlier_risk(design.deployment, np.array(point))
        if point
        else design.outlier_risk,
        baselines=found,
        forecaster=partial(_forecast, design, replay or drawn) if len(targets) == trials else None,
        channels=None if channels is None else str(channels),
        targets_m=targets,
        interrupted=len(targets) < trials,
    )
    if result.interrupted:
        done = f"the {result.trials:,} trials that were done, out of {trials:,}"
        raise Interrupted(f"interrupted: these results are of {done}", result)
    return result
