"""The area that a plan is held to, where that is not simply the region."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import shapely

from cranpos.design.network import Network
from cranpos.design.outages import held_area
from cranpos.design.problem import Problem
from cranpos.errors import SolveError
from cranpos.optimize.planning.criterion import ErrorCriterion
from cranpos.optimize.planning.local_search import FEW_SITES, LocalSearch
from cranpos.physics.curves import Curves
from cranpos.physics.geometry.coverage import DILUTION, covered, left_out, share_of

# Points to search on, and to check a share on. Those of the check give 95% to 0.15%, which is half of the margin.
_SAMPLES, _CHECKS = 1000, 20_000
_WIDENINGS = 5  # Each costs a search and the exact area that it covers.
_MARGIN = 0.003  # Of the area, for the luck of the samples.


def _widest(
    goal: ErrorCriterion, network: Network, curves: Curves, count: int, points: np.ndarray
) -> np.ndarray:
    """The `count` sites that cover the most. Samples miss thin blind spots, so each round adds a point in each."""
    layout, tried = goal.layout, list[tuple[float, np.ndarray]]()
    possible = layout.region.difference(left_out(layout, layout.region) or shapely.Polygon())
    weight = layout.weight(layout.heard(points).distance, curves)
    blind_m, widest = DILUTION / np.sqrt(np.median(weight[weight > 0])), None
    for _ in range(_WIDENINGS):
        sites = LocalSearch(goal, network, curves, points, target_m=blind_m).choices(count, widest)[
            0
        ]
        if any(np.array_equal(sites, earlier) for _, earlier in tried):
            break
        area = layout.over(covered(layout.only(sites), goal.outages))
        tried.append((round(share_of(area), 6), sites))
        widest = max(tried, key=lambda found: found[0])[1]
        spots = shapely.get_coordinates(
            shapely.point_on_surface(shapely.get_parts(left_out(area, possible)))
        )
        points = np.vstack([points, spots[layout.counts(spots)]])
    assert widest is not None
    return widest


def quick_choice(
    goal: ErrorCriterion, network: Network, curves: Curves, count: int, coverage: float | None
) -> np.ndarray:
    """`(sites,)`: `count` that do well over the share `coverage` of the region or, with None, cover the most."""
    points = goal.layout.sample(_SAMPLES, np.random.default_rng(0))
    if coverage is None:
        return _widest(goal, network, curves, count, points)
    spared = int(_SAMPLES * (1 - coverage / share_of(goal.layout) - _MARGIN))
    return LocalSearch(goal, network, curves, points, max(spared, 0)).choices(count)[0]


def _fewest(
    searcher: LocalSearch, most: int, first_good: Callable[[list[np.ndarray]], np.ndarray | None]
) -> np.ndarray | None:
    low = too_few = max(searcher.goal.needed, int(searcher.network.required.sum())) - 1
    high, found = most + 1, None
    while high - low > 1:
        sites = first_good(searcher.choices(count := min((low + high) // 2, 2 * low + 1)))
        if sites is None:
            low = count
        else:
            high, found = count, sites
    # A quick choice can fail at one count and do at a lower one.
    while found is not None and too_few + 1 < found.sum() <= FEW_SITES:
        if (sites := first_good(searcher.thinned(found))) is None:
            break
        found = sites
    return found


def cheapest_for(
    goal: ErrorCriterion,
    network: Network,
    curves: Curves,
    most: int,
    coverage: float,
    target_m: float,
) -> np.ndarray:
    """`(sites,)`: the cheapest quick choice that meets the target over that share, or else the largest."""
    points, enough = (
        goal.layout.sample(_CHECKS, np.random.default_rng(1)),
        coverage / share_of(goal.layout) + _MARGIN,
    )
    cost = network.site_cost + network.cost * network.least

    def cheapest(choices: list[np.ndarray]) -> np.ndarray | None:
        ranked = sorted(choices, key=lambda sites: sites @ cost)
        return next(
            (
                s
                for s in ranked
                if np.mean(goal.errors(curves, s, points) <= target_m) >= min(enough, 1)
            ),
            None,
        )

    # The local search knows no costs, so it is also made to keep the cheap sites, such as masts that already stand.
    bargains = network.required | ((cost < np.median(cost) / 2) & (network.ceiling > 0))
    networks = [network] + [replace(network, required=bargains)] * bool(
        (bargains != network.required).any()
    )
    found = (
        _fewest(
            LocalSearch(goal, own, curves, points[:_SAMPLES], target_m=target_m), most, cheapest
        )
        for own in networks
    )
    best = cheapest([sites for sites in found if sites is not None])
    return quick_choice(goal, network, curves, most, coverage) if best is None else best


def goal_for(
    problem: Problem, curves: Curves, sites: np.ndarray, outages: int, coverage: float | None
) -> ErrorCriterion:
    """What `sites` cover or, of that, the share `coverage` of the region where they do best with these `curves`."""
    layout, curves = problem.layout, curves.at_level(curves.level * sites)
    if layout.sight and not (sites.all() or outages):
        layout = layout.over(covered(layout.only(sites)))
    area = held_area(layout, curves, outages, coverage)
    if (share := share_of(area)) < (coverage or 1e-9) * (1 - 1e-5):
        which = "all the sites" if sites.all() else f"the best {sites.sum()} sites that were found"
        raise SolveError(
            f"{which} cover only {share:.1%} of the region{' if one of them fails' * outages}, so no plan of theirs "
            f"{f'covers {coverage:.1%}' if coverage else 'can be made'}. Allow more sites, or lower the coverage."
        )
    return ErrorCriterion(area, outages)
