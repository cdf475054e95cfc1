import gzip
import json
from dataclasses import replace
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest

from cranpos import CranposWarning
from cranpos.dsp.recording import Unusable
from cranpos.recordings.formats.opening import open_recording
from invent_recordings import Scene, as_bytes, write

pytestmark = pytest.mark.filterwarnings("error::cranpos.CranposWarning")

SCENE = Scene(sites=[(5.0, 52.0)], duration_s=0.03)
SENT = SCENE.samples(0)
NOON = "2025-03-04T12:00:"


def pair(captures=(), data=None, **top):
    def keyed(table):
        return {f"core:{key}": value for key, value in table.items()}

    top = {"datatype": "cf32_le", "sample_rate": 3000} | top
    Path("a.sigmf-meta").write_text(
        json.dumps({"global": keyed(top), "captures": list(map(keyed, captures))})
    )
    Path(top.get("dataset", "a.sigmf-data")).write_bytes(data or as_bytes(SENT, "<f4"))
    return open_recording("a.sigmf-meta")


def heard(recording):
    return np.concatenate([chunk.samples for chunk in recording.chunks()])


def stamped(*seconds):
    return [
        {"sample_start": 1000 * n, "datetime": f"{NOON}{text}Z"} for n, text in enumerate(seconds)
    ]


def starts(recording):
    return [chunk.time_s - recording.spans[0][0] for chunk in recording.chunks()]


@pytest.mark.parametrize("order", ["le", "be"])
@pytest.mark.parametrize("kind", ["f64", "f32", "i32", "i16", "i8", "u32", "u16", "u8"])
def test_every_complex_type(kind, order):
    bits = int(kind[1:])
    data = as_bytes(SENT, f"{'<' if order == 'le' else '>'}{kind[0]}{bits // 8}")
    recording = pair(data=data, datatype=f"c{kind}" + f"_{order}" * (bits > 8))
    assert (
        np.abs(heard(recording) - SENT).max() < 2.0 ** (1 - min(bits, 24))
        and recording.clock == "none"
    )


@pytest.mark.parametrize(
    "name", ["b.sigmf-data", "b.sigmf", "b.sigmf.gz", "b.sigmf.xz", "b.sigmf.zip"]
)
def test_what_the_sigmf_package_writes(name):
    sigmf = pytest.importorskip("sigmf")
    SENT.astype("<c8").tofile("b.sigmf-data")
    made = sigmf.SigMFFile(
        data_file="b.sigmf-data", global_info={"core:datatype": "cf32_le", "core:sample_rate": 1e3}
    )
    made.add_capture(0, {"core:frequency": 1e8, "core:datetime": f"{NOON}00.123456789Z"})
    made.tofile("b.sigmf-meta" if name.endswith("data") else name)
    recording = open_recording(name)
    assert heard(recording) == pytest.approx(SENT, abs=1e-7) and recording.frequency_hz == 1e8
    assert recording.spans[0][0] % 1 == Fraction("0.123456789")


def test_a_compressed_archive_that_is_cut_short_gives_what_it_has():
    scene = replace(SCENE, duration_s=0.5)
    data = gzip.compress(write(scene, ".", "archive")[0].read_bytes(), 1)
    Path("a.sigmf.gz").write_bytes(data[: len(data) // 2])
    with pytest.warns(CranposWarning, match="cut short") as told:
        samples = heard(open_recording("a.sigmf.gz"))
    assert len(told) == 1 and len(samples) > 20_000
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
    assert starts(pair(stamped(*seconds))) == [Fraction(sample, 3000) for sample in samples]


def test_stamps_that_drift_give_the_true_rate():
    recording = pair(stamped(*(f"{n * 1000 / 3000.06:012.9f}" for n in range(3))))
    assert len(recording.spans) == 1
    assert [chunk.rate_hz for chunk in recording.chunks()] == pytest.approx([3000.06] * 3, abs=1e-5)


def test_a_jump_in_the_global_index_is_lost_samples_and_each_capture_has_its_tuning():
    captures = [
        {"sample_start": 0, "global_index": 50, "frequency": 1e8},
        {"sample_start": 1000, "global_index": 1350, "datetime": f"{NOON}01Z"},
        {"sample_start": 2000, "frequency": 2e8},
    ]
    recording = pair(captures)
    assert (
        starts(recording) == [0, Fraction(1300, 3000), Fraction(2300, 3000)]
        and recording.spans[1][0] % 1 == 0
    )
    assert [chunk.frequency_hz for chunk in recording.chunks()] == [1e8, 1e8, 2e8]


def test_captures_that_overlap_are_trimmed_with_a_warning():
    with pytest.warns(CranposWarning, match="overlap"):
        recording = pair(stamped("00.000000", "00.200000"))
    assert heard(recording) == pytest.approx(np.r_[SENT[:1000], SENT[1400:]], abs=1e-7)


@pytest.mark.parametrize("first", [0, 7000])
def test_samples_inside_another_file(first):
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
    recording = pair(captures, data, dataset="other.dat", trailing_bytes=13, offset=7000)
    assert heard(recording) == pytest.approx(SENT, abs=1e-7) and recording.spans == ((0, 1),)


@pytest.mark.parametrize(
    ("captures", "top", "cause"),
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
def test_what_cannot_be_read_is_refused_by_name(captures, top, cause):
    with pytest.raises(Unusable, match=f"a.sigmf-meta .*{cause}"):
        pair(captures, **top)
