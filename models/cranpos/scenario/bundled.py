"""Finding the scenarios and studies that ship with cranpos, by their names."""

from pathlib import Path

from cranpos.errors import InputError, as_input_error, suggest
from cranpos.output import PathLike

_PACKAGE = Path(__file__).resolve().parents[1]
# A wheel holds data/ inside the package, and a checkout holds it beside models/.
DATA = _PACKAGE / "data" if (_PACKAGE / "data").is_dir() else _PACKAGE.parents[1] / "data"
_FOLDER_OF_KIND = {"scenario": "scenarios", "study": "studies"}


def bundled_names(kind: str) -> list[str]:
    """Return the sorted names of the bundled files of a kind, which is "scenario" or "study"."""
    folder = DATA / _FOLDER_OF_KIND[kind]
    return sorted(path.stem for path in folder.glob("*.toml"))


def find_file(source: PathLike, kind: str, folder: Path = Path()) -> Path:
    """Return the path of a "scenario" or a "study".

    `source` is a path relative to `folder` or, if there is no such file, a bundled name. Raises an
    InputError if it is neither.
    """
    path = folder / Path(source).expanduser()
    with as_input_error(f"cannot read {path}", OSError):
        if path.is_file():
            return path

    available_names = bundled_names(kind)
    if str(source) in available_names:
        return DATA / _FOLDER_OF_KIND[kind] / f"{source}.toml"
    raise InputError(
        f"{str(source)!r} is neither a file nor a bundled {kind}. "
        f"{suggest(source, available_names)}"
    )
