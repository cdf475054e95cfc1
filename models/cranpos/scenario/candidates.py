"""The grid of places where a plan may put new sites."""

from typing import Any

import numpy as np
import shapely

from cranpos import limits
from cranpos.errors import InputError
from cranpos.scenario import quantities
from cranpos.scenario.obstacles import solids
from cranpos.scenario.schema import Scenario

# From obstacles and existing sites, so that no candidate is in a wall or doubles a mast.
_CLEARANCE_M = 0.25


def candidate_positions(scenario: Scenario) -> np.ndarray:
    """`(candidates, 3)`: a grid about the middle of the region, in it, and clear of obstacles."""
    grid, region, sites = (
        scenario.plan.candidates,
        quantities.outline(scenario),
        quantities.site_positions(scenario),
    )
    if grid is None:
        return np.empty((0, 3))
    if not region.area:
        raise InputError(
            "plan.candidates needs a region to lie in. Give region.polygon_m or region.file."
        )
    low, high = np.reshape(region.bounds, (2, 2))
    counts = np.floor((high - low) / grid.spacing_m + 1e-9) + 1
    too_many = InputError(
        f"plan.candidates.spacing_m is {grid.spacing_m:g}, which gives about {region.area / grid.spacing_m**2:,.0f} "
        f"candidates, past the limit of {limits.CANDIDATES}. Raise it."
    )
    if counts.prod() > 1000 * limits.CANDIDATES:
        raise too_many
    axes = [(np.arange(count) - (count - 1) / 2) * grid.spacing_m for count in counts]
    places = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2) + (low + high) / 2
    points = shapely.points(places)
    points = points[shapely.dwithin(region, points, 1e-6)]
    taken = np.append(
        shapely.points(sites[:, :2]), found.shapes if (found := solids(scenario)) else []
    )
    points = np.delete(points, shapely.STRtree(taken).query(points, "dwithin", _CLEARANCE_M)[0])
    if len(points) > limits.CANDIDATES:
        raise too_many
    height = scenario.sites.height_m if grid.height_m is None else grid.height_m
    return np.column_stack([shapely.get_coordinates(points), np.full(len(points), height)])


def with_candidates(scenario: Scenario) -> dict[str, Any]:
    """Overrides that make the candidates sites. Where a list has one value a site, they take its least favourable."""
    added, names = candidate_positions(scenario), quantities.site_names(scenario)
    if scenario.plan.candidates is None:
        return {}
    unused = (
        name for n in range(1, len(names) + len(added) + 1) if (name := f"new {n}") not in names
    )
    overrides: dict[str, Any] = {
        "plan.candidates": None,
        "sites.positions_m": [*(scenario.sites.positions_m or ()), *added.tolist()],
        "sites.names": [*names, *(next(unused) for _ in added)],
    }
    for key, value in scenario.plan:
        if key.startswith(("cost", "ceiling")) and isinstance(value, tuple) and value:
            overrides[f"plan.{key}"] = [
                *value,
                *[(max if key.startswith("cost") else min)(value)] * len(added),
            ]
    return overrides
