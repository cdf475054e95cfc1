"""Overrides: changes to a scenario's document, each addressed by a dotted key.

A key such as "noise.interferers.0.offset_hz" is a path through the document's tables, in which a
number selects an entry of a list.
"""

import json
import os
from collections.abc import Mapping, Sequence
from typing import Any

from pydantic import BaseModel

from cranpos.errors import InputError, Misspelling
from cranpos.scenario.readers.documents import parse_toml
from cranpos.scenario.schema import Scenario
from cranpos.scenario.validation import describe_unknown_key, subtable


def to_plain_data(value: Any) -> Any:
    """Return a deep copy made only of dicts, lists and Python scalars.

    This lets a user give NumPy values, tuples and paths where a file would have plain data.
    """
    if type(value) in (float, int, str, bool):
        return value
    if isinstance(value, list | tuple | range):
        return [to_plain_data(item) for item in value]
    if isinstance(value, Mapping):
        return {key: to_plain_data(item) for key, item in value.items()}
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if hasattr(value, "tolist"):
        return value.tolist()
    return value


def parse_assignments(assignments: Sequence[str], flag: str) -> dict[str, Any]:
    """Parse the `KEY=VALUE` words that were given to a command's `flag`."""
    values = {}
    for assignment in assignments:
        key, equals_sign, text = assignment.partition("=")
        if not equals_sign or not key.strip():
            raise InputError(f"{flag} {assignment!r} should have the form KEY=VALUE")
        values[key.strip()] = _parse_value(text)
    return values


def _parse_value(text: str) -> Any:
    """Read a value as TOML, as JSON (for null), as a number (such as .5), or else as text."""
    for parse in (_parse_toml_value, json.loads, float):
        try:
            return parse(text)
        except (ValueError, RecursionError):
            continue
    return text.strip()


def _parse_toml_value(text: str) -> Any:
    return parse_toml(f"value = {text}")["value"]


def check_key(key: str) -> type[BaseModel] | None:
    """Raise a Misspelling unless a scenario can have this dotted key.

    Returns the schema of the table that holds the key, or None if the key ends in a list's index.
    """
    parent_table: type[BaseModel] | None = None
    table: type[BaseModel] | None = Scenario
    steps = key.split(".")
    for depth, step in enumerate(steps):
        if step.isdecimal() and depth > 0:
            parent_table = None
            continue

        path = ".".join(steps[:depth])
        if table is None:
            raise Misspelling(f"unknown key {key!r}: {path} is not a table")
        if step not in table.model_fields:
            raise Misspelling(describe_unknown_key(Scenario, table, path, step))
        parent_table = table
        table = subtable(table, step)
    return parent_table


def flatten_overrides(overrides: Mapping[str, Any]) -> dict[str, Any]:
    """Rewrite overrides such as `{"signal": {"duration_s": 1}}` as `{"signal.duration_s": 1}`."""
    flat_overrides = {}
    for key, value in to_plain_data(overrides).items():
        if isinstance(value, dict) and key in Scenario.model_fields:
            for inner_key, inner_value in value.items():
                flat_overrides[f"{key}.{inner_key}"] = inner_value
        else:
            flat_overrides[str(key)] = value
    return flat_overrides


def apply_overrides(document: Mapping[str, Any], overrides: Mapping[str, Any]) -> dict[str, Any]:
    """Return a copy of `document` with the overrides applied. A value of None removes its key."""
    changed: dict[str, Any] = to_plain_data(document)
    flat_overrides = flatten_overrides(overrides)
    for key in flat_overrides:
        _apply_override(changed, key, flat_overrides)
    return changed


def _apply_override(document: dict[str, Any], key: str, overrides: Mapping[str, Any]) -> None:
    """Set one key of `document` to its value in `overrides`, in place.

    A value of None removes the key. Any other value also removes the keys that exclude this one.
    """
    table_schema = check_key(key)
    *parent_steps, last_step = key.split(".")

    container: Any = document
    for step in parent_steps:
        subscript = _subscript_for(container, step, key)
        if isinstance(container, dict):
            container.setdefault(subscript, {})
        container = container[subscript]

    value = overrides[key]
    subscript = _subscript_for(container, last_step, key)
    if value is None and isinstance(container, dict):
        container.pop(subscript, None)
        return
    container[subscript] = value

    if key == "obstacles.shapes":
        container.pop("source", None)  # The record of how the old shapes were read is out of date.

    # The new value displaces a key that says the same in another way. If the overrides set both,
    # both stay, so that validation reports the conflict.
    for excluded in _keys_excluded_by(last_step, table_schema):
        excluded_key = ".".join([*parent_steps, excluded])
        if overrides.get(excluded_key) is None:
            container.pop(excluded, None)


def _subscript_for(container: object, step: str, key: str) -> str | int:
    """Return the key of a dict, or the index in a list, that one step of `key` stands for."""
    if isinstance(container, dict) and not step.isdecimal():
        return step
    if isinstance(container, list) and step.isdecimal() and int(step) < len(container):
        return int(step)
    raise InputError(
        f"cannot set {key}: the scenario has no entry {step!r} there. List entries count from 0."
    )


def _keys_excluded_by(key: str, table_schema: type[BaseModel] | None) -> list[str]:
    excluded = []
    for first, second in getattr(table_schema, "exclusive_pairs", ()):
        if key == first:
            excluded.append(second)
        elif key == second:
            excluded.append(first)
    return excluded
