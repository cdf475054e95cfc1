"""Checks that span several tables of a scenario. The schema checks each table on its own."""

from collections.abc import Sequence

import numpy as np
import shapely

from cranpos import limits
from cranpos.errors import InputError, require_within_limit
from cranpos.output import format_length
from cranpos.scenario import quantities
from cranpos.scenario.candidates import candidate_positions
from cranpos.scenario.environments import environment_of
from cranpos.scenario.misplaced_obstacles import warn_if_misplaced
from cranpos.scenario.obstacles import obstacle_geometry
from cranpos.scenario.schema import Group, Interferer, Measured, Scenario

# The relative tolerance where two computed numbers should be equal.
_ROUNDING = 1e-9
# The relative tolerance of a radius that the user typed: 70.7 is meant as 50 sqrt(2).
_RADIUS_ROUNDING = 1e-3
# An interferer that lies this many half bands out was probably given by its radio frequency.
_MAX_INTERFERER_HALF_BANDS = 20
# A region further from the sites than this multiple of their extent is in another coordinate frame.
_MAX_REGION_DISTANCE_IN_EXTENTS = 100
# A region within this distance is accepted however close together the sites are.
_ACCEPTED_REGION_DISTANCE_M = 1e4


def check_scenario(scenario: Scenario) -> None:
    """Raise an InputError unless the tables agree with each other and fit the size limits.

    It also warns of obstacles that seem to be misplaced.
    """
    _check_sizes(scenario)
    environment_of(scenario)  # It refuses a delay spread that does not suit the K factor.
    _check_rates(scenario)
    _check_site_lists(scenario)
    _check_interferers(scenario)
    _check_spectra(scenario)
    _check_plan_and_recordings(scenario)
    _check_fronthaul(scenario)
    _check_region(scenario)
    _check_obstacles(scenario)

    candidate_count = len(candidate_positions(scenario))
    if candidate_count + len(quantities.site_positions(scenario)) == 0:
        raise InputError("the scenario has no sites, and no candidates")


def _check_sizes(scenario: Scenario) -> None:
    sites = len(scenario.sites.positions_m or ())
    split_the_area = "Split the area into parts."
    require_within_limit(sites, limits.SITES, f"there are {sites:,} sites", split_the_area)
    if not scenario.signal.known:
        description = f"there are {sites:,} sites, and signal.known is false"
        require_within_limit(sites, limits.UNKNOWN_WAVEFORM_SITES, description, split_the_area)

    bins = scenario.grid.bins
    description = f"there are {sites:,} sites by {bins:,} bins"
    use_fewer_bins = f"Set grid.bins to {limits.SITE_BINS // max(sites, 1):,} or fewer."
    require_within_limit(sites * bins, limits.SITE_BINS, description, use_fewer_bins)

    names = scenario.sites.names
    if names is not None and len(names) != sites:
        raise InputError(f"sites.names has {len(names)} names for {sites} sites")

    corners = len(scenario.region.polygon_m or ())
    for rings in scenario.region.parts_m or ():
        corners += sum(len(ring) for ring in rings)
    description = f"the region has {corners:,} corners"
    require_within_limit(corners, limits.REGION_VERTICES, description, "Simplify its outline.")


# The next three checks read the keys that refer to sites, and discard the values. Reading a key
# raises an InputError for a site that does not exist, and for a list of the wrong length.


def _check_rates(scenario: Scenario) -> None:
    quantities.site_rates(scenario, "fronthaul", "capacity")
    quantities.site_rates(scenario, "plan", "ceiling")
    quantities.site_rates(scenario, "plan", "cost_per")


def _check_site_lists(scenario: Scenario) -> None:
    entries_by_key: dict[str, Sequence[Interferer | Measured | Group]] = {
        "noise.interferers": scenario.noise.interferers,
        "noise.measured": scenario.noise.measured,
        "plan.groups": scenario.plan.groups,
    }
    for key, entries in entries_by_key.items():
        for index, entry in enumerate(entries):
            quantities.select_sites(scenario, entry.sites, f"{key}[{index}].sites")


def _check_plan_and_recordings(scenario: Scenario) -> None:
    plan = scenario.plan
    quantities.select_sites(scenario, plan.required, "plan.required")
    if plan.cost_per_site:
        quantities.per_site(scenario, plan.cost_per_site, "plan.cost_per_site", default=0)

    if scenario.recordings is not None and scenario.recordings.frequency_offset_hz:
        offsets_hz = scenario.recordings.frequency_offset_hz
        quantities.per_site(scenario, offsets_hz, "recordings.frequency_offset_hz", default=0)


