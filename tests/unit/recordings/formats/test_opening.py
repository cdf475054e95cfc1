"""Test that recordings open in every format, and how their faults are reported."""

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
from cranpos.dsp.recording import UnusableRecording
from cranpos.recordings.formats.gps_time import parse_gps_time
from cranpos.recordings.formats.opening import join_recordings, open_recording
from cranpos.recordings.formats.samples import CHUNK_SAMPLES
from invent_recordings import FORMS, Scene, as_bytes, riff_chunk, wav_bytes, write

pytestmark = pytest.mark.filterwarnings("error::cranpos.CranposWarning")

SCENE = Scene(sites=[(5.0, 52.0)], duration_s=0.05, start_s=0.123456789)
SENT = SCENE.samples(0)
# The scene is at noon on the Tuesday of GPS week 2356. The 18 are the leap seconds.
START_S = 2356 * 604_800 + 2 * 86_400 + 12 * 3600 + 18
STAMPED = ("sigmf", "archive", "kiwi")


def all_samples(recording):
    return np.concatenate([chunk.samples for chunk in recording.chunks()])


def write_file(name, data):
    Path(name).write_bytes(data)
    return name


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_samples_and_times(form):
    recording = open_recording(write(SCENE, ".", form)[0], 100e3)
    quantization_step = 2.0**-7 if form.endswith("8") else 2.0**-15
    for _ in range(2):  # A file can be read again.
        samples = all_samples(recording)
        assert samples.dtype == np.complex64
        assert np.abs(samples - SENT).max() < quantization_step
    ((start, end),) = recording.spans
    expected_start = START_S + Fraction("0.123456789") if form in STAMPED else 0
    assert abs(start - expected_start) < 1e-9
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
        first_reading = all_samples(recording)
        second_reading = all_samples(recording)
    count = len(first_reading)
    assert len(told) == 1
    assert 2000 < count < 3500
    assert np.abs(second_reading - SENT[:count]).max() < 0.01
    start, end = recording.spans[0]
    assert float(end - start) == pytest.approx(count / 100e3)


def damaged(content, random):
    """Overwrite up to three bytes, most often near the header, and sometimes cut the end off."""
    data = np.frombuffer(content, np.uint8).copy()
    value = random.choice([0, ord("0"), ord("9"), 255])
    start = int(len(data) ** random.random()) - 1
    data[start : start + random.integers(1, 4)] = value
    length = random.choice([len(data), len(data), random.integers(len(data))])
    return data[:length].tobytes()


@pytest.mark.parametrize("form", [*STAMPED, "wav", "cf32"])
def test_random_damage_gives_finite_samples_in_order_or_a_clear_error(form):
    path = write(replace(SCENE, lost={0: [(2048, 512)]}), ".", form)[0]
    intact = path.read_bytes()
    random = np.random.default_rng(0)
    readable_count = 0
    warnings.simplefilter("ignore", CranposWarning)
    for _ in range(60):
        path.write_bytes(damaged(intact, random))
        try:
            chunks = list(open_recording(path, 100e3).chunks())
        except CranposError as error:
            assert "Harbour" in str(error)
            continue
        readable_count += 1
        assert all(np.isfinite(chunk.samples).all() for chunk in chunks)
        assert [chunk.time_s for chunk in chunks] == sorted(chunk.time_s for chunk in chunks)
    assert readable_count > 0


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
    with pytest.raises(UnusableRecording, match=f"{name} .*{cause}"):
        open_recording(write_file(name, data), 1e5)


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
        write_file(name, b"1234")
    with pytest.raises(InputError, match=cause) as raised:
        open_recording(*arguments)
    assert not isinstance(raised.value, UnusableRecording)


def test_a_form_overrules_the_suffix():
    path = write_file("a.wav", as_bytes(SENT, "<f4"))
    assert all_samples(open_recording(path, 1e5, "cf32")) == pytest.approx(SENT, abs=1e-7)


def test_a_pipe_may_give_a_few_bytes_at_a_time(monkeypatch):
    data = np.random.default_rng(0).bytes(2 * CHUNK_SAMPLES + 2000)
    stream = io.BytesIO(data)
    trickle = SimpleNamespace(read=lambda size: stream.read(min(size, 777)))
    monkeypatch.setattr("sys.stdin", SimpleNamespace(buffer=trickle, isatty=lambda: False))
    first, second = open_recording("-", 2.4e6).chunks()
    assert second.time_s == Fraction(len(first.samples), 2_400_000)
    numbers = np.r_[first.samples, second.samples].view(np.float32)
    assert np.array_equal(128 * numbers + 127.5, np.frombuffer(data, "u1"))
    with pytest.raises(UnusableRecording, match="standard input is empty"):
        list(open_recording("-", 2.4e6).chunks())


