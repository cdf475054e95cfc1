"""Arguments that several commands share, and their parsing."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from cranpos.errors import InputError

if TYPE_CHECKING:
    from cranpos.scenario.schema import Scenario

ScenarioName = Annotated[
    str,
    typer.Argument(
        metavar="SCENARIO",
        help="A TOML or JSON file, or a bundled name, such as paper, indoor-office, campus or monitoring.",
    ),
]
DesignFile = Annotated[Path, typer.Argument(metavar="DESIGN", help="A file from solve or plan.")]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object, and nothing else.")]
Set = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="TABLE.KEY=VALUE", help="Change the scenario. Repeatable."),
]
Solver = Annotated[
    str,
    typer.Option(metavar="NAME", help="A solver that Pyomo knows, or an AMPL executable's path."),
]
SolverOptions = Annotated[
    list[str] | None, typer.Option("--solver-option", metavar="K=V", help="Repeatable.")
]
TimeLimit = Annotated[
    float | None, typer.Option("--time-limit-s", "--time-limit", help="For all solves together.")
]
SolverLog = Annotated[
    bool, typer.Option("--solver-log", help="Show the solver's log, on standard error.")
]
Start = Annotated[
    str,
    typer.Option(
        metavar="auto|white|global|FILE",
        help="Where dc and direct begin. auto is white, or even for an unknown waveform.",
    ),
]
DesignOut = Annotated[
    Path | None, typer.Option("--out", metavar="FILE", help="Default: NAME.design.json, here.")
]
Seed = Annotated[int, typer.Option(help="The same seed gives the same result.")]
Workers = Annotated[int | None, typer.Option(help="Processes. Default: one a core.")]


def scenario_from(name: str, assignments: list[str] | None) -> "Scenario":
    from cranpos.scenario.load import load_scenario
    from cranpos.scenario.overrides import parse_assignments

    return load_scenario(name, parse_assignments(assignments or [], "--set"))


def solver_settings(
    solver: str, options: list[str] | None, time_limit_s: float | None, log: bool
) -> dict[str, Any]:
    from cranpos.scenario.overrides import parse_assignments

    parsed = parse_assignments(options or [], "--solver-option")
    return {
        "solver": solver,
        "solver_options": parsed,
        "time_limit_s": time_limit_s,
        "solver_log": log,
    }


def position(text: str) -> tuple[float, float]:
    try:
        x, y = map(float, text.strip("()[] ").split(","))
    except ValueError:
        raise InputError(
            f"--at is {text!r}, but must be X,Y in metres, such as --at 10,-25.5, or LONGITUDE,LATITUDE"
        ) from None
    return x, y


def output_path(out: Path | None, source: str | Path, ending: str) -> Path:
    """`out`, or a name in this folder that follows the source's. It is checked before any long work."""
    from cranpos.output import require_writable

    stem = Path(source).resolve().stem.removesuffix(".design")
    path = Path(stem + ending) if out is None else out
    require_writable(path)
    if path.exists() and Path(source).exists() and path.samefile(source):
        raise InputError(
            f"{path} is the input, and would be overwritten. Choose another with --out."
        )
    return path
