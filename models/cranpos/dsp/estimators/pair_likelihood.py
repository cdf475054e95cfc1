"""The likelihood of a position for an unknown waveform, and the climb to its peaks.

The log-likelihood is the sum of all pairs' cross-correlations, each read at its lag and turned by
its difference of carrier phases. So the unknowns are, in this order:

- the position, x and y;
- each site's delay error, which has the prior of `delay_prior`;
- each site's carrier phase.

`pair_search` gives candidate positions. From each, Gauss-Newton steps in all of the unknowns
climb the posterior. Where links can be blocked, the prior of a clear link starts out wide and is
narrowed step by step, which is graduated non-convexity.

A site's *range* is its distance plus its delay error, in metres. A pair's *lag* is its first site's
range less its second site's. A *lobe* is one peak of a pair's correlation.

Distances come from the layout, and need not be those of a plane.
"""

from typing import NamedTuple

import numpy as np

from cranpos.dsp.estimators.delay_prior import DelayPrior, GaussianPrior
from cranpos.dsp.estimators.pair_correlation import PairCorrelations
from cranpos.dsp.estimators.pair_search import candidate_positions
from cranpos.dsp.estimators.search_space import SearchSpace
from cranpos.dsp.gauss_newton import NormalEquations
from cranpos.physics.geometry.layout import Sightlines
from cranpos.physics.pair_weights import laplacian, principal_phases

# More candidates and a wider beam would miss fewer peaks, and take longer.
_CANDIDATES = 10
_BEAM = 400
# This limits the time that a climb takes where it does not converge.
_MAX_STEPS = 40
# The first steps give every link the same wide prior, so that a poor start does not decide which
# links are blocked.
_WIDE_PRIOR_STEPS = 4
# A clear link's prior then narrows by this factor in each step. If it narrowed at once, every link
# would look like a blocked one.
_NARROWING = 0.7
# A climb has converged when a step would add less log-likelihood than this. Such a step is about
# a twentieth of a standard deviation long.
_CONVERGED_INCREASE = 1e-3
# A candidate is given up if it could not catch the best in this many steps like its last one.
_CATCH_UP_STEPS = 20.0
# Each site's best lag is chosen in this many passes, since the first sites see few others.
_LOBE_PASSES = 2

# This keeps the lobe's width finite where no pair heard anything.
_MIN_TOTAL = 1e-300
# This avoids 0 / 0 in the curvature of a pair that heard nothing.
_MIN_HEIGHT = 1e-100
# This keeps the scaling of the normal equations finite for a site that heard nothing.
_MIN_DIAGONAL = 1e-90
# A phase that all sites share changes nothing, so the scaled equations need this to be solvable.
_DAMPING = 1e-13


class PairPeaks(NamedTuple):
    """Local maxima of the posterior, with the highest first."""

    position_m: np.ndarray  # (peaks, 2)
    # (peaks, sites), with the delay errors. Only their differences mean anything.
    ranges_m: np.ndarray
    phase: np.ndarray  # (peaks, sites), rad
    score: np.ndarray  # (peaks,): the log-likelihood, plus the log of the delay errors' prior


class _Iterate(NamedTuple):
    """Where the climbs stand. The arrays are those of `PairPeaks`."""

    position_m: np.ndarray
    sightlines: Sightlines  # From the sites to those positions.
    ranges_m: np.ndarray
    phase: np.ndarray

    @property
    def delay_error_m(self) -> np.ndarray:
        return self.ranges_m - self.sightlines.distance_m


class _QuadraticModel(NamedTuple):
    """The log-likelihood near an iterate, as a function of the ranges and then the phases."""

    log_likelihood: np.ndarray  # (peaks,)
    gradient: np.ndarray  # (peaks, 2 sites)
    information: np.ndarray  # (peaks, 2 sites, 2 sites): it stands in for minus the Hessian


