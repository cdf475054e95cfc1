"""Warnings that someone who builds a design would not get the accuracy of its bound.

This module has the warnings that apply to every problem class. Each class adds its own.
"""

from collections.abc import Iterator

import numpy as np

from cranpos.design.design import Design
from cranpos.dsp.estimators.outlier_risk import OUTLIER_FACTOR, RISK_WARNING_LEVEL
from cranpos.experiments.simulation.advice import advise
from cranpos.experiments.simulation.forecast import forecast
from cranpos.experiments.simulation.problem_classes import tools_for
from cranpos.experiments.simulation.records import Forecast
from cranpos.output import format_length, format_list
from cranpos.physics.least_capacity import least_capacity
from cranpos.scenario.quantities import site_names

# A bound above this fraction of the region's width is of little use. Simply guessing the region's
# middle has an RMS error of about 0.4 of the width.
_MAX_BOUND_OVER_WIDTH = 0.2
# A 90th percentile above this many times the worst bound is poor. For a Gaussian error, the factor
# is under 1.7.
_MAX_TAIL_OVER_BOUND = 5.0
# At this share, even the shortest forecast has seen three outliers, which chance does not explain.
_MIN_REPORTED_OUTLIER_SHARE = 0.04


def design_warnings(design: Design) -> Iterator[str]:
    """Yield the warnings about a design.

    This runs the forecast. If the design has a fault, it also simulates remedies, and adds the
    advice to that one warning. Both can take seconds.
    """
    tools = tools_for(design.problem)
    bound_warnings = list(tools.bound_warnings(design))
    yield from bound_warnings

    expected = forecast(design)
    # Only the most basic fault is reported, since it tends to cause those after it.
    fault = _thin_links_warning(design)
    if fault is None:
        fault = _useless_bound_warning(design)
    if fault is None:
        fault = _poor_forecast_warning(design, expected)

    if fault and expected.percentiles_m:
        yield f"{fault} {advise(design, expected)}"
    elif fault:  # The design cannot be simulated, so no remedy can be tested.
        yield fault
    elif not design.problem.links.environment.has_multipath and not bound_warnings:
        yield from _rare_outlier_warnings(design)

    yield from tools.omission_warnings(design)


def _thin_links_warning(design: Design) -> str | None:
    """Return a warning if some link has under half the capacity that a real codec needs."""
    problem = design.problem
    min_capacity = least_capacity(problem.links, problem.resource_grid)
    thin_sites = np.flatnonzero((problem.capacity > 0) & (problem.capacity < min_capacity / 2))
    if len(thin_sites) == 0:
        return None
    bins = design.share.shape[1]
    needed_bps_hz = min_capacity[thin_sites].min()
    min_bits = needed_bps_hz * problem.links.tones_per_bin * bins * problem.rate_scale
    names = site_names(design.scenario)
    thin_names = format_list([names[site] for site in thin_sites])
    return (
        f"these links carry too few bits a fix for a real codec, which needs about {min_bits:.0f}, "
        f"so the bound is out of reach: {thin_names}."
    )


def _useless_bound_warning(design: Design) -> str | None:
    """Return a warning if the bound is not much smaller than the region."""
    width_m = design.problem.layout.region.area**0.5
    if design.worst_case_m <= _MAX_BOUND_OVER_WIDTH * width_m:
        return None
    return (
        f"the bound of {format_length(design.worst_case_m)} nears or passes the region's size, "
        f"about {format_length(width_m)} across, so a fix there says next to nothing."
    )


def _poor_forecast_warning(design: Design, expected: Forecast) -> str | None:
    """Return a warning if the errors to expect are far above the bound."""
    if not expected.percentiles_m:
        return None

    # In free space every link is clear, so even a few outliers are a fault. Elsewhere some come
    # from blocked links whatever the design, so only the 90th percentile is judged.
    if design.problem.links.environment.is_free_space and not design.scenario.obstacles:
        if expected.outlier_share < _MIN_REPORTED_OUTLIER_SHARE:
            return None
        return (
            f"about {expected.outlier_share:.0%} of fixes are outliers, "
            f"over {OUTLIER_FACTOR:g} times the bound away."
        )
    if expected.note:  # With figures, a note means that the 90th percentile is too uncertain.
        return "too many fixes are outliers for the bound to be a guide."
    tail_m = expected.percentiles_m["90"]
    if tail_m > _MAX_TAIL_OVER_BOUND * design.worst_case_m:
        return (
            f"one fix in ten misses by over {format_length(tail_m, 2)}, "
            f"which is {tail_m / design.worst_case_m:,.0f} times the worst bound."
        )
    return None


def _rare_outlier_warnings(design: Design) -> Iterator[str]:
    """Yield a warning about outliers that are too few, or too local, for the forecast to show."""
    risk = design.outlier_risk
    if risk is not None and risk >= RISK_WARNING_LEVEL:
        yield (
            "this design is at risk of outliers: in parts of the region an estimator picks an "
            f"ambiguous sidelobe in roughly {risk:.0%} of fixes, and misses by over "
            f"{OUTLIER_FACTOR:g} times the bound. Check with `cranpos simulate`."
        )
