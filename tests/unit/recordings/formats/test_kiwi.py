"""Test the timing of KiwiSDR files. Each sample holds its own number, which gives its true time."""

from fractions import Fraction
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest

from cranpos import CranposWarning
from cranpos.dsp.recording import WEEK_S, UnusableRecording
from cranpos.recordings.formats.opening import open_recording
from invent_recordings import kiwi_block, wav_bytes

pytestmark = pytest.mark.filterwarnings("error::cranpos.CranposWarning")

RATE_HZ = 12_001.135
BLOCK = 512
BLOCK_NS = round(BLOCK / RATE_HZ * 1e9)


def steady(sample):
    """Return the time of a sample, for a crystal that does not drift."""
    return sample / RATE_HZ


def write_kiwi(blocks, wrong_ns=None, ages=None, start_s=1000, clock=steady, name="a.wav"):
    """Write a file of these blocks. A sample's I is its block's number, and its Q its place there.

    `wrong_ns` gives the error of some blocks' stamps, and `ages` the age of their GPS fix.
    """
    wrong_ns = {} if wrong_ns is None else wrong_ns
    ages = {} if ages is None else ages
    content = []
    for block in blocks:
        true_ns = start_s * 10**9 + round(clock(block * BLOCK) * 1e9)
        stamp_ns = true_ns + int(wrong_ns.get(block, 0))
        samples = (block + 1j * np.arange(BLOCK)) / 2**15
        content.append(kiwi_block(stamp_ns, samples, age=ages.get(block, 1)))
    Path(name).write_bytes(wav_bytes(12_001, b"".join(content)))
    return name


def read_timing(path, start_s=1000, clock=steady):
    """Return the blocks that are kept, and the worst error of a sample's time, in ns."""
    kept = []
    worst_ns = 0
    for chunk in open_recording(path).chunks():
        blocks = np.round(chunk.samples.real * 2**15).astype(int)
        within_block = np.round(chunk.samples.imag * 2**15).astype(int)
        times_s = float(chunk.time_s - start_s) + np.arange(len(blocks)) / chunk.rate_hz
        errors_s = times_s - clock(blocks * BLOCK + within_block)
        worst_ns = max(worst_ns, 1e9 * np.abs(errors_s).max())
        kept += blocks[::BLOCK].tolist()
    return kept, worst_ns


@pytest.mark.parametrize(
    ("wrong_ns", "first"),
    [
        ({0: -500e9, 1: -500e9}, 2),
        ({0: -40 * BLOCK_NS}, 1),
        ({30: 1e9}, 0),
        ({30: 2000}, 0),
        ({30: -BLOCK_NS, 50: BLOCK_NS}, 0),
        (dict.fromkeys(range(30, 45), 80e3), 0),
        ({block: block * 1e6 for block in range(30, 45)}, 0),
    ],
)
def test_stale_and_wrong_stamps_move_no_sample(wrong_ns, first):
    kept, worst_ns = read_timing(write_kiwi(range(100), wrong_ns))
    assert kept == list(range(first, 100))
    assert worst_ns < 2  # The stamps are rounded to 1 ns.


@pytest.mark.parametrize("seed", range(8))
def test_lost_blocks_wrong_stamps_and_the_end_of_the_week_shift_no_time(seed):
    random = np.random.default_rng(seed)
    blocks = np.flatnonzero(random.random(150) > 0.1).tolist()
    wrong = {block: random.normal() * 1e9 for block in random.choice(blocks, 5)}
    kept, worst_ns = read_timing(write_kiwi(blocks, wrong, start_s=WEEK_S - 3), WEEK_S - 3)
    assert worst_ns < 2
    assert set(blocks[2:]) - set(wrong) <= set(kept)


def test_a_long_recording_follows_a_drifting_crystal_without_a_break():
    def clock(sample):
        # One straight line would be 1,400 ns out.
        return steady(sample) + 0.5e-9 * steady(sample) ** 2

    # Each of 60 GPS solutions moves the stamps of 50 blocks.
    solution_errors_ns = np.random.default_rng(0).normal(0, 70, 60)
    jitter = dict(enumerate(np.repeat(solution_errors_ns, 50)))
    kept, worst_ns = read_timing(write_kiwi(range(3000), jitter, clock=clock), clock=clock)
    assert len(kept) == 3000
    assert worst_ns < 150
    chunks = list(open_recording("a.wav").chunks())
    assert max(abs(later.time_s - earlier.end_s) for earlier, later in pairwise(chunks)) < 1e-12


def test_blocks_without_a_fix_are_timed_only_between_good_stamps():
    ages = dict.fromkeys([*range(40), *range(60, 80)], 255)
    with pytest.warns(CranposWarning, match="no GPS fix.* 40%"):
        kept, worst_ns = read_timing(write_kiwi(range(100), dict.fromkeys(ages, 1e4), ages))
    assert kept == list(range(40, 100))
    assert worst_ns < 2
    with pytest.warns(CranposWarning, match="100 s after its last GPS fix"):
        open_recording(write_kiwi(range(20), ages=dict.fromkeys(range(20), 100)))


def test_no_fix_or_no_sense_in_the_stamps_is_unusable():
    with pytest.raises(UnusableRecording, match=r"a\.wav has no GPS fix"):
        open_recording(write_kiwi(range(20), ages=dict.fromkeys(range(20), 255)))
    with pytest.raises(UnusableRecording, match=r"a\.wav has no usable GPS fix"):
        open_recording(write_kiwi(range(20), clock=lambda sample: 0))


def test_bytes_missing_from_the_middle_lose_one_block():
    data = Path(write_kiwi(range(40))).read_bytes()
    Path("a.wav").write_bytes(data[:21_000] + data[21_333:])
    with pytest.warns(CranposWarning, match="damaged"):
        kept, worst_ns = read_timing("a.wav")
    assert set(range(40)) - set(kept) == {10}
    assert worst_ns < 2


def test_the_recorders_name_gives_the_week_and_the_tuning():
    unnamed = open_recording(write_kiwi(range(9)))
    assert unnamed.frequency_hz is None
    assert unnamed.clock == "week"

    # The name is from the last seconds of week 2118, and the first stamp from the next.
    named = open_recording(write_kiwi(range(9), start_s=2, name="20200815T235939Z_77500_a_iq.wav"))
    assert named.frequency_hz == 77_500
    assert named.clock == "gps"
    start_s, _ = named.spans[0]
    assert abs(start_s - (2119 * WEEK_S + 2)) < Fraction(1, 10**9)
