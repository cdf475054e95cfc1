"""Solving from several threads at once."""

import gc
import io
import os
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from types import SimpleNamespace

import pyomo.environ as pyo
import pytest

from cranpos import build_model, plan, solve
from cranpos.solvers.discovery import open_solver
from cranpos.solvers.lock import redirect_this_thread, solver_lock
from support import paper


def process_state():
    return sys.stdout, sys.stderr, os.fstat(1).st_ino, os.fstat(2).st_ino, gc.isenabled()


def test_eight_solves_in_four_threads_succeed_and_leave_the_streams_alone():
    small = paper(bins=2)
    jobs = [
        lambda: solve(small, solver="ipopt_casadi"),
        lambda: solve(small, solver="pounce"),
        lambda: plan(small, budget_bps_hz=1.6),
        lambda: solve(small, "direct", "scip"),
        lambda: solve(build_model(small), solver="ipopt_casadi"),
        lambda: solve(build_model(small), "direct", "pounce"),
        lambda: plan(small, budget_bps_hz=3.2),
        lambda: solve(small, solver_options={"max_iter": 500}),
    ]
    before = process_state()
    with ThreadPoolExecutor(4) as pool:
        statuses = list(pool.map(lambda job: job().status, jobs))
    assert statuses == ["optimal"] * 8
    assert process_state() == before


def test_only_the_thread_with_the_lock_is_redirected(capsys):
    outer = io.StringIO()
    inner = io.StringIO()
    with redirect_this_thread("stdout", outer):
        with redirect_this_thread("stdout", inner), ThreadPoolExecutor(1) as pool:
            print("inner")
            pool.submit(print, "other").result()
        print("outer")
    print("after")
    assert inner.getvalue() == "inner\n"
    assert outer.getvalue() == "outer\n"
    assert capsys.readouterr().out == "other\nafter\n"


def test_waiting_for_the_lock_does_not_spend_the_time_limit(monkeypatch):
    model = pyo.ConcreteModel()
    model.x = pyo.Var(bounds=(0, 2), initialize=0.5)
    model.objective = pyo.Objective(expr=(model.x - 1) ** 2)
    driver = open_solver("ipopt_casadi", time_limit_s=100)
    clock = SimpleNamespace(now_s=0.0)

    @contextmanager
    def contended_lock():
        clock.now_s += 1000
        yield

    monkeypatch.setattr(
        "cranpos.solvers.driver.time", SimpleNamespace(monotonic=lambda: clock.now_s)
    )
    monkeypatch.setattr("cranpos.solvers.driver.solver_lock", contended_lock)
    statuses = []
    for _ in range(3):
        with driver.session(model):
            statuses.append(driver.solve(model).status)
        clock.now_s += 60
    assert statuses == ["solved", "solved", "time_limit"]


@pytest.mark.skipif(not hasattr(os, "fork"), reason="there is no fork here")
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_forked_child_does_not_wait_for_its_parents_threads():
    def child_status():
        child = os.fork()
        if child == 0:
            guard = threading.Timer(30, os._exit, [1])
            guard.start()
            with solver_lock():
                os._exit(0)
        return os.waitpid(child, 0)[1]

    with solver_lock(), ThreadPoolExecutor(1) as pool:
        assert pool.submit(child_status).result() == 0
