"""The Pyomo model in the formats of other tools."""

import os
from contextlib import ExitStack
from functools import partial
from pathlib import Path

from cranpos.design.design import Design
from cranpos.errors import InputError
from cranpos.optimize.standalone import standalone_model
from cranpos.output import PathLike, atomic
from cranpos.scenario.schema import Scenario
from cranpos.solvers.discovery import open_solver
from cranpos.solvers.lock import solver_lock
from cranpos.solvers.tuning import default_options

_MOST_NAMES = 100  # Only a guard against a search without end for a free name.
_OPTIONS_HEADING = b"# IPOPT options from cranpos. The next export replaces this file, unless you delete this line.\n"


def _is_ours_to_write(path: Path) -> bool:
    try:
        if not path.is_file():
            return not os.path.lexists(path)
        with path.open("rb") as stream:
            return stream.read(len(_OPTIONS_HEADING)) == _OPTIONS_HEADING
    except OSError:
        return False


def _options_path(path: Path) -> Path:
    """NAME.opt, or NAME.2.opt and so on where that is another's file."""
    names = (
        path.with_suffix(".opt" if number == 1 else f".{number}.opt")
        for number in range(1, _MOST_NAMES)
    )
    if found := next((name for name in names if name != path and _is_ours_to_write(name)), None):
        return found
    raise InputError(
        f"cannot write {path.with_suffix('.opt')} or a name like it. Give another name with --out."
    )


@solver_lock()
def write_nl(source: Design | Scenario, path: PathLike) -> list[Path]:
    """AMPL's `.nl`. Beside it go its names in `.row` and `.col`, and IPOPT's options in `.opt`. Returns all four."""
    from pyomo.repn.plugins.nl_writer import NLWriter

    model = standalone_model(source)
    paths = [
        Path(path),
        Path(path).with_suffix(".row"),
        Path(path).with_suffix(".col"),
        _options_path(Path(path)),
    ]
    options = default_options("ipopt_executable", warm=False, retry=False, log=False)
    with ExitStack() as held:
        scratches = (held.enter_context(atomic(each)) for each in paths)
        *streams, opt = [
            held.enter_context(scratch.open("w", newline="", encoding="utf-8"))
            for scratch in scratches
        ]
        NLWriter().write(
            model, *streams, symbolic_solver_labels=True, linear_presolve=False, scale_model=False
        )
        opt.write(
            _OPTIONS_HEADING.decode()
            + "".join(f"{key} {value}\n" for key, value in options.items())
        )
    return paths


@solver_lock()
def write_gams(source: Design | Scenario, path: PathLike) -> None:
    model = standalone_model(source)
    with atomic(path) as scratch:
        model.write(str(scratch), format="gams", io_options={"symbolic_solver_labels": True})


@solver_lock()
def write_plan(source: Design | Scenario, path: PathLike, form: str) -> None:
    """The mixed-integer program of a plan's question, with the cuts that planning it again finds."""
    from cranpos.optimize.planning.known_waveform import KnownWaveformPlanner
    from cranpos.optimize.planning.plan import planning_problem

    if not isinstance(source, Design) or source.plan is None:
        raise InputError(
            f"{form} holds the model of a plan. Run `cranpos plan`, and give the file that it saves."
        )
    if source.problem.links.is_joint:
        raise InputError(
            f"{form} holds a linear model, and a plan has none where signal.known is false. Use nl or gams."
        )
    keys = {"budget_bps_hz", "budget_cost", "target_m", "most_sites", "outages", "coverage"}
    planner = KnownWaveformPlanner(
        planning_problem(source.scenario),
        open_solver("highs", linear=True),
        source.plan.model_dump(include=keys),
    )
    planner.run()
    model = planner.outer.master.model_for_export(planner.question)
    with atomic(path) as scratch:
        # The model minimizes, which is the default of MPS, and GLPK cannot read the section that would say so.
        options = {"symbolic_solver_labels": True} | (
            {"skip_objective_sense": True} if form == "mps" else {}
        )
        model.write(str(scratch), format=form, io_options=options)


write_lp, write_mps = partial(write_plan, form="lp"), partial(write_plan, form="mps")
