"""Invent what receivers would record of one transmitter.

    python scripts/invent_recordings.py FOLDER

That writes sites.csv, and a stamped recording for each of five sites around an invented town. Tests
describe other cases with a `Scene`, and `write` them. Nothing here is imported from cranpos, so
these recordings are an independent check of it.

The transmitted waveform is periodic, and so is a sum of tones. A delay is then an exact phase shift
of each tone, and the sum can be evaluated exactly at any sample rate.
"""

import argparse
import json
import math
import struct
import tarfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from fractions import Fraction
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np
from pyproj import Geod
from scipy.fft import fft, ifft, next_fast_len

LIGHT_M_S = 299_792_458.0

_STAMPED_FORMS = ("sigmf", "archive", "kiwi")
_HEADERLESS_DTYPES = {"cu8": "u1", "cs8": "i1", "cs16": "<i2", "cf32": "<f4", "cfile": "<f4"}
FORMS = (*_STAMPED_FORMS, "wav", *_HEADERLESS_DTYPES)

_TOWN_SITES = ("Harbour", "Station", "Airfield", "Hospital", "Hill", "School", "Mill", "Bridge")

_GPS_EPOCH = datetime(1980, 1, 6)
_WEEK_S = 604_800
# GPS time has been this far ahead of UTC since 2017.
_LEAP_SECONDS = 18
# A KiwiSDR stamps its samples in blocks of this many.
_KIWI_BLOCK_SAMPLES = 512

# This is the roll-off of the QPSK waveform's root-raised-cosine pulses.
_ROLL_OFF = 0.25
# The largest I or Q of a recording is this fraction of full scale, so that none clips.
_PEAK_LEVEL = 0.9

# This is one value for all sites, a value for each, or a mapping from some sites' indices to their
# values. A site that the mapping lacks gets the field's default.
PerSite = float | Sequence[float] | Mapping[int, float]


class _Waveform(NamedTuple):
    period_s: float
    amplitudes: np.ndarray  # One for each tone. The tones are 1 / period_s apart, around 0 Hz.


