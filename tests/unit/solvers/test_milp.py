"""Every MILP solver's endings mean the same, and its bounds hold against enumeration."""

from itertools import product
from types import SimpleNamespace

import numpy as np
import pyomo.environ as pyo
import pytest

from cranpos.solvers.discovery import open_solver
from cranpos.solvers.termination import read_legacy_termination
from support import MILP_SOLVERS

RANDOM = np.random.default_rng(0)
WEIGHTS = RANDOM.integers(20, 99, (3, 14))
VALUES = WEIGHTS.mean(axis=0) + RANDOM.uniform(0, 9, 14)
ROOM = WEIGHTS.sum(axis=1) // 2
CHOICES = np.array(list(product((0, 1), repeat=14)))
IS_FEASIBLE = (CHOICES @ WEIGHTS.T <= ROOM).all(axis=1)
BEST = (CHOICES @ VALUES)[IS_FEASIBLE].max()


def knapsack(sign=1, domain=pyo.Binary):
    """Build a knapsack problem whose objective is `sign` times the value that is packed."""
    model = pyo.ConcreteModel()
    model.x = pyo.Var(range(14), domain=domain)

    def packed(amounts):
        return sum(amount * model.x[item] for item, amount in enumerate(amounts.tolist()))

    model.room = pyo.Constraint(range(3), rule=lambda _, i: packed(WEIGHTS[i]) <= int(ROOM[i]))
    sense = pyo.maximize if sign > 0 else pyo.minimize
    model.objective = pyo.Objective(expr=sign * packed(VALUES), sense=sense)
    return model


def solve_once(driver, model):
    with driver.session(model):
        return driver.solve(model)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("name", MILP_SOLVERS)
def test_a_finished_search_has_the_optimum_for_its_bound(name, sign):
    driver = open_solver(name, time_limit_s=86400.5, linear=True)
    outcome = solve_once(driver.with_search_limits(0, 10**6), knapsack(sign))
    assert (outcome.status, outcome.bound) == ("solved", pytest.approx(sign * BEST))


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("name", MILP_SOLVERS)
def test_a_search_that_ends_early_keeps_its_point_and_the_bound_that_it_proved(name, sign):
    model = knapsack(sign)
    if name == "glpk":  # It has no limit on nodes, so it is stopped at a gap.
        gap = 0.05
        expected_status = "solved"
    else:
        gap = 0
        expected_status = "iteration_limit"
    outcome = solve_once(open_solver(name, linear=True).with_search_limits(gap, 1), model)
    assert outcome.loaded
    assert outcome.status == expected_status
    assert sign * pyo.value(model.objective) <= BEST + 1e-6
    assert BEST + 1e-6 < sign * outcome.bound - 1e-3 < 1.05 * BEST


@pytest.mark.parametrize("domain", [pyo.UnitInterval, pyo.Binary])
@pytest.mark.parametrize("name", MILP_SOLVERS)
def test_infeasible_means_the_same_to_all(name, domain):
    model = knapsack(domain=domain)
    model.many = pyo.Constraint(expr=sum(model.x.values()) >= 12.5)
    outcome = solve_once(open_solver(name, linear=True), model)
    assert (outcome.status, outcome.loaded, outcome.bound) == ("infeasible", False, None)


def test_the_value_of_a_stopped_linear_program_is_no_bound():
    primal_simplex = {"simplex_iteration_limit": 2, "simplex_strategy": 4, "presolve": "off"}
    driver = open_solver("highs", primal_simplex, linear=True)
    outcome = solve_once(driver, knapsack(domain=pyo.UnitInterval))
    assert (outcome.status, outcome.loaded, outcome.bound) == ("iteration_limit", True, None)


GLPK_SEARCH = """+    40: mip =     not found yet >=              -inf        (1; 0)
+   315: >>>>>  -3.2e+03 >=  -3.4e+03   6.2% (85; 0)
+ 41560: mip =  -3.2e+03 >=  -3.3e+03   3.1% (7011; 412)
TIME LIMIT EXCEEDED; SEARCH TERMINATED"""
CBC_SEARCH = (
    "Cbc0005I Partial search - best objective 1e+50 (best possible -1701.2), "
    "took 9 iterations and 4 nodes\n"
    "Result - Stopped on time limit"
)


@pytest.mark.parametrize(
    ("name", "log", "pyomo_status", "bound"),
    [
        ("glpk", GLPK_SEARCH, "solver_error", -3300),
        ("glpk", "TIME LIMIT EXCEEDED; SEARCH TERMINATED", "infeasible", None),
        ("cbc", CBC_SEARCH, "solver_error", -1701.2),
    ],
)
def test_a_run_that_is_out_of_time_proves_only_what_its_log_says(name, log, pyomo_status, bound):
    results = SimpleNamespace(solution=[], problem=SimpleNamespace(lower_bound=-3200.0))
    termination = read_legacy_termination(name, results, log, pyomo_status, minimizes=True)
    assert termination.status == "time_limit"
    assert not termination.has_feasible_point
    assert termination.bound == bound


def test_a_copy_with_less_effort_keeps_the_users_options_and_the_deadline(seconds_for_solves):
    driver = open_solver("highs", {"mip_rel_gap": 0.5}, seconds_for_solves(1), linear=True)
    assert solve_once(driver, knapsack()).status == "solved"
    limited = driver.with_search_limits(1e-3, 7)
    assert limited.options == {"mip_rel_gap": 0.5, "mip_max_nodes": 7}
    assert solve_once(limited, knapsack()).status == "time_limit"
