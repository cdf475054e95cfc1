"""What was read from a scenario's files, in figures that make a misreading plain."""

from typing import Any

import numpy as np
import shapely

from cranpos.scenario import quantities
from cranpos.scenario.candidates import candidate_positions
from cranpos.scenario.obstacles import Solids, region_shape, solids
from cranpos.scenario.schema import Scenario, Spectrum

EMPTY_DBM_HZ = -300.0  # TOML has no null, so a level under this stands for no power.
SAMPLED_LINKS = 4000  # The share that is blocked then has a standard error under 1%.


def spectrum_label(scenario: Scenario, key: str) -> str:
    """A spectrum's key, and the site's name if it is of one site."""
    sites: Any = getattr(quantities.spectrum_tables(scenario)[key], "sites", None) or ()
    return f"{key}, {sites[0]}" if len(sites) == 1 and isinstance(sites[0], str) else key


def _levels(spectrum: Spectrum) -> dict[str, float | None]:
    levels = np.array([-np.inf if level is None else level for level in spectrum.psd_dbm_hz])
    if np.isinf(levels).all():
        return dict.fromkeys(("mean_dbm_hz", "least_dbm_hz", "most_dbm_hz"))
    mean = 10 * np.log10(np.average(10 ** (levels / 10), weights=np.diff(spectrum.edges_hz)))
    return {
        "mean_dbm_hz": float(mean),
        "least_dbm_hz": float(levels[levels > -np.inf].min()),
        "most_dbm_hz": float(levels.max()),
    }


def _nearest_pair(places: np.ndarray, names: tuple[str, ...]) -> dict[str, Any] | None:
    from scipy.spatial import KDTree

    if len(places) < 2:
        return None
    distance, other = KDTree(places).query(places, 2)
    first = int(distance[:, 1].argmin())
    second = next(int(n) for n in other[first][::-1] if n != first)
    return {"sites": [names[first], names[second]], "distance_m": float(distance[first, 1])}


def _blocked_share(
    found: Solids, places: np.ndarray, region: shapely.Geometry, target_m: float
) -> float | None:
    """Of the links from each site in turn to a point that is drawn evenly from the region."""
    if not region.area:
        return None
    random = np.random.default_rng(0)
    triangles = shapely.get_parts(shapely.constrained_delaunay_triangles(region))
    corners, areas = (
        shapely.get_coordinates(triangles).reshape(-1, 4, 2)[:, :3],
        shapely.area(triangles),
    )
    drawn = corners[random.choice(len(areas), SAMPLED_LINKS, p=areas / areas.sum())]
    points = (random.dirichlet(np.ones(3), SAMPLED_LINKS)[..., None] * drawn).sum(axis=1)
    targets = np.column_stack([points, np.full(SAMPLED_LINKS, target_m)])
    return float(
        found.block(np.resize(random.permutation(places), (SAMPLED_LINKS, 3)), targets).mean()
    )


def _obstacles(scenario: Scenario, found: Solids, places: np.ndarray) -> dict[str, Any]:
    table = scenario.to_dict()["obstacles"]
    known, footprints = (
        found.heights_m[found.heights_m < np.inf],
        int((shapely.area(found.shapes) > 0).sum()),
    )
    return {
        "footprints": footprints,
        "walls": len(found.shapes) - footprints,
        "raised": int((found.bases_m > -np.inf).sum()),
        "endless": len(found.shapes) - len(known),
        "of_usual_height": sum("height_m" not in shape for shape in table["shapes"])
        * ("height_m" in table),
        "heights_m": [float(known.min()), float(known.max())] if len(known) else None,
        "blocked_share": _blocked_share(
            found, places, region_shape(scenario), scenario.region.height_m
        ),
        **table.get("source", {"layers": {}, "heights": [], "unused_columns": [], "left_out": {}}),
    }


def overview(scenario: Scenario) -> dict[str, Any]:
    stated, added, region = (
        quantities.site_positions(scenario),
        candidate_positions(scenario),
        region_shape(scenario),
    )
    places, found = stated if len(stated) else added, solids(scenario)
    origin, capacity = (
        scenario.sites.origin_deg,
        quantities.site_rates(scenario, "fronthaul", "capacity"),
    )
    mbps = None if capacity is None else capacity * quantities.mbps_per_bps_hz(scenario)
    return {
        "sites": len(stated),
        "candidates": len(added),
        "obstacles": len(found.shapes) if found else 0,
        "obstacles_read": found and _obstacles(scenario, found, np.vstack([stated, added])),
        "extent_m": np.ptp(places[:, :2], axis=0).tolist(),
        "heights_m": [float(places[:, 2].min()), float(places[:, 2].max())],
        "origin_deg": origin and list(origin),
        "nearest_pair": _nearest_pair(stated[:, :2], quantities.site_names(scenario)),
        "capacity_mbps": None
        if mbps is None or not len(mbps)
        else [float(mbps.min()), float(mbps.max())],
        "region_area_m2": float(region.area),
        "target_height_m": scenario.region.height_m,
        "noise_floor_dbm_hz": scenario.noise.psd_dbm_hz + scenario.noise.figure_db,
        "known_waveform": scenario.signal.known,
        "spectra": {
            key: _levels(spectrum) for key, spectrum in quantities.spectra_of(scenario).items()
        },
    }
