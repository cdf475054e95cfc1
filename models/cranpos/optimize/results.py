"""From a method's allocation to a design, with a status and a method's name that are true of it.

With `spread`, a method places only the rest of each capacity. That fraction is then spread over the
band, which costs a little in the bound and lowers the sidelobes.
"""

from typing import Any

import numpy as np

from cranpos.design.design import Design, make_design
from cranpos.design.problem import Problem
from cranpos.output import format_list
from cranpos.physics.allocation import Allocation
from cranpos.physics.allocation_rules import spread_over_band
from cranpos.scenario.quantities import site_names


def without_spread(problem: Problem, spread: float | None) -> Problem:
    """Return the problem with only the capacity that the method may place."""
    if not spread:
        return problem
    return problem.with_capacity(problem.capacity * (1 - spread))


def design_with_spread(
    problem: Problem, allocation: Allocation, method: str, spread: float | None, **details: Any
) -> Design:
    """Return the design of an `allocation` that was made for `without_spread(problem, spread)`.

    Its status is "feasible". `details` are further fields of the design.
    """
    if spread:
        placed = problem.at_operating_gain(allocation)
        spare = problem.capacity * spread
        filled = spread_over_band(problem.operating.links, placed, problem.capacity, spare)
        allocation = problem.at_peak_gain(filled)
    recorded_spread = problem.default_spread if spread is None else float(spread)
    return make_design(problem, allocation, method, "feasible", spread=recorded_spread, **details)


def grade(design: Design, otherwise: str, may_use_even: bool = True) -> Design:
    """Return the design with the status "optimal" if its gap allows that, or else `otherwise`.

    With `may_use_even`, the even design is returned instead if it is better. That is only right
    where nothing but the capacities constrains the design.
    """
    if not (design.problem.has_exact_optimum or design.spread):
        design = _compare_with_even(design, may_use_even)
    if design.gap <= design.optimal_gap:
        return design.with_changes(status="optimal")
    if design.spread or design.method == "even":
        return design  # No method has optimized this design as it stands.
    return design.with_changes(status=otherwise)


def _compare_with_even(design: Design, may_use_even: bool) -> Design:
    """Return the even design if it is as good, and say in the message wherever it is used.

    A site that designs for one gain can lose a little at another, and rounding to whole tones can
    cost a site more than it had gained.
    """
    problem = design.problem
    even = make_design(problem, problem.even(), "even", "feasible")
    is_same = np.isclose(design.share, even.share)
    is_same &= np.isclose(design.quantization_noise_dbm_hz, even.quantization_noise_dbm_hz)
    names = site_names(problem.scenario)
    even_sites = [names[j] for j in problem.active if is_same[j].all()]

    is_even_everywhere = len(even_sites) == len(problem.active)
    if is_even_everywhere or (may_use_even and even.worst_case_m < design.worst_case_m):
        return even.with_changes(
            message=f"{design.method} found nothing better than the even design.",
            solver=design.solver,
            iterations=design.iterations,
            history=design.history,
            floor=design.floor,
        )
    if even_sites:
        sites = format_list(even_sites)
        return design.with_changes(
            message=f"In whole tones the even design was better at {sites}, so it is used."
        )
    return design
