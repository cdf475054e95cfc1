"""TOML, JSON and YAML files as plain data."""

import json
import re
import tomllib
from collections import Counter
from pathlib import Path
from typing import Any

from cranpos import limits
from cranpos.errors import InputError, as_input_error
from cranpos.scenario.readers.text import read_text

# tomllib's time and memory grow with the square of the number of parts in a dotted key.
_DEEP_KEY = re.compile(
    r"""(?:\.[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.){0,200}+"|'[^'\n]{0,200}+')[ \t]*+){32}"""
)


def _unique(pairs: list[tuple[Any, Any]]) -> dict[Any, Any]:
    """A repeated key would silently drop a value, or a whole site."""
    table = dict(pairs)
    if len(table) < len(pairs):
        raise ValueError(
            f"the key {Counter(key for key, _ in pairs).most_common(1)[0][0]!r} appears twice"
        )
    return table


def parse_json(text: str, path: Path) -> Any:
    with as_input_error(f"{path} is not valid JSON", ValueError, RecursionError):
        return json.loads(text, object_pairs_hook=_unique)


def parse_yaml(text: str, path: Path) -> Any:
    """Every scalar stays text: YAML would read a site named NO as false, and 010 as 8."""
    import yaml

    class Loader(yaml.BaseLoader):
        def construct_mapping(self, node: Any, deep: bool = False) -> dict[Any, Any]:
            table = _unique(self.construct_pairs(node, deep=True))
            merged = table.pop("<<", [])
            for defaults in merged if isinstance(merged, list) else [merged]:
                table = {**defaults, **table}
            return table

    if len(text) > limits.YAML_BYTES:
        raise InputError(
            f"{path} is past the limit of {limits.YAML_BYTES / 1e6:.0f} MB for YAML. Save it as JSON or CSV."
        )
    faults = (yaml.YAMLError, ValueError, TypeError, OverflowError, RecursionError)
    with as_input_error(f"{path} is not valid YAML", *faults):
        documents = [d for d in yaml.load_all(text, Loader) if d]
    return documents[0] if len(documents) == 1 else documents


def parse_toml(text: str) -> dict[str, Any]:
    if found := _DEEP_KEY.search(text):
        raise ValueError(
            f"a key on line {text.count(chr(10), 0, found.start()) + 1} has more than 32 parts"
        )
    return tomllib.loads(text)


def read_document(path: Path) -> dict[str, Any]:
    """A scenario or a study: TOML, or JSON of the same shape."""
    text = read_text(path)
    if re.match(r"\s*(\{|\[\s*[{\d\]])", text):
        document = parse_json(text, path)
        if not isinstance(document, dict):
            raise InputError(f"{path} should hold one JSON object")
        return document
    # In "data\new.csv" TOML would read \n as a line break. No file name means that.
    text = re.sub(
        r'(\b(?:file|scenario)\s*=\s*")([^"\n]*)"',
        lambda found: found[1] + re.sub(r"\\\\|\\(?!u[0-9a-fA-F]{4})", r"\\\\", found[2]) + '"',
        text,
    )
    hint = (
        'Replace its curly quotes with straight ones (").'
        if re.search("[\u201c\u201d]", text)
        else ""
    )
    with as_input_error(f"{path} is not valid TOML", ValueError, RecursionError, fix=hint):
        return parse_toml(text)