def test_samples_that_are_not_numbers_are_lost_and_do_not_shift_the_time():
    samples = SENT.copy()
    samples[10] = np.inf
    samples[20] = 1e30j
    samples[1000:2000] = np.nan
    with pytest.warns(CranposWarning, match="not numbers") as told:
        first, second = open_recording(write_file("a.cf32", as_bytes(samples, "<f4")), 1e5).chunks()
    assert len(told) == 1
    assert len(first.samples) == 1000
    assert not first.samples[[10, 20]].any()
    assert second.time_s == Fraction(1, 50)
    assert second.samples == pytest.approx(SENT[2000:], abs=1e-7)


def test_memory_does_not_grow_with_length():
    peaks = []
    for chunks in (3, 30):
        write_file("a.cu8", bytes(range(256)) * (chunks * CHUNK_SAMPLES // 128))
        tracemalloc.start()
        count = sum(len(chunk.samples) for chunk in open_recording("a.cu8", 2.4e6).chunks())
        _, peak_bytes = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        assert count == chunks * CHUNK_SAMPLES
        peaks.append(peak_bytes)
    assert peaks[1] < 1.1 * peaks[0]


@pytest.mark.parametrize("dtype", ["u1", "<i2", "<i4", "<f4", "<f8"])
def test_wav_from_another_writer_is_read(dtype):
    wavfile.write("a.wav", 48_000, np.frombuffer(as_bytes(SENT, dtype), dtype).reshape(-1, 2))
    recording = open_recording("a.wav", 1e6)
    assert recording.rate_hz == 48_000
    assert all_samples(recording) == pytest.approx(
        SENT, abs={"u1": 2**-7, "<i2": 2**-15}.get(dtype, 1e-7)
    )


def test_24_bit_extensible_rf64_is_read_with_the_tuning_at_its_end():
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
    recording = open_recording(write_file("a.wav", b"RF64\xff\xff\xff\xffWAVE" + b"".join(chunks)))
    assert all_samples(recording) == pytest.approx(SENT, abs=2**-22)
    assert recording.frequency_hz == 5.8e9


@pytest.mark.parametrize("size", [0, 400, 0x7FFFFFFF, 0xFFFFFFFF])
def test_wav_whose_recorder_never_set_the_size_is_read_to_its_end(size):
    data = wav_bytes(8000, b"data" + struct.pack("<I", size) + as_bytes(SENT, "<i2"))
    assert all_samples(open_recording(write_file("a.wav", data))) == pytest.approx(SENT, abs=2**-15)


def test_utc_becomes_gps_time_across_a_leap_second():
    assert parse_gps_time("1980-01-06T00:00:00Z") == (0, 1)
    texts = ("2016-12-31T23:59:59Z", "2016-12-31T23:59:60Z", "2017-01-01T01:00:00+01:00")
    week_start_s = 1930 * 604_800
    assert [parse_gps_time(text).seconds - week_start_s for text in texts] == [16, 17, 18]
    just_after_week_1024 = parse_gps_time("1999-08-21T23:59:47.000000000001Z")
    assert just_after_week_1024.seconds == 1024 * 604_800 + Fraction(1, 10**12)


def test_files_of_one_site_join_in_order_whatever_their_forms():
    minute_later = replace(SCENE, utc=datetime(2025, 3, 4, 12, 1))
    # Without the recorder's name, the file does not know its week.
    late = write(minute_later, "late", "kiwi")[0].rename("undated.wav")
    early = open_recording(write(SCENE, "early")[0])
    joined = join_recordings([open_recording(late), early])
    assert joined.clock == "gps"
    assert [round(start - START_S) for start, _ in joined.spans] == [0, 60]
    assert [chunk.time_s for chunk in joined.chunks()][:2] == [start for start, _ in joined.spans]
    assert all_samples(joined) == pytest.approx(np.r_[SENT, SENT], abs=2**-15)
    with pytest.raises(InputError, match="overlap in time"):
        join_recordings([early, early])
    with pytest.raises(InputError, match=r"Harbour\.wav has no time stamps"):
        join_recordings([early, open_recording(write(SCENE, ".", "wav")[0])])
    slower = open_recording(write(replace(SCENE, sample_rate_hz=8e4, start_s=5), ".")[0])
    with pytest.raises(InputError, match="rates differ"):
        join_recordings([early, slower])
