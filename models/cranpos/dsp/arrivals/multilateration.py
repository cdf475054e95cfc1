"""Multilateration: the positions that fit the sites' times of arrival, by weighted least squares.

The time of sending is unknown, so the ranges are pseudoranges, and their weighted mean is taken out
of every residual. The cost of a position is its chi-squared, less twice the logarithm of a weak
prior: a Cauchy distribution as wide as the network. The prior only matters where hyperbolas run
side by side, which would otherwise send a fix to the horizon.

The cost can have several minima. So damped Gauss-Newton steps descend from many starts at once, and
again for each likely choice among the sites' ambiguous ranges.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice, product
from typing import NamedTuple

import numpy as np

from cranpos.dsp.gauss_newton import NormalEquations
from cranpos.physics.geometry.layout import Layout

# A fix has three unknowns, two coordinates and the time of sending, so it takes three sites.
MIN_SITES = 3

# This limits the time of a descent. One that runs out of steps says so in `Minimum.converged`.
_MAX_STEPS = 80
# A descent has converged when a step would lower its cost by less than this, times 1 + chi-squared.
_COST_TOLERANCE = 1e-6
# After a step that lowers the cost, the step length is multiplied by this, up to a full step.
_STEP_GROWTH = 2
# After any other step, the step length is divided by this.
_STEP_SHRINKAGE = 4
# A Cauchy density in two dimensions is (1 + r^2)^(-3/2), so its cost is 3 ln(1 + r^2).
_PRIOR_EXPONENT = 3
# This fraction of its trace is added to a normal matrix's diagonal, so that it is never singular.
_RELATIVE_RIDGE = 1e-13

# Some starts lie on a grid over the search region, with this many points along one side.
_REGION_GRID_SIDE = 8
# Others lie on a grid over the box around the sites, with this many points along one side.
_NETWORK_GRID_SIDE = 5
# The cost changes fastest near a site, so there are also starts just inside and outside each one,
# at these multiples of its distance from the centre.
_NEAR_SITE_FACTORS = (0.9, 1.1)
# To save time, only the first sites get such starts, up to this many.
_MAX_SITES_WITH_STARTS = 24

# The combinations of ambiguous ranges grow exponentially with the sites, so only this many are
# listed.
_MAX_LISTED_COMBINATIONS = 4096
# Of those, this many are fitted. Each takes a descent from every start.
_MAX_FITTED_COMBINATIONS = 16
# A site's other lobe must lower the cost by this much, to be preferred to its best one.
_OTHER_LOBE_PENALTY = 2.0


class Minimum(NamedTuple):
    """A local minimum of the cost."""

    point: np.ndarray  # (2,), m
    ranges_m: np.ndarray  # (sites,): the ranges that it fits, with its choice of ambiguous ones
    cost: float
    chi_squared: float
    converged: bool  # false if its descent ran out of steps, so that it may be no minimum


class Linearization(NamedTuple):
    """The cost at some points, and the normal equations of a Gauss-Newton step from each."""

    cost: np.ndarray  # (points,)
    chi_squared: np.ndarray  # (points,)
    normal_matrix: np.ndarray  # (points, 2, 2), 1/m^2
    right_side: np.ndarray  # (points, 2), 1/m: minus half the gradient of the cost


@dataclass(frozen=True, eq=False)
class Multilateration:
    """The problem of fitting a position to ranges. It is solved when `minima` is first read."""

    layout: Layout  # The descents start all over its region, and may leave it.
    ranges_m: np.ndarray  # (sites,)
    variance: np.ndarray  # (sites,), m^2; infinite for a site that is not used
    ambiguities_m: tuple[tuple[float, ...], ...]  # the shifts of each range that may be right too
    max_distance_m: float  # how far from the sites' centre a position can be

    @cached_property
    def weight(self) -> np.ndarray:
        """The inverse variance of each range, `(sites,)`, in 1/m^2."""
        return 1 / self.variance

    @property
    def is_used(self) -> np.ndarray:
        """Whether each site takes part in the fit, `(sites,)`."""
        return self.weight > 0

    @property
    def degrees_of_freedom(self) -> int:
        """How many more ranges are used than there are unknowns."""
        return int(self.is_used.sum()) - MIN_SITES

    @cached_property
    def centre(self) -> np.ndarray:
        """The mean of the sites' positions, `(2,)`, in metres."""
        return self.layout.sites[:, :2].mean(axis=0)

    @cached_property
    def radius_m(self) -> float:
        """The distance from the centre to the farthest site."""
        return float(_lengths(self.layout.sites[:, :2] - self.centre).max())

    @cached_property
    def baselines_m(self) -> np.ndarray:
        """The distance between each pair of sites, `(sites, sites)`."""
        sites = self.layout.sites
        on_the_ground = replace(self.layout, sites=sites * [1, 1, 0])
        horizontal_m = on_the_ground.sightlines(sites[:, :2]).distance_m
        return np.hypot(horizontal_m, sites[:, 2, None] - sites[:, 2])

    def without(self, sites: np.ndarray | int) -> "Multilateration":
        """Return the same problem with one site, or a mask of sites, not used."""
        variance = self.variance.copy()
        variance[sites] = np.inf
        return replace(self, variance=variance)

    def with_extra_variance(self, extra_variance: float) -> "Multilateration":
        """Return the same problem with `extra_variance`, in m^2, added to that of every range."""
        return replace(self, variance=self.variance + extra_variance)

    @property
    def best(self) -> Minimum:
        """The minimum with the lowest cost."""
        return self.minima[0]

    @cached_property
    def minima(self) -> list[Minimum]:
        """The end of every descent, with the lowest cost first. Many are at the same point."""
        starts = self._starting_points()
        shifts_m = self._ambiguity_combinations()
        points = np.tile(starts, (len(shifts_m), 1))
        ranges_m = np.repeat(self.ranges_m + shifts_m, len(starts), axis=0)
        other_lobes = np.repeat(np.count_nonzero(shifts_m, axis=1), len(starts))

        minima = []
        for minimum, count in zip(self.descend(points, ranges_m), other_lobes, strict=True):
            minima.append(minimum._replace(cost=minimum.cost + _OTHER_LOBE_PENALTY * count))
        return sorted(minima, key=lambda minimum: minimum.cost)

    def residuals_m(self, minimum: Minimum) -> np.ndarray:
        """Return each site's range less the fitted one, `(sites,)`. Unused sites have one too."""
        distance_m = self.layout.sightlines(minimum.point).distance_m
        return self._remove_mean(minimum.ranges_m - distance_m)

    def linearize(self, points: np.ndarray, ranges_m: np.ndarray) -> Linearization:
        """Linearize at `points`, `(points, 2)`, for ranges that are `(points, sites)` or shared."""
        sightlines = self.layout.sightlines(points)
        residual = self._remove_mean(ranges_m - sightlines.distance_m)
        # The Jacobian is stored transposed, as (points, 2, sites).
        jacobian = self._remove_mean(np.stack([sightlines.ex, sightlines.ey], axis=1))
        chi_squared = residual**2 @ self.weight
        normal_matrix = (jacobian * self.weight) @ jacobian.swapaxes(1, 2)
        right_side = (jacobian @ (residual * self.weight)[..., None])[..., 0]

        from_centre = points - self.centre
        squared_distance = (from_centre**2).sum(axis=1)
        prior_cost = _PRIOR_EXPONENT * np.log1p(squared_distance / self.radius_m**2)
        prior_weight = _PRIOR_EXPONENT / (self.radius_m**2 + squared_distance)
        right_side -= prior_weight[:, None] * from_centre
        equations = NormalEquations(normal_matrix, right_side).damped(prior_weight)

        trace = np.einsum("pii->p", equations.matrix)
        equations = equations.damped(_RELATIVE_RIDGE * trace)
        return Linearization(
            cost=chi_squared + prior_cost,
            chi_squared=chi_squared,
            normal_matrix=equations.matrix,
            right_side=equations.right_side,
        )

    def clip_to_max_distance(self, points: np.ndarray) -> np.ndarray:
        """Move each of `points`, `(points, 2)`, towards the centre if it is too far from there."""
        from_centre = points - self.centre
        overshoot = np.maximum(_lengths(from_centre) / self.max_distance_m, 1)
        return self.centre + from_centre / overshoot[:, None]

    def descend(self, starts: np.ndarray, ranges_m: np.ndarray) -> list[Minimum]:
        """Descend from each of `starts`, `(starts, 2)`, for its row of ranges, `(starts, sites)`.

        A step that does not lower the cost is rejected, and the next one is shorter.
        """
        points = self.clip_to_max_distance(starts)
        current = self.linearize(points, ranges_m)
        step_length = np.ones(len(points))  # as a part of the full Gauss-Newton step
        active = np.arange(len(points))  # the descents that have not converged

        for _ in range(_MAX_STEPS):
            right_side = current.right_side[active]
            step = NormalEquations(current.normal_matrix[active], right_side).step()
            # The linearization holds for longer steps the farther a point is from the sites.
            trust_radius_m = (self.radius_m + _lengths(points[active] - self.centre)) / 2
            overshoot = np.maximum(_lengths(step) / trust_radius_m, 1)
            step *= (step_length[active] / overshoot)[:, None]

            predicted_decrease = (step * right_side).sum(axis=1)
            is_moving = predicted_decrease > _COST_TOLERANCE * (1 + current.chi_squared[active])
            active = active[is_moving]
            if not len(active):
                break

            trial_points = self.clip_to_max_distance(points[active] + step[is_moving])
            trial = self.linearize(trial_points, ranges_m[active])
            is_better = trial.cost < current.cost[active]
            accepted = active[is_better]
            points[accepted] = trial_points[is_better]
            for current_field, trial_field in zip(current, trial, strict=True):
                current_field[accepted] = trial_field[is_better]
            longer = np.minimum(_STEP_GROWTH * step_length[active], 1)
            shorter = step_length[active] / _STEP_SHRINKAGE
            step_length[active] = np.where(is_better, longer, shorter)

        unfinished = set(active.tolist())
        return [
            Minimum(
                point=points[start],
                ranges_m=ranges_m[start],
                cost=float(current.cost[start]),
                chi_squared=float(current.chi_squared[start]),
                converged=start not in unfinished,
            )
            for start in range(len(points))
        ]

    def _remove_mean(self, values: np.ndarray) -> np.ndarray:
        """Subtract the weighted mean over the sites, which eliminates the time of sending."""
        return values - (values @ self.weight / self.weight.sum())[..., None]

    def _starting_points(self) -> np.ndarray:
        """Return the points, `(starts, 2)`, from which the descents start."""
        sites = self.layout.sites[:, :2]
        region_low, region_high = np.reshape(self.layout.region.bounds, (2, 2))
        starts = [
            _grid(region_low, region_high, _REGION_GRID_SIDE),
            _grid(sites.min(axis=0), sites.max(axis=0), _NETWORK_GRID_SIDE),
        ]
        for factor in _NEAR_SITE_FACTORS:
            starts.append(self.centre + factor * (sites[:_MAX_SITES_WITH_STARTS] - self.centre))
        return np.vstack(starts)

    def _ambiguity_combinations(self) -> np.ndarray:
        """Return shifts of the ranges, `(combinations, sites)`, those that move fewest sites first.

        Where the limits cut the list short, the shifts of the last sites are the ones kept.
        """
        choices = []
        for shifts_m, is_used in zip(self.ambiguities_m, self.is_used, strict=True):
            choices.append((0.0, *shifts_m) if is_used else (0.0,))
        combinations = islice(product(*choices), _MAX_LISTED_COMBINATIONS)
        return np.array(sorted(combinations, key=np.count_nonzero)[:_MAX_FITTED_COMBINATIONS])


def _lengths(vectors: np.ndarray) -> np.ndarray:
    """Return the length of each of `vectors`, `(count, 2)`."""
    return np.hypot(vectors[:, 0], vectors[:, 1])


def _grid(low: np.ndarray, high: np.ndarray, side: int) -> np.ndarray:
    """Return the centres of `side` by `side` equal tiles of the box from `low` to `high`."""
    x, y = np.linspace(low, high, 2 * side + 1)[1::2].T
    return np.array(list(product(x, y)))
