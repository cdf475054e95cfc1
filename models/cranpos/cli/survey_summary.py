"""The summary that `survey` prints. All of it is read from the scenario that `survey` wrote."""

from pathlib import Path
from typing import TypedDict

import numpy as np

from cranpos.cli.console import command_line, print_line, print_table
from cranpos.output import format_frequency, format_significant
from cranpos.scenario import quantities
from cranpos.scenario.schema import Scenario


class SiteSummary(TypedDict):
    """One site of a survey. Its SNR is None if it did not hear the signal."""

    name: str
    snr_db: float | None
    capacity_bps: float


class SurveySummary(TypedDict):
    """The figures of a survey, under the keys that `--json` prints."""

    bandwidth_hz: float
    center_frequency_hz: float | None
    bins: int
    duration_s: float
    sites: list[SiteSummary]


def summarize_survey(scenario: Scenario) -> SurveySummary:
    """Return the figures of a scenario that `survey` made."""
    signal = scenario.signal
    snr_db = _mean_snr_db(scenario)
    names = quantities.site_names(scenario)
    capacities_bps_hz = quantities.per_site(
        scenario, scenario.fronthaul.capacity_bps_hz, "fronthaul.capacity_bps_hz"
    )
    sites = [
        SiteSummary(name=name, snr_db=snr_db.get(name), capacity_bps=capacity * signal.bandwidth_hz)
        for name, capacity in zip(names, capacities_bps_hz.tolist(), strict=True)
    ]
    return SurveySummary(
        bandwidth_hz=signal.bandwidth_hz,
        center_frequency_hz=signal.center_frequency_hz,
        bins=scenario.grid.bins,
        duration_s=signal.duration_s,
        sites=sites,
    )


def _mean_snr_db(scenario: Scenario) -> dict[str | int, float]:
    """Return each site's SNR in dB, as a weighted mean over the bins.

    A bin's weight is SNR / (1 + SNR), summed over the sites' noise tables, so bins without signal
    hardly count. A site that did not hear the signal has no noise table, and is left out.
    """
    signal = scenario.signal.spectrum
    assert signal is not None, "a survey always writes the signal's spectrum"
    tables = scenario.noise.measured
    noise_dbm_hz = [table.spectrum.psd_dbm_hz for table in tables if table.spectrum]
    snr_db = np.array(signal.psd_dbm_hz) - noise_dbm_hz  # (tables, bins)
    signal_share = 1 / (1 + 10 ** (-snr_db / 10))
    weight = signal_share.sum(axis=0)
    means_db = snr_db @ weight / weight.sum()

    by_site: dict[str | int, float] = {}
    for table, mean_db in zip(tables, means_db.tolist(), strict=True):
        for site in table.sites or ():
            by_site[site] = mean_db
    return by_site


def print_survey_summary(summary: SurveySummary, path: Path) -> None:
    """Print the band and the sites of a survey that is saved at `path`."""
    band = format_frequency(summary["bandwidth_hz"])
    if summary["center_frequency_hz"]:
        band += f" around {format_frequency(summary['center_frequency_hz'])}"
    overview = [
        ("Band", f"{band}, in {summary['bins']} bins"),
        ("Duration", f"{format_significant(summary['duration_s'])} s"),
        ("Saved", str(path)),
        ("Next", command_line(["cranpos", "solve", str(path)])),
    ]
    print_table(overview)
    print_line()
    rows = []
    for site in summary["sites"]:
        snr_db = None if site["snr_db"] is None else round(site["snr_db"], 1)
        rows.append((site["name"], snr_db, site["capacity_bps"]))
    print_table([("site", "SNR in the signal's bins (dB)", "link (bit/s)"), *rows])
