"""Forecast the errors that a design will really have, by a short Monte Carlo simulation.

Unlike the bound, the forecast counts outliers, blocked links and the codec. It runs quick trials in
batches, until the 90th percentile of their errors has settled or the allowed effort is spent.

**In a network of more than 24 sites, the errors are rescaled, and not purely simulated.** A quick
trial uses only the 24 strongest sites, and `run_trial` scales its error to stand in for the rest.
"""

from functools import lru_cache

import numpy as np
from scipy.special import betainc, betaincinv

from cranpos.design.design import Design
from cranpos.dsp.estimators.outlier_risk import OUTLIER_FACTOR
from cranpos.errors import InputError
from cranpos.experiments.channels.random_channels import RandomChannels
from cranpos.experiments.channels.replay import ReplayedChannels
from cranpos.experiments.simulation.problem_classes import make_quick_simulator
from cranpos.experiments.simulation.quick_simulator import QuickSimulator
from cranpos.experiments.simulation.records import Forecast
from cranpos.experiments.simulation.trial import SimulatorInput
from cranpos.physics.geometry.error import position_error
from cranpos.progress import progress

PERCENTILES = (50, 80, 90, 95, 99)

# The trials go on until this quantile of the error has settled.
_TAIL_QUANTILE = 0.9
# This is the confidence level of that quantile's interval.
_CONFIDENCE = 0.8
# The quantile has settled once the ends of its interval are within this factor.
_SETTLED_INTERVAL_RATIO = 1.3
# Above this ratio of its ends, the interval reaches beyond half and twice its middle. The forecast
# then has a note that it cannot be relied on.
_MAX_USABLE_INTERVAL_RATIO = 4.0
# The trials end early only below this share of outliers, which allows one outlier in 60 trials. If
# a tenth of all fixes were outliers, only one forecast in 70 would see so few.
_MAX_SETTLED_OUTLIER_SHARE = 0.03

# The stopping rule is tested after each batch of this many trials.
_BATCH_TRIALS = 20
# Of this many trials, six lie beyond the 90th percentile.
_MIN_TRIALS = 60
# This limits the time of a forecast whose trials are cheap, but which does not settle.
_MAX_TRIALS = 400
# Between those limits, the trials may cost this much in all, in the units of
# `QuickSimulator.cost_per_trial`. It is about what the rest of a `solve` command takes.
_COST_BUDGET = 4000

# This guards the logarithm of an error that is exactly 0.
_MIN_ERROR_M = 1e-300


def forecast(design: Design, channels: RandomChannels | ReplayedChannels | None = None) -> Forecast:
    """Return the errors to expect of a design.

    By default the targets lie all over the region, with channels from the scenario's environment.
    If the design cannot be simulated, the result has no figures, and its `note` says why.
    The trials have a fixed seed, and the last two results are cached.
    """
    if channels is None:
        channels = RandomChannels(design.problem.links.environment)
    return _cached_forecast(SimulatorInput(design=design, channels=channels))


# The summary of a design, its warnings and its report all ask for the same forecast.
@lru_cache(maxsize=2)
def _cached_forecast(setup: SimulatorInput) -> Forecast:
    try:
        simulator = make_quick_simulator(setup)
        affordable_trials = _COST_BUDGET / simulator.cost_per_trial
        max_trials = int(np.clip(affordable_trials, _MIN_TRIALS, _MAX_TRIALS))
        return run_until_settled(simulator, max_trials)
    except InputError as error:  # `simulate` would refuse this design too.
        return Forecast.unavailable(str(error).rstrip("."))


def run_until_settled(simulator: QuickSimulator, max_trials: int) -> Forecast:
    """Run trials until the 90th percentile has settled, but at most `max_trials`.

    Running out of trials is not a failure. The result has the percentile's confidence interval, and
    a note if that is too wide to be of use.
    """
    errors_m = np.empty(max_trials)
    bounds_m = np.empty(max_trials)
    with progress("Forecasting", max_trials) as advance:
        for number in range(max_trials):
            errors_m[number], bounds_m[number] = run_trial(simulator, number)
            advance("")
            count = number + 1
            if count >= _MIN_TRIALS and count % _BATCH_TRIALS == 0:
                result = summarize_trials(errors_m[:count], bounds_m[:count])
                if _has_settled(result):
                    return result
    return summarize_trials(errors_m, bounds_m)