class PairLikelihood:
    """The posterior over `space`, given the pairs' `correlations` and the delay errors' `prior`.

    Attributes
    ----------
    lobe_m
        The width of the correlations' main lobe. It is c / B for a flat spectrum.
    """

    def __init__(
        self, space: SearchSpace, correlations: PairCorrelations, prior: DelayPrior
    ) -> None:
        self._space = space
        self._correlations = correlations
        self._prior = prior
        sites = correlations.site_count
        self._site_count = sites
        self._first, self._second = correlations.pairs
        # This matrix, (pairs, sites), takes the sites' values to each pair's difference.
        self._incidence = np.eye(sites)[self._first] - np.eye(sites)[self._second]
        # These slices pick each kind of unknown from a vector of all of them.
        self._position_slice = slice(0, 2)
        self._delay_slice = slice(2, 2 + sites)
        self._phase_slice = slice(2 + sites, 2 + 2 * sites)

        # Where the sites heard nothing, a few times the space's size stands for infinity.
        widest_m = 4 * space.size_m
        height = correlations.expected.height
        variance = correlations.expected.wavenumber_variance
        # A flat spectrum from -k to k has the variance k^2 / 3, and a main lobe of pi / k.
        edge_squared = (3 * height) @ variance / max(height.sum(), _MIN_TOTAL)
        self.lobe_m = min(np.pi / np.sqrt(edge_squared + _MIN_TOTAL), widest_m)
        # Each range would be measured with this variance if all the other ranges were known.
        range_information = (2 * (height * variance)) @ np.abs(self._incidence)
        self._range_variance = 1 / (range_information + widest_m**-2)

    def candidates(self, count: int = _CANDIDATES, beam: int = _BEAM) -> np.ndarray:
        """Return up to `count` positions to climb from, `(candidates, 2)` in m, the best first."""
        return candidate_positions(
            self._space, self._correlations, self._prior, self.lobe_m, count, beam
        )

    def climb(self, position_m: np.ndarray, every_peak: bool = False) -> PairPeaks:
        """Return the peaks that are reached from each of `position_m`, `(peaks, 2)`.

        Without `every_peak`, the climb stops once the highest peak is certain. The lower peaks may
        then not have converged.
        """
        iterate = self._start_at(position_m)
        # While this is None, every link has the wide prior. It stays None if none can be blocked.
        clear_probability = None
        converged = False
        # Running out of steps is harmless, since each iterate is scored where it then stands.
        for step in range(_MAX_STEPS + 1):
            if step == _WIDE_PRIOR_STEPS and self._prior.clear_probability:
                clear_probability = self._prior.clear_probability(iterate.position_m)
            clear_sigma_m = self._clear_sigma_at(step)
            model = self._quadratic_model(iterate)
            prior = self._gaussian_prior(iterate, model, clear_probability, clear_sigma_m)
            score = model.log_likelihood + _log_density(prior, iterate.delay_error_m)
            # The loop ends here and not after a step, so that `score` belongs to the last iterate.
            if converged or step == _MAX_STEPS:
                break

            move, increase = self._gauss_newton_step(iterate, model, prior)
            iterate = self._apply_step(iterate, move, prior)

            is_finished = increase < _CONVERGED_INCREASE
            if not every_peak:
                is_finished |= score + _CATCH_UP_STEPS * increase < score.max()
            converged = bool(is_finished.all()) and self._prior_is_final(step)

        order = np.argsort(-score, kind="stable")
        return PairPeaks(
            position_m=iterate.position_m[order],
            ranges_m=iterate.ranges_m[order],
            phase=iterate.phase[order],
            score=score[order],
        )

    def _start_at(self, position_m: np.ndarray) -> _Iterate:
        """Return the first iterate, with good ranges and phases for each of `position_m`."""
        sightlines = self._space.layout.sightlines(position_m)
        ranges_m = self._move_to_best_lobes(sightlines.distance_m)
        values, _ = self._correlations.at(ranges_m @ self._incidence.T)
        matrix = np.zeros((len(ranges_m), self._site_count, self._site_count), dtype=complex)
        matrix[:, self._first, self._second] = values
        return _Iterate(
            position_m=position_m,
            sightlines=sightlines,
            ranges_m=ranges_m,
            phase=principal_phases(matrix, triangle="U"),
        )

    def _move_to_best_lobes(self, distance_m: np.ndarray) -> np.ndarray:
        """Return ranges, `(peaks, sites)`, near `distance_m` that lie on the correlations' peaks.

        A delay error can put a site on another lobe, which no local step would reach. So each site
        in turn, the strongest first, takes the range that fits best with those already placed.
        """
        correlations = self._correlations
        if self._prior.max_difference_m < self.lobe_m / 4:
            return distance_m
        step_m = correlations.step_m
        max_shift = int(self._prior.max_difference_m / step_m)
        shifts = np.arange(-max_shift, max_shift + 1)
        # The difference of two sites' errors has twice the variance of one.
        log_prior = -((shifts * step_m / self._prior.wide_sigma_m) ** 2) / 4
        table = 2 * np.abs(correlations.values)

        ranges_m = distance_m.copy()
        is_placed = np.zeros(self._site_count, dtype=bool)
        strongest_first = np.argsort(self._range_variance, kind="stable")
        for site in np.tile(strongest_first, _LOBE_PASSES):
            as_first = (self._first == site) & is_placed[self._second]
            as_second = (self._second == site) & is_placed[self._first]
            pairs = np.flatnonzero(as_first | as_second)
            ranges_m[:, site] = distance_m[:, site]
            lags_m = ranges_m @ self._incidence[pairs].T
            column = np.rint((lags_m - correlations.start_m) / step_m).astype(int)
            sign = self._incidence[pairs, site].astype(int)
            shifted = (column[..., None] + sign[:, None] * shifts).clip(0, table.shape[1] - 1)
            score = table[pairs[:, None], shifted].sum(axis=1) + log_prior  # (peaks, shifts)
            ranges_m[:, site] += step_m * shifts[score.argmax(axis=1)]
            is_placed[site] = True
        return ranges_m

    def _quadratic_model(self, iterate: _Iterate) -> _QuadraticModel:
        value, slope = self._correlations.at(iterate.ranges_m @ self._incidence.T)
        rotation = np.exp((-1j * iterate.phase) @ self._incidence.T)
        value = 2 * value * rotation
        slope = 2 * slope * rotation
        gradient = np.hstack([slope.real @ self._incidence, value.imag @ self._incidence])

        # Even on a flank, this estimates the curvature at the peak itself. The local curvature
        # would be smaller, and the step would overshoot.
        mean = self._correlations.expected.mean_wavenumber
        variance = self._correlations.expected.wavenumber_variance
        height = np.abs(value) + _MIN_HEIGHT
        envelope_slope = slope - 1j * mean * value
        # Near a null the quotient diverges, so it is capped at four times the other term.
        from_flank = np.minimum(np.abs(envelope_slope) ** 2 / height, 4 * height * variance)
        curvature = height * variance + from_flank

        range_block = self._laplacian(curvature + height * mean**2)
        mixed_block = self._laplacian(-height * mean)
        phase_block = self._laplacian(height)
        return _QuadraticModel(
            log_likelihood=value.real.sum(axis=1),
            gradient=gradient,
            information=np.block([[range_block, mixed_block], [mixed_block, phase_block]]),
        )

    def _laplacian(self, weight: np.ndarray) -> np.ndarray:
        """Return the Laplacians, `(peaks, sites, sites)`, of `weight`, `(peaks, pairs)`."""
        matrix = np.zeros((len(weight), self._site_count, self._site_count))
        matrix[:, self._first, self._second] = weight
        matrix[:, self._second, self._first] = weight
        return laplacian(matrix)

    def _clear_sigma_at(self, step: int) -> float:
        """Return the standard deviation, in m, that a clear link's prior has at this step."""
        narrowings = max(step + 1 - _WIDE_PRIOR_STEPS, 0)
        return max(self._prior.clear_sigma_m, self._prior.wide_sigma_m * _NARROWING**narrowings)

    def _prior_is_final(self, step: int) -> bool:
        """Return whether what is left of the narrowing at this step is lost in the noise."""
        if not self._prior.clear_probability:
            return True
        if step < _WIDE_PRIOR_STEPS:
            return False
        final_variance = self._prior.clear_sigma_m**2 + self._range_variance.min()
        return self._clear_sigma_at(step) ** 2 <= final_variance

    def _gaussian_prior(
        self,
        iterate: _Iterate,
        model: _QuadraticModel,
        clear_probability: np.ndarray | None,
        clear_sigma_m: float,
    ) -> GaussianPrior:
        """Return the delay errors' prior for one step. It is wide without `clear_probability`."""
        if clear_probability is None:
            return self._prior.wide_gaussian(self._range_variance, peaks=len(iterate.ranges_m))

        # A site measures the error at which its own likelihood peaks, a Newton step away. Along
        # that step its best phase follows its range, at the rate of its mean wavenumber.
        ranges = np.arange(self._site_count)
        phases = self._site_count + ranges
        information = model.information
        mean_wavenumber = -information[:, ranges, phases] / information[:, phases, phases]
        range_gradient, phase_gradient = np.hsplit(model.gradient, 2)
        gradient = range_gradient + phase_gradient * mean_wavenumber
        measured_m = iterate.delay_error_m + self._range_variance * gradient

        narrowed = self._prior._replace(clear_sigma_m=clear_sigma_m)
        return narrowed.matched_gaussian(measured_m, self._range_variance, clear_probability)

    def _gauss_newton_step(
        self, iterate: _Iterate, model: _QuadraticModel, prior: GaussianPrior
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the step, `(peaks, unknowns)`, and the score's predicted increase, `(peaks,)`.

        The step may be shortened, but the increase is that of the full Gauss-Newton step.
        """
        sites = self._site_count
        size_m = self._space.size_m
        # The Jacobian takes a change in the unknowns to the change in the ranges and phases.
        jacobian = np.tile(np.eye(2 * sites, 2 + 2 * sites, k=2), (len(iterate.ranges_m), 1, 1))
        # `ex` and `ey` are the derivatives of each site's distance by x and y.
        jacobian[:, :sites, 0] = iterate.sightlines.ex
        jacobian[:, :sites, 1] = iterate.sightlines.ey
        matrix = jacobian.swapaxes(1, 2) @ model.information @ jacobian
        gradient = (model.gradient[:, None] @ jacobian)[:, 0]

        diagonal = np.einsum("pii->pi", matrix)  # This is a view, so it writes to `matrix`.
        diagonal[:, self._delay_slice] += 1 / prior.variance_m2
        gradient[:, self._delay_slice] -= (iterate.delay_error_m - prior.mean_m) / prior.variance_m2
        # Where the sites say nothing about the position, this keeps it in place.
        diagonal[:, self._position_slice] += size_m**-2

        # The unknowns have different units, so the equations are scaled to a diagonal of 1.
        scale = (diagonal + _MIN_DIAGONAL) ** -0.5
        scaled = NormalEquations(
            matrix=scale[..., None] * matrix * scale[:, None], right_side=scale * gradient
        )
        move = scale * scaled.damped(_DAMPING).step()
        increase = (move * gradient).sum(axis=1) / 2

        # The model holds only nearby. So no lag may change by more than a third of a lobe, and no
        # position by more than an eighth of the space.
        range_change_m = (jacobian @ move[..., None])[:, :sites, 0]
        lag_overshoot = np.ptp(range_change_m, axis=1) * 3 / self.lobe_m
        position_overshoot = np.hypot(move[:, 0], move[:, 1]) * 8 / size_m
        shortening = np.maximum(np.maximum(lag_overshoot, position_overshoot), 1)
        return move / shortening[:, None], increase

    def _apply_step(self, iterate: _Iterate, move: np.ndarray, prior: GaussianPrior) -> _Iterate:
        """Return the iterate after `move`, `(peaks, unknowns)`."""
        lowest, highest = self._space.state_limits
        position_m = np.clip(
            iterate.position_m + move[:, self._position_slice], lowest[:2], highest[:2]
        )
        sightlines = self._space.layout.sightlines(position_m)

        ex, ey, distance_m = iterate.sightlines
        linear_distance_m = distance_m + ex * move[:, :1] + ey * move[:, 1:2]
        ranges_m = linear_distance_m + iterate.delay_error_m + move[:, self._delay_slice]
        # The new distance differs from its linearization. The difference is split between the range
        # and the delay error, in proportion to their variances.
        linearization_error_m = sightlines.distance_m - linear_distance_m
        total_variance = self._range_variance + prior.variance_m2
        ranges_m += linearization_error_m * self._range_variance / total_variance
        return _Iterate(
            position_m=position_m,
            sightlines=sightlines,
            ranges_m=ranges_m,
            phase=iterate.phase + move[:, self._phase_slice],
        )


def _log_density(prior: GaussianPrior, delay_error_m: np.ndarray) -> np.ndarray:
    """Return the log-prior, `(peaks,)`, of the delay errors, `(peaks, sites)`."""
    chi_squared = ((delay_error_m - prior.mean_m) ** 2 / prior.variance_m2).sum(axis=1)
    return prior.log_correction - chi_squared / 2
