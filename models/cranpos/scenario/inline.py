"""Replacing the data files that a scenario names by their contents.

The sites are read first, because they fix the local frame. The region and the obstacles are then
moved into that frame. The spectra come last, since they are averaged over the bins, and the number
of bins can depend on the number of sites.
"""

from collections.abc import Callable
from functools import lru_cache
from pathlib import Path, PureWindowsPath
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from cranpos.errors import InputError, UnusedCapacitiesWarning, warn
from cranpos.scenario import coordinates
from cranpos.scenario.bins import choose_grid
from cranpos.scenario.quantities import band_edges, spectrum_tables
from cranpos.scenario.readers.areas.footprints import read_obstacles
from cranpos.scenario.readers.areas.outlines import Drawing, LocalFrame, read_drawing, region_parts
from cranpos.scenario.readers.points.point_lists import PointList
from cranpos.scenario.readers.points.site_lists import (
    read_sites,
    resolve_site_heights,
    site_rows_to_keep,
)
from cranpos.scenario.readers.spectra import read_trace
from cranpos.scenario.schema import FromFile, FromMap, FromSpectrum, Obstacles, Scenario
from cranpos.scenario.units import length_unit
from cranpos.scenario.validation import validate

if TYPE_CHECKING:
    from pyproj import CRS

FileTable = TypeVar("FileTable", bound=FromFile)

# The keys that say which file to read, and how.
_READING_KEYS = (*FromSpectrum.model_fields, *FromMap.model_fields, *Obstacles.height_keys)
# A study reads a file once for all its points, unless it varies more files than this.
_MAX_CACHED_FILES = 64

# Sites within this many units of a projected drawing are taken to be in the same projection.
# Local metres would lie much further from it.
_MAX_DISTANCE_IN_SAME_PROJECTION = 1e5
# Coordinates beyond this are hardly local metres, and probably belong to a map projection.
_MAX_LOCAL_COORDINATE_M = 1e6
# Every easting of a UTM zone lies in the range that these two constants give.
_MIN_UTM_EASTING_M = 1e5
_MAX_UTM_EASTING_M = 9e5


