"""What the failure of each site costs, and the area that a plan answers for."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from cranpos.design.problem import Problem
from cranpos.errors import SolveError
from cranpos.physics.curves import Curves
from cranpos.physics.geometry.coverage import best_share, covered, share_of
from cranpos.physics.geometry.error import errors_without_each, fisher
from cranpos.physics.geometry.layout import Layout, check_geometry
from cranpos.physics.geometry.worst_case import TOLERANCE, WorstCase, worst_case
from cranpos.physics.links import blocks
from cranpos.progress import progress
from cranpos.scenario.quantities import site_names

# Each failure takes a proof over the region. So past this many sites, only the worst at sample points are listed.
_ALL_UP_TO, _LISTED = 64, 16
_SAMPLES_A_SITE = 8  # A failure hurts near its site, so several points must fall there.


@dataclass(frozen=True)
class Outage:
    """What remains if `site` alone fails: the worst error in metres, and the share of the region that is covered."""

    site: str
    worst_case_m: float | None  # None where the failure leaves the error without a bound.
    covered_share: float | None


def held_area(layout: Layout, curves: Curves, outages: int, coverage: float | None) -> Layout:
    """What stays covered under `outages` or, of that, the share `coverage` of the region where the errors are least."""
    if outages and layout.sight:
        layout = layout.over(covered(layout.only(curves.level > 0), outages))
    return (
        layout.over(best_share(layout, curves, coverage, outages))
        if coverage and len(layout.triangles)
        else layout
    )


def _failed(curves: Curves, site: int) -> Curves:
    return curves.at_level(curves.level * (np.arange(len(curves)) != site))


def worst_case_without(
    layout: Layout, curves: Curves, site: int, tolerance: float = TOLERANCE
) -> WorstCase:
    """The worst case if `site` fails. Raises SolveError where the others leave a blind spot."""
    left = _failed(curves, site)
    check_geometry(layout.only(left.level > 0))
    return worst_case(layout, left, tolerance)


def critical_sites(layout: Layout, curves: Curves) -> np.ndarray:
    """Indices of the sites that send or, in a large network, those whose failure costs most at sample points."""
    sites = np.flatnonzero(curves.level)
    if len(sites) <= _ALL_UP_TO:
        return sites
    points = np.vstack(
        [
            layout.corners[:2000],
            layout.sample(_SAMPLES_A_SITE * len(sites), np.random.default_rng(0)),
        ]
    )
    worst = np.zeros(len(curves))
    for block in blocks(len(points), len(curves)):
        ex, ey, distance = layout.heard(points[block])
        weight = layout.weight(distance, curves)
        lost = errors_without_each(
            fisher(weight, ex, ey, layout.unknown_clock), weight, layout.unknown_clock
        )
        worst = np.maximum(worst, lost.max(axis=0))
    return sites[np.argsort(-worst[sites], kind="stable")[:_LISTED]]


def ranked_outages(
    problem: Problem, curves: Curves, area: Layout, keep_area: bool, coverage: float | None
) -> tuple[Outage, ...]:
    """Worst first. Each error is over `area` if that is kept, or else over what the others cover, up to `coverage`."""
    names, sites, found = site_names(problem.scenario), critical_sites(area, curves), []
    with progress("Failing each site", len(sites)) as step:
        for site in sites:
            others, worst = np.setdiff1d(problem.active, site), None
            left = problem.layout.over(covered(problem.layout.only(others)) if area.sight else None)
            if len(left.triangles):
                with suppress(SolveError):
                    held = (
                        area if keep_area else held_area(left, _failed(curves, site), 0, coverage)
                    )
                    worst = float(worst_case_without(held, curves, site).ceiling_m)
            found.append(
                Outage(names[site], worst, share_of(left) if worst or area.sight else None)
            )
            step("")
    return tuple(
        sorted(
            found, key=lambda outage: (-(outage.worst_case_m or np.inf), outage.covered_share or 0)
        )
    )
