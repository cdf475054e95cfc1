"""A study on a Dask cluster whose workers go away."""

import threading
from pathlib import Path

import pandas
import pytest

import cranpos
from cranpos import CranposWarning, SolveError
from cranpos.experiments.studies import cluster
from support import CAPACITY


@pytest.mark.slow
def test_a_study_whose_last_worker_goes_says_so_and_keeps_its_points(monkeypatch):
    from distributed import LocalCluster

    monkeypatch.setattr(cluster, "_WORKER_RESTART_WAIT_S", 2)
    study = {
        "scenario": "paper",
        "method": "global",
        "grid": {CAPACITY: {"start": 0.1, "stop": 1, "count": 300}},
    }
    on_loopback = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "worker_dashboard_address": "127.0.0.1:0",
    }
    with LocalCluster(
        n_workers=1, threads_per_worker=1, scheduler_kwargs={"dashboard": False}, **on_loopback
    ) as local:

        def stop_worker_after_one_point():
            while not any(Path("out/designs").glob("*.json")):
                threading.Event().wait(0.05)
            local.scale(0)

        threading.Thread(target=stop_worker_after_one_point, daemon=True).start()
        with (
            pytest.warns(CranposWarning, match="no workers left"),
            pytest.raises(SolveError, match="no workers for 2 s"),
        ):
            cranpos.sweep(study, "out", scheduler=local.scheduler_address)
    assert 0 < len(pandas.read_csv("out/results.csv")) < 300
