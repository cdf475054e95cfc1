"""Every form of recording, and what all of them share."""

import io
import struct
import tracemalloc
import warnings
from dataclasses import replace
from datetime import datetime
from fractions import Fraction
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.io import wavfile

from cranpos import CranposError, CranposWarning, InputError
from cranpos.dsp.recording import Unusable
from cranpos.recordings.formats.gps_time import gps_seconds
from cranpos.recordings.formats.opening import joined, open_recording
from cranpos.recordings.formats.samples import CHUNK
from invent_recordings import FORMS, Scene, as_bytes, riff_chunk, wav_bytes, write

pytestmark = pytest.mark.filterwarnings("error::cranpos.CranposWarning")

SCENE = Scene(sites=[(5.0, 52.0)], duration_s=0.05, start_s=0.123456789)
SENT = SCENE.samples(0)
# Tuesday noon of GPS week 2356, with the leap seconds.
START_S = 2356 * 604_800 + 2 * 86_400 + 12 * 3600 + 18
STAMPED = ("sigmf", "archive", "kiwi")


def heard(recording):
    return np.concatenate([chunk.samples for chunk in recording.chunks()])


def stored(name, data):
    Path(name).write_bytes(data)
    return name


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_samples_and_times(form):
    recording = open_recording(write(SCENE, ".", form)[0], 100e3)
    for _ in range(2):
        assert heard(recording).dtype == np.complex64
        # One step.
        assert np.abs(heard(recording) - SENT).max() < 2.0 ** (-7 if form.endswith("8") else -15)
    ((start, end),) = recording.spans
    assert abs(start - (START_S + Fraction("0.123456789")) * (form in STAMPED)) < 1e-9
    assert float(end - start) == pytest.approx(0.05, abs=1e-9)
    assert next(recording.chunks()).time_s == start
    assert recording.clock == ("gps" if form in STAMPED else "none")
    assert recording.frequency_hz == (433.92e6 if form in (*STAMPED, "wav") else None)


