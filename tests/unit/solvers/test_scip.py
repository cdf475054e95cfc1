"""SCIP's starting point, its limits and its log."""

from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest

from cranpos import build_model, load_scenario
from cranpos.solvers.discovery import open_solver
from cranpos.solvers.driver import Outcome

TEMPLATE = Path(__file__).parents[3] / "data/template.toml"


def outcome_of(model, options=None, **settings):
    driver = open_solver("scip", options, **settings)
    with driver.session(model):
        return driver.solve(model)


def market_split(start):
    """Any choice is feasible, and the best takes far more than one node to prove."""
    weights = np.random.default_rng(0).integers(1, 100, (4, 30)).tolist()
    model = pyo.ConcreteModel()
    model.x = pyo.Var(range(30), within=pyo.Binary, initialize=start)
    model.miss = pyo.Var(range(4), initialize=None if start is None else 5000)

    @model.Constraint(range(4), [-1, 1])
    def split(model, row, sign):
        chosen_weight = pyo.sum_product(weights[row], model.x, index=range(30))
        half_weight = sum(weights[row]) // 2
        return sign * (chosen_weight - half_weight) <= model.miss[row]

    model.objective = pyo.Objective(expr=sum(model.miss.values()))
    return model


@pytest.mark.parametrize(
    ("options", "status"),
    [({"limits/nodes": 1}, "iteration_limit"), ({"limits/solutions": 2}, "iteration_limit")],
)
def test_the_best_point_so_far_is_loaded_at_a_limit(options, status):
    model = market_split(None)
    outcome = outcome_of(model, options)
    assert (outcome.status, outcome.loaded) == (status, True)
    assert min(row.slack() for row in model.split.values()) >= -1e-6


@pytest.mark.parametrize(("start", "loaded"), [(0, True), (None, False)])
def test_with_no_time_it_has_only_a_feasible_start(start, loaded):
    model = market_split(start)
    outcome = outcome_of(model, {"limits/time": 0})
    assert (outcome.status, outcome.loaded) == ("time_limit", loaded)
    assert model.x[0].value == start


def test_sites_that_can_be_switched_off_are_not_called_infeasible():
    model = build_model(load_scenario(TEMPLATE, {"grid.bins": 4, "signal.power_dbm": -60}))
    model.on = pyo.Var(model.sites, within=pyo.Binary, initialize=1)
    model.switch = pyo.Constraint(
        model.sites, rule=lambda m, j: m.rate[j] <= m.capacity[j] * m.on[j]
    )
    model.few = pyo.Constraint(expr=sum(model.on.values()) <= 5)
    assert outcome_of(model, {"limits/solutions": 1}, time_limit_s=60).loaded
    assert round(pyo.value(model.few.body)) <= 5


def test_infeasible_stands_when_the_second_opinion_agrees():
    model = market_split(0)
    model.impossible = pyo.Constraint(expr=model.x[0] + model.x[1] >= 3)
    driver = open_solver("scip")
    with driver.session(model):
        second_opinion = driver.solve(model, retry=True)
        outcome, _ = driver.solve_with_retries(model, warm=False)
    assert outcome == Outcome(status="infeasible", iterations=0, message="infeasible")
    assert second_opinion == outcome


@pytest.mark.parametrize("log", [False, True])
def test_its_log_goes_to_standard_error_and_only_on_request(log, capfd):
    """A line for each node is more than a pipe holds."""
    outcome_of(market_split(0), {"display/freq": 1, "limits/nodes": 600}, log=log)
    printed = capfd.readouterr()
    assert printed.out == ""
    if log:
        assert len(printed.err) > 2**16
    else:
        assert printed.err == ""