class Inliner:
    """Reads the data files of scenarios whose paths are relative to `folder`, and caches them."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        # One cache serves all readers: `_read_cached(reader, *arguments)`. A reader that is served
        # from the cache does not repeat its warnings.
        self._read_cached = lru_cache(maxsize=_MAX_CACHED_FILES)(_call_reader)

    def inline(self, scenario: Scenario) -> Scenario:
        """Return the scenario with its files' contents in place of their names.

        The number of bins is chosen here too, if the scenario does not state it.
        """
        if not _names_any_file(scenario):
            _refuse_units_without_a_file(scenario)
            grid = choose_grid(scenario, len(scenario.sites.positions_m or ()))
            return scenario.model_copy(update={"grid": grid})

        document = scenario.to_dict()
        self._inline_geometry(scenario, document)
        grid = choose_grid(scenario, len(document["sites"]["positions_m"]))
        self._inline_spectra(scenario.model_copy(update={"grid": grid}), document)

        inlined = validate(Scenario, document, "the scenario's data files")
        # The document still holds the old number of bins, and validation marks it as stated.
        return inlined.model_copy(update={"grid": grid})

    def _inline_geometry(self, scenario: Scenario, document: dict[str, Any]) -> None:
        """Put the sites, the region and the obstacles into `document`, all in one local frame."""
        sites = scenario.sites
        region_drawing = self._read_drawing(scenario.region, "region")
        obstacle_drawing = self._read_drawing(scenario.obstacles, "obstacles")

        frame = LocalFrame(
            origin_deg=sites.origin_deg, crs=None, given_as_lengths=True, units=sites.units
        )
        # `schema.Scenario` gives an empty list of positions to a scenario that has only candidates.
        has_only_candidates = sites.positions_m == ()
        if sites.file is not None:
            drawings = [drawing for drawing in (region_drawing, obstacle_drawing) if drawing]
            frame = self._inline_sites(scenario, self._resolve(sites.file), drawings, document)
        elif has_only_candidates and region_drawing is not None and frame.origin_deg is None:
            # There are no sites to centre the frame on, so a geographic region supplies it.
            region_frame = region_drawing.centred_frame()
            if region_frame is not None:
                frame = region_frame
            document["sites"]["origin_deg"] = frame.origin_deg
        frame = frame._replace(range_m=coordinates.max_range_for(scenario.signal.known))

        if region_drawing is not None:
            _replace_file(document["region"], parts_m=region_parts(region_drawing, frame))
        if scenario.obstacles is not None and obstacle_drawing is not None:
            contents = read_obstacles(obstacle_drawing, frame, scenario.obstacles)
            _replace_file(document["obstacles"], **contents)

    def _inline_sites(
        self, scenario: Scenario, path: Path, drawings: list[Drawing], document: dict[str, Any]
    ) -> LocalFrame:
        """Put the sites of a file into `document`, and return the local frame that they fix."""
        sites = scenario.sites
        region = scenario.region
        # A region or a cover that is typed in matches a file's x and y, and not its degrees.
        has_typed_metres = bool(region.polygon_m or region.parts_m or scenario.cover.centers_m)
        prefer_metres = has_typed_metres and sites.origin_deg is None
        site_list = self._read_cached(read_sites, path, _reading_options(sites), prefer_metres)

        points_m, frame = _sites_in_metres(site_list.point_list, scenario, drawings, path)
        heights_m = resolve_site_heights(
            site_list.point_list.heights_m, sites, region.height_m, path
        )
        kept_rows = site_rows_to_keep(points_m, sites, path).tolist()

        positions_m = []
        for row in kept_rows:
            position_m = points_m[row].tolist()
            if heights_m[row] is not None:
                position_m.append(heights_m[row])
            positions_m.append(position_m)

        names = None
        if sites.names:
            names = list(sites.names)
        elif site_list.names:
            names = [site_list.names[row] for row in kept_rows]

        document["sites"].pop("merge_colocated", None)
        _replace_file(
            document["sites"], positions_m=positions_m, names=names, origin_deg=frame.origin_deg
        )
        if site_list.capacity_key is not None:
            capacities = [site_list.capacities[row] for row in kept_rows]
            _inline_capacities(document["fronthaul"], site_list.capacity_key, capacities, path)
        return frame

    def _inline_spectra(self, scenario: Scenario, document: dict[str, Any]) -> None:
        """Put each spectrum that comes from a file into `document`, averaged over the bins."""
        edges_hz = band_edges(scenario)
        tables = spectrum_tables(scenario)
        destinations = [document["signal"], document["noise"], *document["noise"]["measured"]]
        for key, destination in zip(tables, destinations, strict=True):
            table = tables[key]
            if table.file is None:
                continue
            # If the signal's total power is stated, its file gives only the spectrum's shape.
            shape_only = getattr(table, "power_dbm", None) is not None
            path = self._resolve(table.file)
            trace = self._read_cached(read_trace, path, _reading_options(table), key, shape_only)
            spectrum = trace.average_over_bins(edges_hz, scenario.signal.center_frequency_hz)
            _replace_file(destination, spectrum=spectrum)

    def _read_drawing(self, table: FromMap | None, key: str) -> Drawing | None:
        if table is None or table.file is None:
            return None
        path = self._resolve(table.file)
        as_obstacles = key == "obstacles"
        return self._read_cached(read_drawing, path, _reading_options(table), key, as_obstacles)

    def _resolve(self, file_name: str) -> Path:
        path = self._folder / Path(file_name).expanduser()
        if "\\" in file_name and not path.exists():
            # The scenario was probably written on Windows.
            return self._folder / PureWindowsPath(file_name).as_posix()
        return path


def _call_reader(reader: Callable[..., Any], *arguments: object) -> Any:
    return reader(*arguments)


def _names_any_file(scenario: Scenario) -> bool:
    tables: list[FromFile] = [scenario.sites, scenario.region, *spectrum_tables(scenario).values()]
    if scenario.obstacles is not None:
        tables.append(scenario.obstacles)
    return any(table.file is not None for table in tables)


def _refuse_units_without_a_file(scenario: Scenario) -> None:
    """Refuse any `region.units`, and a `sites.units` that is a length other than the metre."""
    metres_per_site_unit = length_unit(scenario.sites.units or "m")
    if metres_per_site_unit not in (1, None) or scenario.region.units:
        raise InputError(
            "units is for a file, and none is given. Positions that are typed in are in metres."
        )


def _reading_options(table: FileTable) -> FileTable:
    """Return a copy of a table with only its reading keys.

    The copy is part of the cache's key, so a change to any other key does not read the file again.
    """
    table_class = type(table)
    options = {key: getattr(table, key) for key in _READING_KEYS if key in table_class.model_fields}
    return table_class.model_construct(**options)


def _replace_file(table: dict[str, Any], **contents: object) -> None:
    """Remove a table's reading keys in place, and add each of `contents` that is not None."""
    for key in _READING_KEYS:
        table.pop(key, None)
    for key, value in contents.items():
        if value is not None:
            table[key] = value


