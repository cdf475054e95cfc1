"""Replacing the files that a scenario names by their contents."""

from collections.abc import Callable
from functools import lru_cache
from pathlib import Path, PureWindowsPath
from typing import Any

import numpy as np

from cranpos.errors import InputError, UnusedCapacitiesWarning, warn
from cranpos.scenario import coordinates as frames
from cranpos.scenario.bins import chosen_grid
from cranpos.scenario.quantities import band_edges, spectrum_tables
from cranpos.scenario.readers.footprints import read_obstacles
from cranpos.scenario.readers.outlines import Drawing, Frame, read_drawing, region_parts
from cranpos.scenario.readers.places import Places
from cranpos.scenario.readers.sites import masts, read_sites, settled_heights
from cranpos.scenario.readers.spectra import read_trace
from cranpos.scenario.schema import FromFile, FromMap, FromSpectrum, Obstacles, Scenario
from cranpos.scenario.units import length_unit
from cranpos.scenario.validation import validate

_READING_KEYS = (*FromSpectrum.model_fields, *FromMap.model_fields, *Obstacles.height_keys)
# In a drawing's units. Sites this near it share its grid, as local metres would be far off.
_SAME_GRID = 1e5
_UTM_EASTINGS_M = (1e5, 9e5)  # Every easting of a UTM zone is between these.


def _options(table: FromFile) -> Any:
    """Only the keys that bear on reading the file, so that other changes do not read it again."""
    keys = [key for key in _READING_KEYS if key in type(table).model_fields]
    return type(table).model_construct(**{key: getattr(table, key) for key in keys})


def _replace(table: dict[str, Any], **contents: Any) -> None:
    for key in _READING_KEYS:
        table.pop(key, None)
    table.update({key: value for key, value in contents.items() if value is not None})


def _in_metres(
    found: Places, scenario: Scenario, drawings: list[Drawing], path: Path
) -> tuple[np.ndarray, Frame]:
    points, system, in_degrees, sites = found.points, found.system, found.in_degrees, scenario.sites
    middle = points.mean(axis=0)
    near = (
        d.system
        for d in drawings
        if d.system is not None and np.hypot(*(d.centre - middle)) < _SAME_GRID
    )
    grids = [system for system in near if system.is_projected]
    if not in_degrees and grids and not frames.is_true_to_scale(grids[0], middle):
        points, system, in_degrees = frames.from_system(points, grids[0], str(path)), grids[0], True
    if in_degrees:
        origin = sites.origin_deg or frames.centre_of(points)
        advice = 'Check that longitude and latitude are not swapped. If x and y are metres, set sites.units = "m".'
        return frames.to_metres(
            points, origin, str(path), advice, frames.range_for(scenario.signal.known)
        ), Frame(origin, system, False)
    far = np.abs(middle).max() > 1e6 and not _UTM_EASTINGS_M[0] < middle[0] < _UTM_EASTINGS_M[1]
    if far and not (grids or sites.units):
        warn(
            f"{path} seems to be on a map's grid, and is taken as true metres. Web Mercator is far from that. Name the "
            'grid, as in sites.crs = "EPSG:3857", or set sites.units = "m".'
        )
    return points, Frame(sites.origin_deg, None, True, sites.units)


class Inliner:
    """Reads the data files of scenarios whose paths are relative to one folder."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._read: Callable[..., Any] = lru_cache(maxsize=64)(
            lambda reader, *arguments: reader(*arguments)
        )

    def _path(self, name: str) -> Path:
        path = self._folder / Path(name).expanduser()
        return (
            self._folder / PureWindowsPath(name).as_posix()
            if "\\" in name and not path.exists()
            else path
        )

    def _drawing(self, table: FromMap | None, key: str) -> Drawing | None:
        if table is None or table.file is None:
            return None
        return self._read(
            read_drawing, self._path(table.file), _options(table), key, key == "obstacles"
        )

    def inline(self, scenario: Scenario) -> Scenario:
        sites, region, obstacles = scenario.sites, scenario.region, scenario.obstacles
        spectra = spectrum_tables(scenario)
        if all(
            table.file is None
            for table in (sites, region, obstacles or FromFile(), *spectra.values())
        ):
            if length_unit(sites.units or "m") not in (1, None) or region.units:
                raise InputError(
                    "units is for a file, and none is given. Positions that are typed in are in metres."
                )
            return scenario.model_copy(
                update={"grid": chosen_grid(scenario, len(sites.positions_m or ()))}
            )
        document = scenario.to_dict()
        outline, walls = self._drawing(region, "region"), self._drawing(obstacles, "obstacles")
        frame = Frame(sites.origin_deg, None, True, sites.units)
        if sites.positions_m == () and outline and not frame.origin:  # All sites are candidates.
            frame = outline.own_frame() or frame
            document["sites"]["origin_deg"] = frame.origin
        if sites.file is not None:
            frame = self._inline_sites(
                scenario, self._path(sites.file), [d for d in (outline, walls) if d], document
            )
        frame = frame._replace(range_m=frames.range_for(scenario.signal.known))
        if outline:
            _replace(document["region"], parts_m=region_parts(outline, frame))
        if obstacles and walls:
            _replace(document["obstacles"], **read_obstacles(walls, frame, obstacles))
        grid = {"grid": chosen_grid(scenario, len(document["sites"]["positions_m"]))}
        edges = band_edges(scenario.model_copy(update=grid))
        targets = [document["signal"], document["noise"], *document["noise"]["measured"]]
        for (key, table), target in zip(spectra.items(), targets, strict=True):
            if table.file is not None:
                shape_only = getattr(table, "power_dbm", None) is not None
                trace = self._read(
                    read_trace, self._path(table.file), _options(table), key, shape_only
                )
                _replace(target, spectrum=trace.binned(edges, scenario.signal.center_frequency_hz))
        return validate(Scenario, document, "the scenario's data files").model_copy(update=grid)

    def _inline_sites(
        self, scenario: Scenario, path: Path, drawings: list[Drawing], document: dict[str, Any]
    ) -> Frame:
        sites, region = scenario.sites, scenario.region
        prefer_metres = (
            bool(region.polygon_m or region.parts_m or scenario.cover.centers_m)
            and not sites.origin_deg
        )
        found = self._read(read_sites, path, _options(sites), prefer_metres)
        points, frame = _in_metres(found.places, scenario, drawings, path)
        heights = settled_heights(found.places.heights_m, sites, region.height_m, path)
        rows = masts(points, sites, path).tolist()
        document["sites"].pop("merge_colocated", None)
        _replace(
            document["sites"],
            positions_m=[
                points[n].tolist() + ([] if heights[n] is None else [heights[n]]) for n in rows
            ],
            names=sites.names or (found.names and [found.names[n] for n in rows]),
            origin_deg=frame.origin,
        )
        capacities = [found.capacities[n] for n in rows]
        if found.capacity_key is None:
            return frame
        if (
            scenario.fronthaul.capacity_bps_hz is not None
            or scenario.fronthaul.capacity_mbps is not None
        ):
            warn(
                f"{path}: its capacities are not used, since the fronthaul table gives some",
                UnusedCapacitiesWarning,
            )
        elif None in capacities:
            raise InputError(
                f"{path}: site {capacities.index(None) + 1} has no capacity. Write 0 for a silent site."
            )
        else:
            document["fronthaul"][found.capacity_key] = capacities
        return frame
