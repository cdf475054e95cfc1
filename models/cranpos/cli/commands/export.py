"""The command `export`, which writes a design or a model in the format of another tool."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import cranpos
from cranpos.cli import options
from cranpos.cli.console import print_saved
from cranpos.errors import InputError, require_choice

if TYPE_CHECKING:
    from cranpos.design.design import Design
    from cranpos.scenario.schema import Scenario

# Each format has a file ending, by which it is recognized in `--out`.
_DESIGN_ENDINGS = {
    "csv": ".csv",
    "geojson": ".geojson",
    "steps": ".steps.csv",
    "sections": ".sections.csv",
}
_MODEL_ENDINGS = {"nl": ".nl", "gams": ".gms", "lp": ".lp", "mps": ".mps"}
_ENDINGS = _DESIGN_ENDINGS | _MODEL_ENDINGS


def export(
    source: Annotated[
        str,
        typer.Argument(
            metavar="SOURCE", help="A design file. The formats nl and gams also take a scenario."
        ),
    ],
    format_: Annotated[
        str | None,
        typer.Option(
            "--format",
            metavar="|".join(_ENDINGS),
            help="Default: the format that the name in --out ends in, or csv without --out.",
        ),
    ] = None,
    out: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="The file to write. Default: the source's name with the format's ending.",
        ),
    ] = None,
    overrides: options.Overrides = None,
    json: options.Json = False,
) -> None:
    """Write a design or the model in another tool's format."""
    from cranpos.design.load import is_design_file

    file_format = format_ or _infer_format(out)
    require_choice("format", file_format, _ENDINGS)
    path = options.output_path(out, source, _default_ending(file_format))
    if file_format in _DESIGN_ENDINGS:
        if overrides:
            raise InputError("--set cannot change a design. Solve again with it.")
        _write_design(cranpos.load_design(source), file_format, path)
        written = [path]
    elif overrides or not is_design_file(source):
        # With `--set`, a design file serves only for the scenario that it holds.
        written = _write_model(options.open_scenario(source, overrides), file_format, path)
    else:
        written = _write_model(cranpos.load_design(source), file_format, path)
    print_saved(written, json)


def _infer_format(out: Path | None) -> str:
    if out is None:
        return "csv"
    matches = [name for name, ending in _ENDINGS.items() if out.name.lower().endswith(ending)]
    if not matches:
        raise InputError(
            f"cannot tell the format from the name {out}. "
            f"Give --format, one of: {', '.join(_ENDINGS)}."
        )
    # NAME.steps.csv also ends in .csv, so the longest ending decides.
    return max(matches, key=lambda name: len(_ENDINGS[name]))


def _default_ending(file_format: str) -> str:
    ending = _ENDINGS[file_format]
    # A plain NAME.csv or NAME.geojson could be the user's own site list or outline.
    if file_format in ("csv", "geojson"):
        return f".design{ending}"
    return ending


def _write_design(design: "Design", file_format: str, path: Path) -> None:
    from cranpos.presentation.exports import geojson, tables

    writers = {
        "csv": tables.write_spectra,
        "geojson": geojson.write_error_map,
        "steps": tables.write_steps,
        "sections": tables.write_sections,
    }
    writers[file_format](design, path)


def _write_model(source: "Design | Scenario", file_format: str, path: Path) -> list[Path]:
    """Write a model, and return the paths of its files. Only an `.nl` file has companions."""
    from cranpos.presentation.exports import models

    if file_format == "nl":
        return models.write_nl(source, path)
    writers = {"gams": models.write_gams, "lp": models.write_lp, "mps": models.write_mps}
    writers[file_format](source, path)
    return [path]
