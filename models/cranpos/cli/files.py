"""Commands that write a file: a scenario to start from, a picture, or an export."""

from importlib import import_module
from pathlib import Path
from typing import Annotated

import typer

import cranpos
from cranpos.cli import options as o
from cranpos.cli.console import say, say_json
from cranpos.errors import InputError, require_choice

# Each format's file ending, and its writer.
_EXPORTS = {
    "csv": (".csv", "tables.write_spectra"),
    "geojson": (".geojson", "geojson.write_map"),
    "steps": (".steps.csv", "tables.write_steps"),
    "sections": (".sections.csv", "tables.write_sections"),
    "nl": (".nl", "models.write_nl"),
    "gams": (".gms", "models.write_gams"),
    "lp": (".lp", "models.write_lp"),
    "mps": (".mps", "models.write_mps"),
}


def _report(paths: list[Path], json: bool) -> None:
    say_json({"files": list(map(str, paths))}) if json else say(
        f"Saved {', '.join(map(str, paths))}"
    )


def init(
    file: Annotated[Path, typer.Argument(metavar="[FILE]", help="The scenario to write.")] = Path(
        "scenario.toml"
    ),
    example: Annotated[
        str | None,
        typer.Option(
            "--from", metavar="NAME", help="Copy a bundled scenario, with its data files."
        ),
    ] = None,
    json: o.Json = False,
) -> None:
    """Write a commented scenario to start from."""
    from cranpos.output import atomic
    from cranpos.scenario import bundled

    copies = {file: bundled.DATA / "template.toml"}
    if example is not None:
        require_choice("scenario", example, bundled.names("scenario"))
        folder = bundled.DATA / "scenarios"
        copies = {file: folder / f"{example}.toml"}
        copies |= {
            file.parent / data.relative_to(folder): data
            for data in sorted(folder.glob(f"{example}/*"))
        }
    if taken := [path for path in copies if path.exists()]:
        raise InputError(
            f"{taken[0]} exists already, and is left as it is. Give another name, or remove it."
        )
    for target, source in copies.items():
        with atomic(target) as scratch:
            scratch.write_bytes(source.read_bytes())
    _report(list(copies), json)


def plot(
    source: Annotated[
        Path,
        typer.Argument(
            metavar="DESIGN", help="A design file, a fix's GeoJSON, or a study's folder."
        ),
    ],
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A .png, .pdf or .svg. Default: NAME.png.")
    ] = None,
    panel: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME",
            help="Any of: layout error spectra bits convergence capacities trade-off.",
        ),
    ] = None,
    y: Annotated[
        str | None,
        typer.Option("--y", metavar="COLUMN", help="For a study. Default: worst_case_m."),
    ] = None,
    x: Annotated[
        str | None,
        typer.Option("--x", metavar="KEY", help="For a study. Default: each varied key."),
    ] = None,
    json: o.Json = False,
) -> None:
    """Draw a design, a fix, or a column of a study."""
    path = o.output_path(out, source, ".png")
    cranpos.plot(source, path, panel=panel or (), x=x, y=y)
    _report([path], json)


def report(
    source: Annotated[
        Path,
        typer.Argument(
            metavar="SOURCE", help="A design, a plan, a fix's GeoJSON, or a study's folder."
        ),
    ],
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="Default: NAME.html.")] = None,
    simulate: Annotated[
        bool, typer.Option("--simulate", help="Add a simulation's errors.")
    ] = False,
    trials: Annotated[int | None, typer.Option(help="Of that simulation.")] = None,
    channels: Annotated[
        Path | None, typer.Option(metavar="FILE", help="For that simulation.")
    ] = None,
    json: o.Json = False,
) -> None:
    """Write one page, to send to a colleague. It works offline."""
    path = o.output_path(out, source, ".html")
    cranpos.report(source, path, simulate=simulate, trials=trials, channels=channels)
    _report([path], json)


def _format_of(out: Path | None) -> str:
    if out is None:
        return "csv"
    endings = sorted(_EXPORTS, key=lambda name: -len(_EXPORTS[name][0]))
    if found := [name for name in endings if out.name.lower().endswith(_EXPORTS[name][0])]:
        return found[0]
    raise InputError(
        f"cannot tell the format from the name {out}. Give --format, one of: {', '.join(_EXPORTS)}."
    )


def export(
    source: Annotated[
        str,
        typer.Argument(metavar="SOURCE", help="A design file. For nl and gams, a scenario too."),
    ],
    format_: Annotated[
        str | None,
        typer.Option(
            "--format",
            metavar="csv|geojson|steps|sections|nl|gams|lp|mps",
            help="Default: by the name in --out.",
        ),
    ] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Default: NAME and the format's ending.")
    ] = None,
    set_: o.Set = None,
    json: o.Json = False,
) -> None:
    """Write a design or the model in another tool's format."""
    from cranpos.design.load import is_design_file

    kind = format_ or _format_of(out)
    require_choice("format", kind, _EXPORTS)
    ending, writer = _EXPORTS[kind]
    # A plain NAME.csv or NAME.geojson could be the user's own site list or outline.
    path = o.output_path(
        out, source, ending if kind not in ("csv", "geojson") else f".design{ending}"
    )
    of_model = writer.startswith("models")
    if set_ and not of_model:
        raise InputError("--set cannot change a design. Solve again with it.")
    from_scenario = of_model and (bool(set_) or not is_design_file(source))
    module, function = writer.split(".")
    write = getattr(import_module(f"cranpos.presentation.exports.{module}"), function)
    written = write(
        o.scenario_from(source, set_) if from_scenario else cranpos.load_design(source), path
    )
    _report(written or [path], json)
