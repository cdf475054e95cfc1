"""Scenario keys as arrays and shapes."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import shapely

from cranpos.errors import InputError, suggest
from cranpos.scenario.schema import FromSpectrum, Scenario, Spectrum


def site_names(scenario: Scenario) -> tuple[str, ...]:
    return scenario.sites.names or tuple(
        str(n + 1) for n in range(len(scenario.sites.positions_m or ()))
    )


def site_positions(scenario: Scenario) -> np.ndarray:
    """`(sites, 3)`, metres."""
    rows = [(*row, scenario.sites.height_m)[:3] for row in scenario.sites.positions_m or ()]
    return np.array(rows, dtype=float).reshape(-1, 3)


def select_sites(scenario: Scenario, chosen: Sequence[str | int] | None, key: str) -> np.ndarray:
    """`(sites,)` mask of the sites named, or numbered from 1. None selects all."""
    names = np.array(site_names(scenario), dtype=object)
    mask = np.full(len(names), chosen is None)
    for site in chosen or ():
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
    """`(sites,)` from one number, one a site, or a table by name. A site that the table lacks gets its "default"."""
    names = site_names(scenario)
    if isinstance(value, dict):
        found = np.full(len(names), value.get("default", np.nan if default is None else default))
        for name in value.keys() - {"default"}:
            found[select_sites(scenario, [name], key)] = value[name]
        if np.isnan(found).any():
            raise InputError(
                f"{key} has no value for the site {names[np.isnan(found).argmax()]!r}. Add one, or a default."
            )
        return found
    if isinstance(value, Sequence) and len(value) != len(names):
        raise InputError(
            f"{key} has {len(value)} values for {len(names)} sites. Give one number, or one a site."
        )
    return np.broadcast_to(np.asarray(value, dtype=float), len(names)).copy()


def mbps_per_bps_hz(scenario: Scenario) -> float:
    """The Mbit/s in one bit/s/Hz: while the signal lasts or, with `fixes_per_s`, averaged over time."""
    signal, fixes = scenario.signal, scenario.fronthaul.fixes_per_s
    return signal.bandwidth_hz / 1e6 * (1.0 if fixes is None else fixes * signal.duration_s)


def site_rates(scenario: Scenario, table: str, stem: str) -> np.ndarray | None:
    """`(sites,)`, bit/s/Hz, from whichever of `<stem>_bps_hz` and `<stem>_mbps` the table has."""
    default = {"ceiling": np.inf, "cost_per": 1.0}.get(stem)
    for key, scale in ((f"{stem}_bps_hz", 1.0), (f"{stem}_mbps", mbps_per_bps_hz(scenario))):
        if (value := getattr(getattr(scenario, table), key)) is not None:
            return per_site(scenario, value, f"{table}.{key}", default) / scale
    return None


def sending(scenario: Scenario) -> np.ndarray:
    """`(sites,)` mask of those with capacity, or of all where none is given yet."""
    capacity = site_rates(scenario, "fronthaul", "capacity")
    return np.ones(len(site_names(scenario)), dtype=bool) if capacity is None else capacity > 0


def outline(scenario: Scenario) -> shapely.Geometry:
    """The region in metres, with any footprints still in it.

    The default, the sites' convex hull, is a line or a point for poor layouts.
    """
    region = scenario.region
    parts = region.parts_m or (((region.polygon_m,),) if region.polygon_m else None)
    if parts is None:
        return shapely.multipoints(site_positions(scenario)[:, :2]).convex_hull
    polygons = [shapely.Polygon(rings[0], rings[1:]) for rings in parts]
    for polygon in polygons:
        if not polygon.is_valid or polygon.area == 0:
            key = "region.polygon_m" if region.polygon_m else "region"
            raise InputError(
                f"{key} is not a simple polygon with an area ({shapely.is_valid_reason(polygon)}). "
                "List its corners in order around the outline."
            )
    return polygons[0] if len(polygons) == 1 else shapely.union_all(polygons)


def spectrum_tables(scenario: Scenario) -> dict[str, FromSpectrum]:
    """The tables that can hold a spectrum or name its file, by their key."""
    measured = {f"noise.measured[{n}]": table for n, table in enumerate(scenario.noise.measured)}
    return {"signal": scenario.signal, "noise": scenario.noise, **measured}


def spectra_of(scenario: Scenario) -> dict[str, Spectrum]:
    return {
        key: table.spectrum for key, table in spectrum_tables(scenario).items() if table.spectrum
    }


def band_edges(scenario: Scenario) -> np.ndarray:
    """`(bins + 1,)`, Hz from the centre frequency."""
    bins = scenario.grid.bins
    return (np.arange(bins + 1) - bins / 2) * (scenario.signal.bandwidth_hz / bins)


def average_over(edges: np.ndarray, density: np.ndarray, bin_edges: np.ndarray) -> np.ndarray:
    """The mean in each bin of a linear density that is constant between `edges`, which must span the bins."""
    # Summing pieces, not differencing a running integral, keeps a quiet bin exact beside a loud one.
    cuts = np.union1d(bin_edges, edges[(edges > bin_edges[0]) & (edges < bin_edges[-1])])
    step = np.clip(np.searchsorted(edges, (cuts[1:] + cuts[:-1]) / 2) - 1, 0, len(density) - 1)
    power = np.add.reduceat(density[step] * np.diff(cuts), np.searchsorted(cuts, bin_edges[:-1]))
    return power / np.diff(bin_edges)


def rate_unit(scenario: Scenario, asked_in_mbps: bool | None = None) -> tuple[str, float]:
    """The unit of the user's rates, and how much of it is a bit/s/Hz. A budget's unit overrules the scenario's."""
    fronthaul, plan = scenario.fronthaul, scenario.plan
    in_mbps = fronthaul.capacity_mbps, fronthaul.fixes_per_s, plan.cost_per_mbps, plan.ceiling_mbps
    if any(value is not None for value in in_mbps) if asked_in_mbps is None else asked_in_mbps:
        return "Mbit/s", mbps_per_bps_hz(scenario)
    return "bit/s/Hz", 1.0
