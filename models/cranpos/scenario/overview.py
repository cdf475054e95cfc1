"""A summary of what was read from a scenario's files, which `cranpos check` prints.

Its figures are chosen to expose a misreading, such as a wrong unit or swapped columns.
"""

from typing import Any

import numpy as np
import shapely

from cranpos.scenario import quantities
from cranpos.scenario.candidates import candidate_positions
from cranpos.scenario.obstacles import ObstacleGeometry, obstacle_geometry, region_shape
from cranpos.scenario.schema import Scenario, Spectrum

# TOML has no null, so a density below this stands for no power at all. The summary holds such a
# density as it is. `cli/commands/check.py` and `presentation/plots/inputs.py` show it as empty.
EMPTY_DBM_HZ = -300.0
# With this many random links, the share that is blocked has a standard error below 1%.
_SAMPLED_LINKS = 4000


def overview(scenario: Scenario) -> dict[str, Any]:
    """Return the summary of a loaded scenario, as data that can be written as JSON."""
    sites_m = quantities.site_positions(scenario)
    candidates_m = candidate_positions(scenario)
    # The extent and the heights are those of the candidates only if there is no site.
    positions_m = sites_m if len(sites_m) > 0 else candidates_m

    obstacles = obstacle_geometry(scenario)
    obstacle_count = 0
    obstacle_summary = None
    if obstacles is not None:
        obstacle_count = len(obstacles.shapes)
        all_sites_m = np.vstack([sites_m, candidates_m])
        obstacle_summary = _summarize_obstacles(scenario, obstacles, all_sites_m)

    capacity_bps_hz = quantities.site_rates(scenario, "fronthaul", "capacity")
    capacity_range_mbps = None
    if capacity_bps_hz is not None:
        capacity_range_mbps = _range_of(capacity_bps_hz * quantities.mbps_per_bps_hz(scenario))

    origin = scenario.sites.origin_deg
    spectra = quantities.spectra_of(scenario)
    return {
        "sites": len(sites_m),
        "candidates": len(candidates_m),
        "obstacles": obstacle_count,
        "obstacles_read": obstacle_summary,
        "extent_m": np.ptp(positions_m[:, :2], axis=0).tolist(),
        "heights_m": _range_of(positions_m[:, 2]),
        "origin_deg": None if origin is None else list(origin),
        "nearest_pair": _nearest_pair(sites_m[:, :2], quantities.site_names(scenario)),
        "capacity_mbps": capacity_range_mbps,
        "region_area_m2": float(region_shape(scenario).area),
        "target_height_m": scenario.region.height_m,
        "noise_floor_dbm_hz": scenario.noise.psd_dbm_hz + scenario.noise.figure_db,
        "known_waveform": scenario.signal.known,
        "spectra": {key: _summarize_spectrum(spectrum) for key, spectrum in spectra.items()},
    }


def spectrum_label(scenario: Scenario, key: str) -> str:
    """Return a spectrum's key, followed by the site's name if it belongs to one named site."""
    table = quantities.spectrum_tables(scenario)[key]
    sites = list(getattr(table, "sites", None) or ())
    if len(sites) == 1 and isinstance(sites[0], str):
        return f"{key}, {sites[0]}"
    return key


def _range_of(values: np.ndarray) -> list[float] | None:
    if len(values) == 0:
        return None
    return [float(values.min()), float(values.max())]


def _summarize_spectrum(spectrum: Spectrum) -> dict[str, float | None]:
    levels_dbm_hz = np.array([-np.inf if level is None else level for level in spectrum.psd_dbm_hz])
    has_power = np.isfinite(levels_dbm_hz)
    if not has_power.any():
        return {"mean_dbm_hz": None, "least_dbm_hz": None, "most_dbm_hz": None}

    mean_mw_hz = np.average(10 ** (levels_dbm_hz / 10), weights=np.diff(spectrum.edges_hz))
    return {
        "mean_dbm_hz": float(10 * np.log10(mean_mw_hz)),
        "least_dbm_hz": float(levels_dbm_hz[has_power].min()),
        "most_dbm_hz": float(levels_dbm_hz.max()),
    }


def _nearest_pair(sites_m: np.ndarray, names: tuple[str, ...]) -> dict[str, Any] | None:
    from scipy.spatial import KDTree

    if len(sites_m) < 2:
        return None
    # The two nearest points to a site are itself and its nearest neighbour. If the two sites
    # coincide, they can come in either order.
    distances_m, neighbours = KDTree(sites_m).query(sites_m, 2)
    first = int(distances_m[:, 1].argmin())
    second = neighbours[first, 1]
    if second == first:
        second = neighbours[first, 0]
    return {"sites": [names[first], names[second]], "distance_m": float(distances_m[first, 1])}


def _summarize_obstacles(
    scenario: Scenario, obstacles: ObstacleGeometry, sites_m: np.ndarray
) -> dict[str, Any]:
    table = scenario.to_dict()["obstacles"]
    footprint_count = int((shapely.area(obstacles.shapes) > 0).sum())
    known_heights_m = obstacles.heights_m[obstacles.heights_m < np.inf]

    default_height_count = 0
    if "height_m" in table:
        default_height_count = len([shape for shape in table["shapes"] if "height_m" not in shape])

    # Obstacles that were typed in have no record of how a file was read.
    empty_source: dict[str, Any] = {
        "layers": {},
        "heights": [],
        "unused_columns": [],
        "left_out": {},
    }
    return {
        "footprints": footprint_count,
        "walls": len(obstacles.shapes) - footprint_count,
        "raised": int((obstacles.bases_m > -np.inf).sum()),
        "endless": len(obstacles.shapes) - len(known_heights_m),
        "of_usual_height": default_height_count,
        "heights_m": _range_of(known_heights_m),
        "blocked_share": _estimate_blocked_share(scenario, obstacles, sites_m),
        **table.get("source", empty_source),
    }


def _estimate_blocked_share(
    scenario: Scenario, obstacles: ObstacleGeometry, sites_m: np.ndarray
) -> float | None:
    """Return the blocked share of links from the sites to random points of the region.

    Returns None if the region has no area. The seed is fixed, so the estimate is repeatable.
    """
    region = region_shape(scenario)
    if region.area == 0:
        return None

    random = np.random.default_rng(0)
    points_m = _draw_uniform_points(region, _SAMPLED_LINKS, random)
    targets_m = np.column_stack([points_m, np.full(_SAMPLED_LINKS, scenario.region.height_m)])
    # `np.resize` repeats the shuffled sites until there is one for each link.
    link_sites_m = np.resize(random.permutation(sites_m), (_SAMPLED_LINKS, 3))
    return float(obstacles.blocked_links(link_sites_m, targets_m).mean())


def _draw_uniform_points(
    region: shapely.Geometry, count: int, random: np.random.Generator
) -> np.ndarray:
    """Draw `(count, 2)` points: first a triangle of the region by its area, then a point in it."""
    triangles = shapely.get_parts(shapely.constrained_delaunay_triangles(region))
    areas = shapely.area(triangles)
    # A triangle's ring has four points, since it repeats the first.
    corners = shapely.get_coordinates(triangles).reshape(-1, 4, 2)[:, :3]

    chosen = random.choice(len(areas), count, p=areas / areas.sum())
    barycentric = random.dirichlet(np.ones(3), count)
    return (barycentric[..., None] * corners[chosen]).sum(axis=1)
