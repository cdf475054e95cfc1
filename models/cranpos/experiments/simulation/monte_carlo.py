"""Run many trials of the full simulator, on several processes, and compute their statistics.

A *scheme* is the design or a baseline (schemes.py). In the scheme "two-step", each site estimates
its own range, and sends only that.
"""

from collections.abc import Generator
from contextlib import closing
from functools import lru_cache, partial

import numpy as np
from scipy.special import chdtri

from cranpos.dsp.estimators.outlier_risk import OUTLIER_FACTOR
from cranpos.errors import SolveError
from cranpos.experiments.simulation.full_simulator import BatchResult, FullSimulator
from cranpos.experiments.simulation.records import MeasuredRate, Trials
from cranpos.experiments.simulation.schemes import Scheme
from cranpos.experiments.simulation.trial import SimulatorInput
from cranpos.physics.curves import InformationCurves
from cranpos.physics.geometry.error import FisherMatrix, fisher_at, fisher_from_weights
from cranpos.physics.numerics import chunk_slices
from cranpos.progress import progress
from cranpos.workers import JobFailure, run_jobs

SIMULATED_PERCENTILES = (50, 80, 90)

# A worker's batch of trials processes about this many samples, so that its work outweighs the cost
# of sending it to the worker.
_SAMPLES_PER_BATCH = 4e6
# The search for one position costs about as much as this many samples.
_SEARCH_COST_IN_SAMPLES = 1e5
# Starting a worker costs about as much as this many batches.
_WORKER_COST_IN_BATCHES = 2


def run_trials(simulator: FullSimulator, trials: int, workers: int) -> BatchResult:
    """Run the trials on at most `workers` processes, whose number does not affect the result.

    After Ctrl-C, the result has only the trials that had finished. If there are none, the
    KeyboardInterrupt is raised. A SolveError is raised if a worker is lost.
    """
    scheme_count = len(simulator.schemes)
    site_count = len(simulator.layout.sites)
    targets_m = np.empty((trials, 2))
    estimates_m = np.empty((trials, scheme_count, 2))
    max_frame_bytes = np.zeros((scheme_count, site_count))
    total_frame_bytes = np.zeros((scheme_count, site_count))
    is_finished = np.zeros(trials, dtype=bool)

    batches = _run_batches(simulator, trials, workers)
    try:
        with closing(batches), progress("Trials", trials) as advance:
            for numbers, batch in batches:
                if isinstance(batch, JobFailure):
                    raise SolveError(f"trial {numbers.start + 1} was lost: {batch.cause}")
                targets_m[numbers] = batch.targets_m
                estimates_m[numbers] = batch.estimates_m
                max_frame_bytes = np.maximum(max_frame_bytes, batch.max_frame_bytes)
                total_frame_bytes += batch.total_frame_bytes
                is_finished[numbers] = True
                for _ in numbers:
                    advance("")
    except KeyboardInterrupt:
        if not is_finished.any():
            raise
    return BatchResult(
        targets_m=targets_m[is_finished],
        estimates_m=estimates_m[is_finished],
        max_frame_bytes=max_frame_bytes,
        total_frame_bytes=total_frame_bytes,
    )


def summarize_scheme(simulator: FullSimulator, results: BatchResult, row: int) -> Trials:
    """Return the statistics of one scheme, which is the simulator's scheme number `row`."""
    estimates_m = results.estimates_m[:, row]
    squared_errors = ((estimates_m - results.targets_m) ** 2).sum(axis=1)
    errors_m = np.sqrt(squared_errors)
    covariances = _bound_covariances(simulator, simulator.schemes[row], results.targets_m)
    squared_bounds = covariances.trace(axis1=1, axis2=2)
    return Trials(
        rmse_m=float(np.sqrt(squared_errors.mean())),
        rmse_interval_m=_rmse_interval(squared_errors),
        percentiles_m={
            str(percent): float(np.percentile(errors_m, percent))
            for percent in SIMULATED_PERCENTILES
        },
        outlier_share=float(np.mean(squared_errors > OUTLIER_FACTOR**2 * squared_bounds)),
        bound_m=float(np.sqrt(squared_bounds.mean())),
        sites=_measured_rates(simulator, results, row),
        estimates_m=estimates_m,
        bound_covariance_m2=covariances.mean(axis=0),
    )


