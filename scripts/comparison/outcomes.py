"""Turn what a case returns, raises, warns of, prints and writes into plain JSON values."""

import contextlib
import hashlib
import io
import json
import shlex
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

import cranpos
from cranpos.cli import main

# A longer text file is recorded by its hash.
_LONGEST_TEXT_BYTES = 400_000


def observe(case: Callable[[], object]) -> dict[str, Any]:
    """Call a function, and record what it `returned` or `raised`, and its `warnings`."""
    outcome: dict[str, Any] = {}
    with warnings.catch_warnings(record=True) as caught:
        # By default Python shows a warning once, so only the first case to cause it would have it.
        for category in (cranpos.CranposWarning, RuntimeWarning, UserWarning):
            warnings.simplefilter("always", category)
        try:
            outcome["returned"] = plain(case())
        except Exception as error:
            outcome["raised"] = _describe_error(error)
    outcome["warnings"] = [
        {
            "message": str(warning.message),
            "is_cranpos_warning": issubclass(warning.category, cranpos.CranposWarning),
        }
        for warning in caught
    ]
    return outcome


def _describe_error(error: Exception) -> dict[str, Any]:
    description = {"class": _public_class_name(error), "message": str(error)}
    if isinstance(error, cranpos.SolveError):
        description["design"] = plain(error.design)
    return description


def _public_class_name(error: Exception) -> str:
    """The nearest class that a user can catch by name. Private subclasses are free to change."""
    return next(
        ancestor.__name__
        for ancestor in type(error).__mro__
        if ancestor.__name__ in cranpos.__all__ or not ancestor.__module__.startswith("cranpos")
    )


def plain(value: Any) -> Any:
    """A result as dicts, lists, text and numbers. Bytes become their length and their hash."""
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, bytes):
        return f"{len(value)} bytes, SHA-256 {hashlib.sha256(value).hexdigest()}"
    if isinstance(value, Path):
        return value.as_posix()
    if hasattr(value, "to_dict"):
        return plain(value.to_dict())
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items() if key != "cranpos_version"}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    # Not an Exception, which `observe` would record as the same outcome in both versions.
    raise SystemExit(f"error: a case returned a {type(value).__name__}, which cannot be recorded.")


def with_placeholders(value: Any, placeholders: dict[str, str]) -> Any:
    """A plain value in which each text that varies by run, such as a folder, is replaced."""
    if isinstance(value, dict):
        return {key: with_placeholders(item, placeholders) for key, item in value.items()}
    if isinstance(value, list):
        return [with_placeholders(item, placeholders) for item in value]
    if isinstance(value, str):
        for text, placeholder in placeholders.items():
            value = value.replace(text, placeholder)
    return value


def _decoded(content: bytes) -> Any:
    """JSON as values, so that a tolerance applies to its floats. Otherwise text, or else bytes."""
    try:
        text = content.decode("utf-8")
    except UnicodeDecodeError:
        return content
    with contextlib.suppress(json.JSONDecodeError):
        return json.loads(text)
    return text if len(content) <= _LONGEST_TEXT_BYTES else content


def file_content(path: Path | str) -> Any:
    """What a file holds. A picture is its pixels, since its metadata can have a date."""
    path = Path(path)
    if path.suffix == ".png":
        from matplotlib.image import imread  # Few cases need Matplotlib, which is slow to import.

        pixels = imread(path)
        return {"shape": pixels.shape, "pixels": pixels.tobytes()}
    return _decoded(path.read_bytes())


def _files_here() -> set[Path]:
    return {path for path in Path().rglob("*") if path.is_file()}


def run_command(line: str) -> dict[str, Any]:
    """Run `cranpos LINE`, and record its exit status, its output and the files that it made."""
    files_before = _files_here()
    stdout = io.TextIOWrapper(io.BytesIO(), encoding="utf-8", write_through=True)
    stderr = io.StringIO()
    status: int | str | None = 0
    with contextlib.redirect_stdout(stdout), contextlib.redirect_stderr(stderr):
        try:
            main(shlex.split(line))
        except SystemExit as ending:
            status = ending.code
    new_files = sorted(_files_here() - files_before)
    return {
        "status": status or 0,
        "stdout": _decoded(stdout.buffer.getvalue()),
        "stderr": stderr.getvalue(),
        "files": {path.as_posix(): file_content(path) for path in new_files},
    }
