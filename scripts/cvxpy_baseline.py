"""The paper's Algorithm 1 in CVXPY, as a careful user would write it in place of cranpos.

It is the baseline of the benchmark. The convex subproblem is built once, with Parameters for the
tangent of the rate, and Clarabel solves it in each round. It handles only the paper's setting:
symmetric spectra, a known clock and no timing error.

For a fair comparison it gets every advantage that `dc` has: the same scaling, only one half of the
symmetric band, and the same rules for stopping. That is why it imports private modules.
"""

import math
from typing import NamedTuple

import cvxpy as cp
import numpy as np

import cranpos
from cranpos.design.classes import make_problem
from cranpos.design.problem import Problem
from cranpos.optimize.dc import CHANGE_TOLERANCE, STALL_TOLERANCE, relative_change
from cranpos.physics.allocation_rules import white_allocation
from cranpos.physics.numerics import logistic

# This is the default of `cranpos.solve`.
MAX_ROUNDS = 200


class Result(NamedTuple):
    """The square root of the paper's objective, and the number of rounds that it took."""

    cover_bound_m: float
    rounds: int


class Subproblem:
    """The convex problem of one round, over the bins of the upper half of the band.

    Attributes
    ----------
    m
        The paper's variable Sz / (Sz + Sq), `(sites, bins)`, where Sz is the receiver's noise and
        Sq the quantizer's.
    t
        The largest squared error of any circle, in units of `unit_m2`.
    slope, intercept
        The tangent of the concave term of each site's rate: `(sites, bins)` and `(sites,)`.
    """

    def __init__(self, problem: Problem, upper_half: slice) -> None:
        links = problem.links
        self.peak_snr = links.peak_snr[:, upper_half]
        sites, bins = self.peak_snr.shape

        # The information and the error are scaled to be 1 for the even design.
        even = problem.even_curves
        self.unit_m2 = problem.circle_bounds(even).max()
        weighted_snr = (links.snr * links.frequency_hz**2)[:, upper_half]
        # Each bin counts twice, since it stands for its mirror image too.
        information_per_m = 2 * links.information_scale * weighted_snr / even.level[:, None]

        self.m = cp.Variable((sites, bins), nonneg=True)
        information = cp.Variable(sites)
        self.t = cp.Variable()
        self.slope = cp.Parameter((sites, bins), nonneg=True)
        self.intercept = cp.Parameter(sites)

        bin_nats = cp.multiply(self.slope, self.m) - cp.log(1 - self.m)
        site_nats = self.intercept + cp.sum(bin_nats, axis=1)
        constraints = [
            information == cp.sum(cp.multiply(information_per_m, self.m), axis=1),
            site_nats / bins <= problem.capacity * math.log(2),
            *self._circle_constraints(problem, information),
        ]
        self.program = cp.Problem(cp.Minimize(self.t), constraints)

    def _circle_constraints(
        self, problem: Problem, information: cp.Variable
    ) -> list[cp.Constraint]:
        """Return trace(J^-1) <= t for the Fisher matrix J of each circle.

        For a 2 by 2 matrix, trace(J^-1) = 4 trace / (trace^2 - |skew|^2), where skew is the vector
        (Jxx - Jyy, 2 Jxy). The constraint is rearranged so that CVXPY sees that it is convex.
        """
        circles = problem.circles
        assert circles is not None
        weights = circles.weight(problem.layout, problem.even_curves) * self.unit_m2
        constraints = []
        for circle, weight in enumerate(weights):
            ex = circles.ex[circle]
            ey = circles.ey[circle]
            trace = (weight * (1 - 2 * circles.shrink[circle])) @ information
            skew = np.array([weight * (ex**2 - ey**2), 2 * weight * ex * ey]) @ information
            constraints.append(4 * cp.inv_pos(self.t) + cp.quad_over_lin(skew, trace) <= trace)
        return constraints

    def linearize(self, m: np.ndarray) -> None:
        """Replace log(1 + peak_snr * m), the concave term of the rate, by its tangent at `m`."""
        slope = self.peak_snr / (1 + self.peak_snr * m)
        self.slope.value = slope
        self.intercept.value = (np.log1p(self.peak_snr * m) - slope * m).sum(axis=1)

    def solve(self) -> tuple[np.ndarray, float]:
        """Return the optimal `m` and `t` for the present tangent."""
        self.program.solve(solver=cp.CLARABEL)
        if self.m.value is None or self.t.value is None:
            raise RuntimeError(f"Clarabel ended with status {self.program.status}")
        return self.m.value, float(self.t.value)


def solve(scenario: cranpos.Scenario) -> Result:
    """Run Algorithm 1 from white quantization, until the design or its objective stops changing.

    A RuntimeError is raised if Clarabel fails, or if `MAX_ROUNDS` are not enough.
    """
    problem = make_problem(scenario)
    upper_half = slice(scenario.grid.bins // 2, None)
    subproblem = Subproblem(problem, upper_half)

    start = white_allocation(problem.links, problem.capacity)
    previous_m = logistic(start.log_noise_ratio[:, upper_half])
    previous_t = math.inf
    sites, bins = previous_m.shape
    site_of_entry = np.repeat(np.arange(sites), bins)

    for rounds in range(1, MAX_ROUNDS + 1):
        subproblem.linearize(previous_m)
        m, t = subproblem.solve()
        change = relative_change(previous_m.ravel(), m.ravel(), site_of_entry)
        improvement = previous_t / t - 1
        if change < CHANGE_TOLERANCE or improvement < STALL_TOLERANCE:
            return Result(cover_bound_m=math.sqrt(t * subproblem.unit_m2), rounds=rounds)
        previous_m = np.maximum(m, 0)  # The solver may leave a value just below its bound.
        previous_t = t
    raise RuntimeError("the baseline did not converge")
