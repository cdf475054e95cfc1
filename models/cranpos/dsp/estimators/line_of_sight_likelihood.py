"""The likelihood of position and clock offset under line of sight. Each site's timing error has a Gaussian prior."""

from typing import NamedTuple

import numpy as np

from cranpos.dsp.estimators.branch_and_bound import Search
from cranpos.dsp.estimators.correlation import ACCURACY, Correlations
from cranpos.dsp.estimators.space import TIMING_SIGMAS, Space

# Limits on effort. They bind only where many sidelobes are nearly level.
_BEAMS, _CANDIDATES = (24, 1500), 24
_REFINEMENTS = 12  # At the most. Gauss-Newton steps start within a grid step of their peak.


class Peaks(NamedTuple):
    state: np.ndarray  # (peaks, 3)
    score: np.ndarray  # (peaks,): log-likelihood, plus the log of the timing errors' prior
    ranges_m: np.ndarray  # (peaks, sites), with the clock offset and the timing errors


class Likelihood:
    def __init__(self, space: Space, correlations: Correlations, coarseness: float = 1.0) -> None:
        self.space, self.correlations = space, correlations
        step, self.sigma = correlations.step_m, space.layout.sync_error_m
        self.upper_bounds = table = correlations.upper_bounds()
        self.shifts = np.arange(
            -(most := int(np.ceil(TIMING_SIGMAS * self.sigma / step))), most + 1
        )
        if most:
            from scipy.ndimage import grey_dilation

            prior = -0.5 * (np.maximum(np.abs(self.shifts) - 1, 0) * step / self.sigma) ** 2
            table = grey_dilation(table, structure=prior[None], mode="nearest")
        self.search = Search(
            space, table, correlations.start_m, step, coarseness * max(step, self.sigma) / 2
        )

    def refine(self, state: np.ndarray) -> Peaks:
        """Climb from each of `state`, `(states, 3)`."""
        space, step = self.space, self.correlations.step_m
        ranges = space.ranges(state)
        if self.sigma:
            near = self.search.index(ranges[..., None] + step * self.shifts)
            prior = -0.5 * (step * self.shifts / self.sigma) ** 2
            gain = self.upper_bounds[np.arange(ranges.shape[1])[:, None], near] + prior
            ranges = ranges + step * self.shifts[gain.argmax(axis=2)]
        for _ in range(_REFINEMENTS):
            _, move, precision = self.correlations.at(ranges)
            weight = precision / (1 + precision * self.sigma**2)
            before, state = state, space.fit(state, ranges + move, weight, 4 * self.search.finest)
            direct, last = space.ranges(state), ranges
            ranges = direct + (ranges + move - direct) * weight * self.sigma**2
            moved = ((ranges - last) ** 2 * precision).sum(axis=1)
            if moved.max(initial=0) < 1e-4 and np.allclose(
                before, state, rtol=0, atol=self.search.finest / 10
            ):
                break
        score = self.correlations.at(ranges)[0].sum(axis=1)
        if self.sigma:
            score -= 0.5 * (((ranges - space.ranges(state)) / self.sigma) ** 2).sum(axis=1)
        return Peaks(state, score, ranges)

    def best(self) -> np.ndarray:
        """The most likely state, `(3,)`."""
        return self.search.best(self.refine, _BEAMS, _CANDIDATES, lambda score: ACCURACY * score)
