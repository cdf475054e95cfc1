"""Test the SigMF reader: its sample types, its archives and the times of its captures."""

import gzip
import json
from dataclasses import replace
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest

from cranpos import CranposWarning
from cranpos.dsp.recording import UnusableRecording
from cranpos.recordings.formats.opening import open_recording
from invent_recordings import Scene, as_bytes, write

pytestmark = pytest.mark.filterwarnings("error::cranpos.CranposWarning")

SCENE = Scene(sites=[(5.0, 52.0)], duration_s=0.03)
SENT = SCENE.samples(0)
NOON = "2025-03-04T12:00:"


def with_core_keys(table):
    return {f"core:{key}": value for key, value in table.items()}


def open_pair(captures=(), data=None, **global_keys):
    """Write a pair of files and open it. The keys are given without their "core:"."""
    global_keys = {"datatype": "cf32_le", "sample_rate": 3000} | global_keys
    metadata = {
        "global": with_core_keys(global_keys),
        "captures": [with_core_keys(capture) for capture in captures],
    }
    Path("a.sigmf-meta").write_text(json.dumps(metadata))
    if data is None:
        data = as_bytes(SENT, "<f4")
    Path(global_keys.get("dataset", "a.sigmf-data")).write_bytes(data)
    return open_recording("a.sigmf-meta")


def all_samples(recording):
    return np.concatenate([chunk.samples for chunk in recording.chunks()])


def stamped_captures(*seconds):
    """Return captures of 1,000 samples, which are stamped with these seconds after noon."""
    return [
        {"sample_start": 1000 * n, "datetime": f"{NOON}{text}Z"} for n, text in enumerate(seconds)
    ]


def chunk_starts(recording):
    """Return the time of each chunk, from the start of the recording."""
    start_s, _ = recording.spans[0]
    return [chunk.time_s - start_s for chunk in recording.chunks()]


@pytest.mark.parametrize("order", ["le", "be"])
@pytest.mark.parametrize("kind", ["f64", "f32", "i32", "i16", "i8", "u32", "u16", "u8"])
def test_every_complex_type_is_read(kind, order):
    bits = int(kind[1:])
    byte_order = "<" if order == "le" else ">"
    data = as_bytes(SENT, f"{byte_order}{kind[0]}{bits // 8}")
    datatype = f"c{kind}_{order}" if bits > 8 else f"c{kind}"
    recording = open_pair(data=data, datatype=datatype)
    assert np.abs(all_samples(recording) - SENT).max() < 2.0 ** (1 - min(bits, 24))
    assert recording.clock == "none"


@pytest.mark.parametrize(
    "name", ["b.sigmf-data", "b.sigmf", "b.sigmf.gz", "b.sigmf.xz", "b.sigmf.zip"]
)
def test_what_the_sigmf_package_writes_is_read(name):
    sigmf = pytest.importorskip("sigmf")
    SENT.astype("<c8").tofile("b.sigmf-data")
    made = sigmf.SigMFFile(
        data_file="b.sigmf-data", global_info={"core:datatype": "cf32_le", "core:sample_rate": 1e3}
    )
    made.add_capture(0, {"core:frequency": 1e8, "core:datetime": f"{NOON}00.123456789Z"})
    made.tofile("b.sigmf-meta" if name.endswith("data") else name)
    recording = open_recording(name)
    assert all_samples(recording) == pytest.approx(SENT, abs=1e-7)
    assert recording.frequency_hz == 1e8
    assert recording.spans[0][0] % 1 == Fraction("0.123456789")


