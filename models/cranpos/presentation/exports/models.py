"""Writing a Pyomo model in the file formats of other optimization tools.

The model of the spectra is nonlinear, and is written for AMPL or GAMS. The model of a plan is a
mixed-integer linear program, and is written as an LP or an MPS file.
"""

import os
from contextlib import ExitStack
from pathlib import Path
from typing import TextIO

from cranpos.design.design import Design
from cranpos.errors import InputError
from cranpos.optimize.standalone import standalone_model
from cranpos.output import PathLike, atomic_write
from cranpos.scenario.schema import Scenario
from cranpos.solvers.lock import solver_lock
from cranpos.solvers.options import default_options

# The search for a free name for the options file gives up after this many names.
_MAX_OPTIONS_NAMES = 99
# The first line of an options file marks it as one that an export may replace.
_OPTIONS_HEADING = (
    "# IPOPT options from cranpos. "
    "The next export replaces this file, unless you delete this line.\n"
)


@solver_lock()
def write_nl(source: Design | Scenario, path: PathLike) -> list[Path]:
    """Write the model of the spectra as AMPL's `.nl` file, and return the paths of four files.

    The other three hold the names of the constraints (`.row`), the names of the variables (`.col`)
    and IPOPT's options (`.opt`).
    """
    from pyomo.repn.plugins.nl_writer import NLWriter

    model = standalone_model(source)
    model_path = Path(path)
    row_path = model_path.with_suffix(".row")
    column_path = model_path.with_suffix(".col")
    options_path = _free_options_path(model_path)
    options = default_options("ipopt_executable", warm=False, retry=False, log=False)

    # Each file is written under a temporary name, and is renamed only after all four are written.
    with ExitStack() as stack:

        def open_atomically(file_path: Path) -> TextIO:
            scratch = stack.enter_context(atomic_write(file_path))
            return stack.enter_context(scratch.open("w", newline="", encoding="utf-8"))

        model_file = open_atomically(model_path)
        row_file = open_atomically(row_path)
        column_file = open_atomically(column_path)
        options_file = open_atomically(options_path)

        NLWriter().write(
            model,
            model_file,
            row_file,
            column_file,
            symbolic_solver_labels=True,
            linear_presolve=False,
            scale_model=False,
        )
        options_file.write(_OPTIONS_HEADING)
        for name, value in options.items():
            options_file.write(f"{name} {value}\n")
    return [model_path, row_path, column_path, options_path]


def _free_options_path(model_path: Path) -> Path:
    """Return NAME.opt or, if the user has a file of that name, NAME.2.opt and so on."""
    for number in range(1, _MAX_OPTIONS_NAMES + 1):
        suffix = ".opt" if number == 1 else f".{number}.opt"
        path = model_path.with_suffix(suffix)
        if path != model_path and _may_overwrite(path):
            return path
    raise InputError(
        f"cannot write {model_path.with_suffix('.opt')} or a name like it. "
        "Give another name with --out."
    )


def _may_overwrite(path: Path) -> bool:
    """Return whether nothing is at `path`, or only the options file of an earlier export."""
    heading = _OPTIONS_HEADING.encode()
    try:
        if not path.is_file():
            return not os.path.lexists(path)
        with path.open("rb") as stream:
            return stream.read(len(heading)) == heading
    except OSError:
        return False  # A file that cannot be read may be the user's.


@solver_lock()
def write_gams(source: Design | Scenario, path: PathLike) -> None:
    """Write the model of the spectra as a GAMS file."""
    model = standalone_model(source)
    with atomic_write(path) as scratch:
        model.write(str(scratch), format="gams", io_options={"symbolic_solver_labels": True})


def write_lp(source: Design | Scenario, path: PathLike) -> None:
    """Write the MILP of a plan in CPLEX's LP format."""
    _write_plan(source, path, "lp")


def write_mps(source: Design | Scenario, path: PathLike) -> None:
    """Write the MILP of a plan in the free MPS format."""
    # GLPK cannot read the section that gives the objective's sense. The model minimizes, which is
    # the default of MPS.
    _write_plan(source, path, "mps", skip_objective_sense=True)


@solver_lock()
def _write_plan(
    source: Design | Scenario, path: PathLike, file_format: str, **writer_options: bool
) -> None:
    """Write the MILP of a plan, or raise InputError if `source` is no plan for a known waveform.

    A design does not hold the MILP's cuts, so the planner is run again, with its default solver.
    """
    from cranpos.optimize.planning.known_waveform import KnownWaveformPlanner
    from cranpos.optimize.planning.plan import load_for_planning, make_planning_problem
    from cranpos.optimize.planning.planner import SolverSettings
    from cranpos.optimize.planning.report import make_request

    if not isinstance(source, Design) or source.plan is None:
        raise InputError(
            f"{file_format} holds the model of a plan. "
            "Run `cranpos plan`, and give the file that it saves."
        )
    if not source.scenario.signal.known:
        raise InputError(
            f"{file_format} holds a linear model, and a plan has none where signal.known is false. "
            "Use nl or gams."
        )

    problem = make_planning_problem(load_for_planning(source.scenario))
    request = make_request(
        budget_bps_hz=source.plan.budget_bps_hz,
        budget_cost=source.plan.budget_cost,
        target_m=source.plan.target_m,
        most_sites=source.plan.most_sites,
        outages=source.plan.outages,
        coverage=source.plan.coverage,
    )
    planner = KnownWaveformPlanner(problem, request, SolverSettings())
    planner.run()

    model = planner.outer.master.model_for_export(planner.objective)
    io_options = {"symbolic_solver_labels": True, **writer_options}
    with atomic_write(path) as scratch:
        model.write(str(scratch), format=file_format, io_options=io_options)
