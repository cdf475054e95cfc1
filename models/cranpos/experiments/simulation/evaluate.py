"""Evaluate a design's bound: over the region, at chosen points, and under the paper's fading."""

from functools import partial
from typing import Any

import numpy as np

from cranpos.design.design import Design, finite_or_none
from cranpos.design.load import DesignLike, as_design
from cranpos.design.sample_points import hardest_points
from cranpos.errors import require_count, warn
from cranpos.experiments.simulation.fading import average_rate
from cranpos.experiments.simulation.forecast import PERCENTILES, forecast
from cranpos.experiments.simulation.problem_classes import tools_for
from cranpos.experiments.simulation.records import AverageRate, Evaluation, PointError
from cranpos.experiments.simulation.target_positions import parse_points, points_in_metres
from cranpos.physics.geometry.error import position_error
from cranpos.progress import progress
from cranpos.scenario.quantities import site_names
from cranpos.threads import on_one_thread

# Of this many random points in the region, 40 lie beyond the 99th percentile.
_AREA_SAMPLES = 4000
# With fewer sites, two deep fades at once make the variance of the squared error, or even its mean,
# practically infinite. An unknown clock needs one more site.
_MIN_SITES_FOR_FADING = 5
# A relative standard error above this spoils the second digit.
_MAX_RELATIVE_STANDARD_ERROR = 0.05
# This limit on draws times sites keeps their array to 400 MB.
_MAX_FADING_GAINS = 50_000_000


