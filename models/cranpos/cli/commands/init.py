"""The command `init`, which copies a scenario for the user to edit."""

from pathlib import Path
from typing import Annotated

import typer

from cranpos.cli import options
from cranpos.cli.console import print_saved
from cranpos.errors import InputError, require_choice
from cranpos.output import atomic_write

_DEFAULT_FILE = Path("scenario.toml")


def init(
    file: Annotated[
        Path, typer.Argument(metavar="[FILE]", help="The scenario to write.")
    ] = _DEFAULT_FILE,
    example: Annotated[
        str | None,
        typer.Option(
            "--from", metavar="NAME", help="Copy a bundled scenario, with its data files."
        ),
    ] = None,
    json: options.Json = False,
) -> None:
    """Write a commented scenario to start from."""
    originals = _files_to_copy(file, example)
    for target in originals:
        if target.exists():
            raise InputError(
                f"{target} exists already, and is left as it is. Give another name, or remove it."
            )
    for target, original in originals.items():
        with atomic_write(target) as scratch:
            scratch.write_bytes(original.read_bytes())
    print_saved(list(originals), json)


def _files_to_copy(file: Path, example: str | None) -> dict[Path, Path]:
    """Return the bundled original of each file to write: the scenario, then any data files."""
    from cranpos.scenario import bundled

    if example is None:
        return {file: bundled.DATA / "template.toml"}
    require_choice("scenario", example, bundled.bundled_names("scenario"))
    folder = bundled.DATA / "scenarios"
    originals = {file: folder / f"{example}.toml"}
    for data_file in sorted(folder.glob(f"{example}/*")):
        originals[file.parent / data_file.relative_to(folder)] = data_file
    return originals