def test_a_compressed_archive_that_is_cut_short_gives_what_it_has():
    scene = replace(SCENE, duration_s=0.5)
    data = gzip.compress(write(scene, ".", "archive")[0].read_bytes(), 1)
    Path("a.sigmf.gz").write_bytes(data[: len(data) // 2])
    with pytest.warns(CranposWarning, match="cut short") as told:
        samples = all_samples(open_recording("a.sigmf.gz"))
    assert len(told) == 1
    assert len(samples) > 20_000
    assert np.abs(samples - scene.samples(0)[: len(samples)]).max() < 2**-15


@pytest.mark.parametrize(
    ("seconds", "samples"),
    [
        (("00", "00.333333", "00.666667"), (0, 1000, 2000)),
        (("00.000", "00.333", "00.666"), (0, 1000, 2000)),
        (("00.0", "00.3", "00.7"), (0, 1000, 2000)),
        (("00", "00", "00"), (0, 1000, 2000)),
        (("00", "01", "02"), (0, 3000, 6000)),
        (("00.000000", "00.333333", "00.669000"), (0, 1000, 2007)),
        (("00.000000", "00.333667", "00.667000"), (0, 1001, 2001)),
    ],
)
def test_the_rounding_of_stamps_leaves_captures_on_one_grid(seconds, samples):
    assert chunk_starts(open_pair(stamped_captures(*seconds))) == [
        Fraction(sample, 3000) for sample in samples
    ]


def test_stamps_that_drift_give_the_true_rate():
    recording = open_pair(stamped_captures(*(f"{n * 1000 / 3000.06:012.9f}" for n in range(3))))
    assert len(recording.spans) == 1
    assert [chunk.rate_hz for chunk in recording.chunks()] == pytest.approx([3000.06] * 3, abs=1e-5)


def test_a_jump_in_the_global_index_is_lost_samples_and_each_capture_has_its_tuning():
    captures = [
        {"sample_start": 0, "global_index": 50, "frequency": 1e8},
        {"sample_start": 1000, "global_index": 1350, "datetime": f"{NOON}01Z"},
        {"sample_start": 2000, "frequency": 2e8},
    ]
    recording = open_pair(captures)
    assert chunk_starts(recording) == [0, Fraction(1300, 3000), Fraction(2300, 3000)]
    assert recording.spans[1][0] % 1 == 0
    assert [chunk.frequency_hz for chunk in recording.chunks()] == [1e8, 1e8, 2e8]


def test_captures_that_overlap_are_trimmed_with_a_warning():
    with pytest.warns(CranposWarning, match="overlap"):
        recording = open_pair(stamped_captures("00.000000", "00.200000"))
    assert all_samples(recording) == pytest.approx(np.r_[SENT[:1000], SENT[1400:]], abs=1e-7)


@pytest.mark.parametrize("first", [0, 7000])
def test_headers_and_trailing_bytes_in_a_named_dataset_are_skipped(first):
    data = (
        b"head"
        + as_bytes(SENT[:500], "<f4")
        + b"mid"
        + as_bytes(SENT[500:], "<f4")
        + b"the long tail"
    )
    captures = [
        {"sample_start": first, "header_bytes": 4},
        {"sample_start": first + 500, "header_bytes": 3},
    ]
    recording = open_pair(captures, data, dataset="other.dat", trailing_bytes=13, offset=7000)
    assert all_samples(recording) == pytest.approx(SENT, abs=1e-7)
    assert recording.spans == ((0, 1),)


@pytest.mark.parametrize(
    ("captures", "global_keys", "cause"),
    [
        ([], {"datatype": "rf32_le"}, "real samples"),
        ([], {"datatype": None}, "core:datatype"),
        ([], {"num_channels": 2}, "2 channels"),
        ([], {"sample_rate": -1}, "core:sample_rate"),
        ([], {"dataset": "./a.sigmf-data"}, "same folder"),
        ([{"datetime": "yesterday"}], {}, "core:datetime"),
        ([{"sample_start": 0.5}], {}, "whole number"),
        ([{"global_index": 0}, {"sample_start": 9, "global_index": 3}], {}, "goes back"),
    ],
)
def test_what_cannot_be_read_is_refused_by_name(captures, global_keys, cause):
    with pytest.raises(UnusableRecording, match=f"a.sigmf-meta .*{cause}"):
        open_pair(captures, **global_keys)