def _check_interferers(scenario: Scenario) -> None:
    """Refuse an offset that seems to be a radio frequency, which is always positive."""
    if not scenario.signal.center_frequency_hz:
        return
    half_band_hz = scenario.signal.bandwidth_hz / 2
    for index, interferer in enumerate(scenario.noise.interferers):
        max_offset_hz = _MAX_INTERFERER_HALF_BANDS * half_band_hz + interferer.bandwidth_hz
        if interferer.offset_hz > max_offset_hz:
            raise InputError(
                f"noise.interferers[{index}].offset_hz is {interferer.offset_hz:g}, "
                "far outside the band. "
                "Give its distance from the centre frequency, not its radio frequency."
            )


def _check_spectra(scenario: Scenario) -> None:
    half_band_hz = scenario.signal.bandwidth_hz / 2
    for key, spectrum in quantities.spectra_of(scenario).items():
        half_span_hz = min(-spectrum.edges_hz[0], spectrum.edges_hz[-1])
        if half_span_hz < half_band_hz * (1 - _ROUNDING):
            raise InputError(
                f"{key}.spectrum does not span the band, {-half_band_hz:g} to {half_band_hz:g} Hz"
            )


def _check_fronthaul(scenario: Scenario) -> None:
    fronthaul = scenario.fronthaul
    signal = scenario.signal
    duty_cycle = (fronthaul.fixes_per_s or 0) * signal.duration_s
    if duty_cycle > 1 + _ROUNDING:
        raise InputError(
            f"fronthaul.fixes_per_s is {fronthaul.fixes_per_s:g}, but a second holds only "
            f"{1 / signal.duration_s:.4g} signals of signal.duration_s"
        )
    if not signal.known and fronthaul.quantizer == "bfp":
        raise InputError(
            'signal.known = false cannot be combined with fronthaul.quantizer = "bfp", '
            'whose sections are chosen for each site alone. Use "adaptive" or "fixed".'
        )


def _check_region(scenario: Scenario) -> None:
    region = quantities.region_outline(scenario)
    sites_m = quantities.site_positions(scenario)[:, :2]
    if len(sites_m) < 3 or region.area == 0:
        return  # Such a layout cannot locate anything, which is reported when it is solved.

    extent_m = float(np.hypot(*np.ptp(sites_m, axis=0)))
    distance_m = region.distance(shapely.multipoints(sites_m))
    max_distance_m = max(_MAX_REGION_DISTANCE_IN_EXTENTS * extent_m, _ACCEPTED_REGION_DISTANCE_M)
    if extent_m > 0 and distance_m > max_distance_m:
        raise InputError(
            f"the region lies {format_length(distance_m)} from sites that span "
            f"{format_length(extent_m)}. Give both in the same coordinate frame."
        )

    # The cover is a set of circles, which together must contain the region.
    cover = scenario.cover
    if cover.centers_m and cover.radius_m:
        needed_radius_m = covering_radius(region, np.array(cover.centers_m))
        if needed_radius_m > cover.radius_m * (1 + _RADIUS_ROUNDING):
            raise InputError(
                f"the cover leaves part of the region out: cover.radius_m is {cover.radius_m:g}, "
                f"and these centres need {needed_radius_m:.6g}. "
                "Raise it, or remove the cover (--set cover=null) to have one chosen."
            )


def covering_radius(region: shapely.Geometry, centers: np.ndarray) -> float:
    """Return the least radius, m, at which circles at `centers`, `(circles, 2)`, cover the region.

    Each circle must cover the intersection of the region with its centre's Voronoi cell. That
    intersection is a polygon, so its furthest point from the centre is a corner.
    """
    centers = np.unique(centers, axis=0)
    cells = [region]
    if len(centers) > 1:
        points = shapely.multipoints(centers)
        diagram = shapely.voronoi_polygons(points, extend_to=region, ordered=True)
        cells = shapely.intersection(shapely.make_valid(shapely.get_parts(diagram)), region)

    corners, cell_of_corner = shapely.get_coordinates(cells, return_index=True)
    offsets = corners - centers[cell_of_corner]
    return float(np.hypot(offsets[:, 0], offsets[:, 1]).max())


def _check_obstacles(scenario: Scenario) -> None:
    obstacles = obstacle_geometry(scenario)
    if obstacles is None:
        return

    sites_m = quantities.site_positions(scenario)
    enclosed_sites, enclosing_shapes = obstacles.enclosing(sites_m)
    if len(enclosed_sites) > 0:
        site = enclosed_sites[0]
        name = quantities.site_names(scenario)[site]
        roof_m = obstacles.heights_m[enclosing_shapes[0]]
        roof = f"{roof_m:g} m" if roof_m < np.inf else "no height, so it is endless"
        raise InputError(
            f"the site {name!r} is inside a building and under its roof: "
            f"it is {sites_m[site, 2]:g} m high, and that obstacle has {roof}. "
            "Move or raise the site. "
            "If the polygons are the rooms of a floor plan, set obstacles.solid = false."
        )

    warn_if_misplaced(scenario, obstacles, np.vstack([sites_m, candidate_positions(scenario)]))
