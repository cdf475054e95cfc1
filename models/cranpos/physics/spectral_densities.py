"""The power spectral densities of a scenario's signal and noise, Sx and Sz, on its bins."""

import numpy as np

from cranpos.errors import InputError
from cranpos.physics.units import from_db
from cranpos.scenario import quantities
from cranpos.scenario.schema import Scenario, Spectrum

# A level this low means no power at all. TOML has no null with which to write a gap.
_NO_POWER_DBM_HZ = -400


def bin_frequencies(scenario: Scenario) -> np.ndarray:
    """Return each bin's frequency from the band's centre, `(bins,)`, in Hz and ascending.

    It is the middle of the bin. Under the paper's rule it is the bin's outer edge.
    """
    edges_hz = quantities.band_edges(scenario)
    if scenario.grid.rule == "paper":
        # The middle edge, at 0 Hz, is the outer edge of no bin.
        return np.delete(edges_hz, len(edges_hz) // 2)
    return (edges_hz[1:] + edges_hz[:-1]) / 2


def signal_density(scenario: Scenario) -> np.ndarray:
    """Return the density Sx of the signal as it is transmitted, `(bins,)`, in mW/Hz.

    Raises InputError if fewer than two bins have power.
    """
    signal = scenario.signal
    if signal.spectrum:
        density = _average_over_bins(signal.spectrum, quantities.band_edges(scenario))
    elif signal.psd_dbm_hz is not None:
        density = np.full(scenario.grid.bins, from_db(signal.psd_dbm_hz))
    else:
        density = np.ones(scenario.grid.bins)  # The total power sets the level, below.

    if np.count_nonzero(density) < 2:
        raise InputError(
            "the signal has power in fewer than two bins, so it says nothing about delay. "
            "Raise grid.bins."
        )
    if signal.power_dbm is not None:
        unscaled_power_mw = density.mean() * signal.bandwidth_hz
        density *= from_db(signal.power_dbm) / unscaled_power_mw
    return density


def noise_density(scenario: Scenario) -> np.ndarray:
    """Return the density Sz of each site's noise, `(sites, bins)`, in mW/Hz and read-only.

    It is the receiver's noise floor, or a measured spectrum where that is louder. Interferers
    are added to it.
    """
    noise = scenario.noise
    edges_hz = quantities.band_edges(scenario)
    floor = _noise_floor(scenario)
    common = floor
    if noise.spectrum:
        common = np.maximum(floor, _average_over_bins(noise.spectrum, edges_hz))

    site_count = len(scenario.sites.positions_m or ())
    density = np.broadcast_to(common, (site_count, len(floor)))
    if not (noise.measured or noise.interferers):
        return density

    density = density.copy()
    # A measurement for some sites overrules one for all sites, so it is applied last.
    for measured in sorted(noise.measured, key=lambda entry: entry.sites is not None):
        assert measured.spectrum, "load_scenario reads every file"
        sites = quantities.select_sites(scenario, measured.sites, "noise.measured")
        density[sites] = np.maximum(floor, _average_over_bins(measured.spectrum, edges_hz))
    for interferer in noise.interferers:
        low_hz = interferer.offset_hz - interferer.bandwidth_hz / 2
        high_hz = interferer.offset_hz + interferer.bandwidth_hz / 2
        fraction_of_bin = np.diff(np.clip(edges_hz, low_hz, high_hz)) / np.diff(edges_hz)
        sites = quantities.select_sites(scenario, interferer.sites, "noise.interferers")
        density[sites] += fraction_of_bin * from_db(interferer.psd_dbm_hz)
    density.flags.writeable = False
    return density


def _noise_floor(scenario: Scenario) -> np.ndarray:
    """Return the receiver's own noise, `(bins,)`, in mW/Hz.

    It is a first-order autoregressive process, which is white where `noise.ar1_rho` is 0.
    """
    noise = scenario.noise
    rho = noise.ar1_rho
    half_angle = np.pi * bin_frequencies(scenario) / scenario.signal.bandwidth_hz
    # This is |1 - rho exp(-2 i half_angle)|^2, in a form that does not cancel as rho nears 1.
    response = (1 - rho) ** 2 * np.cos(half_angle) ** 2 + (1 + rho) ** 2 * np.sin(half_angle) ** 2
    colouring = (1 - rho**2) / response
    return from_db(noise.psd_dbm_hz + noise.figure_db) * colouring


def _average_over_bins(spectrum: Spectrum, edges_hz: np.ndarray) -> np.ndarray:
    """Return a spectrum's mean density between each pair of `edges_hz`, in mW/Hz."""
    levels_dbm_hz = [
        -np.inf if level is None or level <= _NO_POWER_DBM_HZ else level
        for level in spectrum.psd_dbm_hz
    ]
    density = from_db(np.array(levels_dbm_hz))
    return quantities.average_over_bins(np.array(spectrum.edges_hz), density, edges_hz)
