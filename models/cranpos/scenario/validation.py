"""Validating a document against a Pydantic schema, with messages for the user of a TOML file.

Pydantic reports every violation, in Python's terms. The messages here give only the first few
causes, and name the key, the value and the fix.
"""

from collections.abc import Sequence
from functools import cache
from typing import TypeVar, get_args

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from cranpos.errors import InputError, Misspelling, suggest

Model = TypeVar("Model", bound=BaseModel)

# Pydantic's phrases, and what the user of a TOML file would say.
_REWORDINGS = {
    "a valid tuple": "a list",
    "Tuple": "the list",
    " after validation": "",
    "Input should": "it should",
}
# Pydantic's names for an unknown key, and for a value that is not among a key's choices.
_UNKNOWN_KEY = "extra_forbidden"
_UNKNOWN_CHOICE = "literal_error"

# These keep a message to a few lines.
_MAX_REPORTED_ERRORS = 3
_MAX_VALUE_CHARACTERS = 60
# A long list can have thousands of errors, and comparing each with every other would be slow.
_MAX_COMPARED_ERRORS = 50


def validate(root: type[Model], document: object, source: str) -> Model:
    """Return the document as an instance of the schema `root`.

    Raises a Misspelling for an unknown key or choice, and an InputError for any other violation.
    The message begins with `source`, the name of the document.
    """
    try:
        return root.model_validate(document)
    except ValidationError as failure:
        errors = failure.errors()

    descriptions = [_describe(root, error) for error in _main_causes(errors)]
    distinct_descriptions = dict.fromkeys(descriptions)
    message = f"{source}: " + "; ".join(distinct_descriptions)
    if any(error["type"] in (_UNKNOWN_KEY, _UNKNOWN_CHOICE) for error in errors):
        raise Misspelling(message)
    raise InputError(message)


def _main_causes(errors: list[ErrorDetails]) -> list[ErrorDetails]:
    """Return the few errors that are worth reporting, without those that follow from others."""
    # A misspelt key also makes the right key missing. The misspelling is the cause, so it is first.
    unknown_keys = [error for error in errors if error["type"] == _UNKNOWN_KEY]
    other_errors = [error for error in errors if error["type"] != _UNKNOWN_KEY]
    errors = unknown_keys + other_errors

    # A list with a bad item is reported as too short as well, which would only mislead. The most
    # deeply nested error has none within it, so there is always a cause left.
    compared = errors[:_MAX_COMPARED_ERRORS]
    causes = [error for error in errors if not _has_error_within(error, compared)]
    return causes[:_MAX_REPORTED_ERRORS]


def _has_error_within(outer: ErrorDetails, errors: Sequence[ErrorDetails]) -> bool:
    """Return whether any of `errors` is about a part of the value that `outer` is about."""
    depth = len(outer["loc"])
    return any(
        len(error["loc"]) > depth and error["loc"][:depth] == outer["loc"] for error in errors
    )


def _describe(root: type[BaseModel], error: ErrorDetails) -> str:
    # Follow the error's location through the schema, to get a path such as "noise.measured[0]".
    table: type[BaseModel] | None = root
    path = ""
    for step in error["loc"]:
        if isinstance(step, int):
            path += f"[{step}]"
        elif table is not None and step in table.model_fields:
            path = _join_path(path, step)
            table = subtable(table, step)
        elif table is not None and error["type"] == _UNKNOWN_KEY:
            return describe_unknown_key(root, table, path, step)
        # Any other step only names a branch of a union, and is no part of the path.

    if error["type"] == "missing":
        return f"{path} is missing"
    if error["type"] == "value_error":  # One of the schema's own validators wrote the reason.
        return f"{path}: {error['ctx']['error']}".lstrip(": ")

    reason = "it should be a table" if error["type"] == "model_type" else error["msg"]
    for phrase, rewording in _REWORDINGS.items():
        reason = reason.replace(phrase, rewording)
    value = repr(error["input"])
    if len(value) >= _MAX_VALUE_CHARACTERS:
        value = value[: _MAX_VALUE_CHARACTERS - len("...")] + "..."
    return f"{path or 'the document'} is {value}: {reason}"


def describe_unknown_key(root: type[BaseModel], table: type[BaseModel], path: str, key: str) -> str:
    """Return the message for a key that `table`, which lies at `path` in `root`, does not have."""
    problem = f"unknown key {_join_path(path, key)!r}"
    other_tables = tables_with(root, key)
    if len(other_tables) == 1:  # The key is spelt correctly, but stands in the wrong table.
        return f"{problem}. Did you mean '{other_tables[0]}.{key}'?"
    return f"{problem}. {suggest(key, table.model_fields)}"


def _join_path(path: str, key: str) -> str:
    return f"{path}.{key}".lstrip(".")


def tables_with(root: type[BaseModel], key: str) -> list[str]:
    """Return the names of the tables directly under `root` that have this key."""
    names = []
    for name in root.model_fields:
        table = subtable(root, name)
        if table is not None and key in table.model_fields:
            names.append(name)
    return names


@cache
def subtable(table: type[BaseModel], key: str) -> type[BaseModel] | None:
    """Return the schema of the table or list of tables under `key`, or None for a plain value."""
    return _first_table_in(table.model_fields[key].annotation)


def _first_table_in(annotation: object) -> type[BaseModel] | None:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return annotation
    for argument in get_args(annotation):
        table = _first_table_in(argument)
        if table is not None:
            return table
    return None
