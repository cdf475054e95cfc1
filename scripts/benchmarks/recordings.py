"""The parts that measure the work on recordings: `encode` and `locate`.

Both measure processor time. They compare it with plain FFTs of the same number of samples, held
in memory and in single precision.
"""

import tempfile
import time
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.fft import fft

import cranpos
import invent_recordings
from benchmarks.halls import CAPACITY
from benchmarks.measuring import allocated_mb, best_times

# The plain FFTs have the length of the encoder's frames, which is not public.
from cranpos.dsp.framing import scenario_framing

_RTL_SDR_RATE_HZ = 2.4e6
# A KiwiSDR's true rate is not a round number, so its recordings must be resampled.
_KIWI_RATE_HZ = 12001.135
_KIWI_NOMINAL_RATE_HZ = 12001
# `locate` is compared with FFTs whose blocks have this many samples.
_FFT_BLOCK = 2**14
# Each site's frequency offset, in units of 1e-5 of the sample rate.
_FREQUENCY_OFFSETS = (0, 3, -2, 5, -4)


class Cost(NamedTuple):
    """The processor time of a job, and the peak of what it allocated."""

    seconds: float
    allocated_mb: float


def encode() -> None:
    """Print the cost of encoding recordings of two receivers, and how it grows with the length."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for measure, length_s in ((_encode_rtl_sdr, 1), (_encode_kiwi, 30)):
            short = measure(folder, length_s)
            long = measure(folder, 10 * length_s)
            print(
                f"  ten times the length: {long.seconds / short.seconds:.1f}x the time, "
                f"{long.allocated_mb / short.allocated_mb:.2f}x the memory, "
                f"{long.allocated_mb:.0f} MB"
            )
        _encode_rtl_sdr(folder, length_s=4, band_hz=200e3)


def _encode_rtl_sdr(folder: Path, length_s: float, band_hz: float = _RTL_SDR_RATE_HZ) -> Cost:
    path = folder / "a.cu8"
    size_bytes = round(2 * _RTL_SDR_RATE_HZ * length_s)  # A sample has a byte each for I and Q.
    path.write_bytes(np.random.default_rng(0).bytes(size_bytes))
    design = _even_design(band_hz, duration_s=10)
    return _measure_encoding(design, path, _RTL_SDR_RATE_HZ, length_s)


def _encode_kiwi(folder: Path, length_s: float) -> Cost:
    scene = invent_recordings.Scene(
        sites=[(5, 52)], sample_rate_hz=_KIWI_RATE_HZ, bandwidth_hz=8e3, duration_s=length_s
    )
    [path] = invent_recordings.write(scene, folder, "kiwi")
    design = _even_design(band_hz=12e3, duration_s=30)
    return _measure_encoding(design, path, _KIWI_NOMINAL_RATE_HZ, length_s)


def _even_design(band_hz: float, duration_s: float) -> cranpos.Design:
    overrides = {
        "signal.bandwidth_hz": band_hz,
        "signal.duration_s": duration_s,
        "noise.interferers": None,
        "signal.power_dbm": 10 * np.log10(band_hz) - 30,  # This is -30 dBm/Hz in any band.
        CAPACITY: 0.05,
        "fronthaul.fixes_per_s": None,
    }
    return cranpos.solve(cranpos.load_scenario("monitoring", overrides), "even")


def _measure_encoding(design: cranpos.Design, path: Path, rate_hz: float, length_s: float) -> Cost:
    """Encode one recording from file to file, print its row, and return its cost."""
    design_path = path.with_suffix(".json")
    design.save(design_path)
    encoded_path = path.with_suffix(".cranpos")
    encode_file = partial(cranpos.encode, design_path, path, encoded_path, "Harbour", rate_hz)

    frame_length = scenario_framing(design.scenario).tone_count
    frames = round(rate_hz * length_s / frame_length)
    samples = np.ones((frames, frame_length), np.complex64)
    encode_s, block_ffts_s, one_fft_s = best_times(
        encode_file,
        partial(fft, samples),
        partial(fft, samples.ravel()),
        repeats=3,
        clock=time.process_time,
    )

    band_hz = design.scenario.signal.bandwidth_hz
    print(
        f"{path.suffix}, {length_s:g} s at {rate_hz:g} S/s, in a band of {band_hz:g} Hz: "
        f"{encode_s:.3g} s, {encode_s / block_ffts_s:.1f}x the FFT in blocks, "
        f"{encode_s / one_fft_s:.1f}x one FFT of all, {encode_file().headline()}"
    )
    return Cost(seconds=encode_s, allocated_mb=allocated_mb(encode_file))


def locate() -> None:
    """Print the cost of a fix from five sites' files, and how it grows with their length."""
    for form, rate_hz, length_s in (("sigmf", 1e6, 0.8), ("kiwi", _KIWI_RATE_HZ, 30)):
        short_s = _measure_locating(form, rate_hz, length_s)
        long_s = _measure_locating(form, rate_hz, 10 * length_s)
        print(f"  ten times the length: {long_s / short_s:.1f}x the time")


def _measure_locating(form: str, rate_hz: float, length_s: float) -> float:
    """Print the row of one set of recordings, and return the processor time of its fix."""
    offsets_hz = np.array(_FREQUENCY_OFFSETS) * rate_hz / 1e5
    scene = invent_recordings.Scene(
        sample_rate_hz=rate_hz,
        bandwidth_hz=0.6 * rate_hz,
        duration_s=length_s,
        frequency_offset_hz=offsets_hz.tolist(),
    )
    sites = len(scene.sites)
    blocks = round(rate_hz * length_s / _FFT_BLOCK)
    samples = np.ones((sites, blocks, _FFT_BLOCK), np.complex64)

    with tempfile.TemporaryDirectory() as folder:
        invent_recordings.write(scene, folder, form)
        make_fix = partial(cranpos.locate, Path(folder, "sites.csv"), folder)
        locate_s, block_ffts_s, site_ffts_s = best_times(
            make_fix,
            partial(fft, samples),
            partial(fft, samples.reshape(sites, -1)),
            repeats=2,
            clock=time.process_time,
        )
        locate_mb = allocated_mb(make_fix)
    print(
        f"{form}, {length_s:g} s at {rate_hz:g} S/s: {locate_s:.3g} s, {locate_mb:.0f} MB, "
        f"{locate_s / block_ffts_s:.1f}x the FFT in blocks, "
        f"{locate_s / site_ffts_s:.1f}x one FFT of each site"
    )
    return locate_s
