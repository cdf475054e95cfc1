"""The area that a plan is held to, where that is not simply the region.

With a `coverage`, or where the sites that may be connected cannot see all of the region, the area
depends on the sites. The master problem needs a fixed one. So a local search first chooses sites,
and the area is where those sites do best. The plan's lower bound holds only for that area.

`curves` give each site's information about range against its path gain. A curve's `level` is a
factor on it, so a level of 0 silences the site (physics/curves.py). A layout's assessed area is the
part of the region over which its worst error is taken.
"""

from bisect import bisect_left
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import shapely

from cranpos.design.network import Network
from cranpos.design.outages import planned_area
from cranpos.design.problem import Problem
from cranpos.errors import SolveError
from cranpos.optimize.planning.criterion import ErrorCriterion
from cranpos.optimize.planning.local_search import FEW_SITES, LocalSearch
from cranpos.physics.curves import InformationCurves
from cranpos.physics.geometry.coverage import (
    MAX_GDOP,
    assessed_fraction,
    covered_area,
    unassessed_area,
)

# The number of random points that the local search is scored at.
_SEARCH_POINTS = 1000
# The number of random points at which the coverage of a choice is checked. A coverage of 95% then
# has a standard error of 0.15%, which is half of `_COVERAGE_MARGIN`.
_CHECK_POINTS = 20_000
# This share of the area is added to the coverage, since a random sample can flatter a choice.
_COVERAGE_MARGIN = 0.003
# The rounds of the search for the widest coverage. Each costs a local search and an exact area, and
# the widest choice so far is valid after any of them.
_MAX_WIDENING_ROUNDS = 5
# A share of the region counts as reached within this relative tolerance.
_SHARE_TOLERANCE = 1e-5
# A smaller share of the region than this counts as none.
_MIN_SHARE = 1e-9

#: Takes some masks of sites, and returns the cheapest that meets the target, or None if none does.
_Selector = Callable[[list[np.ndarray]], np.ndarray | None]


def criterion_for_sites(
    problem: Problem,
    curves: InformationCurves,
    sites: np.ndarray,
    outages: int,
    coverage: float | None,
) -> ErrorCriterion:
    """Return the criterion over the area that the mask `sites` covers.

    With a `coverage`, the area is that share of the region in which the errors of these sites, with
    these `curves`, are smallest. Raises SolveError if the sites cover too little.
    """
    layout = problem.layout
    if layout.has_obstacles and not sites.all() and not outages:
        layout = layout.with_assessed_area(covered_area(layout.select_sites(sites)))
    area = planned_area(layout, curves.with_level(curves.level * sites), outages, coverage)

    share = assessed_fraction(area)
    required_share = _MIN_SHARE if coverage is None else coverage
    if share < required_share * (1 - _SHARE_TOLERANCE):
        which = "all the sites" if sites.all() else f"the best {sites.sum()} sites that were found"
        condition = " if one of them fails" if outages else ""
        outcome = "can be made" if coverage is None else f"covers {coverage:.1%}"
        raise SolveError(
            f"{which} cover only {share:.1%} of the region{condition}, so no plan of theirs "
            f"{outcome}. Allow more sites, or lower the coverage."
        )
    return ErrorCriterion(area, outages)


def widest_sites(
    criterion: ErrorCriterion, network: Network, curves: InformationCurves, count: int
) -> np.ndarray:
    """Return a mask of `count` sites that cover as much of the region as a local search can find.

    Random points miss thin blind spots, so each round adds a point in each spot that is left.
    """
    layout = criterion.layout
    points = layout.random_points(_SEARCH_POINTS, np.random.default_rng(0))
    coverable = layout.region.difference(
        unassessed_area(layout, layout.region) or shapely.Polygon()
    )
    # A point counts as blind if its error is above MAX_GDOP times the range error of a median link.
    weight = layout.weight(layout.obstructed_sightlines(points).distance_m, curves)
    blind_m = MAX_GDOP / np.sqrt(np.median(weight[weight > 0]))

    tried: list[np.ndarray] = []
    widest = None
    widest_share = -np.inf
    for _ in range(_MAX_WIDENING_ROUNDS):
        local_search = LocalSearch(criterion, network, curves, points, target_m=blind_m)
        sites = local_search.choose(count, widest)[0]
        if any(np.array_equal(sites, earlier) for earlier in tried):
            break
        tried.append(sites)

        area = layout.with_assessed_area(
            covered_area(layout.select_sites(sites), criterion.outages)
        )
        # The share is rounded, so that floating-point error cannot decide between equal areas.
        share = round(assessed_fraction(area), 6)
        if share > widest_share:
            widest = sites
            widest_share = share

        blind_spots = shapely.get_parts(unassessed_area(area, coverable))
        blind_points = shapely.get_coordinates(shapely.point_on_surface(blind_spots))
        points = np.vstack([points, blind_points[layout.is_assessed(blind_points)]])

    assert widest is not None
    return widest


