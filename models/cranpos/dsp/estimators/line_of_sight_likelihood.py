"""The likelihood of a position and clock offset, for a known waveform under line of sight.

The log-likelihood is the sum over sites of the correlation's squared magnitude at the site's
range. Each site's timing error adds to that range, and has a Gaussian prior. Branch and bound
finds the cells that may hold the maximum, and Gauss-Newton steps climb from them.

A *state* is (x, y, clock offset), in metres, and a site's *range* is its distance plus that offset.
A *cell* is a cube of states. The *grid* holds the ranges at which the correlations are tabulated.
"""

import numpy as np

from cranpos.dsp.estimators.branch_and_bound import BranchAndBound, Effort, Peaks
from cranpos.dsp.estimators.correlation import LIKELIHOOD_TOLERANCE, Correlations
from cranpos.dsp.estimators.search_space import TIMING_SIGMAS, SearchSpace

# These limits bind only where many sidelobes are nearly level.
_EFFORT = Effort(quick_beam=24, full_beam=1500, starts=24)
# A climb starts within a grid step of its peak, so it needs few steps.
_MAX_STEPS = 12
# A step is no longer than this many times the search's resolution, to stay on its own peak.
_MAX_STEP_IN_CELLS = 4
# A climb has converged when its ranges move by under a hundredth of a standard deviation.
_CONVERGED_CHI_SQUARED = 1e-4


class LineOfSightLikelihood:
    """The likelihood over `space` that the sites' `correlations` give.

    A `coarseness` above 1 leaves the search's cells larger by that factor, which is faster.
    """

    def __init__(
        self, space: SearchSpace, correlations: Correlations, coarseness: float = 1.0
    ) -> None:
        self._space = space
        self._correlations = correlations
        self._timing_sigma_m = space.layout.sync_error_m
        self._upper_bounds = correlations.upper_bounds()

        step_m = correlations.step_m
        max_shift = int(np.ceil(TIMING_SIGMAS * self._timing_sigma_m / step_m))
        # These are the timing errors that are tried, in steps of the grid.
        self._shifts = np.arange(-max_shift, max_shift + 1)
        self.search = BranchAndBound(
            space,
            self._bounds_over_timing_errors(),
            start_m=correlations.start_m,
            step_m=step_m,
            resolution_m=coarseness * max(step_m, self._timing_sigma_m) / 2,
        )

    def best_state(self) -> np.ndarray:
        """Return the most likely state (x, y, clock offset), in m."""
        return self.search.best_state(
            self.climb, _EFFORT, margin=lambda score: LIKELIHOOD_TOLERANCE * score
        )

    def climb(self, state: np.ndarray) -> Peaks:
        """Return the peak near each of `state`, `(states, 3)`.

        The peaks' ranges include the timing errors, and their scores include those errors' prior.
        """
        space = self._space
        timing_variance = self._timing_sigma_m**2
        resolution_m = self.search.resolution_m
        max_step_m = _MAX_STEP_IN_CELLS * resolution_m
        ranges_m = self._add_best_timing_errors(space.ranges(state))

        # Running out of steps is harmless, since each state is scored where it then stands.
        for _ in range(_MAX_STEPS):
            peak = self._correlations.at(ranges_m)
            measured_m = ranges_m + peak.to_peak_m
            weight = peak.precision / (1 + peak.precision * timing_variance)
            new_state = space.step_toward(state, measured_m, weight, max_step_m)
            # The most likely timing error is the residual at the new state, times
            # timing variance / (timing variance + measurement variance).
            predicted_m = space.ranges(new_state)
            new_ranges_m = predicted_m + (measured_m - predicted_m) * weight * timing_variance

            chi_squared = ((new_ranges_m - ranges_m) ** 2 * peak.precision).sum(axis=1)
            ranges_settled = chi_squared.max(initial=0) < _CONVERGED_CHI_SQUARED
            converged = ranges_settled and np.allclose(
                state, new_state, rtol=0, atol=resolution_m / 10
            )
            state = new_state
            ranges_m = new_ranges_m
            if converged:
                break
        return Peaks(state=state, score=self._score(state, ranges_m), ranges_m=ranges_m)

    def _bounds_over_timing_errors(self) -> np.ndarray:
        """Return each site's best score near each range, over all timing errors and their prior."""
        if not self._timing_sigma_m:
            return self._upper_bounds
        from scipy.ndimage import grey_dilation

        # Both ranges can lie half a step off the grid, so the error can be a whole step smaller.
        smallest_error_m = np.maximum(np.abs(self._shifts) - 1, 0) * self._correlations.step_m
        log_prior = -0.5 * (smallest_error_m / self._timing_sigma_m) ** 2
        # The dilation gives the maximum over the shifts s of bounds[range + s] + log_prior[s].
        return grey_dilation(self._upper_bounds, structure=log_prior[None], mode="nearest")

    def _add_best_timing_errors(self, ranges_m: np.ndarray) -> np.ndarray:
        """Shift each of `ranges_m`, `(states, sites)`, by the timing error that scores best."""
        if not self._timing_sigma_m:
            return ranges_m
        errors_m = self._correlations.step_m * self._shifts
        log_prior = -0.5 * (errors_m / self._timing_sigma_m) ** 2
        sites = np.arange(ranges_m.shape[1])
        columns = self.search.nearest_column(ranges_m[..., None] + errors_m)
        score = self._upper_bounds[sites[:, None], columns] + log_prior
        return ranges_m + errors_m[score.argmax(axis=2)]

    def _score(self, state: np.ndarray, ranges_m: np.ndarray) -> np.ndarray:
        """Return the log-likelihood of `ranges_m`, plus the log-prior of their timing errors."""
        score = self._correlations.at(ranges_m).log_likelihood.sum(axis=1)
        if self._timing_sigma_m:
            timing_errors_m = ranges_m - self._space.ranges(state)
            score -= 0.5 * ((timing_errors_m / self._timing_sigma_m) ** 2).sum(axis=1)
        return score
