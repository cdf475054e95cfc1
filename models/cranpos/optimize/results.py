"""Turning a method's allocation into a `Design`, and choosing the design's status.

`spread` is a fraction of each capacity that is withheld from the method. Afterwards that fraction
is spread over the whole band, which lowers the sidelobes at a small cost in the error bound.

The *even design* is the baseline that sends the same share of every bin. A site's *operating gain*
is the path gain that it designs for (`design/operating_point.py`). An allocation states its noise
at the site's largest path gain, the *peak gain*, and is restated at the operating gain to be
spread.
"""

from typing import Any

import numpy as np

from cranpos.design.design import Design, make_design
from cranpos.design.problem import Problem
from cranpos.output import format_list
from cranpos.physics.allocation import Allocation
from cranpos.physics.allocation_rules import spread_over_band
from cranpos.scenario.quantities import site_names


def withhold_spread_capacity(problem: Problem, spread: float | None) -> Problem:
    """Return the problem with only the capacity that the method may place."""
    if not spread:
        return problem
    return problem.with_capacity(problem.capacity * (1 - spread))


def design_with_spread(
    problem: Problem, allocation: Allocation, method: str, spread: float | None, **details: Any
) -> Design:
    """Return the design of an `allocation` that was made under `withhold_spread_capacity`.

    Its status is "feasible". `details` are further fields of the design.
    """
    if spread:
        placed = problem.at_operating_gain(allocation)
        spare = problem.capacity * spread
        filled = spread_over_band(problem.operating.links, placed, problem.capacity, spare)
        allocation = problem.at_peak_gain(filled)
    recorded_spread = problem.default_spread if spread is None else float(spread)
    return make_design(problem, allocation, method, "feasible", spread=recorded_spread, **details)


def with_status(design: Design, unless_optimal: str) -> Design:
    """Return the design with the status that its gap supports.

    The status is "optimal" if the gap is small enough. Otherwise it is `unless_optimal`, except
    that a spread design or the even design stays "feasible", since it is no method's optimum.
    """
    if design.gap <= design.optimal_gap:
        return design.with_changes(status="optimal")
    if design.spread or design.method == "even":
        return design
    return design.with_changes(status=unless_optimal)


def fall_back_to_even(design: Design, may_replace: bool = True) -> Design:
    """Return the even design if `design` is no better, and otherwise `design`.

    A method can lose to the even design where the optimum is not exact. Each site is optimized for
    one path gain and can lose a little at another, and rounding to whole tones has a cost too.

    Without `may_replace`, the even design is returned only if `design` equals it. Pass False if
    anything but the capacities constrains the design, since the even one might break that.

    The design's message says so if it is the even one, at all sites or at some.
    """
    problem = design.problem
    if problem.has_exact_optimum or design.spread:
        return design
    even = make_design(problem, problem.even(), "even", "feasible")
    is_same = np.isclose(design.share, even.share)
    is_same &= np.isclose(design.quantization_noise_dbm_hz, even.quantization_noise_dbm_hz)
    names = site_names(problem.scenario)
    even_sites = [names[j] for j in problem.active if is_same[j].all()]

    is_even_everywhere = len(even_sites) == len(problem.active)
    if is_even_everywhere or (may_replace and even.worst_case_m < design.worst_case_m):
        return even.with_changes(
            message=f"{design.method} found nothing better than the even design.",
            solver=design.solver,
            iterations=design.iterations,
            history=design.history,
            floor=design.floor,
        )
    if even_sites:
        # `Problem.buildable` gave these sites the even design while rounding. This only reports it.
        sites = format_list(even_sites)
        return design.with_changes(
            message=f"In whole tones the even design was better at {sites}, so it is used."
        )
    return design
