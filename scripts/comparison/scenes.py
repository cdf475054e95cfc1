"""Invented recordings of one transmitter, in the file forms that receivers write."""

import json
import math
import struct
import tarfile
import wave
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from pyproj import Proj

SITES_M = {
    "North": (200.0, 4100.0),
    "East": (3900.0, 900.0),
    "South": (1700.0, -3600.0),
    "Quay": (-3000.0, -2700.0),
    "West": (-3800.0, 1900.0),
}

_LIGHT_M_S = 299_792_458.0
_CENTER_HZ = 433.92e6
_KIWI_BLOCK_SAMPLES = 512
_KIWI_START_S = 216_018  # Of the GPS week.
_TO_DEGREES = Proj(proj="aeqd", lon_0=11.0, lat_0=47.0, ellps="WGS84")


@dataclass(frozen=True)
class Scene:
    """Gaussian noise is sent in the middle of the band. The dicts hold exceptions, by site name."""

    transmitter_m: tuple[float, float] = (600.0, -400.0)
    site_names: tuple[str, ...] = tuple(SITES_M)
    sample_rate_hz: int = 48_000
    duration_s: float = 0.5
    occupied_share: float = 0.6  # Of the recorded band.
    snr_db: float = 12.0
    deaf_sites: tuple[str, ...] = ()
    clock_error_s: dict[str, float] = field(default_factory=dict)
    frequency_offset_hz: dict[str, float] = field(default_factory=dict)
    seed: int = 0

    def samples(self, name: str) -> np.ndarray:
        """What a site records, with a root mean square of 0.2 of full scale."""
        count = round(self.duration_s * self.sample_rate_hz)
        frequency_hz = np.fft.fftfreq(count, 1 / self.sample_rate_hz)
        in_band = np.abs(frequency_hz) < self.occupied_share * self.sample_rate_hz / 2
        spectrum = _complex_noise([self.seed, 0], count) * in_band

        delay_s = math.dist(self.transmitter_m, SITES_M[name]) / _LIGHT_M_S
        delay_s += self.clock_error_s.get(name, 0.0)
        signal = np.fft.ifft(spectrum * np.exp(-2j * np.pi * frequency_hz * delay_s), norm="ortho")
        time_s = np.arange(count) / self.sample_rate_hz
        signal *= np.exp(2j * np.pi * self.frequency_offset_hz.get(name, 0.0) * time_s)

        received = _complex_noise([self.seed, 1, list(SITES_M).index(name)], count)
        if name not in self.deaf_sites:
            received += 10 ** (self.snr_db / 20) * signal
        return 0.2 * received / np.std(received)

    def write(self, folder: str, form: str = "sigmf") -> list[Path]:
        """Write a recording for each site, and return their paths."""
        Path(folder).mkdir(exist_ok=True)
        return [self.write_site(name, folder, form) for name in self.site_names]

    def write_site(self, name: str, folder: str, form: str) -> Path:
        """`form` is sigmf, archive, kiwi, wav, or one without a header: cu8, cs16 or cf32."""
        stem = Path(folder, name)
        samples = self.samples(name)
        if form in _WRITERS:
            return _WRITERS[form](stem, samples, self.sample_rate_hz)
        path = stem.with_suffix(f".{form}")
        path.write_bytes(_interleaved(samples, form))
        return path


def write_site_list(*, geographic: bool = False) -> Path:
    """Write sites.csv in the current folder."""
    lines = ["name,longitude,latitude" if geographic else "name,x_m,y_m"]
    for name, position in SITES_M.items():
        if geographic:
            position = _TO_DEGREES(*position, inverse=True)
        lines.append(f"{name},{position[0]:.7f},{position[1]:.7f}")
    path = Path("sites.csv")
    path.write_text("\n".join(lines) + "\n", encoding="utf-8")
    return path


def _complex_noise(seed: list[int], count: int) -> np.ndarray:
    return np.random.default_rng(seed).standard_normal(2 * count).view(complex)


def _interleaved(samples: np.ndarray, form: str) -> bytes:
    parts = np.clip(samples.view(float), -1, 1)
    if form == "cu8":
        return np.rint(127.5 + 127.5 * parts).astype("u1").tobytes()
    if form == "cs16":
        return np.rint(32767 * parts).astype("<i2").tobytes()
    return parts.astype("<f4").tobytes()


def _write_sigmf(stem: Path, samples: np.ndarray, rate_hz: int) -> Path:
    header = {"core:datatype": "ci16_le", "core:sample_rate": rate_hz, "core:version": "1.2.0"}
    capture = {
        "core:sample_start": 0,
        "core:frequency": _CENTER_HZ,
        "core:datetime": "2025-03-04T12:00:00.000000000Z",
    }
    path = stem.with_suffix(".sigmf-meta")
    path.write_text(json.dumps({"global": header, "captures": [capture], "annotations": []}))
    stem.with_suffix(".sigmf-data").write_bytes(_interleaved(samples, "cs16"))
    return path


def _write_sigmf_archive(stem: Path, samples: np.ndarray, rate_hz: int) -> Path:
    metadata = _write_sigmf(stem, samples, rate_hz)
    path = stem.with_suffix(".sigmf")
    with tarfile.open(path, "w") as archive:
        for member in (metadata, stem.with_suffix(".sigmf-data")):
            archive.add(member, f"{stem.name}/{member.name}")
            member.unlink()
    return path


def _write_wav(stem: Path, samples: np.ndarray, rate_hz: int) -> Path:
    path = stem.with_suffix(".wav")
    with wave.open(str(path), "wb") as file:
        file.setnchannels(2)
        file.setsampwidth(2)
        file.setframerate(rate_hz)
        file.writeframes(_interleaved(samples, "cs16"))
    return path


def _chunk(tag: bytes, body: bytes) -> bytes:
    return tag + len(body).to_bytes(4, "little") + body


def _write_kiwi(stem: Path, samples: np.ndarray, rate_hz: int) -> Path:
    """KiwiSDR's WAV, in which a GPS time comes before each block of samples."""
    pcm_format = struct.pack("<HHIIHH", 1, 2, rate_hz, 4 * rate_hz, 4, 16)
    chunks = [_chunk(b"fmt ", pcm_format)]
    for first in range(0, len(samples), _KIWI_BLOCK_SAMPLES):
        seconds, nanoseconds = divmod(round(first * 1e9 / rate_hz), 10**9)
        stamp = struct.pack("<BBII", 1, 0, _KIWI_START_S + seconds, nanoseconds)
        block = samples[first : first + _KIWI_BLOCK_SAMPLES]
        chunks += [_chunk(b"kiwi", stamp), _chunk(b"data", _interleaved(block, "cs16"))]
    path = stem.with_name(f"20250304T120000Z_{_CENTER_HZ:.0f}_{stem.name}_iq.wav")
    path.write_bytes(_chunk(b"RIFF", b"WAVE" + b"".join(chunks)))
    return path


_WRITERS = {
    "sigmf": _write_sigmf,
    "archive": _write_sigmf_archive,
    "kiwi": _write_kiwi,
    "wav": _write_wav,
}
