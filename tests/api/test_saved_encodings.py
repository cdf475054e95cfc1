"""Encoded files that a release wrote still give their fix, and are still written byte for byte.

A file does not say which tones it holds or how they are quantized. Both ends compute that from the
design, so a small change to the physics or to the codec's tables can make saved files unreadable.

Each folder in encoded/ has a design, a file for each site, and the fix that the release found.
Never write them again. To add one, add it to SAMPLES and run this file under a release, with its
name.
"""

import json
import math
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest

import cranpos

FOLDER = Path(__file__).parent / "encoded"
SITES_M = {"north": (0, 3000), "east": (3200, 200), "south": (300, -2800), "west": (-3100, -400)}
TRANSMITTER_M = (400, -300)
CENTER_HZ = 433.92e6
LIGHT_M_S = 299_792_458

pytestmark = pytest.mark.filterwarnings("ignore::cranpos.CranposWarning")


class Sample(NamedTuple):
    sample_rate_hz: int
    duration_s: float
    has_time_stamps: bool
    overrides: dict  # Of the scenario that `survey` measures.
    solve_options: dict


SAMPLES = {
    "dc-adaptive": Sample(
        sample_rate_hz=48_000,
        duration_s=0.5,
        has_time_stamps=True,
        overrides={"grid.bins": 8, "fronthaul.capacity_bps_hz": 0.2},
        solve_options={"method": "dc"},
    ),
    "even-fixed-unequal-links": Sample(
        sample_rate_hz=12_000,
        duration_s=1.0,
        has_time_stamps=True,
        overrides={
            "grid.bins": 16,
            "fronthaul.quantizer": "fixed",
            "fronthaul.capacity_bps_hz": [0.3, 0.8, 0.5, 0.4],
        },
        solve_options={"method": "even"},
    ),
    "white-large-frames": Sample(
        sample_rate_hz=20_000,
        duration_s=0.2,
        has_time_stamps=True,
        overrides={"grid.bins": 5, "fronthaul.capacity_bps_hz": 2.5, "recordings.frame_s": 0.1},
        solve_options={"method": "white"},
    ),
    "direct-unstamped-thin-links": Sample(
        sample_rate_hz=250_000,
        duration_s=0.2,
        has_time_stamps=False,
        overrides={"grid.bins": 12, "fronthaul.capacity_bps_hz": 0.06},
        solve_options={"method": "direct", "spread": 0.3},
    ),
    "dc-lossy-short-frames": Sample(
        sample_rate_hz=100_000,
        duration_s=0.1,
        has_time_stamps=True,
        overrides={
            "grid.bins": 10,
            "fronthaul.capacity_bps_hz": 0.6,
            "fronthaul.quantizer_loss_db": 1.5,
            "recordings.frame_s": 0.01,
        },
        solve_options={"method": "dc", "spread": 0},
    ),
    "even-fractional-frequency-offsets": Sample(
        sample_rate_hz=12_000,
        duration_s=0.5,
        has_time_stamps=True,
        overrides={
            "grid.bins": 4,
            "fronthaul.capacity_bps_hz": 0.8,
            "recordings.frequency_offset_hz": {"north": 1.75, "south": -1.5, "west": 0.4},
        },
        solve_options={"method": "even"},
    ),
}


def complex_noise(seed, count):
    """Unlike NumPy's newer generators, RandomState promises the same numbers in every version."""
    return np.random.RandomState(seed).standard_normal(2 * count).view(complex)


def record(sample, site):
    """Write what a site hears of noise that is sent in 70% of the band, and return the path."""
    count = round(sample.duration_s * sample.sample_rate_hz)
    frequency_hz = np.fft.fftfreq(count, 1 / sample.sample_rate_hz)
    spectrum = complex_noise(0, count) * (np.abs(frequency_hz) < 0.35 * sample.sample_rate_hz)
    delay_s = math.dist(TRANSMITTER_M, SITES_M[site]) / LIGHT_M_S
    signal = np.fft.ifft(spectrum * np.exp(-2j * np.pi * frequency_hz * delay_s), norm="ortho")
    noise = complex_noise(1 + list(SITES_M).index(site), count)
    received = 4000 * signal + 1000 * noise
    np.rint(received.view(float)).astype("<i2").tofile(f"{site}.sigmf-data")

    capture = {"core:sample_start": 0, "core:frequency": CENTER_HZ}
    if sample.has_time_stamps:
        capture["core:datetime"] = "2025-03-04T12:00:00.000000000Z"
    header = {"core:datatype": "ci16_le", "core:sample_rate": sample.sample_rate_hz}
    path = Path(f"{site}.sigmf-meta")
    path.write_text(json.dumps({"global": header, "captures": [capture]}))
    return path


def locate_saved_files(name):
    files = [FOLDER / name / f"{site}.cranpos" for site in SITES_M]
    return cranpos.locate(FOLDER / name / "design.json", files)


@pytest.mark.parametrize("name", SAMPLES)
def test_saved_files_give_the_saved_fix(name):
    saved = json.loads((FOLDER / name / "fix.json").read_text())

    fix = locate_saved_files(name)

    assert [site.used for site in fix.sites] == [True] * len(SITES_M)
    assert fix.duration_s == pytest.approx(saved["duration_s"])
    assert fix.position_m == pytest.approx(saved["position_m"], abs=0.01)
    assert fix.ellipse.major_m == pytest.approx(saved["ellipse"]["major_m"], rel=1e-3)
    assert math.dist(fix.position_m, TRANSMITTER_M) < 1.5 * fix.ellipse.major_m


@pytest.mark.parametrize("name", SAMPLES)
def test_the_same_recordings_encode_to_the_saved_bytes(name):
    design = cranpos.load_design(FOLDER / name / "design.json")
    for site in SITES_M:
        encoded = Path(f"{site}.cranpos")

        cranpos.encode(design, record(SAMPLES[name], site), encoded)

        assert encoded.read_bytes() == (FOLDER / name / encoded).read_bytes()


def add_sample(name):
    """Write a new folder in encoded/. The recordings are left in the current folder."""
    sample = SAMPLES[name]
    folder = FOLDER / name
    folder.mkdir(parents=True)

    rows = [f"{site},{x_m},{y_m}" for site, (x_m, y_m) in SITES_M.items()]
    Path("sites.csv").write_text("\n".join(["name,x_m,y_m", *rows]))
    recordings = {site: record(sample, site) for site in SITES_M}
    scenario = cranpos.load_scenario(cranpos.survey("sites.csv", recordings), sample.overrides)
    cranpos.solve(scenario, **sample.solve_options).save(folder / "design.json")
    for site, recording in recordings.items():
        cranpos.encode(folder / "design.json", recording, folder / f"{site}.cranpos")
    (folder / "fix.json").write_text(json.dumps(locate_saved_files(name).to_dict()))


if __name__ == "__main__":
    add_sample(sys.argv[1])
