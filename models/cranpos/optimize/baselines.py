"""The designs that the others are compared with."""

from cranpos.design.design import Design, make_design
from cranpos.design.problem import Problem
from cranpos.errors import warn
from cranpos.optimize.settings import Settings
from cranpos.physics.allocations import white


def solve_baseline(problem: Problem, settings: Settings) -> Design:
    """`white` has the same quantization noise at every frequency, and `even` the same share of every bin."""
    settings.warn_of_unused_solver()
    if settings.spread:
        warn(f"{settings.method} quantization fills the band already, so spread is not used")
    allocation = (
        white(problem.links, problem.capacity) if settings.method == "white" else problem.even()
    )
    return make_design(problem, allocation, settings.method, "feasible")
