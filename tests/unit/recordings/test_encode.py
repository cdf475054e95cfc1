"""Test that a recording is encoded within capacity, and decodes again even after damage."""

import signal
import subprocess
import sys
import time
import warnings
from fractions import Fraction
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest

import cranpos
from cranpos import InputError
from cranpos.dsp.channelizer import channelize
from cranpos.dsp.codec.file_format import END_MARK_BYTES, read_header
from cranpos.dsp.framing import scenario_framing
from cranpos.dsp.recording import WEEK_S, Chunk, Recording, UnusableRecording
from cranpos.recordings.encoded_files import (
    EncodedRecording,
    is_encoded,
    open_encoded,
    site_name_in_header,
)
from cranpos.recordings.encoder_settings import EncoderSettings
from invent_recordings import LIGHT_M_S, Scene, write
from towns import town

HERE = Path(__file__).parent
NAMES = ["north", "east", "south", "west", "hill"]
RATE = 20_000
CENTRE = 1e8
START = 2118 * WEEK_S + 1000
PIPED = f"encode d.json - --site east --form cf32 --sample-rate-hz {RATE}"


@cache
def design(**more):
    changes = {
        "sites__names": NAMES,
        "signal__bandwidth_hz": RATE,
        "signal__center_frequency_hz": CENTRE,
        "signal__duration_s": 1,
        "noise__interferers": None,
        "fronthaul__capacity_bps_hz": 0.5,
        "recordings__frame_s": 0.1,
    }
    return cranpos.solve(town(**changes | more), "even")


def noise(seconds, seed=0):
    numbers = np.random.default_rng(seed).standard_normal(2 * round(seconds * RATE))
    return numbers.view(complex).astype(np.complex64)


def recording(*stretches, clock="gps", frequency_hz=CENTRE):
    """Return a recording of noise. Each stretch is a start and a length, in seconds."""
    chunks = []
    for seed, (start_s, length_s) in enumerate(stretches):
        chunk = Chunk(
            samples=noise(length_s, seed),
            time_s=Fraction(start_s),
            rate_hz=RATE,
            frequency_hz=frequency_hz,
        )
        chunks.append(chunk)
    return Recording(
        label="east.iq",
        rate_hz=RATE,
        frequency_hz=frequency_hz,
        clock=clock,
        spans=tuple((chunk.time_s, chunk.end_s) for chunk in chunks),
        chunks=lambda: iter(chunks),
    )


@pytest.fixture
def encode(monkeypatch):
    """Return a function that encodes a recording from memory to a.cranpos."""

    def encode_from_memory(source, solved=None, site=None):
        module = import_module("cranpos.recordings.encode")
        monkeypatch.setattr(module, "open_recording", lambda *arguments: source)
        if solved is None:
            solved = design()
        return cranpos.encode(solved, "east.iq", "a.cranpos", site)

    return encode_from_memory


class Decoded(NamedTuple):
    file: EncodedRecording
    frames: dict  # The tones, by the number of the frame.
    warnings: list


def decode(content=None, solved=None):
    """Decode a.cranpos, after writing `content` to it if that is given."""
    if content is not None:
        Path("a.cranpos").write_bytes(content)
    if solved is None:
        solved = design()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        file = open_encoded("a.cranpos", solved)
        frames = dict(file.frames())
    return Decoded(file=file, frames=frames, warnings=[str(entry.message) for entry in caught])


def unquantized_frames(source, solved):
    return dict(channelize(source, scenario_framing(solved.scenario)))


def coherence(decoded, tones):
    """Return the coherence of the phases alone, since each bin is decoded on a scale of its own.

    Quantization noise lowers it by about half of that noise's relative power.
    """
    return (np.vdot(decoded, tones).real / (np.abs(decoded) @ np.abs(tones))) ** 2


