"""The keys of a loaded scenario as arrays and shapes.

A scenario can often state one thing in several ways, such as a capacity in either of two units,
for all sites or for each. The functions here give each thing one form.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import shapely

from cranpos.errors import InputError, suggest
from cranpos.scenario.schema import FromSpectrum, Scenario, Spectrum

# What a site gets if a table by name leaves it out. A capacity has no default. The keys are stems
# for `site_rates`. A ceiling is the largest capacity that a plan may give a site's link.
_DEFAULT_RATES = {"ceiling": np.inf, "cost_per": 1.0}


# Sites


def site_names(scenario: Scenario) -> tuple[str, ...]:
    """Return the sites' names. Without `sites.names`, they are "1", "2" and so on."""
    if scenario.sites.names:
        return scenario.sites.names
    site_count = len(scenario.sites.positions_m or ())
    return tuple(str(number) for number in range(1, site_count + 1))


def site_positions(scenario: Scenario) -> np.ndarray:
    """Return the sites' positions, `(sites, 3)`, m. The default height is `sites.height_m`."""
    default_height_m = scenario.sites.height_m
    positions_m = [
        position if len(position) == 3 else (*position, default_height_m)
        for position in scenario.sites.positions_m or ()
    ]
    return np.array(positions_m, dtype=float).reshape(-1, 3)


def select_sites(scenario: Scenario, chosen: Sequence[str | int] | None, key: str) -> np.ndarray:
    """Return the mask, `(sites,)`, of the `chosen` sites, or of all sites for None.

    A site is chosen by its name, or else by its number, counted from 1. `key` is the scenario key
    that the InputError for an unknown site names.
    """
    names = np.array(site_names(scenario), dtype=object)
    if chosen is None:
        return np.ones(len(names), dtype=bool)

    mask = np.zeros(len(names), dtype=bool)
    for site in chosen:
        matches = names == str(site)
        if not matches.any() and isinstance(site, int):
            matches = np.arange(1, len(names) + 1) == site
        if not matches.any():
            raise InputError(
                f"{key} names the site {site!r}, which does not exist. {suggest(site, names)}"
            )
        mask |= matches
    return mask


def per_site(scenario: Scenario, value: Any, key: str, default: float | None = None) -> np.ndarray:
    """Return one value for each site, `(sites,)`.

    Parameters
    ----------
    value
        One number for all sites, a list with one for each, or a table by the sites' names.
    key
        The scenario key that holds the value, for error messages.
    default
        What a site gets if the table has neither its name nor an entry "default".
    """
    if isinstance(value, dict):
        return _per_site_by_name(scenario, value, key, default)

    site_count = len(site_names(scenario))
    if isinstance(value, Sequence) and len(value) != site_count:
        raise InputError(
            f"{key} has {len(value)} values for {site_count} sites. Give one number, or one a site."
        )
    return np.broadcast_to(np.asarray(value, dtype=float), site_count).copy()


def _per_site_by_name(
    scenario: Scenario, table: Mapping[str, float], key: str, default: float | None
) -> np.ndarray:
    names = site_names(scenario)
    default = table.get("default", default)
    if default is None:
        values = np.zeros(len(names))
        has_value = np.zeros(len(names), dtype=bool)
    else:
        values = np.full(len(names), default, dtype=float)
        has_value = np.ones(len(names), dtype=bool)

    for name, value in table.items():
        if name != "default":
            selected = select_sites(scenario, [name], key)
            values[selected] = value
            has_value |= selected

    if not has_value.all():
        name = names[np.flatnonzero(~has_value)[0]]
        raise InputError(f"{key} has no value for the site {name!r}. Add one, or a default.")
    return values


# Rates


def mbps_per_bps_hz(scenario: Scenario) -> float:
    """Return the Mbit/s in one bit/s/Hz.

    That is the rate while the signal lasts or, with `fronthaul.fixes_per_s`, its mean over time.
    """
    fixes_per_s = scenario.fronthaul.fixes_per_s
    duty_cycle = 1.0 if fixes_per_s is None else fixes_per_s * scenario.signal.duration_s
    return scenario.signal.bandwidth_hz / 1e6 * duty_cycle


def site_rates(scenario: Scenario, table: str, stem: str) -> np.ndarray | None:
    """Read the key `<stem>_bps_hz` or `<stem>_mbps` of a table, as `(sites,)`, in bit/s/Hz.

    For example, `site_rates(scenario, "fronthaul", "capacity")` gives the capacities. Returns None
    if the table has neither key. The stem "cost_per" serves only to check the keys, because a cost
    per unit of rate converts the other way. `design/network.py` does that conversion.
    """
    units_per_bps_hz = {f"{stem}_bps_hz": 1.0, f"{stem}_mbps": mbps_per_bps_hz(scenario)}
    for key, scale in units_per_bps_hz.items():
        value = getattr(getattr(scenario, table), key)
        if value is not None:
            return per_site(scenario, value, f"{table}.{key}", _DEFAULT_RATES.get(stem)) / scale
    return None


