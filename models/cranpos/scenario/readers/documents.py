"""Parsing TOML, JSON and YAML into plain dictionaries and lists."""

import json
import re
import tomllib
from collections import Counter
from pathlib import Path
from typing import Any

from cranpos import limits
from cranpos.errors import InputError, as_input_error
from cranpos.scenario.readers.text import read_text

# The time and memory of tomllib grow with the square of the number of parts in a dotted key.
_MAX_KEY_PARTS = 32
_BARE_KEY = r"[\w-]++"
_DOUBLE_QUOTED_KEY = r'"(?:[^"\\\n]|\\.){0,200}+"'
_SINGLE_QUOTED_KEY = r"'[^'\n]{0,200}+'"
_KEY_PART = rf"\.[ \t]*+(?:{_BARE_KEY}|{_DOUBLE_QUOTED_KEY}|{_SINGLE_QUOTED_KEY})[ \t]*+"
_KEY_WITH_TOO_MANY_PARTS = re.compile(rf"(?:{_KEY_PART}){{{_MAX_KEY_PARTS}}}")

# TOML can start with a bracket too, but then the name of a table follows.
_JSON_START = re.compile(r"\s*(\{|\[\s*[{\d\]])")
_PATH_ASSIGNMENT = re.compile(r'(?P<start>\b(?:file|scenario)\s*=\s*")(?P<path>[^"\n]*)"')
# This matches a doubled backslash, or a single one that does not start a Unicode escape.
_PATH_SEPARATOR = re.compile(r"\\\\|\\(?!u[0-9a-fA-F]{4})")
_CURLY_QUOTE = re.compile("[\u201c\u201d]")


def _dict_without_repeats(pairs: list[tuple[Any, Any]]) -> dict[Any, Any]:
    """Build a dictionary, and refuse a repeated key, which would silently drop a value."""
    table = dict(pairs)
    if len(table) < len(pairs):
        key_counts = Counter(key for key, _ in pairs)
        repeated_key, _ = key_counts.most_common(1)[0]
        raise ValueError(f"the key {repeated_key!r} appears twice")
    return table


def parse_json(text: str, path: Path) -> Any:
    """Parse JSON, and raise InputError if it is malformed or repeats a key."""
    with as_input_error(f"{path} is not valid JSON", ValueError, RecursionError):
        return json.loads(text, object_pairs_hook=_dict_without_repeats)


def parse_yaml(text: str, path: Path) -> Any:
    """Parse YAML, and return its one document, or a list if there are several.

    Raises InputError if the text is malformed or too long, or repeats a key.
    Every scalar stays text, because YAML would read a site named NO as false, and 010 as 8.
    """
    import yaml

    class TextLoader(yaml.BaseLoader):
        """This loader refuses repeated keys, and adds the merge key `<<` to BaseLoader."""

        def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
            table = _dict_without_repeats(self.construct_pairs(node, deep=True))
            merged_tables = table.pop("<<", [])
            if not isinstance(merged_tables, list):
                merged_tables = [merged_tables]
            for defaults in merged_tables:
                table = {**defaults, **table}
            return table

    if len(text) > limits.YAML_BYTES:
        raise InputError(
            f"{path} is past the limit of {limits.YAML_BYTES / 1e6:.0f} MB for YAML. "
            "Save it as JSON or CSV."
        )
    errors = (yaml.YAMLError, ValueError, TypeError, OverflowError, RecursionError)
    with as_input_error(f"{path} is not valid YAML", *errors):
        documents = [document for document in yaml.load_all(text, TextLoader) if document]
    return documents[0] if len(documents) == 1 else documents


def parse_toml(text: str) -> dict[str, Any]:
    """Parse TOML, and raise ValueError if it is malformed or a key is too deep to parse quickly."""
    deep_key = _KEY_WITH_TOO_MANY_PARTS.search(text)
    if deep_key:
        line_number = text.count("\n", 0, deep_key.start()) + 1
        raise ValueError(f"a key on line {line_number} has more than {_MAX_KEY_PARTS} parts")
    return tomllib.loads(text)


def _escape_windows_paths(toml_text: str) -> str:
    r"""Double the backslashes in file names. TOML would read a line break in "data\new.csv"."""

    def escape(assignment: re.Match[str]) -> str:
        escaped_path = _PATH_SEPARATOR.sub(r"\\\\", assignment["path"])
        return f'{assignment["start"]}{escaped_path}"'

    return _PATH_ASSIGNMENT.sub(escape, toml_text)


def read_document(path: Path) -> dict[str, Any]:
    """Read the file of a scenario or a study, which is TOML, or JSON of the same shape."""
    text = read_text(path)
    if _JSON_START.match(text):
        document = parse_json(text, path)
        if not isinstance(document, dict):
            raise InputError(f"{path} should hold one JSON object")
        return document

    text = _escape_windows_paths(text)
    hint = ""
    if _CURLY_QUOTE.search(text):
        hint = 'Replace its curly quotes with straight ones (").'
    with as_input_error(f"{path} is not valid TOML", ValueError, RecursionError, fix=hint):
        return parse_toml(text)
