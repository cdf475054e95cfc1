"""Find what would mend a design whose forecast is poor.

The remedies are tried from the cheapest to the most expensive: another design, wider links, more
power, and a line of sight to every site. Each is simulated on the forecast's own targets, and the
first one that works is named.
"""

from bisect import bisect_left
from dataclasses import dataclass, replace
from math import inf

import numpy as np

from cranpos.design.design import Design
from cranpos.errors import CranposError
from cranpos.experiments.channels.link_channel import LinkChannel, Paths
from cranpos.experiments.channels.random_channels import RandomChannels
from cranpos.experiments.simulation.forecast import run_trial, summarize_trials
from cranpos.experiments.simulation.problem_classes import make_quick_simulator, tools_for
from cranpos.experiments.simulation.records import Forecast
from cranpos.experiments.simulation.trial import SimulatorInput
from cranpos.optimize.solve import solve
from cranpos.output import format_length, format_significant
from cranpos.physics.geometry.layout import Layout
from cranpos.progress import progress
from cranpos.scenario.load import load_scenario

# A remedy works if it brings the tail of the errors (see `_tail_m`) down to this fraction of the
# original's. Sampling error alone would not do so.
_REQUIRED_TAIL_RATIO = 1 / 1.4
# Links are wide enough if their tail is at most this many times the tail of uncompressed samples.
# Allowing for the sampling error, the true ratio of the tails is then at most 1.5.
_MAX_TAIL_OVER_UNCOMPRESSED = 1.2
# The tail is made of the errors above this quantile.
_TAIL_START = 0.8
# A remedy is run on the original forecast's targets. Such a paired comparison needs few trials.
_MAX_TRIALS = 80
# At this capacity the quantization noise is over 20 dB below the received power, so a wider link
# adds little.
_AMPLE_CAPACITY_BPS_HZ = 8.0
# The remedy of more power adds this much.
_EXTRA_POWER_DB = 10
# The remedy of another design first tries `solve` with this `spread`. That is the fraction of each
# site's rate that is spread over the whole band, which lowers sidelobes.
_SPREAD = 0.3

# Several messages share these phrases.
_FRONTHAUL_AND_POWER = f"uncompressed samples and {_EXTRA_POWER_DB} dB more power"
_NOTHING_HELPS = f"Even {_FRONTHAUL_AND_POWER} would gain little."


def advise(design: Design, original: Forecast) -> str:
    """Return a sentence or two on how to improve a design, whose forecast is `original`.

    This can solve and simulate several other designs, and so take longer than the forecast did. If
    one of them raises a CranposError, the sentence reports that error instead.
    """
    # Each remedy returns None if it does not apply or does not help.
    remedies = (_try_other_designs, _try_wider_links, _try_more_power, _try_line_of_sight)
    try:
        with progress("Trying remedies"):
            for try_remedy in remedies:
                advice = try_remedy(design, original)
                if advice is not None:
                    return advice
    except CranposError as error:
        return f"No remedy could be checked: {error}"
    return _NOTHING_HELPS


def _try_other_designs(design: Design, original: Forecast) -> str | None:
    """Return advice if a design with lower sidelobes does better on the same links."""
    problem = design.problem
    is_optimized = design.method in ("dc", "direct", "global")
    if design.plan or not is_optimized or not tools_for(problem).even_may_lower_sidelobes:
        return None

    cause = "The design's sidelobes are the cause"
    if problem.has_exact_optimum and not design.spread:
        spread_design = solve(design.scenario, "global", spread=_SPREAD)
        result = _forecast_if_better(_make_setup(spread_design), original)
        if result is not None:
            return f"{cause}: with --spread {_SPREAD}, {_describe(result)}."
    # The even design sends the same share of every bin.
    even_design = solve(design.scenario, "even")
    result = _forecast_if_better(_make_setup(even_design), original)
    if result is not None:
        return f"{cause}: with --method even, {_describe(result)}."
    return None


def _try_wider_links(design: Design, original: Forecast) -> str | None:
    """Return advice if uncompressed samples do better, with the capacity that comes near them."""
    uncompressed = _forecast_if_better(_make_setup(design, scheme="none"), original)
    if uncompressed is None:
        return None
    advice = f"The links are too thin: with uncompressed samples, {_describe(uncompressed)}."
    widening = _find_capacity_factor(design, original, uncompressed)
    if widening is None:
        return advice
    factor, result = widening
    return f"{advice} With {_describe_capacity(design, factor)}, {_describe(result)}."


def _try_more_power(design: Design, original: Forecast) -> str | None:
    """Return advice if a stronger signal does better, alone or with uncompressed samples."""
    stronger = _ImprovedChannels(design.problem.links.environment, extra_power_db=_EXTRA_POWER_DB)
    # If the two together fail, then power alone would fail too.
    with_both = _forecast_if_better(_make_setup(design, stronger, scheme="none"), original)
    if with_both is None:
        return None
    with_power = _forecast_if_better(_make_setup(design, stronger), original)
    if with_power is not None:
        return (
            f"The signal is too weak: with {_EXTRA_POWER_DB} dB more power, "
            f"{_describe(with_power)}."
        )
    return (
        f"It takes both more fronthaul and more power: with {_FRONTHAUL_AND_POWER}, "
        f"{_describe(with_both)}."
    )


def _try_line_of_sight(design: Design, original: Forecast) -> str | None:
    """Return advice if the design does better where no link is blocked."""
    environment = design.problem.links.environment
    if not design.scenario.obstacles and environment.line_of_sight_m == inf:
        return None
    unblocked = _ImprovedChannels(environment._replace(line_of_sight_m=inf), has_obstacles=False)
    result = _forecast_if_better(_make_setup(design, unblocked), original)
    if result is None:
        return None
    # This remedy is tried last, so more fronthaul and more power are known to have failed.
    return (
        f"Blocked links are the cause: with a line of sight to every site, {_describe(result)}. "
        f"{_NOTHING_HELPS}"
    )