@pytest.mark.parametrize("quantizer", ["fixed", "adaptive"])
def test_a_file_fills_its_capacity_and_gives_back_the_recording_s_tones(encode, quantizer):
    solved = design(fronthaul__quantizer=quantizer)
    source = recording((START, 1))
    sent = encode(source, solved)
    assert sent.to_dict() == {
        "site": "east",
        "frames": 10,
        "bytes": Path("a.cranpos").stat().st_size,
        "allowed_bytes": 1250,
        "seconds": 1,
    }
    assert 1240 < sent.bytes <= 1250
    assert is_encoded("a.cranpos")
    assert site_name_in_header("a.cranpos") == "east"

    file, frames, messages = decode(solved=solved)
    assert (file.site, file.clock, file.spans) == (1, "gps", ((START, START + 1),))
    assert messages == []
    original = unquantized_frames(source, solved)
    assert list(frames) == list(original)
    bits_per_tone = 8 * 110 / np.count_nonzero(frames[10 * START])  # A frame has 110 bytes of code.
    for number, tones in original.items():
        assert 1 - coherence(frames[number], tones) < 2 ** (1 - bits_per_tone)


@pytest.mark.parametrize("seed", range(12))
def test_no_recording_goes_over_however_short_or_broken(encode, seed):
    random = np.random.default_rng(seed)
    lengths = random.integers(500, 4000, random.integers(1, 8)) / RATE
    gaps = random.integers(0, 400, len(lengths)) / RATE
    starts = np.cumsum(lengths + gaps) - lengths
    try:
        encode(recording(*zip(starts.tolist(), lengths.tolist(), strict=True)))
    except UnusableRecording as error:
        assert "too short" in str(error)
        assert lengths.sum() < 0.2
        assert not Path("a.cranpos").exists()
    else:
        assert Path("a.cranpos").stat().st_size <= 1250 * lengths.sum() + 1e-6
        assert decode().warnings == []


def test_samples_that_are_always_a_fifth_short_still_use_their_capacity(encode):
    sent = encode(recording(*((Fraction(n, 10), 0.08) for n in range(100))))
    assert 0.96 * 10_000 < sent.bytes <= 10_000


def test_thin_frames_over_many_bins_fit_four_short_captures_in_200_bytes(encode):
    solved = design(signal__duration_s=0.41, fronthaul__capacity_bps_hz=0.2, grid__bins=64)
    source = recording(*((START + 10 * n, 0.1025) for n in range(4)))
    sent = encode(source, solved)
    assert sent.frames == 4
    assert 195 <= sent.bytes <= 205  # Four frames pay for 0.4 s.
    file, frames, _ = decode(solved=solved)
    assert [start - START for start, _ in file.spans] == [0, 10, 20, 30]
    for number, tones in unquantized_frames(source, solved).items():
        assert coherence(frames[number], tones) > 0.6


@pytest.mark.parametrize("clock", ["gps", "week", "none"])
def test_numbers_go_on_past_a_week_s_end_and_a_pause_of_weeks(encode, clock):
    week_end = START - 1000 if clock == "gps" else WEEK_S
    start = week_end - Fraction(1, 10)
    source = recording((start, 0.5), (start + 3 * WEEK_S, 0.6), clock=clock)
    encode(source)
    file, frames, messages = decode()
    assert file.clock == clock
    assert messages == []
    assert len(frames) >= 10
    assert list(frames) == list(unquantized_frames(source, design()))[: len(frames)]

    content = bytearray(Path("a.cranpos").read_bytes())
    content[40] ^= 1  # This spoils the week's last frame, whose week the header gives.
    assert list(decode(content).frames) == list(frames)[1:]


DAMAGE = ("inverted", "deleted", "noise inserted", "frame inserted", "cut short")


@pytest.mark.parametrize("seed", range(30))
def test_damage_loses_just_the_frames_that_it_touches(encode, seed):
    encode(recording((START, 1)))
    content = Path("a.cranpos").read_bytes()
    intact = decode().frames
    _, header_bytes = read_header(content)
    frame_bytes = (len(content) - header_bytes - END_MARK_BYTES) // 10

    # The first ten cases start where a frame does, and the first five are one frame long.
    random = np.random.default_rng(seed)
    start = header_bytes + frame_bytes * int(random.integers(1, 7))
    within_frame = int(random.integers(frame_bytes))
    if seed >= 10:
        start += within_frame
    length = frame_bytes if seed < 5 else int(random.integers(1, 2 * frame_bytes))

    # The bytes from `start` to `stop` are replaced.
    damage = DAMAGE[seed % len(DAMAGE)]
    inverted = bytes(255 - byte for byte in content[start : start + length])
    stop, replacement = {
        "inverted": (start + length, inverted),
        "deleted": (start + length, b""),
        "noise inserted": (start, random.bytes(length)),
        "frame inserted": (start, content[header_bytes : header_bytes + frame_bytes]),
        "cut short": (len(content), b""),
    }[damage]
    spared = []
    for position, number in enumerate(intact):
        frame_start = header_bytes + frame_bytes * position
        if frame_start + frame_bytes <= start or frame_start >= stop:
            spared.append(number)

    _, frames, (message,) = decode(content[:start] + replacement + content[stop:])
    assert list(frames) == spared
    assert all(np.array_equal(frames[number], intact[number]) for number in spared)
    assert "'east'" in message
    if damage == "cut short":
        assert "no end mark" in message
    else:
        assert f"Lost: {10 - len(spared)} frame" in message