def run_trial(simulator: QuickSimulator, number: int) -> tuple[float, float]:
    """Run one quick trial, and return its error and the design's bound at its target, in m.

    If the trial left the weaker sites out, its error is rescaled by `rescale_to_all_sites`.
    """
    scene = simulator.draw_scene(number)
    error_m = simulator.position_error_m(scene)

    design = simulator.setup.design
    layout = simulator.layout
    curves = design.curves[design.problem.active]
    target_m = scene.target_m[None]
    bound_m = float(position_error(layout, curves, target_m)[0])

    used_sites = simulator.strongest_sites(scene)
    if len(used_sites) < len(layout.sites):
        used_layout = layout.select_sites(used_sites)
        subset_bound_m = float(position_error(used_layout, curves[used_sites], target_m)[0])
        error_m = rescale_to_all_sites(error_m, subset_bound_m, bound_m)
    return error_m, bound_m


def rescale_to_all_sites(error_m: float, subset_bound_m: float, full_bound_m: float) -> float:
    """Return the error that all the sites would have, from the error of a subset of them.

    This is an assumption, and no trial tests it: that the other sites would improve a good fix by
    as much as they improve the bound, and that they would not correct an outlier.
    """
    is_good_fix = np.isfinite(subset_bound_m) and error_m < OUTLIER_FACTOR * subset_bound_m
    if is_good_fix:
        return error_m * (full_bound_m / subset_bound_m)
    return error_m


def summarize_trials(errors_m: np.ndarray, bounds_m: np.ndarray) -> Forecast:
    """Return the forecast of trials with these errors and bounds, both `(trials,)`.

    Errors span decades, so the percentiles are estimated on a logarithmic scale.
    """
    log_errors = np.log(np.maximum(np.sort(errors_m), _MIN_ERROR_M))
    percentiles_m = {
        str(percent): float(np.exp(_harrell_davis(log_errors, percent / 100)))
        for percent in PERCENTILES
    }
    low_m, high_m = np.exp(_tail_interval(log_errors)).tolist()
    note = None
    if high_m > _MAX_USABLE_INTERVAL_RATIO * low_m:
        note = (
            "about one fix in ten is an outlier, "
            "so the 90th percentile could be that of a good fix or of a wild one"
        )
    return Forecast(
        percentiles_m=percentiles_m,
        tail_interval_m=(low_m, high_m),
        outlier_share=float(np.mean(errors_m > OUTLIER_FACTOR * bounds_m)),
        errors_m=errors_m,
        note=note,
    )


def _has_settled(result: Forecast) -> bool:
    low_m, high_m = result.tail_interval_m
    is_narrow = high_m < _SETTLED_INTERVAL_RATIO * low_m
    # Where there are outliers, a narrow interval most often comes from a lucky run with few of
    # them, and is then too low.
    return is_narrow and result.outlier_share < _MAX_SETTLED_OUTLIER_SHARE


def _rank_distribution(count: int, quantile: float) -> tuple[float, float]:
    """Return the beta distribution's parameters for the true rank of a sample quantile.

    A value's true rank is the fraction of the population that lies below it.
    """
    return quantile * (count + 1), (1 - quantile) * (count + 1)


def _harrell_davis(sorted_values: np.ndarray, quantile: float) -> float:
    """Return the Harrell-Davis estimate of a quantile.

    It is a weighted mean of all the values near that rank, and so is steadier than any one of them.
    """
    count = len(sorted_values)
    alpha, beta = _rank_distribution(count, quantile)
    rank_edges = np.arange(count + 1) / count
    weights = np.diff(betainc(alpha, beta, rank_edges))
    return weights @ sorted_values


def _tail_interval(values: np.ndarray) -> np.ndarray:
    """Return the two ends of a distribution-free confidence interval for `_TAIL_QUANTILE`."""
    alpha, beta = _rank_distribution(len(values), _TAIL_QUANTILE)
    ranks = betaincinv(alpha, beta, [(1 - _CONFIDENCE) / 2, (1 + _CONFIDENCE) / 2])
    return np.quantile(values, ranks)