def _inline_capacities(
    fronthaul: dict[str, Any], key: str, capacities: list[float | None], path: Path
) -> None:
    """Put a site file's capacities into `fronthaul`, or warn if `fronthaul` already has some."""
    if "capacity_bps_hz" in fronthaul or "capacity_mbps" in fronthaul:
        warn(
            f"{path}: its capacities are not used, since the fronthaul table gives some",
            UnusedCapacitiesWarning,
        )
    elif None in capacities:
        site_number = capacities.index(None) + 1
        raise InputError(f"{path}: site {site_number} has no capacity. Write 0 for a silent site.")
    else:
        fronthaul[key] = capacities


def _sites_in_metres(
    point_list: PointList, scenario: Scenario, drawings: list[Drawing], path: Path
) -> tuple[np.ndarray, LocalFrame]:
    """Return the sites of a file, `(rows, 2)`, m, and the local frame that they are in.

    Sites that are given as lengths stay as they are, unless a nearby drawing shows that they are in
    a projection which distorts lengths.
    """
    sites = scenario.sites
    if point_list.in_degrees:
        return _project_sites(point_list.points, point_list.crs, scenario, path)

    centre = point_list.points.mean(axis=0)
    projection = _projection_shared_with(drawings, centre)
    if projection is not None and not coordinates.is_true_to_scale(projection, centre):
        lon_lat = coordinates.crs_to_degrees(point_list.points, projection, str(path))
        return _project_sites(lon_lat, projection, scenario, path)

    # UTM is true to scale, but other projections with such large coordinates need not be.
    is_far_from_zero = np.abs(centre).max() > _MAX_LOCAL_COORDINATE_M
    could_be_utm = _MIN_UTM_EASTING_M < centre[0] < _MAX_UTM_EASTING_M
    if is_far_from_zero and not could_be_utm and projection is None and not sites.units:
        warn(
            f"{path} seems to be on a map's grid, and is taken as true metres. "
            "Web Mercator is far from that. "
            'Name the grid, as in sites.crs = "EPSG:3857", or set sites.units = "m".'
        )
    frame = LocalFrame(
        origin_deg=sites.origin_deg, crs=None, given_as_lengths=True, units=sites.units
    )
    return point_list.points, frame


def _projection_shared_with(drawings: list[Drawing], centre: np.ndarray) -> "CRS | None":
    """Return the map projection of the first drawing that lies near the sites' `centre`."""
    for drawing in drawings:
        if drawing.crs is None or not drawing.crs.is_projected:
            continue
        if np.hypot(*(drawing.centre - centre)) < _MAX_DISTANCE_IN_SAME_PROJECTION:
            return drawing.crs
    return None


def _project_sites(
    lon_lat: np.ndarray, file_crs: "CRS | None", scenario: Scenario, path: Path
) -> tuple[np.ndarray, LocalFrame]:
    """Convert degrees to metres in a frame about `sites.origin_deg`, or else the sites' mean."""
    origin = scenario.sites.origin_deg
    if origin is None:
        origin = coordinates.mean_position(lon_lat)
    advice = (
        "Check that longitude and latitude are not swapped. "
        'If x and y are metres, set sites.units = "m".'
    )
    max_range_m = coordinates.max_range_for(scenario.signal.known)
    points_m = coordinates.to_metres(lon_lat, origin, str(path), advice, max_range_m)
    return points_m, LocalFrame(origin_deg=origin, crs=file_crs, given_as_lengths=False)
