"""Loading a scenario from a file, a bundled name or plain data.

A loaded scenario is self-contained: it holds the contents of every data file that it named.
"""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from cranpos.errors import InputError
from cranpos.output import PathLike
from cranpos.scenario import bundled
from cranpos.scenario.checks import check_scenario
from cranpos.scenario.inline import Inliner
from cranpos.scenario.overrides import apply_overrides, flatten_overrides, to_plain_data
from cranpos.scenario.readers.documents import read_document
from cranpos.scenario.saved import saved_scenario
from cranpos.scenario.schema import Scenario
from cranpos.scenario.validation import validate

ScenarioLike = Scenario | PathLike | Mapping[str, Any]


def load_scenario(
    path_or_name: ScenarioLike, overrides: Mapping[str, Any] | None = None
) -> Scenario:
    """Load a scenario, and check it.

    Parameters
    ----------
    path_or_name
        The path of a TOML or JSON file, the name of a bundled scenario, a dict, or another
        scenario. A design, or the path of one, stands for its scenario.
    overrides
        A map from `"table.key"` to a new value, or to None to remove the key.

    Raises
    ------
    InputError
        If the scenario, or a file that it names, is wrong.
    """
    if overrides is not None and not isinstance(overrides, Mapping):
        raise InputError('overrides must be a dict, such as {"fronthaul.capacity_bps_hz": 1}')
    return ScenarioSource.open(path_or_name).with_overrides(overrides or {})


def as_scenario(source: ScenarioLike) -> Scenario:
    """Return a loaded scenario as it is, and load anything else."""
    if isinstance(source, Scenario):
        return source
    return load_scenario(source)


@dataclass
class ScenarioSource:
    """A scenario as it was written, from which a study can make many variations.

    Attributes
    ----------
    document
        The scenario's tables as plain data, not yet validated.
    label
        What error messages call the scenario.
    inliner
        The reader of the scenario's data files, which caches them for all variations.
    """

    document: Mapping[str, Any]
    label: str = "scenario"
    inliner: Inliner = field(default_factory=lambda: Inliner(Path()))

    @classmethod
    def open(cls, source: ScenarioLike, folder: Path = Path()) -> "ScenarioSource":
        """Open anything that `load_scenario` takes. Relative paths start from `folder`."""
        scenario_of_design = getattr(source, "scenario", None)
        if isinstance(scenario_of_design, Scenario):
            # A design's bins count as stated, so they stay the same under any override.
            return cls(document=scenario_of_design.to_dict())

        if isinstance(source, Scenario):
            document = source.to_dict()
            # Bins that the user did not state are chosen again, to suit the overrides.
            if "bins" not in source.grid.model_fields_set:
                del document["grid"]["bins"]
            return cls(document=document)

        if isinstance(source, Mapping):
            return cls(document=to_plain_data(source), inliner=Inliner(folder))

        if not isinstance(source, str | os.PathLike):
            raise InputError(
                f"a scenario is a path, a bundled name or a dict, not {type(source).__name__}"
            )
        path = bundled.find_file(source, "scenario", folder)
        document = read_document(path)
        is_design_file = "format_version" in document and isinstance(document.get("scenario"), dict)
        if is_design_file:
            document = saved_scenario(document)
        return cls(document=document, label=str(source), inliner=Inliner(path.parent))

    def with_overrides(self, overrides: Mapping[str, Any], folder: Path = Path()) -> Scenario:
        """Return the loaded scenario with `overrides`.

        A file that an override names is looked for in `folder` first, and then beside the scenario.
        """
        resolved_overrides = {
            key: _resolve_file_paths(key, value, folder)
            for key, value in flatten_overrides(overrides).items()
        }
        document = apply_overrides(self.document, resolved_overrides)
        scenario = validate(Scenario, document, self.label)
        scenario = self.inliner.inline(scenario)
        try:
            check_scenario(scenario)
        except InputError as error:
            raise InputError(f"{self.label}: {error}") from None
        return scenario


def _resolve_file_paths(key: str, value: Any, folder: Path) -> Any:
    """Return an override's value, with each `file` in it made absolute if `folder` has the file."""
    if isinstance(value, dict):
        return {name: _resolve_file_paths(name, item, folder) for name, item in value.items()}
    if isinstance(value, list):
        return [_resolve_file_paths(key, item, folder) for item in value]

    names_a_file = str(key).split(".")[-1] == "file" and isinstance(value, str)
    if names_a_file and (folder / value).is_file():
        return str((folder / value).absolute())
    return value
