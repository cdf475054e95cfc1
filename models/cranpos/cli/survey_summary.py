"""What `survey` tells a person, all read from the scenario that it wrote."""

from typing import Any

import numpy as np

from cranpos.cli.console import say, say_table
from cranpos.output import figure, hertz
from cranpos.scenario import quantities
from cranpos.scenario.schema import Scenario


def _snr_db(scenario: Scenario) -> dict[Any, float]:
    """By site: the mean over the bins, each counted by how much of it is signal at the sites."""
    signal, tables = scenario.signal.spectrum, scenario.noise.measured
    assert signal is not None
    snr_db = np.array(signal.psd_dbm_hz) - [
        table.spectrum.psd_dbm_hz for table in tables if table.spectrum
    ]
    weight = (1 / (1 + 10 ** (-snr_db / 10))).sum(axis=0)
    means = (snr_db @ weight / weight.sum()).tolist()
    return {
        site: mean for table, mean in zip(tables, means, strict=True) for site in table.sites or ()
    }


def surveyed(scenario: Scenario) -> dict[str, Any]:
    signal, snr_db = scenario.signal, _snr_db(scenario)
    rates = quantities.per_site(
        scenario, scenario.fronthaul.capacity_bps_hz, "fronthaul.capacity_bps_hz"
    )
    return {
        "bandwidth_hz": signal.bandwidth_hz,
        "center_frequency_hz": signal.center_frequency_hz,
        "bins": scenario.grid.bins,
        "duration_s": signal.duration_s,
        "sites": [
            {"name": name, "snr_db": snr_db.get(name), "capacity_bps": rate * signal.bandwidth_hz}
            for name, rate in zip(quantities.site_names(scenario), rates.tolist(), strict=True)
        ],
    }


def describe_survey(found: dict[str, Any], closing: list[tuple[str, str]]) -> None:
    centre = (
        f" around {hertz(found['center_frequency_hz'])}" if found["center_frequency_hz"] else ""
    )
    band = f"{hertz(found['bandwidth_hz'])}{centre}, in {found['bins']} bins"
    say_table([("Band", band), ("Duration", f"{figure(found['duration_s'])} s"), *closing])
    say()
    rows = [
        (own["name"], own["snr_db"] and round(own["snr_db"], 1), own["capacity_bps"])
        for own in found["sites"]
    ]
    say_table([("site", "SNR in the signal's bins (dB)", "link (bit/s)"), *rows])
