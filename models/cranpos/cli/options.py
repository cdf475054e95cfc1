"""The arguments and options that several commands share, and the functions that read them."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import cranpos
from cranpos.errors import InputError, warn
from cranpos.output import require_writable

if TYPE_CHECKING:
    from cranpos.design.design import Design
    from cranpos.scenario.schema import Scenario

ScenarioName = Annotated[
    str,
    typer.Argument(
        metavar="SCENARIO",
        help="A TOML or JSON file, or a bundled name, "
        "such as paper, indoor-office, campus or monitoring.",
    ),
]
DesignFile = Annotated[Path, typer.Argument(metavar="DESIGN", help="A file from solve or plan.")]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object, and nothing else.")]
Overrides = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="TABLE.KEY=VALUE", help="Change the scenario. Repeatable."),
]

# These are for the commands that call a solver.
Solver = Annotated[
    str,
    typer.Option(metavar="NAME", help="A solver that Pyomo knows, or an AMPL executable's path."),
]
SolverOptions = Annotated[
    list[str] | None,
    typer.Option("--solver-option", metavar="K=V", help="An option for the solver. Repeatable."),
]
TimeLimit = Annotated[
    float | None,
    typer.Option(
        "--time-limit-s", "--time-limit", help="A limit in seconds, for all solves together."
    ),
]
SolverLog = Annotated[
    bool, typer.Option("--solver-log", help="Show the solver's log, on standard error.")
]
Start = Annotated[
    str,
    typer.Option(
        metavar="auto|white|global|FILE",
        help="The design that the methods dc and direct start from. "
        "auto means white, or even for an unknown waveform.",
    ),
]

# These are for the commands that run experiments.
Seed = Annotated[int, typer.Option(help="The same seed gives the same result.")]
Workers = Annotated[
    int | None, typer.Option(help="The number of processes. Default: one per core.")
]

# These are for the commands that read the sites' recordings.
FILE_NAMING_HELP = "A file's name must contain its site's name, unless it is given as NAME=FILE."
Region = Annotated[
    Path | None,
    typer.Option(
        metavar="FILE",
        help="An outline of where the transmitter can be. Default: all around the sites.",
    ),
]
SampleRate = Annotated[
    float | None, typer.Option(metavar="R", help="The sample rate of files that have no header.")
]


def open_scenario(name: str, overrides: list[str] | None) -> "Scenario":
    """Load a scenario, and apply the assignments of `--set` to it."""
    from cranpos.scenario.overrides import parse_assignments

    return cranpos.load_scenario(name, parse_assignments(overrides or [], "--set"))


def open_design(path: Path) -> "Design":
    """Load a design, and warn if the solve that made it had failed."""
    from cranpos.presentation.wording import is_solution

    design = cranpos.load_design(path)
    if not is_solution(design):
        warn(f"{path} is not a solution: {design.message or design.status}")
    return design


def solver_keywords(
    solver: str, solver_options: list[str] | None, time_limit_s: float | None, solver_log: bool
) -> dict[str, Any]:
    """Return the options for the solver as keyword arguments of `solve` or `plan`."""
    from cranpos.scenario.overrides import parse_assignments

    return {
        "solver": solver,
        "solver_options": parse_assignments(solver_options or [], "--solver-option"),
        "time_limit_s": time_limit_s,
        "solver_log": solver_log,
    }


def parse_position(text: str) -> tuple[float, float]:
    """Return the two coordinates in the value of `--at`, which may stand in brackets."""
    try:
        x, y = text.strip("()[] ").split(",")
        return float(x), float(y)
    except ValueError:
        raise InputError(
            f"--at is {text!r}, but must be X,Y in metres, such as --at 10,-25.5, "
            "or LONGITUDE,LATITUDE"
        ) from None


def output_path(out: Path | None, source: str | Path, ending: str) -> Path:
    """Return `out` or, if it is None, a path in the working folder that is named after `source`.

    For example, the source `runs/paper.design.json` and the `ending` ".png" give `paper.png`.
    Raises InputError if the path cannot be written or is the source. Call it before any long work.
    """
    source = Path(source)
    if out is None:
        stem = source.resolve().stem.removesuffix(".design")
        out = Path(stem + ending)
    require_writable(out)
    if out.exists() and source.exists() and out.samefile(source):
        raise InputError(
            f"{out} is the input, and would be overwritten. Choose another with --out."
        )
    return out