def best_sites_for_coverage(
    criterion: ErrorCriterion,
    network: Network,
    curves: InformationCurves,
    count: int,
    coverage: float,
) -> np.ndarray:
    """Return a mask of `count` sites that do well over the share `coverage` of the region."""
    points = criterion.layout.random_points(_SEARCH_POINTS, np.random.default_rng(0))
    ignored_share = 1 - coverage / assessed_fraction(criterion.layout) - _COVERAGE_MARGIN
    ignored_points = max(int(_SEARCH_POINTS * ignored_share), 0)
    local_search = LocalSearch(criterion, network, curves, points, ignored_points=ignored_points)
    return local_search.choose(count)[0]


def cheapest_sites_for_target(
    criterion: ErrorCriterion,
    network: Network,
    curves: InformationCurves,
    max_count: int,
    coverage: float,
    target_m: float,
) -> np.ndarray:
    """Return a mask of cheap sites that meet the target over the share `coverage` of the region.

    If no such choice is found, it returns the best of `max_count` sites.
    """
    points = criterion.layout.random_points(_CHECK_POINTS, np.random.default_rng(1))
    required_share = min(coverage / assessed_fraction(criterion.layout) + _COVERAGE_MARGIN, 1)
    site_cost = network.site_cost + network.cost * network.min_capacity

    def cheapest_that_meets_target(choices: list[np.ndarray]) -> np.ndarray | None:
        for sites in sorted(choices, key=lambda sites: sites @ site_cost):
            if np.mean(criterion.errors(curves, sites, points) <= target_m) >= required_share:
                return sites
        return None

    # The local search knows no costs. So a second search is made, which must keep the sites that
    # cost under half of the median, such as masts that already stand.
    networks = [network]
    is_bargain = (site_cost < np.median(site_cost) / 2) & (network.ceiling > 0)
    if (is_bargain & ~network.required).any():
        networks.append(replace(network, required=network.required | is_bargain))

    choices = []
    for variant in networks:
        local_search = LocalSearch(
            criterion, variant, curves, points[:_SEARCH_POINTS], target_m=target_m
        )
        sites = _fewest_sites(local_search, max_count, cheapest_that_meets_target)
        if sites is not None:
            choices.append(sites)

    cheapest = cheapest_that_meets_target(choices)
    if cheapest is None:
        return best_sites_for_coverage(criterion, network, curves, max_count, coverage)
    return cheapest


def _fewest_sites(
    local_search: LocalSearch, max_count: int, select: _Selector
) -> np.ndarray | None:
    """Return the smallest choice that `select` accepts, of at most `max_count` sites, or None."""
    min_count = max(local_search.criterion.sites_needed, int(local_search.network.required.sum()))
    fewest = _bisect_site_count(local_search, min_count, max_count, select)

    # A local search can fail at one count and succeed at a lower one, so try dropping sites too.
    while fewest is not None and min_count < fewest.sum() <= FEW_SITES:
        smaller = select(local_search.choose_one_fewer(fewest))
        if smaller is None:
            break
        fewest = smaller
    return fewest


def _bisect_site_count(
    local_search: LocalSearch, min_count: int, max_count: int, select: _Selector
) -> np.ndarray | None:
    """Return the accepted choice with the fewest sites that a bisection on their number finds."""
    accepted: dict[int, np.ndarray] = {}

    def is_too_few(count: int) -> bool:
        sites = select(local_search.choose(count))
        if sites is None:
            return True
        accepted[count] = sites
        return False

    # A local search among many sites is slow. So the count is doubled from below, for as long as
    # that is a smaller step than bisection would take.
    too_few = min_count - 1
    enough = max_count + 1
    while 2 * too_few + 1 < (too_few + enough) // 2:
        count = 2 * too_few + 1
        if is_too_few(count):
            too_few = count
        else:
            enough = count

    # The counts descend, so that the key is first False and then True, as `bisect` needs. The
    # position that it returns is not needed, because `is_too_few` records each accepted choice.
    bisect_left(range(enough - 1, too_few, -1), True, key=is_too_few)
    if not accepted:
        return None
    return accepted[min(accepted)]
