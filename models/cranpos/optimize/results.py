"""From a method's allocation to a design, with the status and the method's name that are true of it."""

from typing import Any

import numpy as np

from cranpos.design.design import Design, make_design
from cranpos.design.problem import Problem
from cranpos.output import listed
from cranpos.physics.allocations import spread_over_band
from cranpos.physics.links import Allocation
from cranpos.scenario.quantities import site_names


def reduced(problem: Problem, spread: float | None) -> Problem:
    """The problem with only the capacity that the method may place."""
    return problem.with_capacity(problem.capacity * (1 - spread)) if spread else problem


def spread_design(
    problem: Problem, allocation: Allocation, method: str, spread: float | None, **details: Any
) -> Design:
    """`allocation` is for the `reduced` problem. The rest of each capacity is spread over the band."""
    if spread:
        links, placed = problem.operating.links, problem.at_operating_gain(allocation)
        allocation = problem.at_peak_gain(
            spread_over_band(links, placed, problem.capacity, problem.capacity * spread)
        )
    stated = None if spread is None and problem.links.is_joint else float(spread or 0)
    return make_design(problem, allocation, method, "feasible", spread=stated, **details)


def _against_even(design: Design, may_change: bool) -> Design:
    """A site that designs for one gain can lose a little at another, and rounding to whole tones can cost a site more
    than it had gained. The even design then takes over, and the design says so."""
    problem, even = (
        design.problem,
        make_design(design.problem, design.problem.even(), "even", "feasible"),
    )
    same = np.isclose(design.share, even.share)
    same &= np.isclose(design.quantization_noise_dbm_hz, even.quantization_noise_dbm_hz)
    names = [site_names(problem.scenario)[j] for j in problem.active if same[j].all()]
    if len(names) == len(problem.active) or (
        may_change and even.worst_case_m < design.worst_case_m
    ):
        effort = {key: getattr(design, key) for key in ("solver", "iterations", "history", "floor")}
        return even.restated(
            message=f"{design.method} found nothing better than the even design.", **effort
        )
    if names:
        return design.restated(
            message=f"In whole tones the even design was better at {listed(names)}, so it is used."
        )
    return design


def graded(design: Design, otherwise: str, unedited: bool = True) -> Design:
    """It is optimal if its gap is small enough. `unedited` says that no constraint but the capacities binds it."""
    if not (design.problem.links.is_linear or design.spread):
        design = _against_even(design, may_change=unedited)
    if design.gap <= design.optimal_gap:
        return design.restated(status="optimal")
    return design if design.spread or design.method == "even" else design.restated(status=otherwise)
