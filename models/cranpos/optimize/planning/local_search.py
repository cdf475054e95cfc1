"""A quick choice of sites: greedy additions, and then swaps for as long as they help. It is a heuristic."""

from functools import partial

import numpy as np

from cranpos.design.network import Network
from cranpos.optimize.planning.criterion import ErrorCriterion
from cranpos.optimize.planning.sample_points import SamplePoints
from cranpos.physics.curves import Curves

FEW_SITES = (
    # Up to this many chosen sites, each matters enough to repay a search. Beyond it, one more changes little.
    24
)
# Of a typical weight. With it, a blind point's error is huge, and still falls as sites are added.
_RIDGE = 1e-6
# The worst point alone is a poor guide at first. Each start minimizes a p-norm with this p.
_SOFTNESS = (2, 8)
_SWAP_ROUNDS = 30  # Only a guard: a search ends at the first pass that gains nothing.
# Every swap is scored at every point, so it starts with few and adds few at a time.
_FIRST_POINTS, _TAKEN = 150, 4
# Failures in a row that end the search. If one in five would work, that has a 1% chance.
_PERTURBATIONS = 20
# Errors within this ratio count as equal. That is well inside the gap allowed to a choice of sites.
_SAME = 1.003


class LocalSearch:
    """Scores sets of sites at `points`, of which the worst `spared` do not count; or by how many miss `target_m`."""

    def __init__(
        self,
        goal: ErrorCriterion,
        network: Network,
        curves: Curves,
        points: np.ndarray,
        spared: int = 0,
        target_m: float = 0.0,
    ) -> None:
        self.goal, self.network, self.curves, self.spared, self.target_m = (
            goal,
            network,
            curves,
            spared,
            target_m,
        )
        self.terms = self._terms(points)
        self.ridge = _RIDGE * np.median(self.terms[:, 5][self.terms[:, 5] > 0])

    def _terms(self, points: np.ndarray) -> np.ndarray:
        """`(sites, 7, points)`: what each site adds to the sums that give the error."""
        ex, ey, distance = self.goal.layout.heard(points)
        weight = self.goal.layout.weight(distance, self.curves)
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

    def _squared(self, sums: np.ndarray) -> np.ndarray:
        a, b, c, x, y, total, count = np.moveaxis(sums, -2, 0)
        if self.goal.layout.unknown_clock:
            total = np.maximum(total, 0) + self.ridge
            a, b, c = a - x * x / total, b - x * y / total, c - y * y / total
        trace = np.maximum(a + c, 0)
        squared = (trace + 2 * self.ridge) / (
            np.maximum(a * c - b * b, 0) + self.ridge * (trace + self.ridge)
        )
        return squared + np.maximum(self.goal.needed - self.goal.outages - count, 0) / self.ridge

    def squared_with_each(self, chosen: list[int], added: np.ndarray) -> np.ndarray:
        """`(added, points)`, m^2"""
        own, more = self.terms[chosen].sum(axis=0), self.terms[added]
        if not self.goal.outages:
            return self._squared(own + more)
        worst = np.tile(self._squared(own), (len(added), 1))
        for failed in chosen:
            np.maximum(worst, self._squared(own - self.terms[failed] + more), out=worst)
        return worst

    def _scores(self, chosen: list[int], added: np.ndarray, power: float) -> np.ndarray:
        squared = self.squared_with_each(chosen, added)
        if self.target_m:  # The second term is about how many sites a blind point lacks.
            return np.mean(
                (squared > self.target_m**2) + (2 / power + 1e-6) * np.log1p(squared * self.ridge),
                axis=1,
            )
        if self.spared:
            squared = np.partition(squared, -self.spared - 1, axis=1)[:, : -self.spared]
        worst = squared.max(axis=1)
        if power == np.inf:  # The mean only parts equals.
            return worst + 1e-6 * squared.mean(axis=1)
        return worst * np.mean((squared / worst[:, None]) ** (power / 2), axis=1) ** (2 / power)

    def _best_to_add(self, chosen: list[int], power: float) -> tuple[int, float]:
        free = np.setdiff1d(np.flatnonzero(self.network.ceiling), chosen)
        scores = self._scores(chosen, free, power)
        return int(free[scores.argmin()]), float(scores.min())

    def _swapped(self, chosen: list[int], power: float) -> tuple[float, list[int]]:
        score = float(self._scores(chosen[:-1], np.array(chosen[-1:]), power)[0])
        for _ in range(_SWAP_ROUNDS):
            before = score
            for site in [site for site in chosen if not self.network.required[site]]:
                rest = [other for other in chosen if other != site]
                if (found := self._best_to_add(rest, power))[1] < score * (1 - 1e-6):
                    chosen, score = [*rest, found[0]], found[1]
            if score == before:
                break
        return score, chosen

    def thinned(self, sites: np.ndarray) -> list[np.ndarray]:
        """For each of `sites`, `(sites,)`, that may go: the others, improved by swaps."""
        chosen = np.flatnonzero(sites).tolist()
        rests = (
            [other for other in chosen if other != site]
            for site in chosen
            if not self.network.required[site]
        )
        return self._ranked([self._swapped(rest, np.inf) for rest in rests])

    def _ranked(self, found: list[tuple[float, list[int]]]) -> list[np.ndarray]:
        distinct = dict.fromkeys(frozenset(chosen) for _, chosen in sorted(found))
        return [np.isin(np.arange(len(self.terms)), list(chosen)) for chosen in distinct]

    def _filled(self, chosen: list[int], count: int, power: float) -> tuple[float, list[int]]:
        while len(chosen) < count:
            chosen = [*chosen, self._best_to_add(chosen, power)[0]]
        return self._swapped(self._swapped(chosen, power)[1], np.inf)

    def choices(self, count: int, start: np.ndarray | None = None) -> list[np.ndarray]:
        """Sets of `count` sites, each `(sites,)`, the best first. `start` is one more to improve on."""
        found = [] if start is None else [self._swapped(np.flatnonzero(start).tolist(), np.inf)]
        required = np.flatnonzero(self.network.required).tolist()
        return self._ranked(
            found + [self._filled(required, count, power) for power in (*_SOFTNESS, np.inf)]
        )