def sites_with_capacity(scenario: Scenario) -> np.ndarray:
    """Return the mask, `(sites,)`, of the sites with capacity, or of all if none is stated."""
    capacity = site_rates(scenario, "fronthaul", "capacity")
    if capacity is None:
        return np.ones(len(site_names(scenario)), dtype=bool)
    return capacity > 0


def rate_unit(scenario: Scenario, asked_in_mbps: bool | None = None) -> tuple[str, float]:
    """Return the unit in which the user thinks of rates, and how many of it make one bit/s/Hz.

    The scenario's keys decide, unless `asked_in_mbps` gives the unit of a plan's budget.
    """
    in_mbps = asked_in_mbps
    if in_mbps is None:
        values_that_imply_mbps = (
            scenario.fronthaul.capacity_mbps,
            scenario.fronthaul.fixes_per_s,
            scenario.plan.cost_per_mbps,
            scenario.plan.ceiling_mbps,
        )
        in_mbps = any(value is not None for value in values_that_imply_mbps)
    if in_mbps:
        return "Mbit/s", mbps_per_bps_hz(scenario)
    return "bit/s/Hz", 1.0


# The region


def region_outline(scenario: Scenario) -> shapely.Geometry:
    """Return the region in metres, before the obstacles' footprints are cut out of it.

    The default is the convex hull of the sites, which is a line or a point if they are collinear.
    Raises an InputError for a stated polygon that crosses itself or has no area.
    """
    region = scenario.region
    if region.parts_m:
        key = "region"
        polygons = [shapely.Polygon(outer_ring, holes) for outer_ring, *holes in region.parts_m]
    elif region.polygon_m:
        key = "region.polygon_m"
        polygons = [shapely.Polygon(region.polygon_m)]
    else:
        return shapely.multipoints(site_positions(scenario)[:, :2]).convex_hull

    for polygon in polygons:
        if not polygon.is_valid or polygon.area == 0:
            raise InputError(
                f"{key} is not a simple polygon with an area ({shapely.is_valid_reason(polygon)}). "
                "List its corners in order around the outline."
            )
    if len(polygons) == 1:
        return polygons[0]
    return shapely.union_all(polygons)


# Spectra


def spectrum_tables(scenario: Scenario) -> dict[str, FromSpectrum]:
    """Return the tables that can hold a spectrum or name a file of one, by their keys."""
    tables: dict[str, FromSpectrum] = {"signal": scenario.signal, "noise": scenario.noise}
    for index, table in enumerate(scenario.noise.measured):
        tables[f"noise.measured[{index}]"] = table
    return tables


def spectra_of(scenario: Scenario) -> dict[str, Spectrum]:
    """Return the spectra that the scenario holds, by the keys of their tables."""
    tables = spectrum_tables(scenario)
    return {key: table.spectrum for key, table in tables.items() if table.spectrum is not None}


def band_edges(scenario: Scenario) -> np.ndarray:
    """Return the edges of the bins, `(bins + 1,)`, in Hz from the centre frequency."""
    bins = scenario.grid.bins
    bin_width_hz = scenario.signal.bandwidth_hz / bins
    return (np.arange(bins + 1) - bins / 2) * bin_width_hz


def average_over_bins(edges: np.ndarray, density: np.ndarray, bin_edges: np.ndarray) -> np.ndarray:
    """Return the mean in each bin, `(bins,)`, of a piecewise constant density.

    Parameters
    ----------
    edges
        `(steps + 1,)`. The ascending edges of the density's steps. They must span all the bins.
    density
        `(steps,)`. The density in each step, in a linear unit, and not in dB.
    bin_edges
        `(bins + 1,)`. The ascending edges of the bins.
    """
    # Cut the band into pieces that each lie within one step and one bin.
    inner_edges = edges[(edges > bin_edges[0]) & (edges < bin_edges[-1])]
    cuts = np.union1d(bin_edges, inner_edges)
    midpoints = (cuts[1:] + cuts[:-1]) / 2
    step_of_piece = np.clip(np.searchsorted(edges, midpoints) - 1, 0, len(density) - 1)
    piece_power = density[step_of_piece] * np.diff(cuts)

    # Each bin sums its own pieces. With differences of a cumulative sum, a weak bin after a strong
    # one would be lost in rounding errors.
    first_piece_of_bin = np.searchsorted(cuts, bin_edges[:-1])
    bin_power = np.add.reduceat(piece_power, first_piece_of_bin)
    return bin_power / np.diff(bin_edges)
