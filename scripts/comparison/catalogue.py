"""Find cases by name. A name is GROUP/CASE, where the group is a module of `cases`."""

import hashlib
from collections.abc import Callable
from fnmatch import fnmatchcase
from functools import cache
from importlib import import_module
from pathlib import Path

Case = Callable[[], object]

_PACKAGE = Path(__file__).resolve().parent
_SHARED_BY_CASES = ("networks.py", "outcomes.py", "scenes.py", "worker.py")


class ComparisonError(Exception):
    """The comparison could not be made."""


def groups() -> list[str]:
    return sorted(path.stem for path in (_PACKAGE / "cases").glob("[!_]*.py"))


def cases_of(group: str) -> dict[str, Case]:
    module = import_module(f"comparison.cases.{group}")
    return {f"{group}/{name}": case for name, case in module.CASES.items()}


def group_of(name: str) -> str:
    return name.partition("/")[0]


def find(name: str) -> Case:
    return cases_of(group_of(name))[name]


def select(patterns: list[str]) -> list[str]:
    """The names that match any of the patterns. A group's name alone stands for all its cases."""
    selected: list[str] = []
    for pattern in patterns:
        group_pattern, _, case_pattern = pattern.partition("/")
        whole_pattern = f"{group_pattern}/{case_pattern or '*'}"
        matches = []
        for group in groups():
            if fnmatchcase(group, group_pattern):
                matches += [name for name in cases_of(group) if fnmatchcase(name, whole_pattern)]
        if not matches:
            raise ComparisonError(f"no case matches {pattern!r}. See them all with --list.")
        selected += matches
    return list(dict.fromkeys(selected))


@cache
def code_digest(group: str) -> str:
    """A hash of the code that decides what the cases of a group record."""
    digest = hashlib.sha256()
    for file in (f"cases/{group}.py", *_SHARED_BY_CASES):
        digest.update((_PACKAGE / file).read_bytes())
    return digest.hexdigest()