class IteratedLocalSearch(LocalSearch):
    """For the worst of very many points. It scores a few of them, and adds those where a choice proves worse.

    Swaps alone stick where a hard corner needs two new sites at once, so a good choice is also perturbed.
    """

    def __init__(
        self, goal: ErrorCriterion, network: Network, curves: Curves, points: SamplePoints
    ) -> None:
        super().__init__(goal, network, curves, points.latest(_FIRST_POINTS))
        self.points, self.random = points, np.random.default_rng(0)
        self.best = np.inf  # The least score that holds at all the points.

    def _swapped(self, chosen: list[int], power: float) -> tuple[float, list[int]]:
        for _ in range(_SWAP_ROUNDS):
            score, chosen = super()._swapped(chosen, power)
            is_blind = score > 0.5 / self.ridge
            # More points could only make it worse.
            if power < np.inf or is_blind or score >= self.best:
                break
            errors = partial(
                self.goal.errors, self.curves, np.isin(np.arange(len(self.terms)), chosen)
            )
            if not len(missed := self.points.over(errors, np.sqrt(score) * _SAME)[:_TAKEN]):
                self.best = score
                break
            self.terms = np.concatenate([self.terms, self._terms(missed)], axis=2)
        return score, chosen

    def iterated(self, sites: np.ndarray) -> list[np.ndarray]:
        """Drop a few of `sites` and fill up again, until that keeps failing. The best come first."""
        self.best = np.inf
        found, failed = [self._swapped(np.flatnonzero(sites).tolist(), np.inf)], 0
        while failed < _PERTURBATIONS:
            score, chosen = min(found)
            free = self.random.permutation(
                [site for site in chosen if not self.network.required[site]]
            )
            dropped = free[: self.random.integers(2, 6)]
            rest = [site for site in chosen if site not in dropped]
            if len(dropped):
                rest.append(
                    int(
                        self.random.choice(np.setdiff1d(np.flatnonzero(self.network.ceiling), rest))
                    )
                )
            found.append(self._filled(rest, len(chosen), self.random.choice(_SOFTNESS)))
            failed = 0 if found[-1][0] * _SAME**2 < score else failed + 1
        return self._ranked(found)
