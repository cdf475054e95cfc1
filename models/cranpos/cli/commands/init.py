from pathlib import Path
from typing import Annotated

import typer

from cranpos.cli import options as o
from cranpos.cli.saving import _report
from cranpos.errors import InputError, require_choice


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