@pytest.mark.parametrize("form", FORMS)
def test_a_file_that_is_cut_short_gives_what_it_has_with_one_warning(form):
    path = write(SCENE, ".", form)[0]
    data = path.with_suffix(".sigmf-data") if form == "sigmf" else path
    data.write_bytes(data.read_bytes()[: data.stat().st_size // 4 * 2 + 1])
    with pytest.warns(CranposWarning, match="Harbour.* is cut short") as told:
        recording = open_recording(path, 100e3)
        samples = heard(recording), heard(recording)
    assert len(told) == 1 and 2000 < len(samples[0]) < 3500
    assert np.abs(samples[1] - SENT[: len(samples[0])]).max() < 0.01
    assert float(recording.spans[0][1] - recording.spans[0][0]) == pytest.approx(
        len(samples[0]) / 100e3
    )


@pytest.mark.parametrize("form", [*STAMPED, "wav", "cf32"])
def test_random_damage_gives_finite_samples_in_order_or_a_clear_error(form):
    path, random, read = (
        write(replace(SCENE, lost={0: [(2048, 512)]}), ".", form)[0],
        np.random.default_rng(0),
        0,
    )
    whole = np.frombuffer(path.read_bytes(), np.uint8)
    warnings.simplefilter("ignore", CranposWarning)
    for _ in range(60):
        data = whole.copy()
        data[int(len(data) ** random.random()) - 1 :][: random.integers(1, 4)] = random.choice(
            [0, 48, 57, 255]
        )
        path.write_bytes(
            data[: random.choice([len(data), len(data), random.integers(len(data))])].tobytes()
        )
        try:
            chunks = list(open_recording(path, 100e3).chunks())
        except CranposError as error:
            assert "Harbour" in str(error)
            continue
        read += 1
        assert all(np.isfinite(chunk.samples).all() for chunk in chunks)
        assert [chunk.time_s for chunk in chunks] == sorted(chunk.time_s for chunk in chunks)
    assert read


@pytest.mark.parametrize(
    ("name", "data", "cause"),
    [
        *((f"a.{suffix}", b"", "is empty") for suffix in ("wav", "cu8", "sigmf", "sigmf-meta")),
        ("a.cs16", bytes(4000), "all zeros"),
        ("a.cu8", bytes([127] * 4000), "all the same"),
        ("a.wav", b"<html>Not found</html>", "not a recording"),
        ("a.sigmf", b"<html>Not found</html>", "not a SigMF archive"),
        ("a.wav", wav_bytes(8000, b""), "is empty"),
        ("a.wav", wav_bytes(8000, riff_chunk(b"data", b"")), "is empty"),
        (
            "a.wav",
            wav_bytes(8000, riff_chunk(b"data", SENT.tobytes())).replace(b"\1\0\2", b"\1\0\1", 1),
            "one channel",
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_fault_of_one_site_names_the_file_and_the_cause(name, data, cause):
    with pytest.raises(Unusable, match=f"{name} .*{cause}"):
        open_recording(stored(name, data), 1e5)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["b.wav"], "cannot read b.wav"),
        (["a.cu8"], "--sample-rate-hz"),
        (["a.cu8", float("nan")], "sample rate"),
        (["a.bin", 1e5], "suffix of a.bin"),
        (["a.bin", 1e5, "cu9"], "cu8"),
        (["-", 1e5, "wav"], "headerless"),
        (["a.sigmf-data"], "no a.sigmf-meta"),
        (["."], "folder"),
    ],
)
def test_a_fault_of_the_command_is_not_one_of_the_site(arguments, cause):
    for name in ("a.cu8", "a.bin", "a.sigmf-data"):
        stored(name, b"1234")
    with pytest.raises(InputError, match=cause) as raised:
        open_recording(*arguments)
    assert not isinstance(raised.value, Unusable)


def test_a_form_overrules_the_suffix():
    assert heard(
        open_recording(stored("a.wav", as_bytes(SENT, "<f4")), 1e5, "cf32")
    ) == pytest.approx(SENT, abs=1e-7)


def test_a_pipe_may_give_a_few_bytes_at_a_time(monkeypatch):
    data = np.random.default_rng(0).bytes(2 * CHUNK + 2000)
    stream = io.BytesIO(data)
    trickle = SimpleNamespace(read=lambda size: stream.read(min(size, 777)))
    monkeypatch.setattr("sys.stdin", SimpleNamespace(buffer=trickle, isatty=lambda: False))
    first, second = open_recording("-", 2.4e6).chunks()
    assert second.time_s == Fraction(len(first.samples), 2_400_000)
    assert (
        128 * np.r_[first.samples, second.samples].view(np.float32) + 127.5
        == np.frombuffer(data, "u1")
    ).all()
    with pytest.raises(Unusable, match="standard input is empty"):
        list(open_recording("-", 2.4e6).chunks())


def test_samples_that_are_not_numbers_are_lost_and_do_not_shift_the_time():
    samples = SENT.copy()
    samples[[10, 20]], samples[1000:2000] = (np.inf, 1e30j), np.nan
    with pytest.warns(CranposWarning, match="not numbers") as told:
        first, second = open_recording(stored("a.cf32", as_bytes(samples, "<f4")), 1e5).chunks()
    assert len(told) == 1 and len(first.samples) == 1000 and not first.samples[[10, 20]].any()
    assert second.time_s == Fraction(1, 50) and second.samples == pytest.approx(
        SENT[2000:], abs=1e-7
    )


def test_memory_does_not_grow_with_length():
    peaks = []
    for chunks in (3, 30):
        stored("a.cu8", bytes(range(256)) * (chunks * CHUNK // 128))
        tracemalloc.start()
        assert (
            sum(len(chunk.samples) for chunk in open_recording("a.cu8", 2.4e6).chunks())
            == chunks * CHUNK
        )
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.1 * peaks[0]


@pytest.mark.parametrize("dtype", ["u1", "<i2", "<i4", "<f4", "<f8"])
def test_wav_from_another_writer(dtype):
    wavfile.write("a.wav", 48_000, np.frombuffer(as_bytes(SENT, dtype), dtype).reshape(-1, 2))
    recording = open_recording("a.wav", 1e6)
    assert recording.rate_hz == 48_000
    assert heard(recording) == pytest.approx(
        SENT, abs={"u1": 2**-7, "<i2": 2**-15}.get(dtype, 1e-7)
    )


def test_wav_of_24_bits_in_an_extensible_rf64_with_its_tuning_at_the_end():
    data = np.frombuffer(as_bytes(SENT, "<i4"), "u1").reshape(-1, 4)[:, 1:].tobytes()
    chunks = [
        riff_chunk(b"ds64", struct.pack("<QQQI", 0, len(data), len(SENT), 0)),
        riff_chunk(
            b"fmt ", struct.pack("<HHIIHHHHIH14x", 0xFFFE, 2, 48_000, 288_000, 6, 24, 22, 24, 3, 1)
        ),
        riff_chunk(b"JUNK", b"odd"),
        b"data\xff\xff\xff\xff" + data,
        riff_chunk(
            b"auxi", '<?xml?><Definition RadioCenterFreq="5800000000"/>'.encode("utf-16-le")
        ),
    ]
    recording = open_recording(stored("a.wav", b"RF64\xff\xff\xff\xffWAVE" + b"".join(chunks)))
    assert heard(recording) == pytest.approx(SENT, abs=2**-22) and recording.frequency_hz == 5.8e9


@pytest.mark.parametrize("size", [0, 400, 0x7FFFFFFF, 0xFFFFFFFF])
def test_wav_whose_recorder_never_set_the_size(size):
    data = wav_bytes(8000, b"data" + struct.pack("<I", size) + as_bytes(SENT, "<i2"))
    assert heard(open_recording(stored("a.wav", data))) == pytest.approx(SENT, abs=2**-15)


def test_utc_becomes_gps_time_across_a_leap_second():
    assert gps_seconds("1980-01-06T00:00:00Z") == (0, 1)
    texts = ("2016-12-31T23:59:59Z", "2016-12-31T23:59:60Z", "2017-01-01T01:00:00+01:00")
    assert [gps_seconds(text)[0] - 1930 * 604_800 for text in texts] == [16, 17, 18]
    assert gps_seconds("1999-08-21T23:59:47.000000000001Z")[0] == 1024 * 604_800 + Fraction(
        1, 10**12
    )


def test_files_of_one_site_join_in_order_whatever_their_forms():
    late = write(replace(SCENE, utc=datetime(2025, 3, 4, 12, 1)), "late", "kiwi")[0].rename(
        "undated.wav"
    )
    early = open_recording(write(SCENE, "early")[0])
    whole = joined([open_recording(late), early])
    assert whole.clock == "gps" and [round(start - START_S) for start, _ in whole.spans] == [0, 60]
    assert [chunk.time_s for chunk in whole.chunks()][:2] == [start for start, _ in whole.spans]
    assert heard(whole) == pytest.approx(np.r_[SENT, SENT], abs=2**-15)
    with pytest.raises(InputError, match="overlap in time"):
        joined([early, early])
    with pytest.raises(InputError, match=r"Harbour\.wav has no time stamps"):
        joined([early, open_recording(write(SCENE, ".", "wav")[0])])
    with pytest.raises(InputError, match="rates differ"):
        joined(
            [early, open_recording(write(replace(SCENE, sample_rate_hz=8e4, start_s=5), ".")[0])]
        )