@dataclass(frozen=True)
class Scene:
    """A scene describes a transmitter and its receivers. The defaults are the tutorial's.

    Attributes
    ----------
    sites, transmitter
        The positions.
    degrees
        Whether a position is (longitude, latitude). Otherwise it is (x, y) in metres, on a plane.
    names
        The sites' names. By default they are places in a town.
    sample_rate_hz
        Each receiver's sample rate.
    centre_hz
        The frequency that the receivers are tuned to.
    bandwidth_hz, offset_hz
        The signal's bandwidth, and the offset of its middle from the centre.
    duration_s
        The length of each recording.
    snr_db
        The SNR within the signal's band. At -inf a site hears only noise, and at inf no noise.
    waveform
        Either "gaussian" or "qpsk".
    carrier_db
        The power of a carrier in the middle of the signal, relative to the signal's.
    tuning_hz
        How far above the centre each receiver is tuned. Its file states this.
    start_s
        When each recording starts, after `utc`, by the site's own clock.
    frequency_offset_hz
        How far above its true frequency each site hears the signal. Its file does not state this.
    clock_error_s
        How far ahead each site's clock is, which makes the signal seem to arrive later.
    spike
        A DC offset that is added to the samples, relative to their root mean square.
    lost
        The samples that are missing from a site's file, as pairs of the first one and a count.
    utc
        The time of the scene.
    seed
        The seed of the waveform and the noise.
    """

    sites: Sequence[Sequence[float]] = (
        (4.93, 52.02),
        (5.06, 51.98),
        (5.16, 52.04),
        (5.11, 52.12),
        (4.97, 52.11),
    )
    transmitter: Sequence[float] = (5.06, 52.06)
    degrees: bool = True
    names: Sequence[str] | None = None
    sample_rate_hz: PerSite = 100e3
    centre_hz: float = 433.92e6
    bandwidth_hz: float = 60e3
    offset_hz: float = 0.0
    duration_s: float = 2.0
    snr_db: PerSite = 10.0
    waveform: str = "gaussian"
    carrier_db: float | None = None
    tuning_hz: PerSite = 0.0
    start_s: PerSite = 0.0
    frequency_offset_hz: PerSite = 0.0
    clock_error_s: PerSite = 0.0
    spike: PerSite = 0.0
    lost: Mapping[int, Sequence[tuple[int, int]]] = field(default_factory=dict)
    utc: datetime = datetime(2025, 3, 4, 12)
    seed: int = 0

    @property
    def site_names(self) -> list[str]:
        """Return the name of each site."""
        if self.names:
            return list(self.names)
        count = len(self.sites)
        if count <= len(_TOWN_SITES):
            return list(_TOWN_SITES[:count])
        return [f"site{number}" for number in range(1, count + 1)]

    def of(self, key: str, site: int) -> float:
        """Return one site's value of the field named `key`."""
        value = getattr(self, key)
        if isinstance(value, Mapping):
            default = getattr(Scene, key)
            return value.get(site, default)
        if np.ndim(value) == 0:
            return float(value)
        return float(value[site])

    def distance_m(self, place: Sequence[float]) -> float:
        """Return the distance from the transmitter to a place."""
        if not self.degrees:
            return math.dist(self.transmitter, place)
        longitude, latitude = self.transmitter[:2]
        _, _, distance_m = Geod(ellps="WGS84").inv(longitude, latitude, place[0], place[1])
        return distance_m

    def tuned_frequency_hz(self, site: int) -> float:
        """Return the frequency that a site's file says that it was tuned to."""
        return self.centre_hz + self.of("tuning_hz", site)

    def stamp_ns(self, site: int, sample: int) -> int:
        """Return the time of a sample, after `utc`, by the site's own clock."""
        start_s = Fraction(self.of("start_s", site))
        elapsed_s = sample / Fraction(self.of("sample_rate_hz", site))
        return round((start_s + elapsed_s) * 10**9)

    def kept_stretches(self, site: int, block: int = 1) -> list[tuple[int, int]]:
        """Return the first sample and the end of each stretch of a site's samples that is not lost.

        Each loss is widened to whole blocks of `block` samples.
        """
        sample_count = self._sample_count(site)
        stretches = []
        start = 0
        for first_lost, lost_count in sorted(self.lost.get(site, ())):
            loss_start = first_lost // block * block
            stretches.append((start, min(loss_start, sample_count)))
            start = math.ceil((first_lost + lost_count) / block) * block
        stretches.append((start, sample_count))
        return [(start, end) for start, end in stretches if start < end]

    def samples(self, site: int) -> np.ndarray:
        """Return all the complex samples that a site's receiver takes, the lost ones too."""
        random = np.random.default_rng([self.seed, 1, site])
        signal = self._received_signal(site, carrier_phase_cycles=random.random())

        # The noise is white, and has a power of 1 within the signal's band, as the signal has.
        noise_deviation = math.sqrt(self.of("sample_rate_hz", site) / self.bandwidth_hz / 2)
        noise = random.standard_normal(2 * len(signal)).view(complex) * noise_deviation
        snr = 10 ** (self.of("snr_db", site) / 10)
        samples = noise if snr == 0 else signal + noise / math.sqrt(snr)

        rms = np.sqrt(np.mean(np.abs(samples) ** 2))
        samples += self.of("spike", site) * rms
        return samples * (_PEAK_LEVEL / np.abs(samples.view(float)).max())

    def _sample_count(self, site: int) -> int:
        return round(self.duration_s * self.of("sample_rate_hz", site))

    def _emission_time_s(self, site: int) -> float:
        """Return the true time at which the transmitter sent what is in a site's first sample."""
        flight_s = self.distance_m(self.sites[site]) / LIGHT_M_S
        return self.of("start_s", site) - self.of("clock_error_s", site) - flight_s

    def _period_s(self) -> float:
        """Return a period that is a little longer than the time that all the recordings cover."""
        emissions_s = [self._emission_time_s(site) for site in range(len(self.sites))]
        # The limit bounds the work when a site records at quite another time.
        stagger_s = min(np.ptp(emissions_s), 10 * self.duration_s)
        covered_s = self.duration_s + stagger_s
        rate_hz = self.of("sample_rate_hz", 0)
        return next_fast_len(math.ceil(1.05 * covered_s * rate_hz)) / rate_hz

    @cached_property
    def _transmitted(self) -> _Waveform:
        """Return the transmitted waveform. Its power is 1, apart from any carrier."""
        period_s = self._period_s()
        highest_tone = int(self.bandwidth_hz * period_s / 2)
        tones = np.arange(-highest_tone, highest_tone + 1)
        random = np.random.default_rng([self.seed, 0])
        if self.waveform == "gaussian":
            amplitudes = random.standard_normal(2 * len(tones)).view(complex)
        elif self.waveform == "qpsk":
            amplitudes = _qpsk_spectrum(tones, random)
        else:
            raise ValueError(f"the waveform is {self.waveform!r}, but must be 'gaussian' or 'qpsk'")
        amplitudes /= np.linalg.norm(amplitudes)
        if self.carrier_db is not None:
            amplitudes[len(tones) // 2] += 10 ** (self.carrier_db / 20)
        return _Waveform(period_s=period_s, amplitudes=amplitudes)

    def _received_signal(self, site: int, carrier_phase_cycles: float) -> np.ndarray:
        """Return a site's samples without noise: delayed, shifted in frequency and filtered."""
        period_s, amplitudes = self._transmitted
        rate_hz = self.of("sample_rate_hz", site)
        count = self._sample_count(site)
        shift_hz = (
            self.offset_hz - self.of("tuning_hz", site) + self.of("frequency_offset_hz", site)
        )
        tones_hz = (np.arange(len(amplitudes)) - len(amplitudes) // 2) / period_s
        delayed = amplitudes * np.exp(2j * np.pi * tones_hz * self._emission_time_s(site))
        is_in_passband = np.abs(tones_hz + shift_hz) < rate_hz / 2

        # `_sum_of_tones` puts the lowest tone at 0 Hz, so the sum is then shifted to its place.
        signal = _sum_of_tones(delayed * is_in_passband, period_s * rate_hz, count)
        cycles = (tones_hz[0] + shift_hz) / rate_hz * np.arange(count) + carrier_phase_cycles
        signal *= np.exp(2j * np.pi * cycles)
        return signal


def _qpsk_spectrum(tones: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Return the amplitudes of the tones of random QPSK symbols with root-raised-cosine pulses."""
    symbol_count = round(len(tones) / (1 + _ROLL_OFF))
    symbols = 1j ** random.integers(4, size=symbol_count)
    beyond_flat_part = np.abs(tones) / symbol_count - (1 - _ROLL_OFF) / 2
    pulse_spectrum = np.cos(np.pi / 2 * np.clip(beyond_flat_part / _ROLL_OFF, 0, 1))
    return fft(symbols)[tones % symbol_count] * pulse_spectrum


def _sum_of_tones(amplitudes: np.ndarray, period_samples: float, count: int) -> np.ndarray:
    """Return the sum over k of amplitudes[k] exp(2 pi i k n / period_samples), for n < count."""
    tone_count = len(amplitudes)
    is_whole_period = abs(period_samples - round(period_samples)) < 1e-7
    if is_whole_period and tone_count <= period_samples:
        return ifft(amplitudes, round(period_samples), norm="forward")[:count]

    # Bluestein's algorithm makes the sum a convolution, since 2 k n = k² + n² - (n - k)².
    chirp = np.exp(1j * np.pi * (np.arange(max(count, tone_count)) ** 2 / period_samples % 2))
    kernel = np.concatenate([chirp[tone_count - 1 : 0 : -1], chirp[:count]]).conj()
    fft_size = next_fast_len(count + tone_count)
    convolution = ifft(fft(amplitudes * chirp[:tone_count], fft_size) * fft(kernel, fft_size))
    return convolution[tone_count - 1 : tone_count - 1 + count] * chirp[:count]


def as_bytes(samples: np.ndarray, dtype: str) -> bytes:
    """Return I and Q interleaved, as numbers of this type. 1 becomes an integer's full scale."""
    number_type = np.dtype(dtype)
    numbers = np.ascontiguousarray(samples, complex).view(float)
    if number_type.kind != "f":
        full_scale = 2.0 ** (8 * number_type.itemsize - 1)
        midpoint = full_scale - 0.5 if number_type.kind == "u" else 0.0
        numbers = np.round(numbers * full_scale + midpoint)
    return numbers.astype(number_type).tobytes()


def riff_chunk(name: bytes, body: bytes) -> bytes:
    """Return one chunk of a WAV file, padded to an even length."""
    padding = bytes(len(body) % 2)
    return name + struct.pack("<I", len(body)) + body + padding


def wav_bytes(rate_hz: float, chunks: bytes) -> bytes:
    """Return a WAV file of 16-bit I and Q, with these chunks after its format."""
    pcm_tag = 1
    channels = 2
    bits = 16
    sample_bytes = channels * bits // 8
    rate = round(rate_hz)
    fields = struct.pack(
        "<HHIIHH", pcm_tag, channels, rate, sample_bytes * rate, sample_bytes, bits
    )
    return riff_chunk(b"RIFF", b"WAVE" + riff_chunk(b"fmt ", fields) + chunks)


def kiwi_block(stamp_ns: int, samples: np.ndarray, age: int = 1) -> bytes:
    """Return one block of a KiwiSDR's file, which is stamped with a GPS time.

    `age` is the number of seconds since the last GPS fix, or 255 if there was none.
    """
    second, nanosecond = divmod(stamp_ns, 10**9)
    stamp = struct.pack("<BxII", age, second % _WEEK_S, nanosecond)
    return riff_chunk(b"kiwi", stamp) + riff_chunk(b"data", as_bytes(samples, "<i2"))


def _kept_bytes(scene: Scene, site: int, dtype: str) -> bytes:
    """Return a site's samples without the lost ones, as numbers of this type."""
    samples = scene.samples(site)
    return b"".join(
        as_bytes(samples[start:end], dtype) for start, end in scene.kept_stretches(site)
    )


def _write_kiwi(scene: Scene, site: int, folder: Path) -> Path:
    samples = scene.samples(site)
    utc_us = (scene.utc - _GPS_EPOCH) // timedelta(microseconds=1)
    gps_ns = (utc_us + _LEAP_SECONDS * 10**6) * 1000

    # The first block has no valid stamp, as in a real file.
    blocks = [kiwi_block(0, np.zeros(_KIWI_BLOCK_SAMPLES), age=0)]
    for start, end in scene.kept_stretches(site, _KIWI_BLOCK_SAMPLES):
        for first in range(start, end, _KIWI_BLOCK_SAMPLES):
            stamp_ns = gps_ns + scene.stamp_ns(site, first)
            blocks.append(kiwi_block(stamp_ns, samples[first : first + _KIWI_BLOCK_SAMPLES]))

    tuning_hz = scene.tuned_frequency_hz(site)
    path = folder / f"{scene.utc:%Y%m%dT%H%M%SZ}_{tuning_hz:.0f}_{scene.site_names[site]}_iq.wav"
    path.write_bytes(wav_bytes(scene.of("sample_rate_hz", site), b"".join(blocks)))
    return path


def _iso_time(scene: Scene, site: int, sample: int) -> str:
    """Return the time of a sample in ISO 8601, to the nanosecond."""
    after_whole_second_ns = scene.stamp_ns(site, sample) + 1000 * scene.utc.microsecond
    seconds, nanosecond = divmod(after_whole_second_ns, 10**9)
    return f"{scene.utc + timedelta(seconds=seconds):%Y-%m-%dT%H:%M:%S}.{nanosecond:09d}Z"


def _write_sigmf_pair(scene: Scene, site: int, folder: Path) -> Path:
    data = _kept_bytes(scene, site, "<i2")
    captures = []
    samples_written = 0
    for start, end in scene.kept_stretches(site):
        capture = {
            "core:sample_start": samples_written,
            "core:global_index": start,
            "core:frequency": scene.tuned_frequency_hz(site),
            "core:datetime": _iso_time(scene, site, start),
        }
        captures.append(capture)
        samples_written += end - start
    metadata = {
        "global": {
            "core:datatype": "ci16_le",
            "core:sample_rate": scene.of("sample_rate_hz", site),
            "core:version": "1.2.0",
        },
        "captures": captures,
        "annotations": [],
    }
    path = folder / f"{scene.site_names[site]}.sigmf-meta"
    path.write_text(json.dumps(metadata, indent=1))
    path.with_suffix(".sigmf-data").write_bytes(data)
    return path


def _write_sigmf_archive(scene: Scene, site: int, folder: Path) -> Path:
    name = scene.site_names[site]
    meta_path = _write_sigmf_pair(scene, site, folder)
    path = folder / f"{name}.sigmf"
    with tarfile.open(path, "w") as archive:
        for member in (meta_path, meta_path.with_suffix(".sigmf-data")):
            archive.add(member, f"{name}/{member.name}")
            member.unlink()
    return path


def _write_wav(scene: Scene, site: int, folder: Path) -> Path:
    chunks = riff_chunk(b"data", _kept_bytes(scene, site, "<i2"))
    tuning_hz = round(scene.tuned_frequency_hz(site))
    # The "auxi" chunk holds the tuning in 32 bits, after two times that are left empty here.
    if tuning_hz < 2**32:
        chunks = riff_chunk(b"auxi", struct.pack("<32xI32x", tuning_hz)) + chunks
    path = folder / f"{scene.site_names[site]}.wav"
    path.write_bytes(wav_bytes(scene.of("sample_rate_hz", site), chunks))
    return path


def _write_recording(scene: Scene, site: int, folder: Path, form: str) -> Path:
    if form == "sigmf":
        return _write_sigmf_pair(scene, site, folder)
    if form == "archive":
        return _write_sigmf_archive(scene, site, folder)
    if form == "kiwi":
        return _write_kiwi(scene, site, folder)
    if form == "wav":
        return _write_wav(scene, site, folder)
    path = folder / f"{scene.site_names[site]}.{form}"
    path.write_bytes(_kept_bytes(scene, site, _HEADERLESS_DTYPES[form]))
    return path


def _write_site_list(scene: Scene, path: Path) -> None:
    lines = ["name,longitude,latitude\n" if scene.degrees else "name,x_m,y_m\n"]
    for name, place in zip(scene.site_names, scene.sites, strict=True):
        lines.append(f"{name},{place[0]},{place[1]}\n")
    path.write_text("".join(lines), encoding="utf-8")


def write(scene: Scene, folder: Path | str, form: str | Sequence[str] = "sigmf") -> list[Path]:
    """Write sites.csv and each site's recording, and return the recordings' paths, by site.

    `form` is one of `FORMS`, or one of them for each site.
    """
    forms = [form] * len(scene.sites) if isinstance(form, str) else list(form)
    if len(forms) != len(scene.sites) or not set(forms) <= set(FORMS):
        raise ValueError(
            f"the form is {form!r}. Give one, or one for each site, from {', '.join(FORMS)}"
        )
    folder = Path(folder)
    folder.mkdir(parents=True, exist_ok=True)
    _write_site_list(scene, folder / "sites.csv")
    return [_write_recording(scene, site, folder, forms[site]) for site in range(len(forms))]


def main() -> None:
    parser = argparse.ArgumentParser(
        description="Invent recordings of one transmitter at five sites around a town."
    )
    parser.add_argument("folder", type=Path)
    parser.add_argument("--form", choices=FORMS, default="sigmf")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()

    scene = Scene(
        waveform="qpsk",
        snr_db=(6, 12, 9, 3, 6),
        frequency_offset_hz=(0, 3, -2, 5, -4),
        spike=0.1,
        seed=arguments.seed,
    )
    if arguments.form in _STAMPED_FORMS:  # Files without stamps must start together.
        scene = replace(scene, start_s=(0, 0.013, 0.004, 0.021, 0.008))
    paths = write(scene, arguments.folder, arguments.form)

    longitude, latitude = scene.transmitter
    print(f"Wrote sites.csv and {len(paths)} recordings in {arguments.folder}.")
    print(f"Each is {scene.duration_s:g} s at {scene.of('sample_rate_hz', 0):g} samples a second.")
    print(f"The transmitter is at latitude {latitude}, longitude {longitude}.")


if __name__ == "__main__":
    main()
