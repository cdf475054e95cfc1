"""From a recording to a file within the capacity, and back to frames, also where the file is damaged."""

import json
import signal
import subprocess
import sys
import time
import warnings
from fractions import Fraction
from functools import cache
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest

import cranpos
from cranpos.dsp.channelizer import cut
from cranpos.dsp.codec.stream import END_BYTES, read_header
from cranpos.dsp.framing import framing_of
from cranpos.dsp.recording import WEEK_S, Chunk, Recording, Unusable
from cranpos.recordings.encoded_files import is_encoded, open_encoded, stated_site
from cranpos.recordings.encoder_settings import Encoding
from invent_recordings import Scene, write
from towns import town

HERE = Path(__file__).parent
NAMES = ["north", "east", "south", "west", "hill"]
RATE, CENTRE, START = 20_000, 1e8, 2118 * WEEK_S + 1000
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
    return (
        np.random.default_rng(seed)
        .standard_normal(2 * round(seconds * RATE))
        .view(complex)
        .astype(np.complex64)
    )


def recording(*stretches, clock="gps", frequency_hz=CENTRE):
    """Each stretch is a start and a length, in seconds."""
    chunks = [
        Chunk(noise(s, n), Fraction(t), RATE, frequency_hz) for n, (t, s) in enumerate(stretches)
    ]
    return Recording(
        "east.iq",
        RATE,
        frequency_hz,
        clock,
        tuple((c.time_s, c.end_s) for c in chunks),
        chunks.__iter__,
    )


@pytest.fixture
def encode(monkeypatch):
    def encoded(source, own=None, site=None):
        monkeypatch.setattr(
            import_module("cranpos.recordings.encode"), "open_recording", lambda *words: source
        )
        return cranpos.encode(own or design(), "east.iq", "a.cranpos", site)

    return encoded


def opened(content=None, own=None):
    """The file, its frames by number, and the warnings."""
    if content is not None:
        Path("a.cranpos").write_bytes(content)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = open_encoded("a.cranpos", own or design())
        return found, dict(found.frames()), [str(warning.message) for warning in caught]


def coherence(decoded, tones):
    """Of their phases, since each bin has a scale of its own. A quantizer's noise lowers it by about half its power."""
    return (np.vdot(decoded, tones).real / (np.abs(decoded) @ np.abs(tones))) ** 2


@pytest.mark.parametrize("quantizer", ["fixed", "adaptive"])
def test_a_file_fills_its_capacity_and_gives_back_the_recording_s_tones(encode, quantizer):
    own, source = design(fronthaul__quantizer=quantizer), recording((START, 1))
    sent = encode(source, own)
    assert sent.to_dict() == {
        "site": "east",
        "frames": 10,
        "bytes": sent.bytes,
        "allowed_bytes": 1250,
        "seconds": 1,
    }
    assert 1240 < sent.bytes == Path("a.cranpos").stat().st_size <= 1250
    found, frames, said = opened(own=own)
    assert (found.site, found.clock, found.spans, said) == (1, "gps", ((START, START + 1),), [])
    assert is_encoded("a.cranpos") and stated_site("a.cranpos") == "east"
    whole = dict(cut(source, framing_of(own.scenario)))
    assert list(frames) == list(whole)
    bits = 8 * 110 / np.count_nonzero(frames[10 * START])  # A frame has 110 bytes of code.
    assert all(1 - coherence(frames[n], whole[n]) < 2 ** (1 - bits) for n in whole)


@pytest.mark.parametrize("seed", range(12))
def test_no_recording_goes_over_however_short_or_broken(encode, seed):
    random = np.random.default_rng(seed)
    lengths = random.integers(500, 4000, random.integers(1, 8)) / RATE
    starts = np.cumsum(lengths + random.integers(0, 400, len(lengths)) / RATE) - lengths
    try:
        encode(recording(*zip(starts.tolist(), lengths.tolist(), strict=True)))
    except Unusable as error:
        assert "too short" in str(error) and lengths.sum() < 0.2 and not Path("a.cranpos").exists()
    else:
        assert Path("a.cranpos").stat().st_size <= 1250 * lengths.sum() + 1e-6 and not opened()[2]


