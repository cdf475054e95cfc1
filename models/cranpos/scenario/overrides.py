"""Changes to a scenario document, addressed as `table.key`."""

import json
import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

from pydantic import BaseModel

from cranpos.errors import InputError, Misspelling
from cranpos.scenario.readers.documents import parse_toml
from cranpos.scenario.schema import Scenario
from cranpos.scenario.validation import subtable, unknown_key


def plain(value: Any) -> Any:
    """A deep copy made of dicts, lists and Python scalars, so that NumPy values and paths are welcome."""
    if type(value) in (float, int, str, bool):
        return value
    if isinstance(value, list | tuple | range):
        return [plain(item) for item in value]
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return value.tolist() if hasattr(value, "tolist") else value


def parse_assignments(assignments: Sequence[str], flag: str) -> dict[str, Any]:
    """`KEY=VALUE` words from a command line. A value is TOML or JSON, or else text."""
    parsed = {}
    for assignment in assignments:
        key, equals, text = assignment.partition("=")
        if not equals or not key.strip():
            raise InputError(f"{flag} {assignment!r} should have the form KEY=VALUE")
        value: Any = text.strip()
        with suppress(ValueError):
            value = float(text)
        with suppress(ValueError, RecursionError):
            value = json.loads(text)
        with suppress(ValueError, RecursionError):
            value = parse_toml(f"value = {text}")["value"]
        parsed[key.strip()] = value
    return parsed


def check_key(key: str) -> type[BaseModel] | None:
    """Refuse a key that no scenario has. Returns the schema of the table that holds it."""
    parent: type[BaseModel] | None = None
    table: type[BaseModel] | None = Scenario
    steps = key.split(".")
    for depth, step in enumerate(steps):
        if step.isdecimal() and depth:
            parent = None
        elif table is None:
            raise Misspelling(f"unknown key {key!r}: {'.'.join(steps[:depth])} is not a table")
        elif step not in table.model_fields:
            raise Misspelling(unknown_key(Scenario, table, ".".join(steps[:depth]), step))
        else:
            parent, table = table, subtable(table, step)
    return parent


def _slot(holder: Any, step: str, key: str) -> Any:
    if isinstance(holder, dict) and not step.isdecimal():
        return step
    if isinstance(holder, list) and step.isdecimal() and int(step) < len(holder):
        return int(step)
    raise InputError(
        f"cannot set {key}: the scenario has no entry {step!r} there. List entries count from 0."
    )


def _assign(document: dict[str, Any], key: str, value: Any, given: Mapping[str, Any]) -> None:
    table = check_key(key)
    *parents, last = key.split(".")
    holder: Any = document
    for step in parents:
        slot = _slot(holder, step, key)
        holder = holder.setdefault(slot, {}) if isinstance(holder, dict) else holder[slot]
    slot = _slot(holder, last, key)
    if value is None and isinstance(holder, dict):
        holder.pop(slot, None)
        return
    holder[slot] = value
    if key == "obstacles.shapes":
        holder.pop("source", None)  # It tells how the shapes before were read.
    for pair in getattr(table, "rivals", ()):
        rival = pair[pair[0] == last]
        if last in pair and given.get(".".join([*parents, rival])) is None:
            holder.pop(rival, None)


def flatten(overrides: Mapping[str, Any]) -> dict[str, Any]:
    """Overrides with `{"signal": {"duration_s": 1}}` spelt as `{"signal.duration_s": 1}`."""
    flat: dict[str, Any] = {}
    for key, value in plain(overrides).items():
        if isinstance(value, dict) and key in Scenario.model_fields:
            flat.update({f"{key}.{inner}": item for inner, item in value.items()})
        else:
            flat[str(key)] = value
    return flat


def apply_overrides(document: Mapping[str, Any], overrides: Mapping[str, Any]) -> dict[str, Any]:
    """A changed copy of `document`. A value of None removes its key."""
    changed: dict[str, Any] = plain(document)
    flat = flatten(overrides)
    for key, value in flat.items():
        _assign(changed, key, value, flat)
    return changed
