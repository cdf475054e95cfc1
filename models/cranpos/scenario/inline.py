"""Replacing the files that a scenario names by their contents."""

from collections.abc import Callable
from functools import lru_cache
from pathlib import Path, PureWindowsPath
from typing import Any

from cranpos.errors import InputError, warn
from cranpos.scenario.quantities import band_edges
from cranpos.scenario.readers.outlines import read_outline
from cranpos.scenario.readers.sites import read_sites
from cranpos.scenario.readers.spectra import read_trace
from cranpos.scenario.schema import FromFile, FromSpectrum, Scenario
from cranpos.scenario.validation import validate

_READING_KEYS = (*FromSpectrum.model_fields, "units")
# Site heights above this, with no target height given, are probably measured from sea level.
_TALLEST_MAST_M = 100.0


def _options(table: FromFile, *more: str) -> Any:
    """Only the keys that bear on reading the file, so that other changes do not read it again."""
    keys = [key for key in (*_READING_KEYS, *more) if key in type(table).model_fields]
    return type(table).model_construct(**{key: getattr(table, key) for key in keys})


def _replace(table: dict[str, Any], **contents: Any) -> None:
    for key in _READING_KEYS:
        table.pop(key, None)
    table.update({key: value for key, value in contents.items() if value is not None})


class Inliner:
    """Reads the data files of scenarios whose paths are relative to one folder."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._read: Callable[..., Any] = lru_cache(maxsize=64)(lambda reader, *arguments: reader(*arguments))

    def _path(self, name: str) -> Path:
        path = self._folder / Path(name).expanduser()
        return self._folder / PureWindowsPath(name).as_posix() if "\\" in name and not path.exists() else path

    def inline(self, scenario: Scenario) -> Scenario:
        noise = scenario.noise
        spectra = [("signal", scenario.signal), ("noise", noise)]
        spectra += [(f"noise.measured[{n}]", table) for n, table in enumerate(noise.measured)]
        if all(table.file is None for _, table in [("", scenario.sites), ("", scenario.region), *spectra]):
            return scenario
        document = scenario.to_dict()
        if scenario.sites.file is not None:
            self._inline_sites(scenario, self._path(scenario.sites.file), document)
        if scenario.region.file is not None:
            origin = document["sites"].get("origin_deg")
            path, region = self._path(scenario.region.file), scenario.region
            parts = self._read(read_outline, path, region.encoding, origin and tuple(origin), scenario.sites.units)
            _replace(document["region"], parts_m=parts)
        targets = [document["signal"], document["noise"], *document["noise"]["measured"]]
        for (key, table), target in zip(spectra, targets, strict=True):
            if table.file is not None:
                shape_only = getattr(table, "power_dbm", None) is not None
                trace = self._read(read_trace, self._path(table.file), _options(table), key, shape_only)
                _replace(target, spectrum=trace.binned(band_edges(scenario), scenario.signal.center_frequency_hz))
        return validate(Scenario, document, "the scenario's data files")

    def _inline_sites(self, scenario: Scenario, path: Path, document: dict[str, Any]) -> None:
        sites, region = scenario.sites, scenario.region
        prefer_metres = bool(region.polygon_m or region.parts_m or scenario.cover.centers_m) and not sites.origin_deg
        found = self._read(read_sites, path, _options(sites, "origin_deg"), prefer_metres)
        _replace(
            document["sites"],
            positions_m=found.positions_m,
            names=sites.names or found.names,
            origin_deg=found.origin_deg,
        )
        lowest = min((row[2] for row in found.positions_m if len(row) == 3), default=0)
        if lowest > _TALLEST_MAST_M and "height_m" not in region.model_fields_set:
            warn(
                f"{path}: every site is at least {lowest:g} m above the target. Set region.height_m on the same datum."
            )
        if found.capacity_key is None:
            return
        if scenario.fronthaul.capacity_bps_hz is not None or scenario.fronthaul.capacity_mbps is not None:
            warn(f"{path}: its capacities are not used, since the fronthaul table gives some")
        elif None in found.capacities:
            raise InputError(
                f"{path}: site {found.capacities.index(None) + 1} has no capacity. Write 0 for a silent site."
            )
        else:
            document["fronthaul"][found.capacity_key] = found.capacities
