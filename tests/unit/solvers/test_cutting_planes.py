"""The cutting-plane loop, on a parabola whose minimum is known."""

import math

import pytest

from cranpos.solvers.cutting_planes import CuttingPlanes
from cranpos.solvers.linear import solve_linear


class Parabola(CuttingPlanes[float]):
    """Minimize (x - 1)^2 + minimum for x between -4 and 5."""

    tolerance = 1e-3
    lower_bound = -math.inf

    def __init__(self, minimum):
        self.minimum = minimum
        self.values = []
        self.rows = []
        self.intercepts = []
        self.separate(-4.0)

    @property
    def upper_bound(self):
        return min(self.values)

    def solve_master(self):
        solution = solve_linear(
            cost=[0, 1],
            matrix=self.rows,
            row_bounds=(self.intercepts, math.inf),
            column_bounds=([-4, -math.inf], [5, math.inf]),
        )
        return solution.x[0], solution.lower_bound

    def separate(self, x):
        value = (x - 1) ** 2 + self.minimum
        slope = 2 * (x - 1)
        self.values.append(value)
        self.rows.append([-slope, 1])
        self.intercepts.append(value - slope * x)
        return True


@pytest.mark.parametrize("minimum", [3.0, -3.0])
def test_the_bounds_close_on_a_minimum_of_either_sign(minimum):
    parabola = Parabola(minimum)
    converged = parabola.run(12)
    assert converged
    assert parabola.is_closed
    assert parabola.lower_bound <= minimum <= parabola.upper_bound
    assert parabola.upper_bound - parabola.lower_bound <= 1e-3 * abs(parabola.lower_bound)


def test_a_loop_that_runs_out_of_rounds_has_not_converged():
    parabola = Parabola(-3.0)
    converged = parabola.run(2)
    assert not converged
    assert -math.inf < parabola.lower_bound < -3.0


def test_a_loop_with_no_cut_left_ends_with_its_gap_open():
    parabola = Parabola(3.0)
    parabola.separate = lambda x: False
    assert parabola.run(12)
    assert not parabola.is_closed
