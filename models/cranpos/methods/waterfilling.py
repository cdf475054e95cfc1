"""The method `global`: water-filling on the dual, site by site, with no solver. links/waterfilling.py searches."""

from cranpos.design.design import Design
from cranpos.design.problem import Problem
from cranpos.methods.designs import graded, reduced, spread_design
from cranpos.methods.settings import Settings


def solve_global(problem: Problem, settings: Settings) -> Design:
    settings.warn_of_unused_solver()
    placed = reduced(problem, settings.spread)
    design = spread_design(problem, placed.buildable(placed.optimum.allocation), "global", settings.spread)
    return graded(design, otherwise="feasible")
