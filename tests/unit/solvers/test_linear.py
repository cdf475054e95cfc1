"""Programs in matrix form, on cases that can be checked by hand."""

import highspy
import numpy as np
import pytest

from cranpos.solvers.linear import solve_linear

# Maximize 5 x + 4 y, with 6 x + 4 y <= 24 and x + 2 y <= 6.
TEXTBOOK = ([-5, -4], [[6, 4], [1, 2]], (-np.inf, [24, 6]))


def test_a_linear_program_gives_its_vertex_and_its_duals():
    solution = solve_linear(*TEXTBOOK, (0, np.inf))
    assert solution.status == "solved"
    assert solution.objective == pytest.approx(-21)
    assert solution.lower_bound == pytest.approx(-21)
    assert solution.x == pytest.approx([3, 1.5])
    assert solution.row_duals == pytest.approx([-0.75, -0.5])
    assert solve_linear(*TEXTBOOK, (0, [2, np.inf])).column_duals == pytest.approx([-3, 0])


def test_integer_columns_are_whole_and_have_a_bound_but_no_duals():
    solution = solve_linear(*TEXTBOOK, (0, np.inf), integer=True)
    assert solution.x == pytest.approx([4, 0])
    assert solution.lower_bound == pytest.approx(-20)
    assert solution.row_duals is None


@pytest.mark.parametrize(
    ("arguments", "status", "bound"),
    [
        ((*TEXTBOOK, (5, np.inf)), "infeasible", np.inf),
        (([-1, 0], [[0, 1]], (0, 1), (0, np.inf)), "unbounded", -np.inf),
        (([1, 1], [[np.inf, 1]], (1, 2), (0, 1)), "solver_error", -np.inf),
    ],
)
def test_a_program_without_an_optimum_gives_no_point(arguments, status, bound):
    solution = solve_linear(*arguments)
    assert (solution.status, solution.x, solution.lower_bound) == (status, None, bound)


def test_a_linear_program_that_is_stopped_claims_no_bound():
    solution = solve_linear(*TEXTBOOK, (0, np.inf), presolve="off", simplex_iteration_limit=0)
    assert (solution.status, solution.lower_bound) == ("iteration_limit", -np.inf)


def test_other_runs_of_highs_may_use_another_number_of_threads():
    def run_like_a_user(threads):
        highs = highspy.Highs()
        highs.silent()
        highs.setOptionValue("threads", threads)
        highs.addVariable(0, 4)
        return highs.run()

    highspy.Highs.resetGlobalScheduler(True)
    assert run_like_a_user(2) == highspy.HighsStatus.kOk
    assert solve_linear(*TEXTBOOK, (0, np.inf), threads=1).status == "solved"
    assert run_like_a_user(3) == highspy.HighsStatus.kOk