def test_samples_that_are_always_a_fifth_short_still_use_their_capacity(encode):
    sent = encode(recording(*((Fraction(n, 10), 0.08) for n in range(100))))
    assert 0.96 * 10_000 < sent.bytes <= 10_000


def test_thin_frames_over_many_bins_fit_four_short_captures_in_200_bytes(encode):
    own = design(signal__duration_s=0.41, fronthaul__capacity_bps_hz=0.2, grid__bins=64)
    source = recording(*((START + 10 * n, 0.1025) for n in range(4)))
    # Four frames pay for 0.4 s.
    assert (sent := encode(source, own)).frames == 4 and 195 <= sent.bytes <= 205
    found, frames, _ = opened(own=own)
    assert [start - START for start, _ in found.spans] == [0, 10, 20, 30]
    assert all(
        coherence(frames[n], tones) > 0.6 for n, tones in cut(source, framing_of(own.scenario))
    )


@pytest.mark.parametrize("clock", ["gps", "week", "none"])
def test_numbers_go_on_past_a_week_s_end_and_a_pause_of_weeks(encode, clock):
    start = (START - 1000 if clock == "gps" else WEEK_S) - Fraction(1, 10)
    source = recording((start, 0.5), (start + 3 * WEEK_S, 0.6), clock=clock)
    encode(source)
    found, frames, said = opened()
    assert (found.clock, said) == (clock, [])
    assert (
        list(frames)
        == [frame.number for frame in cut(source, framing_of(design().scenario))][: len(frames)]
    )
    content = bytearray(Path("a.cranpos").read_bytes())
    content[40] ^= 1  # The week's last frame, whose week the header gives.
    assert len(frames) >= 10 and list(opened(content)[1]) == list(frames)[1:]


@pytest.mark.parametrize("seed", range(30))
def test_damage_loses_just_the_frames_that_it_touches(encode, seed):
    encode(recording((START, 1)))
    content, (_, whole, _) = Path("a.cranpos").read_bytes(), opened()
    random, first = np.random.default_rng(seed), read_header(content)[1]
    size = (len(content) - first - END_BYTES) // 10
    start = first + size * int(random.integers(1, 7)) + int(random.integers(size)) * (seed > 9)
    stop = start + (size if seed < 5 else int(random.integers(1, 2 * size)))
    damaged, touched = [
        (
            content[:start] + bytes(255 - b for b in content[start:stop]) + content[stop:],
            (start, stop),
        ),
        (content[:start] + content[stop:], (start, stop)),
        (content[:start] + random.bytes(stop - start) + content[start:], (start, start)),
        (content[:start] + content[first : first + size] + content[start:], (start, start)),
        (content[:start], (start, len(content))),
    ][seed % 5]
    spared = [
        n
        for k, n in enumerate(whole)
        if first + size * (k + 1) <= touched[0] or first + size * k >= touched[1]
    ]
    _, frames, (said,) = opened(damaged)
    assert list(frames) == spared and all(np.array_equal(frames[n], whole[n]) for n in spared)
    assert (
        "'east'" in said
        and ("no end mark" if seed % 5 == 4 else f"Lost: {10 - len(spared)} frame") in said
    )


def test_parts_that_are_moved_or_repeated_lose_nothing(encode):
    encode(recording((START, 1)))
    content, (_, whole, _) = Path("a.cranpos").read_bytes(), opened()
    first = read_header(content)[1]
    for damaged in (content + content, content[:first] + content[700:1100] + content[first:]):
        _, frames, (said,) = opened(damaged)
        assert list(frames) == list(whole) and "Lost: 0 frames" in said


