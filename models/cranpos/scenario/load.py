"""From a file, a bundled name or plain data to a self-contained scenario."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from os import PathLike as OsPath
from pathlib import Path
from typing import Any

from cranpos.errors import InputError
from cranpos.output import PathLike
from cranpos.scenario import bundled
from cranpos.scenario.checks import check
from cranpos.scenario.inline import Inliner
from cranpos.scenario.overrides import apply_overrides, flatten, plain
from cranpos.scenario.readers.documents import read_document
from cranpos.scenario.saved import saved_scenario
from cranpos.scenario.schema import Scenario
from cranpos.scenario.validation import validate

ScenarioLike = Scenario | PathLike | Mapping[str, Any]


@dataclass
class ScenarioSource:
    """A scenario as it was written, from which variations are made. It reads each data file once."""

    document: Mapping[str, Any]
    label: str = "scenario"
    inliner: Inliner = field(default_factory=lambda: Inliner(Path()))

    @classmethod
    def open(cls, source: ScenarioLike, folder: Path = Path()) -> "ScenarioSource":
        # A design stands for its scenario.
        if isinstance(held := getattr(source, "scenario", None), Scenario):
            return cls(held.to_dict())
        if isinstance(source, Scenario):
            document = source.to_dict()
            # They are chosen again, to suit the overrides.
            if "bins" not in source.grid.model_fields_set:
                del document["grid"]["bins"]
            return cls(document)
        if isinstance(source, Mapping):
            return cls(plain(source), inliner=Inliner(folder))
        if not isinstance(source, str | OsPath):
            raise InputError(
                f"a scenario is a path, a bundled name or a dict, not {type(source).__name__}"
            )
        path = bundled.locate(source, "scenario", folder)
        document = read_document(path)
        if "format_version" in document and isinstance(document.get("scenario"), dict):
            document = saved_scenario(document)
        return cls(document, str(source), Inliner(path.parent))

    def vary(self, overrides: Mapping[str, Any], folder: Path = Path()) -> Scenario:
        """The scenario with `overrides`. A file that they name is looked for in `folder` first."""
        flat = {key: _anchored(key, value, folder) for key, value in flatten(overrides).items()}
        scenario = self.inliner.inline(
            validate(Scenario, apply_overrides(self.document, flat), self.label)
        )
        try:
            check(scenario)
        except InputError as error:
            raise InputError(f"{self.label}: {error}") from None
        return scenario


def _anchored(key: str, value: Any, folder: Path) -> Any:
    if isinstance(value, dict):
        return {inner: _anchored(inner, item, folder) for inner, item in value.items()}
    if isinstance(value, list):
        return [_anchored(key, item, folder) for item in value]
    if (
        str(key).rpartition(".")[2] == "file"
        and isinstance(value, str)
        and (folder / value).is_file()
    ):
        return str((folder / value).absolute())
    return value


def load_scenario(
    path_or_name: ScenarioLike, overrides: Mapping[str, Any] | None = None
) -> Scenario:
    """Read a TOML or JSON file, a bundled scenario, a dict or another scenario.

    `overrides` maps `"table.key"` to a new value, or to None to remove the key.
    """
    if overrides is not None and not isinstance(overrides, Mapping):
        raise InputError('overrides must be a dict, such as {"fronthaul.capacity_bps_hz": 1}')
    return ScenarioSource.open(path_or_name).vary(overrides or {})


def as_scenario(source: ScenarioLike) -> Scenario:
    return source if isinstance(source, Scenario) else load_scenario(source)
