"""Which sites agree on a place, and how far their ranges really scatter."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri, fdtri

from cranpos.dsp.arrivals.multilateration import Minimum, Multilateration
from cranpos.dsp.arrivals.pooling import SIGNIFICANT, Scatter, scatter_of

CONFIDENCE = 0.95
NEEDED = 3  # Sites, for two coordinates and a clock.
GROSS = 0.25  # Of the longest baseline. Ranges that are this far off tell nothing of a place.
# In judging one site by the others' residuals, the stated errors count as so many more of those.
_STATED_FREEDOM = 4
_RIVAL = 0.01  # A place is a rival unless the measurements reject it at this level.
# The last is the chi-squared by which one explanation must beat another.
_MOST_RIVALS, _SIGMAS, _CLEARLY = 5, 5.0, 6.0


def baselines(fit: Multilateration) -> np.ndarray:
    """`(sites, sites)`, m."""
    layout = fit.layout
    flat = replace(layout, sites=layout.sites * [1, 1, 0]).sightlines(layout.sites[:, :2]).distance
    return np.hypot(flat, layout.sites[:, 2, None] - layout.sites[:, 2])


def largest_party(fit: Multilateration) -> tuple[np.ndarray, bool]:
    """`(sites,)`: the most sites whose times some place could explain, pair by pair; and if they are a majority."""
    used, apart = fit.weight > 0, baselines(fit)
    slack = apart + GROSS * apart.max() + _SIGMAS * np.sqrt(fit.variance[:, None] + fit.variance)
    agrees, party = np.abs(fit.ranges[:, None] - fit.ranges) <= slack, used.copy()
    while (quarrels := (~agrees & party).sum(axis=1) * party).any():
        party[np.lexsort([fit.variance, quarrels])[-1]] = False
    return party, bool(2 * party.sum() > used.sum())


def without(fit: Multilateration, sites: np.ndarray | int) -> Multilateration:
    variance = fit.variance.copy()
    variance[sites] = np.inf
    return replace(fit, variance=variance)


def freedom(fit: Multilateration) -> int:
    return int(np.count_nonzero(fit.weight)) - NEEDED


def is_consistent(fit: Multilateration, level: float = SIGNIFICANT) -> bool:
    """Three sites usually fit exactly, but not where their hyperbolas miss each other."""
    return bool(fit.minima[0].chi_squared < chdtri(max(freedom(fit), 1), level))


def dissenter(fit: Multilateration) -> int | None:
    """The one site without which the others agree far better, if the measurements single one out."""
    used = np.flatnonzero(fit.weight)
    if freedom(fit) < 1 or is_consistent(fit, SIGNIFICANT / len(used)):
        return None
    rests = [without(fit, site) for site in used.tolist()]
    first, second = np.argsort([rest.minima[0].chi_squared for rest in rests], kind="stable")[:2]
    whole, best, next_best = (
        own.minima[0].chi_squared for own in (fit, rests[first], rests[second])
    )
    left = freedom(rests[first]) + _STATED_FREEDOM
    scale = max((best + _STATED_FREEDOM) / left, 1)
    stands_out = whole - best > scale * fdtri(1, left, 1 - SIGNIFICANT / len(used))
    return int(used[first]) if stands_out and next_best - best > scale * _CLEARLY else None


def widened(fit: Multilateration) -> tuple[Multilateration, Scatter]:
    """With the further error that its residuals show, if they show any."""
    best = fit.minima[0]

    def chi_squared(more: float) -> float:
        return (
            replace(fit, variance=fit.variance + more)
            .descended(best.point[None], best.ranges[None])[0]
            .chi_squared
        )

    scatter = scatter_of(chi_squared, max(freedom(fit), 1), baselines(fit).max() ** 2)
    return replace(
        fit, variance=fit.variance + scatter.variance
    ) if scatter.variance else fit, scatter


class Candidate(NamedTuple):
    minimum: Minimum
    axes: np.ndarray  # (2, 2), m: the semi-axes of its ellipse, as rows


def candidates(fit: Multilateration, *scatters: Scatter) -> list[Candidate]:
    """The best place, and then those outside its ellipse that fit about as well.

    The parts of the variances that `scatters` are were themselves measured, so Welch and Satterthwaite's F applies.
    """
    usual = np.median(fit.variance[fit.weight > 0])
    quantile = 2 * fdtri(
        2, 1 / sum(((s.variance / usual) ** 2 / s.freedom for s in scatters), 1e-6), CONFIDENCE
    )
    most, found = fit.minima[0].chi_squared + max(chdtri(2, _RIVAL), quantile), list[Candidate]()
    for minimum in (minimum for minimum in fit.minima if minimum.chi_squared <= most):
        offsets = (
            axes @ (minimum.point - known.point) / (axes**2).sum(axis=1) for known, axes in found
        )
        if all(offset @ offset > 1 for offset in offsets) and len(found) <= _MOST_RIVALS:
            found.append(Candidate(minimum, fit.axes(minimum, quantile)))
    return found