@pytest.mark.parametrize(("clock", "left"), [("gps", "week"), ("none", "none")])
def test_a_file_without_its_header_still_tells_its_site_and_times(encode, clock, left):
    encode(recording((START if clock == "gps" else 1000, 1), clock=clock), site="west")
    found, frames, (said,) = opened(Path("a.cranpos").read_bytes()[30:])
    assert (found.site, found.clock, list(frames)) == (3, left, list(range(10_001, 10_010)))
    assert "'west'" in said and "header is lost" in said and "Lost: 1 frame (0.1 s)" in said
    assert is_encoded("a.cranpos") and stated_site("a.cranpos") is None


def test_files_that_cannot_be_used_say_why(encode):
    encode(recording((START, 1)), site="hill")
    other = Path("a.cranpos").read_bytes()
    encode(recording((START, 1)))
    content = Path("a.cranpos").read_bytes()
    header, end = read_header(content)
    for given, own, kind, words in (
        (
            content,
            design(fronthaul__capacity_bps_hz=0.6),
            cranpos.InputError,
            "'east'.*another design",
        ),
        (content, design(signal__known=True), cranpos.InputError, "'east'.*another design"),
        (
            header._replace(version=2).packed() + content[end:],
            None,
            cranpos.InputError,
            "'east'.*format 2",
        ),
        (content + other, None, cranpos.InputError, "'east'.*'hill' too"),
        (b"", None, Unusable, "empty"),
        (content[:10], None, Unusable, "no whole frame"),
        (content[:60], None, Unusable, "'east'.*no whole frame"),
    ):
        with pytest.raises(cranpos.InputError, match=f"a.cranpos.*{words}") as raised:
            opened(given, own)
        assert raised.type is kind


def test_what_cannot_be_encoded_is_refused_by_name_and_leaves_an_old_file_alone(encode):
    Path("a.cranpos").write_text("old")
    plain = recording((START, 1))
    silent = plain._replace(
        chunks=lambda: (c._replace(samples=0 * c.samples) for c in plain.chunks())
    )
    for source, own, words in (
        (plain, design(signal__known=True), "known waveform"),
        (plain, cranpos.solve("factory-oran", "even"), "bfp"),
        (plain, design(fronthaul__capacity_bps_hz=(1, 0, 1, 1, 1)), "'east' has no capacity"),
        (plain, design(fronthaul__capacity_bps_hz=0.05), "'east' is too small"),
        (recording((START, 1), frequency_hz=CENTRE + 11e3), None, "'east'.*another frequency"),
        (silent, None, "'east'.*only zeros"),
    ):
        with pytest.raises(cranpos.InputError, match=words):
            encode(source, own)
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
    sent = []
    for path in write(scene, ".", form):
        cranpos.encode(design(), path, "a.cranpos")
        sent.append(opened()[1])
    products = [sent[1][n] * sent[0][n].conj() for n in sent[0].keys() & sent[1].keys()]
    lags = np.fft.fftfreq(200_000, 10)  # Tones are 10 Hz apart.
    power = (np.abs(np.fft.ifft(products, len(lags))) ** 2).sum(axis=0)
    # Two steps.
    assert len(products) >= 17 and lags[power.argmax()] * 299_792_458 == pytest.approx(
        30e3, abs=300
    )


@pytest.mark.parametrize("capacity", [0.2, 0.21, 0.23])
def test_captures_that_are_a_little_short_of_a_frame_are_all_sent(encode, capacity):
    own = design(signal__duration_s=0.384, fronthaul__capacity_bps_hz=capacity)
    assert encode(recording(*((START + n, 0.096) for n in range(4))), own).frames == 4
    assert Path("a.cranpos").stat().st_size <= capacity * RATE * 0.384 / 8


def test_the_digest_outlasts_saving_and_loading():
    design().save("d.json")
    assert Encoding(cranpos.load_design("d.json")).digest == Encoding(design()).digest


