"""The candidate sites of a plan: a square grid of places in the region where new sites may go."""

from typing import Any

import numpy as np
import shapely

from cranpos import limits
from cranpos.errors import InputError
from cranpos.scenario import quantities
from cranpos.scenario.obstacles import obstacle_geometry
from cranpos.scenario.schema import Scenario

# A candidate keeps this far from obstacles and existing sites, so that it is neither in a wall nor
# on an existing mast.
_CLEARANCE_M = 0.25
# This is added to the number of steps across the region, so that 2.999... steps count as 3.
_STEP_ROUNDING = 1e-9
# A point this near the region counts as inside, so that rounding drops no point on the edge.
_EDGE_TOLERANCE_M = 1e-6
# The grid over the region's bounding box is built first. A thin region keeps few of its points,
# so that grid may be much larger than the limit on candidates, but it must fit in memory.
_MAX_GRID_POINTS = 1000 * limits.CANDIDATES


def candidate_positions(scenario: Scenario) -> np.ndarray:
    """Return the candidates' positions, `(candidates, 3)`, m.

    The array is empty without `plan.candidates`. Raises an InputError if the region has no area,
    or if there are too many candidates.
    """
    candidates = scenario.plan.candidates
    region = quantities.region_outline(scenario)
    if candidates is None:
        return np.empty((0, 3))
    if not region.area:
        raise InputError(
            "plan.candidates needs a region to lie in. Give region.polygon_m or region.file."
        )

    points = _grid_points_in(region, candidates.spacing_m)
    points = _drop_occupied(points, scenario)
    if len(points) > limits.CANDIDATES:
        raise _too_many_error(region, candidates.spacing_m)

    height_m = scenario.sites.height_m if candidates.height_m is None else candidates.height_m
    return np.column_stack([shapely.get_coordinates(points), np.full(len(points), height_m)])


def _grid_points_in(region: shapely.Geometry, spacing_m: float) -> np.ndarray:
    """Return the Shapely points in the region, of a grid centred on its bounding box."""
    lower_corner, upper_corner = np.reshape(region.bounds, (2, 2))
    counts = np.floor((upper_corner - lower_corner) / spacing_m + _STEP_ROUNDING) + 1
    if counts.prod() > _MAX_GRID_POINTS:
        raise _too_many_error(region, spacing_m)

    axes = [(np.arange(count) - (count - 1) / 2) * spacing_m for count in counts]
    offsets = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2)
    points = shapely.points(offsets + (lower_corner + upper_corner) / 2)
    return points[shapely.dwithin(region, points, _EDGE_TOLERANCE_M)]


def _drop_occupied(points: np.ndarray, scenario: Scenario) -> np.ndarray:
    """Remove the Shapely points that are too near an existing site or an obstacle."""
    occupied = shapely.points(quantities.site_positions(scenario)[:, :2])
    obstacles = obstacle_geometry(scenario)
    if obstacles is not None:
        occupied = np.append(occupied, obstacles.shapes)
    too_near, _ = shapely.STRtree(occupied).query(points, "dwithin", _CLEARANCE_M)
    return np.delete(points, too_near)


def _too_many_error(region: shapely.Geometry, spacing_m: float) -> InputError:
    estimate = region.area / spacing_m**2
    return InputError(
        f"plan.candidates.spacing_m is {spacing_m:g}, which gives about {estimate:,.0f} "
        f"candidates, past the limit of {limits.CANDIDATES}. Raise it."
    )


def candidate_overrides(scenario: Scenario) -> dict[str, Any]:
    """Return the overrides that turn the candidates into sites, named "new 1", "new 2" and so on.

    Where a key of the plan lists one value for each site, the candidates get the least favourable
    value: the highest cost, or the lowest ceiling. A ceiling is the largest capacity of a site's
    link.
    """
    if scenario.plan.candidates is None:
        return {}
    positions_m = candidate_positions(scenario)
    count = len(positions_m)
    site_names = quantities.site_names(scenario)

    overrides: dict[str, Any] = {
        "plan.candidates": None,
        "sites.positions_m": [*(scenario.sites.positions_m or ()), *positions_m.tolist()],
        "sites.names": [*site_names, *_new_names(count, site_names)],
    }
    for key, values in scenario.plan:
        if not isinstance(values, tuple) or not values:
            continue
        if key.startswith("cost"):
            overrides[f"plan.{key}"] = list(values) + [max(values)] * count
        elif key.startswith("ceiling"):
            overrides[f"plan.{key}"] = list(values) + [min(values)] * count
    return overrides


def _new_names(count: int, taken_names: tuple[str, ...]) -> list[str]:
    names: list[str] = []
    number = 0
    while len(names) < count:
        number += 1
        if f"new {number}" not in taken_names:
            names.append(f"new {number}")
    return names
