"""The method `global`: water-filling on the dual, site by site, with no solver. links/waterfilling.py searches."""

from cranpos.design.design import Design
from cranpos.design.problem import Problem
from cranpos.errors import InputError
from cranpos.optimize.designs import graded, reduced, spread_design
from cranpos.optimize.settings import Settings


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
