"""Turning schema violations into messages that name the key, the value and the fix."""

from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ValidationError

from cranpos.errors import InputError, Misspelling, suggest

Model = TypeVar("Model", bound=BaseModel)
_TOML_WORDS = {
    "a valid tuple": "a list",
    "Tuple": "the list",
    " after validation": "",
    "Input should": "it should",
}


def _tables_in(annotation: Any) -> list[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return [annotation]
    return [table for argument in get_args(annotation) for table in _tables_in(argument)]


@cache
def subtable(table: type[BaseModel], key: str) -> type[BaseModel] | None:
    """The schema of the table, or list of tables, under `key`."""
    return next(iter(_tables_in(table.model_fields[key].annotation)), None)


def tables_with(root: type[BaseModel], key: str) -> list[str]:
    return [
        name
        for name in root.model_fields
        if (table := subtable(root, name)) and key in table.model_fields
    ]


def unknown_key(root: type[BaseModel], table: type[BaseModel], path: str, key: str) -> str:
    """The message for a key that `table`, found at `path`, does not have."""
    homes = tables_with(root, key)
    hint = (
        f"Did you mean '{homes[0]}.{key}'?" if len(homes) == 1 else suggest(key, table.model_fields)
    )
    return f"unknown key {(path + '.' + key).lstrip('.')!r}. {hint}"


def _describe(root: type[BaseModel], error: Mapping[str, Any]) -> str:
    table: type[BaseModel] | None = root
    path = ""
    for step in error["loc"]:
        if (
            table
            and error["type"] == "extra_forbidden"
            and isinstance(step, str)
            and step not in table.model_fields
        ):
            return unknown_key(root, table, path, step)
        if isinstance(step, int):
            path += f"[{step}]"
        elif table and step in table.model_fields:  # Any other step only names a branch of a union.
            path, table = f"{path}.{step}".lstrip("."), subtable(table, step)
    if error["type"] == "missing":
        return f"{path} is missing"
    if error["type"] == "value_error":
        return f"{path}: {error['ctx']['error']}".lstrip(": ")
    reason = "it should be a table" if error["type"] == "model_type" else error["msg"]
    for python, toml in _TOML_WORDS.items():
        reason = reason.replace(python, toml)
    shown = repr(error["input"])
    return (
        f"{path or 'the document'} is {shown if len(shown) < 60 else shown[:57] + '...'}: {reason}"
    )


def validate(root: type[Model], document: object, source: str) -> Model:
    try:
        return root.model_validate(document)
    except ValidationError as failure:
        # A misspelt key also makes the right one missing; the misspelling is the cause.
        errors = sorted(failure.errors(), key=lambda error: error["type"] != "extra_forbidden")
        causes = [e for e in errors if not _follows_from_another(e["loc"], errors[:50])] or errors
        messages = list(dict.fromkeys(_describe(root, error) for error in causes[:3]))
        kind = (
            Misspelling
            if any(e["type"] in ("extra_forbidden", "literal_error") for e in errors)
            else InputError
        )
        raise kind(f"{source}: " + "; ".join(messages)) from None


def _follows_from_another(place: tuple[Any, ...], errors: Sequence[Mapping[str, Any]]) -> bool:
    """A list with a bad item is reported as too short as well, which would only mislead."""
    return any(len(e["loc"]) > len(place) and e["loc"][: len(place)] == place for e in errors)