def test_parts_that_are_moved_or_repeated_lose_nothing(encode):
    encode(recording((START, 1)))
    content = Path("a.cranpos").read_bytes()
    intact = decode().frames
    _, header_bytes = read_header(content)
    with_early_copy = content[:header_bytes] + content[700:1100] + content[header_bytes:]
    for damaged in (content + content, with_early_copy):
        _, frames, (message,) = decode(damaged)
        assert list(frames) == list(intact)
        assert "Lost: 0 frames" in message


@pytest.mark.parametrize(("clock", "clock_left"), [("gps", "week"), ("none", "none")])
def test_a_file_without_its_header_still_tells_its_site_and_times(encode, clock, clock_left):
    start = START if clock == "gps" else 1000
    encode(recording((start, 1), clock=clock), site="west")
    file, frames, (message,) = decode(Path("a.cranpos").read_bytes()[30:])
    assert (file.site, file.clock) == (3, clock_left)
    assert list(frames) == list(range(10_001, 10_010))
    assert "'west'" in message
    assert "header is lost" in message
    assert "Lost: 1 frame (0.1 s)" in message
    assert is_encoded("a.cranpos")
    assert site_name_in_header("a.cranpos") is None


def test_files_that_cannot_be_used_say_why(encode):
    encode(recording((START, 1)), site="hill")
    of_other_site = Path("a.cranpos").read_bytes()
    encode(recording((START, 1)))
    content = Path("a.cranpos").read_bytes()
    header, header_bytes = read_header(content)
    of_later_format = header._replace(version=2).to_bytes() + content[header_bytes:]
    cases = [
        (content, design(fronthaul__capacity_bps_hz=0.6), InputError, "'east'.*another design"),
        (content, design(signal__known=True), InputError, "'east'.*another design"),
        (of_later_format, design(), InputError, "'east'.*format 2"),
        (content + of_other_site, design(), InputError, "'east'.*'hill' too"),
        (b"", design(), UnusableRecording, "empty"),
        (content[:10], design(), UnusableRecording, "no whole frame"),
        (content[:60], design(), UnusableRecording, "'east'.*no whole frame"),
    ]
    for given, solved, error_type, cause in cases:
        with pytest.raises(InputError, match=f"a.cranpos.*{cause}") as raised:
            decode(given, solved)
        assert raised.type is error_type


def test_what_cannot_be_encoded_is_refused_by_name_and_leaves_an_old_file_alone(encode):
    Path("a.cranpos").write_text("old")
    usual = recording((START, 1))
    zero_chunks = [chunk._replace(samples=0 * chunk.samples) for chunk in usual.chunks()]
    silent = usual._replace(chunks=lambda: iter(zero_chunks))
    mistuned = recording((START, 1), frequency_hz=CENTRE + 11e3)
    cases = [
        (usual, design(signal__known=True), "known waveform"),
        (usual, cranpos.solve("factory-oran", "even"), "bfp"),
        (usual, design(fronthaul__capacity_bps_hz=(1, 0, 1, 1, 1)), "'east' has no capacity"),
        (usual, design(fronthaul__capacity_bps_hz=0.05), "'east' is too small"),
        (mistuned, design(), "'east'.*another frequency"),
        (silent, design(), "'east'.*only zeros"),
    ]
    for source, solved, cause in cases:
        with pytest.raises(InputError, match=cause):
            encode(source, solved)
    assert [path.read_text() for path in Path().iterdir()] == ["old"]


