"""From invented recordings to a scenario."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import cranpos
from cranpos import CranposWarning
from invent_recordings import write
from located_scenes import TOWN, encode_quietly, holds_the_truth, locate_quietly


def test_a_narrow_signal_off_the_centre_gets_a_narrower_band_also_without_headers():
    scene = replace(TOWN, sample_rate_hz=400e3, bandwidth_hz=6e3, offset_hz=-110e3, duration_s=0.5)
    raw_files = write(scene, ".", "cs16")
    scenario = cranpos.survey("sites.csv", raw_files, sample_rate_hz=400e3)
    assert scenario.signal.bandwidth_hz < 400e3
    bits_per_s = scenario.signal.bandwidth_hz * scenario.fronthaul.capacity_bps_hz
    assert bits_per_s == pytest.approx(0.05 * 400e3)

    design = cranpos.solve(scenario, "even")
    encoded_files = encode_quietly(design, raw_files, sample_rate_hz=400e3)
    assert holds_the_truth(scene, locate_quietly(design, encoded_files))


def test_a_site_that_hears_only_noise_gets_no_capacity():
    scene = replace(TOWN, snr_db={2: -np.inf}, duration_s=0.2)
    with pytest.warns(CranposWarning, match="'Airfield' hears only noise"):
        scenario = cranpos.survey("sites.csv", write(scene, "."))
    assert scenario.fronthaul.capacity_bps_hz == (0.05, 0.05, 0, 0.05)


def test_the_file_explains_its_tables_and_opens_as_the_same_scenario():
    scene = replace(TOWN, frequency_offset_hz=(0, 400, -90, 33), duration_s=0.2)
    scenario = cranpos.survey("sites.csv", write(scene, "."), "s.toml")
    text = Path("s.toml").read_text(encoding="utf-8")
    assert text.startswith("# Measured by `cranpos survey`.")
    assert "[grid]\n# The band is designed in this many bins.\n" in text
    assert text.count("[[noise.measured]]\n# One site's noise") == 4
    assert scenario.recordings.frequency_offset_hz
    assert cranpos.load_scenario("s.toml") == scenario
