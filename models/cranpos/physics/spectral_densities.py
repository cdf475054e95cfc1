"""The spectral densities of a scenario."""

import numpy as np

from cranpos.errors import InputError
from cranpos.physics.units import from_db
from cranpos.scenario import quantities
from cranpos.scenario.schema import Scenario, Spectrum

# The lowest level that can be stated. TOML has no other way to write a gap.
_NO_POWER_DBM_HZ = -400


def bin_frequencies(scenario: Scenario) -> np.ndarray:
    """`(bins,)`, Hz, ascending: bin centres or, by the paper's rule, their outer edges."""
    edges = quantities.band_edges(scenario)
    if scenario.grid.rule == "paper":
        return np.delete(edges, len(edges) // 2)
    return (edges[1:] + edges[:-1]) / 2


def _binned(spectrum: Spectrum, edges: np.ndarray) -> np.ndarray:
    levels = np.array(
        [
            -np.inf if level is None or level <= _NO_POWER_DBM_HZ else level
            for level in spectrum.psd_dbm_hz
        ]
    )
    return quantities.average_over(np.array(spectrum.edges_hz), from_db(levels), edges)


def signal_density(scenario: Scenario) -> np.ndarray:
    """`(bins,)`, mW/Hz."""
    signal = scenario.signal
    density = np.full(scenario.grid.bins, from_db(signal.psd_dbm_hz or 0.0))
    if signal.spectrum:
        density = _binned(signal.spectrum, quantities.band_edges(scenario))
    if np.count_nonzero(density) < 2:
        raise InputError(
            "the signal has power in fewer than two bins, so it says nothing about delay. Raise grid.bins."
        )
    if signal.power_dbm is not None:
        density *= from_db(signal.power_dbm) / (density.mean() * signal.bandwidth_hz)
    return density


def noise_density(scenario: Scenario) -> np.ndarray:
    """`(sites, bins)`, mW/Hz, read-only: the receiver's floor or a louder measurement, plus interferers."""
    noise, edges = scenario.noise, quantities.band_edges(scenario)
    rho = noise.ar1_rho
    half_angle = np.pi * bin_frequencies(scenario) / scenario.signal.bandwidth_hz
    colour = (1 - rho**2) / (
        (1 - rho) ** 2 * np.cos(half_angle) ** 2 + (1 + rho) ** 2 * np.sin(half_angle) ** 2
    )
    floor = from_db(noise.psd_dbm_hz + noise.figure_db) * colour
    shape = (len(scenario.sites.positions_m or ()), len(floor))
    density = np.broadcast_to(
        np.maximum(floor, _binned(noise.spectrum, edges)) if noise.spectrum else floor, shape
    )
    if not (noise.measured or noise.interferers):
        return density
    density = density.copy()
    # A measurement for some sites overrules one for all.
    for measured in sorted(noise.measured, key=lambda entry: entry.sites is not None):
        assert measured.spectrum, "load_scenario reads every file"
        sites = quantities.select_sites(scenario, measured.sites, "noise.measured")
        density[sites] = np.maximum(floor, _binned(measured.spectrum, edges))
    for source in noise.interferers:
        low, high = (
            source.offset_hz - source.bandwidth_hz / 2,
            source.offset_hz + source.bandwidth_hz / 2,
        )
        overlap = np.diff(np.clip(edges, low, high)) / np.diff(edges)
        sites = quantities.select_sites(scenario, source.sites, "noise.interferers")
        density[sites] += overlap * from_db(source.psd_dbm_hz)
    density.flags.writeable = False
    return density