@pytest.mark.parametrize("form", ["kiwi", "sigmf"])
def test_two_sites_files_keep_the_delay_between_them_across_rates_and_a_carrier(form):
    scene = Scene(
        sites=[(0, 0), (30e3, 0)],
        transmitter=(-5, 0),
        degrees=False,
        names=NAMES[:2],
        sample_rate_hz=(20_000, 24_000),
        centre_hz=CENTRE,
        bandwidth_hz=19e3,
        snr_db=20,
        carrier_db=20,
        start_s=(0, 0.0123),
    )
    frames_by_site = []
    for path in write(scene, ".", form):
        cranpos.encode(design(), path, "a.cranpos")
        frames_by_site.append(decode().frames)
    first, second = frames_by_site
    cross_spectra = [second[n] * first[n].conj() for n in first.keys() & second.keys()]
    assert len(cross_spectra) >= 17

    lags_s = np.fft.fftfreq(200_000, 10)  # Tones are 10 Hz apart.
    correlation = (np.abs(np.fft.ifft(cross_spectra, len(lags_s))) ** 2).sum(axis=0)
    # The tolerance is two steps of the lags.
    assert lags_s[correlation.argmax()] * LIGHT_M_S == pytest.approx(30e3, abs=300)


@pytest.mark.parametrize("capacity", [0.2, 0.21, 0.23])
def test_captures_that_are_a_little_short_of_a_frame_are_all_sent(encode, capacity):
    solved = design(signal__duration_s=0.384, fronthaul__capacity_bps_hz=capacity)
    assert encode(recording(*((START + n, 0.096) for n in range(4))), solved).frames == 4
    assert Path("a.cranpos").stat().st_size <= capacity * RATE * 0.384 / 8


def test_the_digest_outlasts_saving_and_loading():
    design().save("d.json")
    assert EncoderSettings(cranpos.load_design("d.json")).digest == EncoderSettings(design()).digest


def test_a_saved_file_of_format_1_still_opens():
    solved = cranpos.load_design(HERE / "format_1.design.json")
    file, frames, messages = decode((HERE / "format_1.cranpos").read_bytes(), solved)
    assert (file.site, file.clock) == (1, "gps")
    assert file.spans == ((START, START + Fraction(2, 5)),)
    assert messages == []

    # The samples were a chirp, which no library's version changes.
    chirp = np.exp(1j * np.pi * np.arange(8800) ** 2 / 997).astype(np.complex64)
    chunk = Chunk(samples=chirp, time_s=Fraction(START), rate_hz=RATE, frequency_hz=CENTRE)
    source = recording()._replace(chunks=lambda: iter([chunk]))
    for number, tones in unquantized_frames(source, solved).items():
        assert coherence(frames[number], tones) > 0.95


@pytest.mark.parametrize(
    ("bandwidth_hz", "duration_s", "frames_per_s"), [(12e3, 30, 2), (2.4e6, 1, 88), (5e4, 0.5, 24)]
)
def test_the_default_frame_period_stays_as_saved_files_need_it(
    bandwidth_hz, duration_s, frames_per_s
):
    scenario = town(
        signal__bandwidth_hz=bandwidth_hz, signal__duration_s=duration_s, noise__interferers=None
    )
    assert scenario_framing(scenario).period_s == Fraction(1, frames_per_s)


@pytest.mark.slow
def test_frames_are_written_while_the_pipe_is_open_and_ctrl_c_ends_the_file():
    design().save("d.json")
    code = (
        "import signal; signal.signal(signal.SIGINT, signal.default_int_handler); "
        "from cranpos.cli import main; main()"
    )
    command = [sys.executable, "-c", code, *PIPED.split(), "--out", "a.cranpos"]
    path = Path("a.cranpos")
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        process.stdin.write(noise(1).tobytes())
        process.stdin.flush()
        deadline = time.monotonic() + 60
        while not (path.exists() and path.stat().st_size > 900) and time.monotonic() < deadline:
            time.sleep(0.02)
        time.sleep(0.2)  # It then waits for samples.
        process.send_signal(signal.SIGINT)
        assert process.wait(100) == 130
        assert b"Saved a.cranpos" in process.stdout.read()
    _, frames, messages = decode()
    assert len(frames) >= 7
    assert messages == []
