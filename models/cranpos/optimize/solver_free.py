"""The methods that need no solver: `global`, and the baselines `white` and `even`."""

from cranpos.design.design import Design, make_design
from cranpos.design.problem import Problem
from cranpos.errors import InputError, warn
from cranpos.optimize.results import (
    design_with_spread,
    fall_back_to_even,
    with_status,
    withhold_spread_capacity,
)
from cranpos.optimize.settings import Settings
from cranpos.physics.allocation_rules import white_allocation


def solve_global(problem: Problem, settings: Settings) -> Design:
    """Return the design in which each site has its own optimum.

    Under line of sight that is water-filling, in the package `design.waterfilling`. The even design
    is returned instead if it is better.
    """
    if problem.solver_free_method != "global":
        raise InputError(
            'the method "global" has no answer where signal.known is false: water-filling designs '
            "each site alone, and a tone is then worth only what other sites send of it. "
            'Use "dc" or "direct".'
        )
    _warn_of_unused_solver(settings)
    reduced = withhold_spread_capacity(problem, settings.spread)
    allocation = reduced.buildable(reduced.optimum.allocation)
    design = design_with_spread(problem, allocation, "global", settings.spread)
    return with_status(fall_back_to_even(design), unless_optimal="feasible")


def solve_baseline(problem: Problem, settings: Settings) -> Design:
    """Return a design to compare with.

    The baseline "white" has the same quantization noise at every frequency. The baseline "even" has
    the same share of every bin.
    """
    _warn_of_unused_solver(settings)
    if settings.spread:
        warn(f"{settings.method} quantization fills the band already, so spread is not used")
    if settings.method == "white":
        allocation = white_allocation(problem.links, problem.capacity)
    else:
        allocation = problem.even()
    return make_design(problem, allocation, settings.method, "feasible")


def _warn_of_unused_solver(settings: Settings) -> None:
    if settings.solver not in ("ipopt", None) or settings.solver_options:
        warn(
            f"the method {settings.method!r} needs no solver, so the solver and its options are "
            "not used"
        )
