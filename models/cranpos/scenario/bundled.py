"""Scenarios and studies that ship with cranpos, found by name."""

from pathlib import Path

from cranpos.errors import InputError, as_input_error, suggest
from cranpos.output import PathLike

_PACKAGE = Path(__file__).resolve().parents[1]
# A wheel holds data/ inside the package. A checkout holds it beside models/.
DATA = _PACKAGE / "data" if (_PACKAGE / "data").is_dir() else _PACKAGE.parents[1] / "data"
_FOLDERS = {"scenario": "scenarios", "study": "studies"}


def names(kind: str) -> list[str]:
    return sorted(path.stem for path in (DATA / _FOLDERS[kind]).glob("*.toml"))


def locate(source: PathLike, kind: str, folder: Path = Path()) -> Path:
    """The file `source`, relative to `folder`, or else the bundled "scenario" or "study" of that name."""
    path = folder / Path(source).expanduser()
    with as_input_error(f"cannot read {path}", OSError):
        if path.is_file():
            return path
    if str(source) in names(kind):
        return DATA / _FOLDERS[kind] / f"{source}.toml"
    raise InputError(
        f"{str(source)!r} is neither a file nor a bundled {kind}. {suggest(source, names(kind))}"
    )
