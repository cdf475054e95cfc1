"""Invent what receivers would record of one transmitter: python scripts/invent_recordings.py FOLDER

That writes sites.csv and a stamped recording for each of five sites around an invented town. Tests import `Scene` and
`write`. Nothing here comes from cranpos, so that it can judge it.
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
from typing import Any

import numpy as np
from pyproj import Geod
from scipy.fft import fft, ifft, next_fast_len

LIGHT_M_S = 299_792_458.0
FORMS = ("sigmf", "archive", "kiwi", "wav", "cu8", "cs8", "cs16", "cf32", "cfile")
_TYPES = {"cu8": "u1", "cs8": "i1", "cs16": "<i2", "cf32": "<f4", "cfile": "<f4"}
_KIWI_BLOCK = 512
_GPS_EPOCH, _LEAP_S = datetime(1980, 1, 6), 18  # GPS time has been so far ahead of UTC since 2017.
_ROLL_OFF = 0.25

# One for all, one for each, or some by number from 0.
PerSite = float | Sequence[float] | Mapping[int, float]


@dataclass(frozen=True)
class Scene:
    """The default is the tutorial's. Change it by keywords, or by `dataclasses.replace`."""

    sites: Sequence[Sequence[float]] = (
        (4.93, 52.02),
        (5.06, 51.98),
        (5.16, 52.04),
        (5.11, 52.12),
        (4.97, 52.11),
    )
    transmitter: Sequence[float] = (5.06, 52.06)
    # Places are (longitude, latitude). Otherwise they are (x, y) in metres, on a plane.
    degrees: bool = True
    names: Sequence[str] | None = None
    sample_rate_hz: PerSite = 100e3
    centre_hz: float = 433.92e6
    bandwidth_hz: float = 60e3  # of the signal
    offset_hz: float = 0.0  # of the signal, from the centre
    duration_s: float = 2.0
    # within the signal's band. -inf is a site that hears only noise, and inf one with none
    snr_db: PerSite = 10.0
    waveform: str = "gaussian"  # or "qpsk"
    # a carrier in the middle of the signal, over the signal's power
    carrier_db: float | None = None
    tuning_hz: PerSite = 0.0  # each site's stated tuning, less the centre
    start_s: PerSite = 0.0  # after `utc`, by the site's own clock
    frequency_offset_hz: PerSite = 0.0  # how far above its true frequency a site hears the signal
    # how far ahead a site's clock is, so that the signal seems to arrive later
    clock_error_s: PerSite = 0.0
    spike: PerSite = 0.0  # a constant added to the samples, over their root mean square
    # by site: (first sample, count)
    lost: Mapping[int, Sequence[tuple[int, int]]] = field(default_factory=dict)
    utc: datetime = datetime(2025, 3, 4, 12)
    seed: int = 0

    @property
    def site_names(self) -> list[str]:
        town = ["Harbour", "Station", "Airfield", "Hospital", "Hill", "School", "Mill", "Bridge"]
        count = len(self.sites)
        return list(
            self.names
            or (town[:count] if count <= len(town) else (f"site{n + 1}" for n in range(count)))
        )

    def of(self, key: str, site: int) -> float:
        """One site's value of a field."""
        value = getattr(self, key)
        if isinstance(value, Mapping):
            return value.get(site, getattr(Scene, key))
        return float(value[site] if np.ndim(value) else value)

    def distance_m(self, place: Sequence[float]) -> float:
        """From the transmitter."""
        if self.degrees:
            return Geod(ellps="WGS84").inv(
                self.transmitter[0], self.transmitter[1], place[0], place[1]
            )[2]
        return math.dist(self.transmitter, place)

    def _first_s(self, site: int) -> float:
        """When the transmitter sent what is in the site's first sample."""
        return (
            self.of("start_s", site)
            - self.of("clock_error_s", site)
            - self.distance_m(self.sites[site]) / LIGHT_M_S
        )

    @cached_property
    def _spectrum(self) -> tuple[float, np.ndarray]:
        """The waveform is a sum of tones, so that any delay is exact. Gives its period, and their amplitudes."""
        firsts = [self._first_s(site) for site in range(len(self.sites))]
        needed, rate = (
            self.duration_s + min(np.ptp(firsts), 10 * self.duration_s),
            self.of("sample_rate_hz", 0),
        )
        period = next_fast_len(math.ceil(1.05 * needed * rate)) / rate
        half = int(self.bandwidth_hz * period / 2)
        tones, random = np.arange(-half, half + 1), np.random.default_rng([self.seed, 0])
        if self.waveform == "gaussian":
            amplitudes = random.standard_normal(2 * len(tones)).view(complex)
        elif self.waveform == "qpsk":  # With root-raised-cosine pulses.
            symbols = round(len(tones) / (1 + _ROLL_OFF))
            edge = np.clip((np.abs(tones) / symbols - (1 - _ROLL_OFF) / 2) / _ROLL_OFF, 0, 1)
            amplitudes = fft(1j ** random.integers(4, size=symbols))[tones % symbols] * np.cos(
                np.pi / 2 * edge
            )
        else:
            raise ValueError(f"the waveform is {self.waveform!r}, but must be 'gaussian' or 'qpsk'")
        amplitudes /= np.linalg.norm(amplitudes)
        if self.carrier_db is not None:
            amplitudes[half] += 10 ** (self.carrier_db / 20)
        return period, amplitudes

    def samples(self, site: int) -> np.ndarray:
        """All that the site's receiver gives, lost ones too. No part of one is above 0.9."""
        (period, amplitudes), rate, first_s = (
            self._spectrum,
            self.of("sample_rate_hz", site),
            self._first_s(site),
        )
        count, random = round(self.duration_s * rate), np.random.default_rng([self.seed, 1, site])
        shift_hz = (
            self.offset_hz - self.of("tuning_hz", site) + self.of("frequency_offset_hz", site)
        )
        hz = (np.arange(len(amplitudes)) - len(amplitudes) // 2) / period
        heard = amplitudes * np.exp(2j * np.pi * hz * first_s) * (np.abs(hz + shift_hz) < rate / 2)
        signal = _sum_of_tones(heard, period * rate, count)
        signal *= np.exp(
            2j * np.pi * ((hz[0] + shift_hz) / rate * np.arange(count) + random.random())
        )
        snr = 10 ** (self.of("snr_db", site) / 10)
        noise = random.standard_normal(2 * count).view(complex) * math.sqrt(
            rate / self.bandwidth_hz / 2
        )
        total = signal + noise / math.sqrt(snr) if snr else noise
        total += self.of("spike", site) * np.sqrt(np.mean(np.abs(total) ** 2))
        return total * (0.9 / np.abs(total.view(float)).max())

    def kept(self, site: int, block: int = 1) -> list[tuple[int, int]]:
        """The first sample and the end of each stretch that is not lost. A loss takes whole blocks."""
        edges = [0]
        for first, count in sorted(self.lost.get(site, ())):
            edges += [first // block * block, -(-(first + count) // block) * block]
        end = round(self.duration_s * self.of("sample_rate_hz", site))
        pairs = zip(edges[::2], [*edges[1::2], end], strict=True)
        return [(low, min(high, end)) for low, high in pairs if low < min(high, end)]

    def stamp_ns(self, site: int, sample: int) -> int:
        """After `utc`, by the site's own clock."""
        return round(
            (
                Fraction(self.of("start_s", site))
                + sample / Fraction(self.of("sample_rate_hz", site))
            )
            * 10**9
        )


def _sum_of_tones(amplitudes: np.ndarray, span: float, count: int) -> np.ndarray:
    """The sum over k of amplitudes[k] exp(2 pi i k n / span), for n below `count`."""
    if abs(span - round(span)) < 1e-7 and len(amplitudes) <= span:
        return ifft(amplitudes, round(span), norm="forward")[:count]
    # k n, as three squares.
    chirp = np.exp(1j * np.pi * (np.arange(max(count, len(amplitudes))) ** 2 / span % 2))
    size = next_fast_len(count + len(amplitudes))
    kernel = np.concatenate([chirp[len(amplitudes) - 1 : 0 : -1], chirp[:count]]).conj()
    product = ifft(fft(amplitudes * chirp[: len(amplitudes)], size) * fft(kernel, size))
    return product[len(amplitudes) - 1 :][:count] * chirp[:count]


def as_bytes(samples: np.ndarray, dtype: str) -> bytes:
    """I and Q in turn, where 1 is an integer's full scale."""
    kind, parts = np.dtype(dtype), np.ascontiguousarray(samples, complex).view(float)
    if kind.kind != "f":
        half = 2.0 ** (8 * kind.itemsize - 1)
        parts = np.round(parts * half + (half - 0.5) * (kind.kind == "u"))
    return parts.astype(kind).tobytes()


def riff_chunk(name: bytes, body: bytes) -> bytes:
    return name + struct.pack("<I", len(body)) + body + b"\0" * (len(body) % 2)


def wav_bytes(rate_hz: float, chunks: bytes) -> bytes:
    """16-bit I and Q."""
    form = struct.pack("<HHIIHH", 1, 2, round(rate_hz), 4 * round(rate_hz), 4, 16)
    return riff_chunk(b"RIFF", b"WAVE" + riff_chunk(b"fmt ", form) + chunks)


def kiwi_block(stamp_ns: int, samples: np.ndarray, age: int = 1) -> bytes:
    """`stamp_ns` is GPS time. An age of 255 means no fix."""
    second, nanosecond = divmod(stamp_ns, 10**9)
    stamp = struct.pack("<BBII", age, 0, second % 604_800, nanosecond)
    return riff_chunk(b"kiwi", stamp) + riff_chunk(b"data", as_bytes(samples, "<i2"))


def _write_kiwi(scene: Scene, site: int, samples: np.ndarray, folder: Path) -> Path:
    start_ns = ((scene.utc - _GPS_EPOCH) // timedelta(microseconds=1) + _LEAP_S * 10**6) * 1000
    blocks = [kiwi_block(0, np.zeros(_KIWI_BLOCK), 0)]  # A real file's first stamp is stale too.
    for low, high in scene.kept(site, _KIWI_BLOCK):
        for first in range(low, high, _KIWI_BLOCK):
            blocks.append(
                kiwi_block(
                    start_ns + scene.stamp_ns(site, first), samples[first : first + _KIWI_BLOCK]
                )
            )
    tuning = scene.centre_hz + scene.of("tuning_hz", site)
    path = folder / f"{scene.utc:%Y%m%dT%H%M%SZ}_{tuning:.0f}_{scene.site_names[site]}_iq.wav"
    path.write_bytes(wav_bytes(scene.of("sample_rate_hz", site), b"".join(blocks)))
    return path


def _write_sigmf(scene: Scene, site: int, data: bytes, path: Path) -> Path:
    captures: list[dict[str, Any]] = []
    start = 0
    for low, high in scene.kept(site):
        second, nanosecond = divmod(scene.stamp_ns(site, low) + 1000 * scene.utc.microsecond, 10**9)
        captures.append(
            {
                "core:sample_start": start,
                "core:global_index": low,
                "core:frequency": scene.centre_hz + scene.of("tuning_hz", site),
                "core:datetime": f"{scene.utc + timedelta(seconds=second):%Y-%m-%dT%H:%M:%S}.{nanosecond:09d}Z",
            }
        )
        start += high - low
    top = {
        "core:datatype": "ci16_le",
        "core:sample_rate": scene.of("sample_rate_hz", site),
        "core:version": "1.2.0",
    }
    path.write_text(json.dumps({"global": top, "captures": captures, "annotations": []}, indent=1))
    path.with_suffix(".sigmf-data").write_bytes(data)
    return path


def _write_site(scene: Scene, site: int, folder: Path, form: str) -> Path:
    samples, name = scene.samples(site), scene.site_names[site]
    if form == "kiwi":
        return _write_kiwi(scene, site, samples, folder)
    data = b"".join(
        as_bytes(samples[low:high], _TYPES.get(form, "<i2")) for low, high in scene.kept(site)
    )
    if form in ("sigmf", "archive"):
        meta = _write_sigmf(scene, site, data, folder / f"{name}.sigmf-meta")
        if form == "sigmf":
            return meta
        with tarfile.open(path := folder / f"{name}.sigmf", "w") as archive:
            for half in (meta, meta.with_suffix(".sigmf-data")):
                archive.add(half, f"{name}/{half.name}")
                half.unlink()
        return path
    if form == "wav":
        tuning = round(scene.centre_hz + scene.of("tuning_hz", site))
        auxi = (
            riff_chunk(b"auxi", bytes(32) + struct.pack("<I", tuning) + bytes(32))
            if tuning < 2**32
            else b""
        )
        data = wav_bytes(scene.of("sample_rate_hz", site), auxi + riff_chunk(b"data", data))
    (path := folder / f"{name}.{form}").write_bytes(data)
    return path


def write(scene: Scene, folder: Path | str, form: str | Sequence[str] = "sigmf") -> list[Path]:
    """Write sites.csv, and each site's recording in one of FORMS. Gives the recordings' paths, by site."""
    forms = [form] * len(scene.sites) if isinstance(form, str) else list(form)
    if len(forms) != len(scene.sites) or not set(forms) <= set(FORMS):
        raise ValueError(
            f"the form is {form!r}. Give one, or one for each site, from {', '.join(FORMS)}"
        )
    (folder := Path(folder)).mkdir(parents=True, exist_ok=True)
    rows = [
        f"{name},{place[0]},{place[1]}\n"
        for name, place in zip(scene.site_names, scene.sites, strict=True)
    ]
    header = "name,longitude,latitude\n" if scene.degrees else "name,x_m,y_m\n"
    (folder / "sites.csv").write_text(header + "".join(rows), encoding="utf-8")
    return [_write_site(scene, site, folder, own) for site, own in enumerate(forms)]


def main() -> None:
    parser = argparse.ArgumentParser(
        description="Invent recordings of one transmitter at five sites around a town."
    )
    parser.add_argument("folder", type=Path)
    parser.add_argument("--form", choices=FORMS, default="sigmf")
    parser.add_argument("--seed", type=int, default=0)
    given = parser.parse_args()
    scene = Scene(
        waveform="qpsk",
        snr_db=(6, 12, 9, 3, 6),
        frequency_offset_hz=(0, 3, -2, 5, -4),
        spike=0.1,
        seed=given.seed,
    )
    if given.form in ("sigmf", "archive", "kiwi"):  # Files without stamps must start together.
        scene = replace(scene, start_s=(0, 0.013, 0.004, 0.021, 0.008))
    paths = write(scene, given.folder, given.form)
    print(f"Wrote sites.csv and {len(paths)} recordings in {given.folder}.")
    print(f"Each is {scene.duration_s:g} s at {scene.of('sample_rate_hz', 0):g} samples a second.")
    print(
        f"The transmitter is at latitude {scene.transmitter[1]}, longitude {scene.transmitter[0]}."
    )


if __name__ == "__main__":
    main()