def test_a_saved_file_of_format_1_still_opens():
    own = cranpos.load_design(HERE / "format_1.design.json")
    found, frames, said = opened((HERE / "format_1.cranpos").read_bytes(), own)
    assert (found.site, found.clock, found.spans, said) == (
        1,
        "gps",
        ((START, START + Fraction(2, 5)),),
        [],
    )
    # The samples were a chirp, which no library's version changes.
    chirp = np.exp(1j * np.pi * np.arange(8800) ** 2 / 997).astype(np.complex64)
    source = recording()._replace(
        chunks=lambda: iter([Chunk(chirp, Fraction(START), RATE, CENTRE)])
    )
    assert all(
        coherence(frames[n], tones) > 0.95 for n, tones in cut(source, framing_of(own.scenario))
    )


def test_the_frame_that_a_scenario_gets_by_default_is_part_of_the_format():
    bands = ((12e3, 30), (2.4e6, 1), (5e4, 0.5))
    scenarios = (
        town(signal__bandwidth_hz=b, signal__duration_s=s, noise__interferers=None)
        for b, s in bands
    )
    assert [1 / framing_of(scenario).period_s for scenario in scenarios] == [2, 88, 24]


def test_the_command_names_its_file_and_asks_for_what_it_lacks(cli):
    design().save("d.json")
    noise(1).tofile("east.cf32")
    assert cli(f"encode d.json east.cf32 --sample-rate-hz {RATE} --json").json["frames"] == 10
    assert stated_site("east.cranpos") == "east"
    assert (
        cli(f"encode d.json hill=east.cf32 --sample-rate-hz {RATE} --out a --json").json["site"]
        == "hill"
    )
    for words, wanted in (
        ("east.cf32", "--sample-rate-hz"),
        ("- --site east --form cu8 --out b", "--sample-rate-hz"),
        ("- --form cu8 --sample-rate-hz 2e4 --out b", "--site"),
        ("east.cf32 --site eastt", "'east'"),
        ("east.cf32 --out d.json", "overwritten"),
        ("east.cranpos --out b", "encoded already"),
    ):
        assert (ran := cli(f"encode d.json {words}")).code == 2 and wanted in ran.err, ran


def test_a_pipe_gives_the_file_s_bytes_without_pyomo():
    design().save("d.json")
    noise(1).tofile("east.cf32")
    cranpos.encode("d.json", "east.cf32", "a.cranpos", sample_rate_hz=RATE)
    code = "import sys; sys.modules['pyomo'] = sys.modules['casadi'] = None; from cranpos.cli import main; main()"
    command = [sys.executable, "-c", code, *PIPED.split(), "--out", "-", "--json"]
    ran = subprocess.run(command, input=noise(1).tobytes(), capture_output=True, timeout=100)
    assert ran.stdout == Path("a.cranpos").read_bytes(), ran.stderr
    assert json.loads(ran.stderr)["bytes"] == len(ran.stdout)


def test_frames_are_written_while_the_pipe_is_open_and_ctrl_c_ends_the_file():
    design().save("d.json")
    code = "import signal as s; s.signal(s.SIGINT, s.default_int_handler); from cranpos.cli import main; main()"
    command, path = (
        [sys.executable, "-c", code, *PIPED.split(), "--out", "a.cranpos"],
        Path("a.cranpos"),
    )
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        process.stdin.write(noise(1).tobytes())
        process.stdin.flush()
        deadline = time.monotonic() + 60
        while not (path.exists() and path.stat().st_size > 900) and time.monotonic() < deadline:
            time.sleep(0.02)
        time.sleep(0.2)  # It then waits for samples.
        process.send_signal(signal.SIGINT)
        assert process.wait(100) == 130 and b"Saved a.cranpos" in process.stdout.read()
    _, frames, said = opened()
    assert len(frames) >= 7 and not said
