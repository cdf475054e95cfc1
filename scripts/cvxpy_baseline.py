"""What a careful user would write instead of cranpos: Algorithm 1 in CVXPY, with Parameters and Clarabel.

It gets every advantage that `dc` has: the same scaling, the folded band, and the same rules for stopping.
It handles the paper's setting only: even spectra, a known clock and no timing error.
"""

import cvxpy as cp
import numpy as np

from cranpos import Scenario
from cranpos.design.classes import make_problem
from cranpos.optimize.dc import CHANGE_TOLERANCE, STALL_TOLERANCE, relative_change
from cranpos.physics.allocations import white
from cranpos.physics.links import LN2, logistic


def solve(scenario: Scenario) -> tuple[float, int]:
    """The cover bound in metres, and the number of rounds."""
    problem = make_problem(scenario)
    links, circles, even = problem.links, problem.circles, problem.reference_curves
    assert circles is not None
    upper = slice(scenario.grid.bins // 2, None)
    load = links.load[:, upper]
    value = (
        2
        * links.information_scale
        * (links.snr * links.frequency_hz**2)[:, upper]
        / even.level[:, None]
    )
    unit = problem.circle_bounds(even).max()
    weight = circles.weight(problem.layout, even) * unit

    m = cp.Variable(load.shape, nonneg=True)
    information, t = cp.Variable(len(load)), cp.Variable()
    slope, intercept = cp.Parameter(load.shape, nonneg=True), cp.Parameter(len(load))
    nats = intercept + cp.sum(cp.multiply(slope, m) - cp.log(1 - m), axis=1)
    constraints = [
        information == cp.sum(cp.multiply(value, m), axis=1),
        nats / load.shape[1] <= problem.capacity * LN2,
    ]
    for w, ex, ey, shrink in zip(weight, circles.ex, circles.ey, circles.shrink, strict=True):
        trace = (w * (1 - 2 * shrink)) @ information
        skew = np.array([w * (ex**2 - ey**2), 2 * w * ex * ey]) @ information
        constraints.append(4 * cp.inv_pos(t) + cp.quad_over_lin(skew, trace) <= trace)
    program = cp.Problem(cp.Minimize(t), constraints)

    site = np.repeat(np.arange(len(load)), load.shape[1])
    current, last = logistic(white(links, problem.capacity).log_noise_ratio[:, upper]), np.inf
    for rounds in range(1, 201):
        tangent = load / (1 + load * current)
        slope.value, intercept.value = (
            tangent,
            (np.log1p(load * current) - tangent * current).sum(axis=1),
        )
        program.solve(solver=cp.CLARABEL)
        if m.value is None or t.value is None:
            raise RuntimeError(f"Clarabel ended with status {program.status}")
        bound = float(t.value)
        if (
            relative_change(current.ravel(), m.value.ravel(), site) < CHANGE_TOLERANCE
            or last / bound - 1 < STALL_TOLERANCE
        ):
            return float(np.sqrt(bound * unit)), rounds
        current, last = np.maximum(m.value, 0), bound
    raise RuntimeError("the baseline did not converge")
