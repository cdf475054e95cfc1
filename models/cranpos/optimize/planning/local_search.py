"""Heuristics that choose sites quickly, for links of a given size.

`LocalSearch` adds sites greedily, and then swaps one site for another for as long as that helps.
`IteratedLocalSearch` also perturbs the best choice at random, and searches again from there.
Neither gives a bound. A choice is a list of site indices inside this module, and a mask outside it.

A site's weight at a point is the inverse variance of its range there, and (ex, ey) is the
horizontal part of its unit vector to the point. A point is blind if too few chosen sites see it.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from cranpos.design.network import Network
from cranpos.optimize.planning.criterion import ErrorCriterion
from cranpos.optimize.planning.sample_points import SamplePoints
from cranpos.physics.curves import InformationCurves

#: A choice of up to this many sites is worth an extra search. In a larger choice, one site more or
#: less changes little.
FEW_SITES = 24

# This share of a typical weight is added to the diagonal of the Fisher matrix. The error at a blind
# point is then huge but finite, and still falls as sites are added.
_RIDGE = 1e-6
# The worst point alone is a poor guide at first. So a search starts on a p-norm of the errors, with
# each of these p, before it turns to their maximum.
_SOFT_POWERS = (2, 8)
# A search ends at the first pass of swaps that does not help, so this limit is only a guard. A
# choice is valid wherever the search stops.
_MAX_PASSES = 30
# The iterated search adds points and swaps again at most this often. The choice stays valid, but
# its score may then be too low.
_MAX_POINT_ROUNDS = 30
# A swap must lower the score by this share, so that rounding cannot make the search cycle.
_MIN_IMPROVEMENT = 1e-6
# The weight of a term that only decides between choices whose scores are equal.
_TIE_BREAK = 1e-6
# Every swap is scored at every point, so the iterated search starts with only this many points.
_FIRST_POINTS = 150
# When a choice proves to be worse at other points, the search adds this many of them.
_POINTS_ADDED = 4
# A perturbation drops from 2 to 5 sites.
_MIN_DROPPED = 2
_MAX_DROPPED = 5
# This many failed perturbations in a row end the search. If one perturbation in five succeeds, so
# many failures have a probability of 1%.
_MAX_FAILURES = 20
# Errors within this ratio count as equal. It is well inside the gap allowed to a choice of sites.
_SAME_ERROR_RATIO = 1.003


class _Choice(NamedTuple):
    """Some sites, and their score. Choices sort with the best first."""

    score: float
    sites: list[int]


class LocalSearch:
    """Greedy addition and swaps, scored at a fixed set of points.

    Parameters
    ----------
    curves
        Each site's information, if it is chosen.
    points
        `(points, 2)`, in metres.
    ignored_points
        A choice's score is its largest squared error, once this many of the worst points are left
        out. A lower score is better.
    target_m
        If this is given, the score is the share of the points that miss it instead.
    """

    def __init__(
        self,
        criterion: ErrorCriterion,
        network: Network,
        curves: InformationCurves,
        points: np.ndarray,
        ignored_points: int = 0,
        target_m: float | None = None,
    ) -> None:
        self.criterion = criterion
        self.network = network
        self._curves = curves
        self._ignored_points = ignored_points
        self._target_m = target_m
        self._fisher_terms = self._fisher_terms_at(points)

        weight = criterion.layout.weight(
            criterion.layout.obstructed_sightlines(points).distance_m, curves
        )
        self._ridge = _RIDGE * np.median(weight[weight > 0])

    def choose(self, count: int, start: np.ndarray | None = None) -> list[np.ndarray]:
        """Return some choices of `count` sites, as masks, with the best first.

        The mask `start` is one more choice to improve on.
        """
        choices = []
        if start is not None:
            choices.append(self._improve_by_swaps(_indices(start), np.inf))
        required = _indices(self.network.required)
        for power in (*_SOFT_POWERS, np.inf):
            choices.append(self._fill_and_improve(required, count, power))
        return self._ranked_masks(choices)

    def choose_one_fewer(self, chosen: np.ndarray) -> list[np.ndarray]:
        """Drop each optional site of the mask `chosen` in turn, and improve the rest by swaps.

        Returns the results as masks, with the best first.
        """
        sites = _indices(chosen)
        choices = [
            self._improve_by_swaps(_without(sites, site), np.inf) for site in self._optional(sites)
        ]
        return self._ranked_masks(choices)

    def _fill_and_improve(self, sites: list[int], count: int, power: float) -> _Choice:
        """Add sites up to `count`. Then swap, first for the p-norm and then for the maximum."""
        while len(sites) < count:
            sites = self._add_best_site(sites, power).sites
        soft_choice = self._improve_by_swaps(sites, power)
        return self._improve_by_swaps(soft_choice.sites, np.inf)

    def _improve_by_swaps(self, sites: list[int], power: float) -> _Choice:
        """Replace each optional site in turn by the best other site, until no swap helps."""
        # The score of `sites` is that of all but the last, with the last as the only candidate.
        score = self._scores(sites[:-1], np.array(sites[-1:]), power)[0]
        best = _Choice(score=float(score), sites=sites)
        for _ in range(_MAX_PASSES):
            has_improved = False
            for site in self._optional(best.sites):
                swapped = self._add_best_site(_without(best.sites, site), power)
                if swapped.score < best.score * (1 - _MIN_IMPROVEMENT):
                    best = swapped
                    has_improved = True
            if not has_improved:
                break
        return best

    def _add_best_site(self, sites: list[int], power: float) -> _Choice:
        candidates = self._unused(sites)
        scores = self._scores(sites, candidates, power)
        best_site = int(candidates[scores.argmin()])
        return _Choice(score=float(scores.min()), sites=[*sites, best_site])

    def _optional(self, sites: list[int]) -> list[int]:
        return [site for site in sites if not self.network.required[site]]

    def _unused(self, sites: list[int]) -> np.ndarray:
        """Return the sites that could have a link, and are not among `sites`."""
        return np.setdiff1d(np.flatnonzero(self.network.ceiling), sites)

    def _mask(self, sites: list[int]) -> np.ndarray:
        return np.isin(np.arange(len(self.network.ceiling)), sites)

    def _ranked_masks(self, choices: list[_Choice]) -> list[np.ndarray]:
        """Return the distinct choices as masks, with the best first."""
        distinct = dict.fromkeys(frozenset(choice.sites) for choice in sorted(choices))
        return [self._mask(list(sites)) for sites in distinct]

    # Scoring.

    def _scores(self, sites: list[int], candidates: np.ndarray, power: float) -> np.ndarray:
        """Return the score of `sites` together with each one of `candidates`, `(candidates,)`.

        Without a target, it is the squared p-norm of the errors, with a mean in place of the sum
        and p = `power`. An infinite power gives the maximum.
        """
        squared_error = self._squared_errors_with_each(sites, candidates)

        if self._target_m:
            is_missed = squared_error > self._target_m**2
            # This grows with the number of sites that a blind point lacks, and is near 0 elsewhere.
            # It guides the search while no single site would bring a point under the target. Its
            # weight falls as the power rises, until it only breaks ties.
            blindness = np.log1p(squared_error * self._ridge)
            return np.mean(is_missed + (2 / power + _TIE_BREAK) * blindness, axis=1)

        if self._ignored_points:
            worst_last = np.partition(squared_error, -self._ignored_points - 1, axis=1)
            squared_error = worst_last[:, : -self._ignored_points]
        worst = squared_error.max(axis=1)
        if power == np.inf:
            return worst + _TIE_BREAK * squared_error.mean(axis=1)
        # The errors are divided by the worst, so that their powers cannot overflow.
        mean_power = np.mean((squared_error / worst[:, None]) ** (power / 2), axis=1)
        return worst * mean_power ** (2 / power)

    def _squared_errors_with_each(self, sites: list[int], candidates: np.ndarray) -> np.ndarray:
        """Return the squared errors, `(candidates, points)` in m^2, under the worst failure."""
        base = self._fisher_terms[sites].sum(axis=0)
        added = self._fisher_terms[candidates]
        if not self.criterion.outages:
            return self._squared_error(base + added)

        # The candidate itself can fail, and so can each of the others.
        worst = np.tile(self._squared_error(base), (len(candidates), 1))
        for failed in sites:
            np.maximum(
                worst, self._squared_error(base - self._fisher_terms[failed] + added), out=worst
            )
        return worst

    def _fisher_terms_at(self, points: np.ndarray) -> np.ndarray:
        """Return what each site adds to the seven sums of `_squared_error`, `(sites, 7, points)`.

        With these, adding or dropping a site takes one addition, however many sites are chosen.
        """
        ex, ey, distance_m = self.criterion.layout.obstructed_sightlines(points)
        weight = self.criterion.layout.weight(distance_m, self._curves)
        terms = (
            weight * ex * ex,
            weight * ex * ey,
            weight * ey * ey,
            weight * ex,
            weight * ey,
            weight,
            weight > 0,
        )
        return np.array(terms).transpose(2, 0, 1).copy()

    def _squared_error(self, sums: np.ndarray) -> np.ndarray:
        """Return the trace of the inverse Fisher matrix, from the `sums`, `(..., 7, points)`."""
        xx, xy, yy, x, y, total_weight, sites_in_sight = np.moveaxis(sums, -2, 0)
        if self.criterion.layout.unknown_clock:
            # The Schur complement removes the transmitter's clock.
            total_weight = np.maximum(total_weight, 0) + self._ridge
            xx = xx - x * x / total_weight
            xy = xy - x * y / total_weight
            yy = yy - y * y / total_weight

        trace = np.maximum(xx + yy, 0)
        determinant = np.maximum(xx * yy - xy * xy, 0) + self._ridge * (trace + self._ridge)
        squared_error = (trace + 2 * self._ridge) / determinant

        sites_to_locate = self.criterion.sites_needed - self.criterion.outages
        missing_sites = np.maximum(sites_to_locate - sites_in_sight, 0)
        return squared_error + missing_sites / self._ridge


class IteratedLocalSearch(LocalSearch):
    """A local search for the worst of very many points, with random perturbations.

    It scores a few of the points, and adds those at which a choice proves to be worse. Swaps alone
    get stuck where a hard corner needs two new sites at once, which is why it also perturbs.
    """

    def __init__(
        self,
        criterion: ErrorCriterion,
        network: Network,
        curves: InformationCurves,
        samples: SamplePoints,
    ) -> None:
        super().__init__(criterion, network, curves, samples.subset(_FIRST_POINTS))
        self._samples = samples
        self._random = np.random.default_rng(0)
        self._best_checked_score = np.inf  # The least score that holds at all the sample points.

    def perturb_and_improve(self, start: np.ndarray) -> list[np.ndarray]:
        """Drop a few sites of the best choice and fill it up again, until that keeps failing.

        The search begins at the mask `start`. Returns every choice as a mask, with the best first.
        """
        self._best_checked_score = np.inf
        choices = [self._improve_by_swaps(_indices(start), np.inf)]
        failures = 0
        while failures < _MAX_FAILURES:
            best = min(choices)
            perturbed = self._perturb(best.sites)
            power = self._random.choice(_SOFT_POWERS)
            choice = self._fill_and_improve(perturbed, len(best.sites), power)
            choices.append(choice)
            if choice.score * _SAME_ERROR_RATIO**2 < best.score:
                failures = 0
            else:
                failures += 1
        return self._ranked_masks(choices)

    def _perturb(self, sites: list[int]) -> list[int]:
        """Drop a few optional sites at random, and add one, so that filling up takes a new path."""
        optional = self._random.permutation(self._optional(sites))
        dropped = optional[: self._random.integers(_MIN_DROPPED, _MAX_DROPPED + 1)]
        kept = [site for site in sites if site not in dropped]
        if len(dropped):
            kept.append(int(self._random.choice(self._unused(kept))))
        return kept

    def _improve_by_swaps(self, sites: list[int], power: float) -> _Choice:
        """Improve by swaps, and check a new best choice at all the sample points.

        If the choice is worse there, its worst points are added to those that every later score
        uses, and the swaps are repeated.
        """
        for _ in range(_MAX_POINT_ROUNDS):
            choice = super()._improve_by_swaps(sites, power)
            sites = choice.sites
            is_blind = choice.score > 0.5 / self._ridge  # A missing site adds 1 / ridge.
            if power < np.inf or is_blind or choice.score >= self._best_checked_score:
                break  # The choice is not a new best, and more points could only raise its score.

            errors_at = partial(self.criterion.errors, self._curves, self._mask(sites))
            limit_m = np.sqrt(choice.score) * _SAME_ERROR_RATIO
            missed = self._samples.points_above(errors_at, limit_m)[:_POINTS_ADDED]
            if len(missed) == 0:
                self._best_checked_score = choice.score
                break
            self._fisher_terms = np.concatenate(
                [self._fisher_terms, self._fisher_terms_at(missed)], axis=2
            )
        return choice


def _indices(mask: np.ndarray) -> list[int]:
    return np.flatnonzero(mask).tolist()


def _without(sites: list[int], dropped: int) -> list[int]:
    return [site for site in sites if site != dropped]