@progress("Evaluating")
@on_one_thread
def evaluate(
    design: DesignLike,
    at: Any = (),
    *,
    positions: int = 400,
    draws: int | None = None,
    seed: int = 0,
) -> Evaluation:
    """Return the error bounds and the average rates of a design.

    Parameters
    ----------
    design
        A design, or the path of its file.
    at
        A position, or several, at which to give the bound. They may be outside the region.
    positions
        The number of random positions over which the worst error under fading is taken.
    draws
        The number of draws of the fading. By default it is 2,000, or fewer for a large network.
    seed
        The seed of those positions and draws.
    """
    points = parse_points(at)
    design = as_design(design)
    points_m = points_in_metres(design, points)
    if draws is None:
        draws = tools_for(design.problem).fading_bound.default_draws(design)
    require_count("positions", positions, 1, 10**6)
    require_count("draws", draws, 2, _MAX_FADING_GAINS // len(design.problem.active))
    require_count("seed", seed, 0, 2**63)

    rayleigh_m, standard_error_m = rayleigh_worst(design, positions, draws, seed)
    warnings = _fading_warnings(design, rayleigh_m, standard_error_m)
    for message in warnings:
        warn(message)
    return Evaluation(
        worst_case_m=design.worst_case_m,
        worst_point_m=design.worst_point_m,
        rayleigh_worst_m=rayleigh_m,
        rayleigh_standard_error_m=standard_error_m,
        percentiles_m=_percentiles_over_area(design, seed),
        outlier_risk=design.outlier_risk,
        points=_errors_at_points(design, points_m),
        sites=_average_rates(design),
        positions=int(positions),
        draws=int(draws),
        seed=int(seed),
        warnings=tuple(warnings),
        gap=finite_or_none(design.gap),
        covered_share=design.covered_share,
        outages=design.outages,
        worst_case_is_sampled=design.worst_case_is_sampled,
        forecaster=partial(forecast, design),
    )


def rayleigh_worst(
    design: Design,
    positions: int = 400,
    draws: int = 2000,
    seed: int = 0,
    with_worst_points: bool = True,
) -> tuple[float, float]:
    """Return the worst RMS error bound under Rayleigh fading, and its standard error, in m.

    The paper takes the worst over random positions alone. With `with_worst_points`, the points that
    are worst without fading are tried too.
    """
    bound = tools_for(design.problem).fading_bound(design)
    random = np.random.default_rng(seed)
    random_points = bound.layout.random_points(positions, random)
    # One set of draws serves all positions. With a set for each, the worst would be the unluckiest.
    fading = random.exponential(size=(draws, len(bound.curves)))
    points = bound.shortlist(random_points, fading)
    if with_worst_points:
        worst_points = hardest_points(
            bound.layout, bound.curves, design.worst_case_bound.near_worst_points
        )
        points = np.vstack([points, worst_points])

    worst_mean_m2 = 0.0
    deviation_m2 = 0.0
    with progress("Averaging over fading", len(points)) as advance:
        for point in points:
            squared_errors = bound.squared_errors(point, fading)
            if squared_errors.mean() > worst_mean_m2:
                worst_mean_m2 = float(squared_errors.mean())
                deviation_m2 = float(squared_errors.std())
            advance("")
    if with_worst_points:
        # By Jensen's inequality fading can only raise the mean, so a value below the bound without
        # fading is sampling error.
        worst_mean_m2 = max(design.worst_case_bound.error_at_point_m**2, worst_mean_m2)

    # By the delta method, this is (deviation / sqrt(draws)) / (2 sqrt(mean)).
    standard_error_m = deviation_m2 / (4 * worst_mean_m2 * draws) ** 0.5
    return worst_mean_m2**0.5, standard_error_m


def _fading_warnings(design: Design, error_m: float, standard_error_m: float) -> list[str]:
    """Return a warning, in a list, if the average over fading cannot be relied on."""
    site_count = len(design.problem.active)
    min_sites = _MIN_SITES_FOR_FADING
    if design.problem.layout.unknown_clock:
        min_sites += 1
    if site_count < min_sites:
        return [
            f"with only {site_count} sites the fading average is unreliable: rare deep fades "
            f"dominate it, and it changes with the seed. It takes {min_sites} sites to settle. "
            "Use worst_case_m and the percentiles instead."
        ]
    if standard_error_m > _MAX_RELATIVE_STANDARD_ERROR * error_m:
        relative_error = standard_error_m / error_m
        return [f"the fading average is unreliable, at +-{relative_error:.0%}. Use more draws."]
    return []


def _percentiles_over_area(design: Design, seed: int) -> dict[str, float]:
    """Return percentiles of the bound without fading, in m, over random points of the region."""
    layout = design.problem.active_layout
    points = layout.random_points(_AREA_SAMPLES, np.random.default_rng(seed))
    bounds_m = position_error(layout, design.curves[design.problem.active], points)
    return {str(percent): float(np.percentile(bounds_m, percent)) for percent in PERCENTILES}


def _errors_at_points(design: Design, points_m: np.ndarray) -> tuple[PointError, ...]:
    """Return the bound at each of `points_m`, `(points, 2)`, and the sites that see it."""
    problem = design.problem
    layout = problem.active_layout
    bounds_m = position_error(layout, design.curves[problem.active], points_m)
    distances_m = problem.layout.obstructed_sightlines(points_m).distance_m
    # A line of sight that an obstacle blocks has an infinite length.
    is_visible = np.isfinite(distances_m)  # (points, all sites)
    if layout.has_obstacles:
        # Obstacles can hide a point from so many sites that it has no fix.
        visible_senders = is_visible[:, problem.active].sum(axis=1)
        bounds_m = np.where(visible_senders >= layout.sites_needed, bounds_m, np.inf)

    is_in_region = layout.allows(points_m)
    names = site_names(design.scenario)
    return tuple(
        PointError(
            position_m=(x, y),
            error_m=finite_or_none(bounds_m[row]),
            in_region=bool(is_in_region[row]),
            visible_sites=[names[site] for site in np.flatnonzero(is_visible[row])],
        )
        for row, (x, y) in enumerate(points_m.tolist())
    )


def _average_rates(design: Design) -> tuple[AverageRate, ...]:
    """Return each site's mean rate under fading, beside the rate that the design reserves."""
    links = design.problem.links
    # The sites go in chunks, to limit the memory that a large network takes.
    averages = np.concatenate(
        [
            average_rate(links.select_sites(chunk), design.allocation.select_sites(chunk))
            for chunk in links.site_chunks
        ]
    )
    return tuple(
        AverageRate(
            name=site.name,
            capacity_bps_hz=site.capacity_bps_hz,
            rate_bps_hz=site.rate_bps_hz,
            average_rate_bps_hz=float(average),
        )
        for site, average in zip(design.sites, averages, strict=True)
    )
