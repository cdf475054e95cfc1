"""`simulate`: many trials of the chain, and their statistics."""

from collections.abc import Iterable
from contextlib import closing
from functools import lru_cache, partial
from typing import Any

import numpy as np

from cranpos import limits
from cranpos.codec.quantizer import entropy_library
from cranpos.design.load import DesignLike, as_design
from cranpos.errors import InputError, SolveError, require_choice, require_count, require_positive
from cranpos.geometry.error import fisher
from cranpos.locator.ambiguity import OUTLIER, outlier_risk
from cranpos.progress import progress
from cranpos.simulation.chain import BASELINES, Chain, Setup
from cranpos.simulation.evaluate import as_points
from cranpos.simulation.records import MeasuredRate, Simulation, Trials
from cranpos.simulation.waveforms import Channel
from cranpos.workers import Lost, default_workers, run_jobs

_PERCENTILES = (50, 80, 90)
_SAMPLES_A_JOB, _SAMPLES_A_TRIAL = 4e6, 1e5  # The search costs about as much as that many samples.


@lru_cache(maxsize=1)
def _chain(setup: Setup) -> Chain:
    return Chain(setup)


def _run(setup: Setup, numbers: range) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Runs in a worker, which keeps the chain from one job to the next."""
    return _chain(setup).run(numbers)


def _bound_covariance(chain: Chain, scheme: str) -> np.ndarray:
    problem, layout = chain.setup.design.problem, chain.layout
    ex, ey, distance = layout.sightlines(np.array(chain.setup.point))
    weight = layout.weight(distance, problem.links.information(chain.allocation(scheme))[problem.active])
    if scheme == "two-step":
        weight = weight / (1 + weight * [report.variance_m2 for report in chain.reports])
    matrix = fisher(weight, ex, ey, layout.unknown_clock)
    axes = np.array([[np.cos(matrix.angle), -np.sin(matrix.angle)], [np.sin(matrix.angle), np.cos(matrix.angle)]])
    return axes / [matrix.major, matrix.minor] @ axes.T


def _summary(chain: Chain, scheme: str, estimates: np.ndarray, most: np.ndarray, mean: np.ndarray) -> Trials:
    from scipy.special import chdtri

    design, covariance = chain.setup.design, _bound_covariance(chain, scheme)
    squared = ((estimates - chain.setup.point) ** 2).sum(axis=1)
    rmse, bound = float(np.sqrt(squared.mean())), float(np.sqrt(covariance.trace()))
    # The mean square is taken as a chi-square with the same variance. Outliers lower its degrees of freedom.
    freedom = 2 * len(squared) * squared.mean() ** 2 / max(squared.var(), squared.mean() ** 2)
    low, high = rmse * np.sqrt(freedom / chdtri(freedom, [0.025, 0.975]))
    rates = np.zeros((2, len(design.sites)))
    rates[:, design.problem.active] = 8 * np.array([most, mean]) / chain.band.samples
    return Trials(
        rmse_m=rmse,
        rmse_interval_m=(float(low), float(high)),
        percentiles_m={str(p): float(np.percentile(np.sqrt(squared), p)) for p in _PERCENTILES},
        outlier_share=float(np.mean(squared > (OUTLIER * bound) ** 2)),
        bound_m=bound,
        sites=tuple(
            MeasuredRate(s.name, s.capacity_bps_hz, *r) for s, r in zip(design.sites, rates.T.tolist(), strict=True)
        ),
        estimates_m=estimates,
        bound_covariance_m2=covariance,
    )


def _trials(chain: Chain, trials: int, workers: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Every trial has its own seed, so how they are shared out changes nothing."""
    setup, sites = chain.setup, len(chain.distance)
    size = int(np.ceil(_SAMPLES_A_JOB / (len(setup.schemes) * (sites * chain.band.samples + _SAMPLES_A_TRIAL))))
    jobs = (range(start, min(start + size, trials)) for start in range(0, trials, size))
    workers = min(workers, max(trials // size // 2, 1))  # Starting a worker costs about two jobs.
    done = run_jobs(partial(_run, setup), jobs, workers) if workers > 1 else ((job, chain.run(job)) for job in jobs)
    estimates = np.empty((trials, len(setup.schemes), 2))
    most, total = np.zeros((2, len(setup.schemes), sites))
    with closing(done), progress("Simulating", trials) as step:
        for job, result in done:
            if isinstance(result, Lost):
                raise SolveError(f"trial {job.start + 1} was lost: {result.cause}")
            estimates[job.start : job.stop], most, total = result[0], np.maximum(most, result[1]), total + result[2]
            for _ in job:
                step("")
    return estimates, most, total / trials


def simulate(
    design: DesignLike,
    at: Any,
    trials: int = 200,
    seed: int = 0,
    *,
    baselines: Iterable[str] = (),
    fading: bool = False,
    echoes: int = 0,
    echo_power_db: float = -10.0,
    echo_delay_ns: float = 30.0,
    workers: int | None = None,
) -> Simulation:
    """Locate a target at `at`, (x, y), from real bytes. `baselines` are any of white, none, bfp and two-step."""
    points = as_points(at)
    if len(points) != 1:
        raise InputError("simulate takes one position, (x, y)")
    workers = default_workers() if workers is None else workers
    for name, count, least, most in (
        ("trials", trials, 1, limits.TRIALS),
        ("seed", seed, 0, 2**63),
        ("echoes", echoes, 0, 100),
        ("workers", workers, 1, 1024),
    ):
        require_count(name, count, least, most)
    require_positive("echo_delay_ns", echo_delay_ns)
    if not (isinstance(echo_power_db, int | float) and -100 <= echo_power_db <= 20):
        raise InputError(f"echo_power_db is {echo_power_db!r}, but must be from -100 to 20")
    baselines = tuple(dict.fromkeys([baselines] if isinstance(baselines, str) else baselines or ()))
    for name in baselines:
        require_choice("baseline", name, (*BASELINES, "all"))
    design, (x, y) = as_design(design), points[0].tolist()
    if not design.problem.layout.allows(points)[0]:
        low_x, low_y, high_x, high_y = design.problem.layout.region.bounds
        raise InputError(
            f"({x:g}, {y:g}) is outside the region, or within region.keep_out_m of a site. The region lies within "
            f"x = {low_x:.6g} to {high_x:.6g} and y = {low_y:.6g} to {high_y:.6g} m."
        )
    entropy_library()
    schemes = ("design", *(BASELINES if "all" in baselines else baselines))
    chain = Chain(Setup(design, (x, y), schemes, Channel(bool(fading), echoes, echo_power_db, echo_delay_ns), seed))
    estimates, most_bytes, mean_bytes = _trials(chain, trials, workers)
    found = {s: _summary(chain, s, estimates[:, n], most_bytes[n], mean_bytes[n]) for n, s in enumerate(schemes)}
    return Simulation(
        **vars(found.pop("design")),
        position_m=(x, y),
        trials=int(trials),
        seed=int(seed),
        fading=bool(fading),
        echoes=int(echoes),
        outlier_risk=outlier_risk(design.deployment, points[0]),
        baselines=found,
    )
