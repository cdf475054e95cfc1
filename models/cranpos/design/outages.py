"""What the failure of each site costs, and the part of the region that a plan answers for.

`curves` give each site's information about range as a function of its path gain. Their `level` is
a factor for each site, which is 0 if it sends nothing (physics/curves.py). So a failure is modelled
by setting that site's level to 0.
"""

import math
from dataclasses import dataclass

import numpy as np

from cranpos.design.problem import Problem
from cranpos.errors import BlindSpot, SolveError, warn
from cranpos.physics.curves import InformationCurves
from cranpos.physics.geometry.coverage import assessed_fraction, best_area, covered_area
from cranpos.physics.geometry.error import fisher_from_weights, leave_one_out_errors
from cranpos.physics.geometry.layout import Layout, check_geometry
from cranpos.physics.geometry.worst_case import TOLERANCE, WorstCase, worst_case
from cranpos.physics.numerics import chunk_slices
from cranpos.progress import progress
from cranpos.scenario.quantities import site_names

# Each failure takes a proof over the region, so all are examined only up to this many sites.
_MAX_SITES_FOR_ALL_FAILURES = 64
# In a larger network, this many failures are examined. They are the worst at sample points.
_CRITICAL_SITE_COUNT = 16
# A failure hurts near its site, so several sample points must fall there.
_SAMPLES_PER_SITE = 8
# This limits the work for a region with a very detailed outline.
_MAX_SAMPLED_CORNERS = 2000


@dataclass(frozen=True)
class Outage:
    """What remains if one site fails.

    Attributes
    ----------
    site
        The name of that site.
    worst_case_m
        The worst error of the other sites, or None if no bound on it was proven.
    covered_share
        The fraction of the region that they cover, or None if that is not known.
    """

    site: str
    worst_case_m: float | None
    covered_share: float | None


def planned_area(
    layout: Layout, curves: InformationCurves, outages: int, coverage: float | None
) -> Layout:
    """Return the layout over the part of the region that a plan answers for.

    Among obstacles, the part must stay covered if any `outages` sites fail. If `coverage` is given,
    the part is cut down to that fraction of the region, where the errors are least.
    """
    if outages and layout.has_obstacles:
        layout = layout.with_assessed_area(
            covered_area(layout.select_sites(curves.level > 0), outages)
        )
    if coverage and len(layout.triangles):
        layout = layout.with_assessed_area(best_area(layout, curves, coverage, outages))
    return layout


def worst_case_without(
    layout: Layout, curves: InformationCurves, site: int, tolerance: float = TOLERANCE
) -> WorstCase:
    """Return the worst case if `site` fails. Raise SolveError if it cannot be bounded."""
    remaining = _without_site(curves, site)
    check_geometry(layout.select_sites(remaining.level > 0))
    return worst_case(layout, remaining, tolerance)


def _without_site(curves: InformationCurves, site: int) -> InformationCurves:
    level = curves.level.copy()
    level[site] = 0
    return curves.with_level(level)


def critical_sites(layout: Layout, curves: InformationCurves) -> np.ndarray:
    """Return the indices of the sites whose failure is worth examining.

    In a small network these are all the sites that send. In a large one they are the sites whose
    failure gives the largest errors at sample points.
    """
    sites = np.flatnonzero(curves.level)
    if len(sites) <= _MAX_SITES_FOR_ALL_FAILURES:
        return sites

    interior = layout.random_points(_SAMPLES_PER_SITE * len(sites), np.random.default_rng(0))
    points = np.vstack([layout.corners[:_MAX_SAMPLED_CORNERS], interior])
    worst_error = np.zeros(len(curves))
    for chunk in chunk_slices(len(points), len(curves)):
        ex, ey, distance_m = layout.obstructed_sightlines(points[chunk])
        weight = layout.weight(distance_m, curves)
        matrix = fisher_from_weights(weight, ex, ey, layout.unknown_clock)
        errors = leave_one_out_errors(matrix, weight, layout.unknown_clock)
        worst_error = np.maximum(worst_error, errors.max(axis=0))
    worst_first = np.argsort(-worst_error[sites], kind="stable")
    return sites[worst_first[:_CRITICAL_SITE_COUNT]]


def ranked_outages(
    problem: Problem,
    curves: InformationCurves,
    area: Layout,
    keep_area: bool,
    coverage: float | None,
) -> tuple[Outage, ...]:
    """Return the outage of each critical site, the worst first.

    With `keep_area`, each error is the worst over `area`. Otherwise it is the worst over what the
    other sites still cover, up to the fraction `coverage` of the region.
    """
    names = site_names(problem.scenario)
    sites = critical_sites(area, curves)
    layout = problem.layout
    outages = []
    with progress("Failing each site", len(sites)) as step:
        for site in sites:
            name = names[site]
            others = layout.select_sites(np.setdiff1d(problem.active, site))
            still_covered = layout.with_assessed_area(
                covered_area(others) if area.has_obstacles else None
            )

            if len(still_covered.triangles) == 0:
                worst_m = None
            elif keep_area:
                worst_m = _error_bound_without(area, curves, site, name)
            else:
                smaller_area = planned_area(
                    still_covered, _without_site(curves, site), outages=0, coverage=coverage
                )
                worst_m = _error_bound_without(smaller_area, curves, site, name)

            # Without obstacles, the only sign that the region is covered is a bound on its error.
            is_coverage_known = area.has_obstacles or worst_m is not None
            covered_share = assessed_fraction(still_covered) if is_coverage_known else None
            outages.append(Outage(name, worst_case_m=worst_m, covered_share=covered_share))
            step("")
    return tuple(sorted(outages, key=_worst_first))


def _error_bound_without(
    layout: Layout, curves: InformationCurves, site: int, name: str
) -> float | None:
    """Return an upper bound on the error if `site` fails, in metres, or None if there is none.

    If the proof gives up, the result is None too, and a warning says so.
    """
    remaining = _without_site(curves, site)
    try:
        check_geometry(layout.select_sites(remaining.level > 0))
    except SolveError:
        return None  # The other sites plainly cannot locate in all of the region.

    try:
        return float(worst_case(layout, remaining).upper_bound_m)
    except BlindSpot:
        return None
    except SolveError as error:
        warn(
            f"the worst error without site {name!r} is not known, and is listed as having no "
            f"bound: {error}"
        )
        return None


def _worst_first(outage: Outage) -> tuple[float, float]:
    """Return a sort key that puts the largest error first and, of equals, the least coverage."""
    error_m = math.inf if outage.worst_case_m is None else outage.worst_case_m
    covered_share = 0 if outage.covered_share is None else outage.covered_share
    return -error_m, covered_share
