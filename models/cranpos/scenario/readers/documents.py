"""TOML, JSON and YAML files as plain data."""

import json
import re
import tomllib
from collections import Counter
from pathlib import Path
from typing import Any

from cranpos import limits
from cranpos.errors import InputError
from cranpos.scenario.readers.text import read_text


def _unique(pairs: list[tuple[Any, Any]]) -> dict[Any, Any]:
    """A repeated key would silently drop a value, or a whole site."""
    table = dict(pairs)
    if len(table) < len(pairs):
        raise ValueError(f"the key {Counter(key for key, _ in pairs).most_common(1)[0][0]!r} appears twice")
    return table


def parse_json(text: str, path: Path) -> Any:
    try:
        return json.loads(text, object_pairs_hook=_unique)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid JSON: {error}") from None


def read_yaml(path: Path, encoding: str | None) -> Any:
    """Every scalar stays text: YAML would read a site named NO as false, and 010 as 8."""
    import yaml

    class Loader(yaml.BaseLoader):
        def construct_mapping(self, node: Any, deep: bool = False) -> dict[Any, Any]:
            table = _unique(self.construct_pairs(node, deep=True))
            merged = table.pop("<<", [])
            for defaults in merged if isinstance(merged, list) else [merged]:
                table = {**defaults, **table}
            return table

    try:
        documents = [d for d in yaml.load_all(read_text(path, encoding, limits.YAML_BYTES), Loader) if d]
    except InputError:
        raise
    except (yaml.YAMLError, ValueError, TypeError, RecursionError) as error:
        raise InputError(f"{path} is not valid YAML: {' '.join(str(error).split())}") from None
    return documents[0] if len(documents) == 1 else documents


def read_document(path: Path) -> dict[str, Any]:
    """A scenario or a study: TOML, or JSON of the same shape."""
    text = read_text(path)
    if path.suffix.lower() == ".json" or text.lstrip().startswith("{"):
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
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        hint = ' Replace its curly quotes with straight ones (").' if re.search("[\u201c\u201d]", text) else ""
        raise InputError(f"{path} is not valid TOML: {error}.{hint}") from None
