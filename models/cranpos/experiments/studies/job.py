"""Solve one point of a study. This is the code that runs in a worker process."""

import hashlib
import time
from typing import Any, NamedTuple

from cranpos._version import __version__
from cranpos.design.design import Design
from cranpos.errors import InputError, SolveError
from cranpos.experiments.studies.schema import SOLVE_KEYS, PointSettings
from cranpos.optimize.solve import solve
from cranpos.scenario.schema import Scenario

# These columns of the results are the attributes of `Design.plan` that have the same names.
PLAN_COLUMNS = ("cost", "floor_m", "floor_cost", "saving")
# A job's key keeps this many hexadecimal digits of the hash. The key also names the design's file.
_KEY_LENGTH = 24


class Job(NamedTuple):
    """All that a worker needs to solve one point.

    The scenario holds the contents of its data files, so the worker reads no file.
    """

    scenario: Scenario
    settings: PointSettings
    version: str = __version__

    def key(self) -> str:
        """Return a hash that is equal only for jobs that must give the same result."""
        content = self.scenario.model_dump_json() + self.settings.model_dump_json() + self.version
        return hashlib.sha256(content.encode()).hexdigest()[:_KEY_LENGTH]


class JobResult(NamedTuple):
    """The outcome of one point, whether it was solved or not.

    Attributes
    ----------
    row
        The point's cells in the table of results, by column.
    design_file
        The contents of the design's file, or None if there is no design.
    is_final
        False if the point's failure may be temporary, so that the next run tries it again.
    seconds
        The time taken to solve the point and to find its worst case. It is 0 for a failure.
    """

    row: dict[str, Any]
    design_file: bytes | None = None
    is_final: bool = True
    seconds: float = 0.0

    @classmethod
    def failure(
        cls, status: str, message: str, *, is_final: bool, design_file: bytes | None = None
    ) -> "JobResult":
        """Return the result of a point that failed. Its row has no figures."""
        row = {"status": status, "message": message}
        return cls(row=row, design_file=design_file, is_final=is_final)


def run_job(job: Job) -> JobResult:
    """Solve one point. Bad input and a failed solve are returned as results, and not raised."""
    if job.version != __version__:
        message = f"the worker has cranpos {__version__}, and the study needs {job.version}"
        return JobResult.failure("crashed", message, is_final=False)

    started = time.perf_counter()
    try:
        design = _solve_or_plan(job.scenario, job.settings)
        row = _result_row(design, job.settings)
    except InputError as error:
        # This is not final: the cause may be a missing solver, which the user can then install.
        return JobResult.failure("bad_input", str(error), is_final=False)
    except SolveError as error:
        return _failed_solve(error)
    seconds = time.perf_counter() - started
    return JobResult(row=row, design_file=design.to_json_bytes(), seconds=seconds)


def _solve_or_plan(scenario: Scenario, settings: PointSettings) -> Design:
    solver_arguments: dict[str, Any] = {
        "solver": settings.solver_name,
        "solver_options": settings.solver_options,
        "time_limit_s": settings.time_limit_s,
    }
    if settings.plan_goal:
        from cranpos.optimize.planning.plan import plan

        return plan(scenario, **settings.plan_goal, **settings.plan_options, **solver_arguments)
    return solve(scenario, **settings.model_dump(include=SOLVE_KEYS), **solver_arguments)


def _result_row(design: Design, settings: PointSettings) -> dict[str, Any]:
    """Return the cells of a solved point. `StudyDefinition.columns` chooses which are shown."""
    row: dict[str, Any] = {
        "status": design.status,
        "worst_case_m": design.worst_case_m,
        "cover_bound_m": design.cover_bound_m,
        "gap": design.gap,
        "iterations": design.iterations,
        "covered_share": design.covered_share,
        "worst_case_is_sampled": design.worst_case_is_sampled,
        "message": design.message,
        "solver_used": design.solver,
        "total_bps_hz": sum(site.capacity_bps_hz for site in design.sites),
    }
    if design.plan:
        for column in PLAN_COLUMNS:
            row[column] = getattr(design.plan, column)
        row["outage_worst_case_m"] = design.plan.outage_worst_case_m
        row["links"] = len(design.problem.active)
    if settings.rayleigh:
        from cranpos.experiments.simulation.evaluate import rayleigh_worst

        # The paper takes the worst over random positions alone.
        with_worst_points = settings.rayleigh != "paper"
        row["rayleigh_worst_m"], _ = rayleigh_worst(design, with_worst_points=with_worst_points)
    return row


def _failed_solve(error: SolveError) -> JobResult:
    """Return the result of a solve that failed, with its best feasible design if it has one."""
    if error.design is None:
        return JobResult.failure("no_solution", str(error), is_final=True)
    status = error.design.status
    # An iteration limit would be reached again. A time limit or a solver's error might not.
    is_final = status == "iteration_limit"
    return JobResult.failure(
        status, str(error), is_final=is_final, design_file=error.design.to_json_bytes()
    )
