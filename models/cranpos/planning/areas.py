"""The area that a plan is held to, where that is not simply the region."""

import numpy as np

from cranpos.design.network import Network
from cranpos.design.outages import held_area
from cranpos.design.problem import Problem
from cranpos.errors import SolveError
from cranpos.geometry.coverage import covered, share_of
from cranpos.links.curves import Curves
from cranpos.planning.goal import Goal
from cranpos.planning.greedy import Chooser

_SAMPLES = 1000
_MARGIN = 0.003  # Of the area, for the luck of the samples.


def quick_choice(goal: Goal, network: Network, curves: Curves, count: int, coverage: float | None) -> np.ndarray:
    """`(sites,)`: `count` that do well over the share `coverage` of the region or, with None, cover the most."""
    points = goal.layout.sample(_SAMPLES, np.random.default_rng(0))
    if coverage is None:
        chooser = Chooser(goal, network, curves, points)
        return min(chooser.choices(count), key=lambda sites: np.isinf(goal.errors(curves, sites, points)).sum())
    spared = int(_SAMPLES * (1 - coverage / share_of(goal.layout) - _MARGIN))
    return Chooser(goal, network, curves, points, max(spared, 0)).choices(count)[0]


def fewest_for(goal: Goal, network: Network, curves: Curves, most: int, coverage: float, target_m: float) -> np.ndarray:
    """`(sites,)`: the smallest quick choice that meets the target over that share, or else the largest."""
    points, share = goal.layout.sample(4 * _SAMPLES, np.random.default_rng(1)), coverage / share_of(goal.layout)
    low, high, found = max(goal.needed, int(network.required.sum())) - 1, most, None
    while high - low > 1:
        sites = quick_choice(goal, network, curves, count := min((low + high) // 2, 2 * low + 1), coverage)
        if np.mean(goal.errors(curves, sites, points) <= target_m) >= min(share + _MARGIN, 1):
            high, found = count, sites
        else:
            low = count
    return quick_choice(goal, network, curves, most, coverage) if found is None else found


def goal_for(problem: Problem, curves: Curves, sites: np.ndarray, outages: int, coverage: float | None) -> Goal:
    """What `sites` cover or, of that, the share `coverage` of the region where they do best with these `curves`."""
    layout, curves = problem.layout, curves.at_level(curves.level * sites)
    if layout.sight and not (sites.all() or outages):
        layout = layout.over(covered(layout.only(sites)))
    area = held_area(layout, curves, outages, coverage)
    if (share := share_of(area)) < (coverage or 1e-9) * (1 - 1e-5):
        which = "all the sites" if sites.all() else f"the best {sites.sum()} sites that were found"
        raise SolveError(
            f"{which} cover only {share:.1%} of the region{' if one of them fails' * outages}, so no plan "
            f"{f'covers {coverage:.1%}' if coverage else 'can be made'}. Allow more sites, or lower the coverage."
        )
    return Goal(area, outages)
