from importlib import import_module
from pathlib import Path
from typing import Annotated

import typer

import cranpos
from cranpos.cli import options as o
from cranpos.cli.saving import _report
from cranpos.errors import InputError, require_choice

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