def _run_batches(
    simulator: FullSimulator, trials: int, workers: int
) -> Generator[tuple[range, BatchResult | JobFailure], None, None]:
    """Yield the numbers of some trials with their result, until all the trials have run."""
    samples_per_scheme = len(simulator.layout.sites) * simulator.band.samples
    trial_cost = len(simulator.schemes) * (samples_per_scheme + _SEARCH_COST_IN_SAMPLES)
    batch_size = int(np.ceil(_SAMPLES_PER_BATCH / trial_cost))
    workers = min(workers, trials // batch_size // _WORKER_COST_IN_BATCHES)
    if workers > 1:
        starts = range(0, trials, batch_size)
        batches = (range(start, min(start + batch_size, trials)) for start in starts)
        yield from run_jobs(partial(_run_in_worker, simulator.setup), batches, workers)
    else:
        # In this process the trials run one by one, so that Ctrl-C loses at most one.
        for number in range(trials):
            numbers = range(number, number + 1)
            yield numbers, simulator.run(numbers)


def _run_in_worker(setup: SimulatorInput, numbers: range) -> BatchResult:
    return _cached_simulator(setup).run(numbers)


@lru_cache(maxsize=1)
def _cached_simulator(setup: SimulatorInput) -> FullSimulator:
    """Return a simulator, which a worker keeps from one batch to the next."""
    return FullSimulator(setup)


def _rmse_interval(squared_errors: np.ndarray) -> tuple[float, float]:
    """Return a 95% confidence interval for the RMS error, by Satterthwaite's approximation.

    The mean square is taken to be a scaled chi-squared variable. Its degrees of freedom are
    2 n mean^2 / variance, from the mean and the variance of the n squared errors. They are capped
    at 2 n, which is their value for a circular Gaussian error in the plane. Outliers lower them.
    """
    mean_square = squared_errors.mean()
    variance = max(squared_errors.var(), mean_square**2)
    degrees_of_freedom = 2 * len(squared_errors) * mean_square**2 / variance
    # `chdtri` inverts the upper tail, so the larger value comes first, and gives the lower end.
    chi_squared = chdtri(degrees_of_freedom, [0.025, 0.975])
    low_m, high_m = np.sqrt(mean_square) * np.sqrt(degrees_of_freedom / chi_squared)
    return float(low_m), float(high_m)


def _measured_rates(
    simulator: FullSimulator, results: BatchResult, row: int
) -> tuple[MeasuredRate, ...]:
    """Return every site's rate in one scheme, from the sizes of its frames."""
    design = simulator.setup.design
    problem = design.problem
    # A rate in bit/s/Hz is the bits for each complex sample of the observation.
    samples = problem.resource_grid.samples if problem.resource_grid else simulator.band.samples
    mean_frame_bytes = results.total_frame_bytes[row] / len(results.targets_m)
    max_rates = np.zeros(len(design.sites))
    mean_rates = np.zeros(len(design.sites))
    max_rates[problem.active] = 8 * results.max_frame_bytes[row] / samples
    mean_rates[problem.active] = 8 * mean_frame_bytes / samples
    return tuple(
        MeasuredRate(
            name=site.name,
            capacity_bps_hz=site.capacity_bps_hz,
            measured_bps_hz=float(max_rates[index]),
            mean_bps_hz=float(mean_rates[index]),
        )
        for index, site in enumerate(design.sites)
    )


def _bound_covariances(
    simulator: FullSimulator, scheme: Scheme, targets_m: np.ndarray
) -> np.ndarray:
    """Return a scheme's Cramér-Rao bound at each target, as matrices, `(trials, 2, 2)` in m^2."""
    layout = simulator.layout
    curves = scheme.make_curves()[simulator.setup.design.problem.active]
    # Obstacles can hide a target from too many sites. Its error is still within the region's size,
    # so the bound along each axis is capped at the region's perimeter.
    perimeter_m = layout.region.length
    min_information = perimeter_m**-2 if layout.has_obstacles else 0.0

    covariances = np.empty((len(targets_m), 2, 2))
    for chunk in chunk_slices(len(targets_m), len(layout.sites)):
        if scheme.name == "two-step":
            information = _two_step_fisher(simulator, curves, targets_m[chunk])
        else:
            information = fisher_at(layout, curves, targets_m[chunk])
        cos = np.cos(information.angle)
        sin = np.sin(information.angle)
        eigenvectors = np.array([[cos, -sin], [sin, cos]])
        eigenvalues = np.maximum([information.major, information.minor], min_information)
        # For each target t, the inverse of the Fisher matrix is V diag(1 / eigenvalues) V'.
        covariances[chunk] = np.einsum(
            "iat,at,jat->tij", eigenvectors, 1 / eigenvalues, eigenvectors
        )
    return covariances


def _two_step_fisher(
    simulator: FullSimulator, curves: InformationCurves, targets_m: np.ndarray
) -> FisherMatrix:
    """Return the Fisher matrices where each range is also rounded to fit into its frame."""
    layout = simulator.layout
    rounding_variance = np.array([codec.variance_m2 for codec in simulator.arrival_codecs])
    ex, ey, distance = layout.obstructed_sightlines(targets_m)
    range_information = layout.weight(distance, curves)
    # The variances add, so this is 1 / (1 / range_information + rounding_variance).
    after_rounding = range_information / (1 + range_information * rounding_variance)
    return fisher_from_weights(after_rounding, ex, ey, layout.unknown_clock)
