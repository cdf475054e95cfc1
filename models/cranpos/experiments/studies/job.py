"""One point of a study, as a worker sees it: complete, and with no file to read."""

import hashlib
import time
from typing import Any, NamedTuple

from cranpos._version import __version__
from cranpos.design.design import Design
from cranpos.errors import InputError, SolveError
from cranpos.experiments.studies.schema import SOLVE_KEYS, Settings
from cranpos.optimize.solve import solve
from cranpos.scenario.schema import Scenario

_OF_THE_DESIGN = ("status", "worst_case_m", "cover_bound_m", "gap", "iterations")
COLUMNS = (*_OF_THE_DESIGN, "solver_used", "total_bps_hz")
PLAN_COLUMNS = ("cost", "floor_m", "floor_cost", "saving")


class Job(NamedTuple):
    scenario: Scenario
    settings: Settings
    version: str = __version__

    def key(self) -> str:
        """Equal only for jobs that must give the same result. The scenario holds its data files' contents."""
        content = self.scenario.model_dump_json() + self.settings.model_dump_json() + self.version
        return hashlib.sha256(content.encode()).hexdigest()[:24]


class Result(NamedTuple):
    row: dict[str, Any]
    design: bytes | None = None
    # False where the failure may be transient, so that the next run tries again.
    final: bool = True
    seconds: float = 0.0  # The time taken to solve and to find the worst case.


def failure(status: str, cause: object, final: bool) -> Result:
    return Result({"status": status, "message": str(cause)}, None, final)


def _design(scenario: Scenario, settings: Settings) -> Design:
    shared: dict[str, Any] = {
        "solver_options": settings.solver_options,
        "time_limit_s": settings.time_limit_s,
    }
    if settings.question:
        from cranpos.optimize.planning.plan import plan

        return plan(
            scenario, solver=settings.solver_name, **(shared | settings.question | settings.choices)
        )
    own = settings.model_dump(include=SOLVE_KEYS)
    return solve(scenario, solver=settings.solver_name, **own, **shared)


def _figures(design: Design, rayleigh: bool | str) -> dict[str, Any]:
    row = {
        key: getattr(design, key)
        for key in (*_OF_THE_DESIGN, "covered_share", "worst_case_is_sampled", "message")
    }
    row |= {
        "solver_used": design.solver,
        "total_bps_hz": sum(site.capacity_bps_hz for site in design.sites),
    }
    if design.plan:
        row |= {key: getattr(design.plan, key) for key in (*PLAN_COLUMNS, "outage_worst_case_m")}
        row["links"] = len(design.problem.active)
    if rayleigh:
        from cranpos.experiments.simulation.evaluate import rayleigh_worst

        row["rayleigh_worst_m"] = rayleigh_worst(design, known=rayleigh != "paper")[0]
    return row


def run(job: Job) -> Result:
    if job.version != __version__:
        return failure(
            "crashed",
            f"the worker has cranpos {__version__}, and the study needs {job.version}",
            False,
        )
    started = time.perf_counter()
    try:
        design = _design(job.scenario, job.settings)
        row = _figures(design, job.settings.rayleigh)
    except InputError as error:  # Perhaps a solver that this worker lacks.
        return failure("bad_input", error, False)
    except SolveError as error:
        if error.design is None:
            return failure("no_solution", error, True)
        status = error.design.status
        return failure(status, error, status == "iteration_limit")._replace(
            design=error.design.encoded()
        )
    return Result(row, seconds=time.perf_counter() - started, design=design.encoded())