def _find_capacity_factor(
    design: Design, original: Forecast, uncompressed: Forecast
) -> tuple[int, Forecast] | None:
    """Find the least power of 2 by which to widen all links, to do about as well as uncompressed.

    Returns that factor and its forecast, or None if no factor that was tried is enough.
    """
    capacity = design.problem.capacity
    thinnest = capacity[capacity > 0].min()
    max_doublings = max(int(np.ceil(np.log2(_AMPLE_CAPACITY_BPS_HZ / thinnest))), 1)
    factors = [2**doublings for doublings in range(max_doublings, 0, -1)]
    goal_m = _MAX_TAIL_OVER_UNCOMPRESSED * uncompressed.errors_m
    sufficient: dict[int, Forecast] = {}

    def is_too_small(factor: int) -> bool:
        """Solve and simulate with wider links. A forecast that is good enough is also saved."""
        scenario = load_scenario(design.scenario, {"fronthaul.capacity_bps_hz": factor * capacity})
        wider_design = solve(scenario, design.problem.solver_free_method)
        result = _forecast_if_within(goal_m, _make_setup(wider_design), original)
        if result is not None:
            sufficient[factor] = result
        return result is None

    # The factors descend. Wider links are assumed to do no worse, so the factors that are enough
    # come before those that are too small, and a bisection finds the boundary.
    first_too_small = bisect_left(factors, True, key=is_too_small)
    if first_too_small == 0:
        return None
    factor = factors[first_too_small - 1]
    return factor, sufficient[factor]


@dataclass(frozen=True)
class _ImprovedChannels(RandomChannels):
    """The environment's random channels, but with more power or with no obstacles."""

    extra_power_db: float = 0.0
    has_obstacles: bool = True

    def scene(
        self, layout: Layout, number: int, random: np.random.Generator
    ) -> tuple[np.ndarray, list[LinkChannel]]:
        if not self.has_obstacles:
            layout = replace(layout, sight=None)
        target_m, links = super().scene(layout, number, random)
        amplitude_factor = 10 ** (self.extra_power_db / 20)
        stronger_links: list[LinkChannel] = []
        for link in links:
            assert isinstance(link, Paths), "every link that is drawn is a sum of paths"
            stronger_links.append(link._replace(gains=amplitude_factor * link.gains))
        return target_m, stronger_links


def _make_setup(
    design: Design, channels: RandomChannels | None = None, scheme: str = "design"
) -> SimulatorInput:
    """Return the setup of a remedy. With the scheme "none", the sites send uncompressed samples.

    It has the default seed, as `forecast.forecast` does, which pairs their trials by number.
    """
    if channels is None:
        channels = RandomChannels(design.problem.links.environment)
    return SimulatorInput(design=design, channels=channels, schemes=(scheme,))


def _forecast_if_better(setup: SimulatorInput, original: Forecast) -> Forecast | None:
    """Return the forecast of a remedy if it is clearly better than the original, or else None."""
    goal_m = _REQUIRED_TAIL_RATIO * original.errors_m[:_MAX_TRIALS]
    return _forecast_if_within(goal_m, setup, original)


def _forecast_if_within(
    goal_m: np.ndarray, setup: SimulatorInput, original: Forecast
) -> Forecast | None:
    """Return the setup's forecast if its tail is within that of `goal_m`, or else None.

    `goal_m`, `(trials,)`, has an error for each of the first trials of the `original` forecast.
    """
    simulator = make_quick_simulator(setup)
    trials = len(goal_m)
    max_tail_m = _tail_m(goal_m)
    # A trial that has not run yet counts as almost no error. So the tail can only grow, and the
    # loop can stop as soon as it is too large. To get there soon, the worst trials of the original
    # forecast run first.
    errors_m = np.full(trials, np.finfo(float).tiny)
    bounds_m = np.empty(trials)
    worst_first = np.argsort(-original.errors_m[:trials])
    with progress("Trials", trials) as advance:
        for number in worst_first.tolist():
            errors_m[number], bounds_m[number] = run_trial(simulator, number)
            advance("")
            if _tail_m(errors_m) > max_tail_m:
                return None
    return summarize_trials(errors_m, bounds_m)


def _tail_m(errors_m: np.ndarray) -> float:
    """Return the geometric mean of the worst fifth of the errors.

    It is steadier than a percentile, and still responds to a few large outliers.
    """
    worst_m = np.sort(errors_m)[int(_TAIL_START * len(errors_m)) :]
    return float(np.exp(np.log(worst_m).mean()))


def _describe(result: Forecast) -> str:
    """Return a clause that gives a remedy's 90th percentile, or else its median."""
    # A note means that the 90th percentile cannot be relied on.
    percent = "50" if result.note else "90"
    return f"{percent}% of fixes are within {format_length(result.percentiles_m[percent], 2)}"


def _describe_capacity(design: Design, factor: int) -> str:
    """Describe links that are `factor` times as wide, and the method that they were tried with."""
    problem = design.problem
    capacities = problem.capacity[problem.capacity > 0]
    unit, units_per_bps_hz = design.rate_unit
    scale = factor * units_per_bps_hz
    if np.ptp(capacities) == 0:
        rate = f"{format_significant(scale * capacities[0])} {unit} a link"
    else:
        rate = f"{format_significant(scale * capacities.sum())} {unit} in all"
    text = f"{factor:,} times the capacity, {rate}"
    # The default method finds about what "global" does, so only another method needs naming.
    if problem.solver_free_method != "global":
        text += f", and --method {problem.solver_free_method}"
    return text
