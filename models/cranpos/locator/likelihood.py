"""The likelihood of position and clock offset under line of sight, and its peaks.

Each site's timing error is a nuisance with a Gaussian prior.
"""

from typing import NamedTuple

import numpy as np

from cranpos.locator.correlation import ACCURACY, Correlations
from cranpos.locator.search import Search
from cranpos.locator.space import TIMING_SIGMAS, Space

_NARROW_BEAM, _WIDE_BEAM, _CANDIDATES = 24, 1500, 24
_REFINEMENTS = 12


class Peaks(NamedTuple):
    state: np.ndarray  # (peaks, 3)
    ranges_m: np.ndarray  # (peaks, sites), with the clock offset and the timing errors
    score: np.ndarray  # (peaks,): log-likelihood, plus the log of the timing errors' prior


class Likelihood:
    def __init__(self, space: Space, correlations: Correlations, coarseness: float = 1.0) -> None:
        self.space, self.correlations = space, correlations
        step, self.sigma = correlations.step_m, space.layout.sync_error_m
        self.ceilings = table = correlations.ceilings()
        self.shifts = np.arange(-(most := int(np.ceil(TIMING_SIGMAS * self.sigma / step))), most + 1)
        if most:
            from scipy.ndimage import grey_dilation

            prior = -0.5 * (np.maximum(np.abs(self.shifts) - 1, 0) * step / self.sigma) ** 2
            table = grey_dilation(table, structure=prior[None], mode="nearest")
        self.search = Search(space, table, correlations.start_m, step, coarseness * max(step, self.sigma) / 2)

    def refine(self, state: np.ndarray) -> Peaks:
        """Climb from each of `state`, `(states, 3)`."""
        space, step = self.space, self.correlations.step_m
        ranges = space.ranges(state)
        if self.sigma:
            near = self.search.index(ranges[..., None] + step * self.shifts)
            gain = (
                self.ceilings[np.arange(ranges.shape[1])[:, None], near] - 0.5 * (step * self.shifts / self.sigma) ** 2
            )
            ranges = ranges + step * self.shifts[gain.argmax(axis=2)]
        for _ in range(_REFINEMENTS):
            _, move, precision = self.correlations.at(ranges)
            weight = precision / (1 + precision * self.sigma**2)
            before, state = state, space.fit(state, ranges + move, weight, 4 * self.search.finest)
            direct, last = space.ranges(state), ranges
            ranges = direct + (ranges + move - direct) * weight * self.sigma**2
            moved = ((ranges - last) ** 2 * precision).sum(axis=1)
            if moved.max(initial=0) < 1e-4 and np.allclose(before, state, rtol=0, atol=self.search.finest / 10):
                break
        score = self.correlations.at(ranges)[0].sum(axis=1)
        if self.sigma:
            score -= 0.5 * (((ranges - space.ranges(state)) / self.sigma) ** 2).sum(axis=1)
        return Peaks(state, ranges, score)

    def best(self) -> np.ndarray:
        """The most likely state. A quick search sets the score that the thorough one has to beat."""
        quick = self.refine(self.search.starts(-np.inf, _NARROW_BEAM, 2))
        thorough = self.refine(self.search.starts(quick.score.max() * (1 - ACCURACY), _WIDE_BEAM, _CANDIDATES))
        return np.vstack([quick.state, thorough.state])[np.append(quick.score, thorough.score).argmax()]
