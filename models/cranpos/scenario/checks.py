"""Checks that span several tables of a scenario."""

from collections.abc import Sequence

import numpy as np
import shapely

from cranpos import limits
from cranpos.errors import InputError, require_within_limit
from cranpos.output import length
from cranpos.scenario import quantities
from cranpos.scenario.candidates import candidate_positions
from cranpos.scenario.environments import environment_of
from cranpos.scenario.misplaced import warn_if_misplaced
from cranpos.scenario.obstacles import solids
from cranpos.scenario.schema import Group, Interferer, Measured, Scenario

# A radius typed as 70.7 for 50 sqrt(2) is meant to cover its square.
_ROUNDED_RADIUS = 1e-3


def check(scenario: Scenario) -> None:
    """Raise InputError unless the tables agree with each other and fit the size limits."""
    _check_sizes(scenario)
    environment_of(scenario)
    for table, stem in (("fronthaul", "capacity"), ("plan", "ceiling"), ("plan", "cost_per")):
        quantities.site_rates(scenario, table, stem)
    noise = scenario.noise
    lists: dict[str, Sequence[Interferer | Measured | Group]] = {
        "noise.interferers": noise.interferers,
        "noise.measured": noise.measured,
        "plan.groups": scenario.plan.groups,
    }
    for key, entries in lists.items():
        for index, entry in enumerate(entries):
            quantities.select_sites(scenario, entry.sites, f"{key}[{index}].sites")
    half_band = scenario.signal.bandwidth_hz / 2
    for index, interferer in enumerate(noise.interferers):
        if (
            interferer.offset_hz > 20 * half_band + interferer.bandwidth_hz
            and scenario.signal.center_frequency_hz
        ):
            raise InputError(
                f"noise.interferers[{index}].offset_hz is {interferer.offset_hz:g}, far outside the band. "
                "Give its distance from the centre frequency, not its radio frequency."
            )
    for key, spectrum in quantities.spectra_of(scenario).items():
        if min(-spectrum.edges_hz[0], spectrum.edges_hz[-1]) < half_band * (1 - 1e-9):
            raise InputError(
                f"{key}.spectrum does not span the band, {-half_band:g} to {half_band:g} Hz"
            )
    quantities.select_sites(scenario, scenario.plan.required, "plan.required")
    quantities.per_site(scenario, scenario.plan.cost_per_site or 0, "plan.cost_per_site", 0)
    if scenario.recordings:
        quantities.per_site(
            scenario,
            scenario.recordings.frequency_offset_hz or 0,
            "recordings.frequency_offset_hz",
            0,
        )
    if (scenario.fronthaul.fixes_per_s or 0) * scenario.signal.duration_s > 1 + 1e-9:
        raise InputError(
            f"fronthaul.fixes_per_s is {scenario.fronthaul.fixes_per_s:g}, but a second holds only "
            f"{1 / scenario.signal.duration_s:.4g} signals of signal.duration_s"
        )
    if not scenario.signal.known and scenario.fronthaul.quantizer == "bfp":
        raise InputError(
            'signal.known = false cannot be combined with fronthaul.quantizer = "bfp", whose sections are chosen for '
            'each site alone. Use "adaptive" or "fixed".'
        )
    _check_region(scenario)
    _check_obstacles(scenario)
    if not len(candidate_positions(scenario)) + len(quantities.site_positions(scenario)):
        raise InputError("the scenario has no sites, and no candidates")


def _check_obstacles(scenario: Scenario) -> None:
    if found := solids(scenario):
        places, names = quantities.site_positions(scenario), quantities.site_names(scenario)
        for site, shape in zip(*found.holding(places), strict=True):
            roof = (
                f"{found.heights_m[shape]:g} m"
                if found.heights_m[shape] < np.inf
                else "no height, so it is endless"
            )
            raise InputError(
                f"the site {names[site]!r} is inside a building and under its roof: it is {places[site, 2]:g} m "
                f"high, and that obstacle has {roof}. Move or raise the site. If the polygons are the rooms of a "
                "floor plan, set obstacles.solid = false."
            )
        warn_if_misplaced(scenario, found, np.vstack([places, candidate_positions(scenario)]))


def _check_sizes(scenario: Scenario) -> None:
    sites, bins = len(scenario.sites.positions_m or ()), scenario.grid.bins
    require_within_limit(
        sites, limits.SITES, f"there are {sites:,} sites", "Split the area into parts."
    )
    if not scenario.signal.known:  # The work grows with the number of pairs.
        found = f"there are {sites:,} sites, and signal.known is false"
        require_within_limit(sites, limits.JOINT_SITES, found, "Split the area into parts.")
    fix = f"Set grid.bins to {limits.SITE_BINS // max(sites, 1):,} or fewer."
    require_within_limit(
        sites * bins, limits.SITE_BINS, f"there are {sites:,} sites by {bins:,} bins", fix
    )
    if scenario.sites.names is not None and len(scenario.sites.names) != sites:
        raise InputError(f"sites.names has {len(scenario.sites.names)} names for {sites} sites")
    rings = [ring for part in scenario.region.parts_m or () for ring in part] or [
        scenario.region.polygon_m or ()
    ]
    count = sum(map(len, rings))
    require_within_limit(
        count, limits.REGION_VERTICES, f"the region has {count:,} corners", "Simplify its outline."
    )


def _check_region(scenario: Scenario) -> None:
    region = quantities.outline(scenario)
    sites = quantities.site_positions(scenario)[:, :2]
    if len(sites) < 3 or region.area == 0:
        return  # That cannot locate anything, which solving reports.
    spread = float(np.hypot(*np.ptp(sites, axis=0)))
    distance = region.distance(shapely.multipoints(sites))
    if spread and distance > max(100 * spread, 1e4):
        raise InputError(
            f"the region lies {length(distance)} from sites that span {length(spread)}. "
            "Give both in the same coordinate frame."
        )
    cover = scenario.cover
    if cover.centers_m and cover.radius_m:
        needed = covering_radius(region, np.array(cover.centers_m))
        if needed > cover.radius_m * (1 + _ROUNDED_RADIUS):
            raise InputError(
                f"the cover leaves part of the region out: cover.radius_m is {cover.radius_m:g}, and these "
                f"centres need {needed:.6g}. Raise it, or remove the cover (--set cover=null) to have one chosen."
            )


def covering_radius(region: shapely.Geometry, centers: np.ndarray) -> float:
    """The least radius at which circles at `centers`, `(circles, 2)`, cover the region."""
    centers = np.unique(centers, axis=0)
    cells = [region]
    if len(centers) > 1:
        diagram = shapely.voronoi_polygons(
            shapely.multipoints(centers), extend_to=region, ordered=True
        )
        cells = shapely.intersection(shapely.make_valid(shapely.get_parts(diagram)), region)
    corners, owner = shapely.get_coordinates(cells, return_index=True)
    return float(np.hypot(*(corners - centers[owner]).T).max())
