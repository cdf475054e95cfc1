"""The method `global`: water-filling on the dual, site by site, with no solver. links/waterfilling.py searches."""

from cranpos.design.design import Design, make_design
from cranpos.design.problem import Problem
from cranpos.errors import InputError, warn
from cranpos.optimize.results import graded, reduced, spread_design
from cranpos.optimize.settings import Settings
from cranpos.physics.allocations import white


def solve_global(problem: Problem, settings: Settings) -> Design:
    if problem.links.is_joint:
        raise InputError(
            'the method "global" has no answer where signal.known is false: water-filling designs each site alone, and '
            'a tone is then worth only what other sites send of it. Use "dc" or "direct".'
        )
    settings.warn_of_unused_solver()
    placed = reduced(problem, settings.spread)
    design = spread_design(
        problem, placed.buildable(placed.optimum.allocation), "global", settings.spread
    )
    return graded(design, otherwise="feasible")


# The designs that the others are compared with.


def solve_baseline(problem: Problem, settings: Settings) -> Design:
    """`white` has the same quantization noise at every frequency, and `even` the same share of every bin."""
    settings.warn_of_unused_solver()
    if settings.spread:
        warn(f"{settings.method} quantization fills the band already, so spread is not used")
    allocation = (
        white(problem.links, problem.capacity) if settings.method == "white" else problem.even()
    )
    return make_design(problem, allocation, settings.method, "feasible")
