"""The arrays of a channel file, read with no pickles and within a limit on size."""

import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from tokenize import TokenError

import numpy as np

from cranpos import limits
from cranpos.errors import InputError, warn

# Each array, with its other names: those of Sionna's arguments and examples.
_NAMES = {
    **dict.fromkeys(
        ("sites_m", "targets_m", "delays_s", "gains", "a", "tau", "taps", "l_min", "carrier_hz"), ()
    ),
    "offsets_hz": ("frequencies_hz", "frequencies"),
    "response": ("cfr", "h_freq"),
    "sample_rate_hz": ("bandwidth",),
}


def _read(archive: zipfile.ZipFile, path: Path, name: str) -> np.ndarray:
    with archive.open(f"{name}.npy") as stream:
        npy = np.lib.format
        read_header = (
            npy.read_array_header_1_0
            if npy.read_magic(stream) == (1, 0)
            else npy.read_array_header_2_0
        )
        shape, _, kind = read_header(stream)
    if kind.hasobject:
        raise InputError(
            f"{path}: {name} is a pickle, which could run code. Save it as a plain array of numbers."
        )
    if kind.kind not in "iufc":
        raise InputError(f"{path}: {name} holds {kind}, but must hold numbers")
    if np.prod(shape, dtype=float) * kind.itemsize > limits.CHANNEL_BYTES:
        raise InputError(
            f"{path}: {name} is past the limit of {limits.CHANNEL_BYTES:,} bytes. Keep fewer targets."
        )
    with archive.open(f"{name}.npy") as stream:
        return npy.read_array(stream, allow_pickle=False)


def read_arrays(path: Path) -> dict[str, np.ndarray]:
    """Those that a replay uses. The others, such as `los`, are never opened."""
    try:
        if not path.is_file():
            raise InputError(f"cannot read {path}: there is no such file")
        with zipfile.ZipFile(path) as archive:
            held = archive.namelist()
            found = {
                name: [n for n in (name, *others) if f"{n}.npy" in held]
                for name, others in _NAMES.items()
            }
            # Other forms beside these are not used.
            if found["gains"] or found["a"] or "response.npy" in held:
                found |= {"taps": [], "l_min": [], "sample_rate_hz": []}
            if found["gains"] or found["a"]:
                found |= {"offsets_hz": [], "response": []}
            return {
                name: _read(archive, path, stored[0]) for name, stored in found.items() if stored
            }
    except InputError:
        raise
    except (
        zipfile.BadZipFile,
        zlib.error,
        ValueError,
        EOFError,
        RuntimeError,
        SyntaxError,
        TokenError,
    ) as error:
        raise InputError(
            f"{path} is not a whole .npz file ({error}). Save the arrays with numpy.savez. A pickle is never opened."
        ) from None
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror or error}") from None


# A channel file's places, and its arrays arranged by target and site.


class ChannelFile:
    def __init__(self, path: Path) -> None:
        self.path, self.arrays = path, read_arrays(path)
        self.sites, self.targets = (self._places(name) for name in ("sites_m", "targets_m"))
        self.distance = np.linalg.norm(self.targets[:, None] - self.sites, axis=2)

    def fail(self, why: str) -> InputError:
        return InputError(f"{self.path}: {why}")

    def warn(self, why: str) -> None:
        warn(f"{self.path}: {why}")

    def _stored(self, name: str, real: bool) -> np.ndarray:
        if name not in self.arrays:
            raise self.fail(f"it has no array named {name}")
        if real and np.iscomplexobj(self.arrays[name]):
            raise self.fail(f"{name} is complex, but must be real")
        return self.arrays[name]

    def array(self, name: str, *shape: int | str, real: bool = False) -> np.ndarray:
        """A word in `shape` stands for any length. Further axes of length 1, such as a batch's, may lie around it."""
        array = stored = self._stored(name, real)
        while array.ndim > len(shape) and 1 in (array.shape[0], array.shape[-1]):
            array = array[0] if array.shape[0] == 1 else array[..., 0]
        fits = all(isinstance(n, str) or n == m for n, m in zip(shape, array.shape, strict=False))
        if array.ndim != len(shape) or not fits or not array.size:
            raise self.fail(
                f"{name} has the shape {stored.shape}, but must have ({', '.join(map(str, shape))})"
            )
        return array.astype(float if real else complex)

    def number(self, name: str) -> float:
        value = float(self.array(name, real=True))
        if not np.isfinite(value):
            raise self.fail(f"{name} is {value}, but must be finite")
        return value

    def _places(self, name: str) -> np.ndarray:
        places = self.array(name, name.removesuffix("_m"), 3, real=True)
        if not (np.abs(places) <= 1e8).all():
            raise self.fail(f"{name} must be finite, in metres, and within 1e8 of 0")
        return places

    def sionna(self, name: str, *last: str) -> np.ndarray:
        """One of Sionna's arrays, as `(batch, receivers, antennas, transmitters, antennas, *last)`."""
        array, axes = (
            self._stored(name, False),
            ("receivers", "antennas", "transmitters", "antennas", *last),
        )
        if array.ndim == len(axes) + 1 and len(array) == 2 and not np.iscomplexobj(array):
            # Without out_type, Sionna RT gives the real and imaginary parts apart.
            array = array[0] + 1j * array[1]
        if array.ndim not in (len(axes), len(axes) + 1) or not array.size:
            raise self.fail(
                f"{name} has the shape {array.shape}, but must have Sionna's ({', '.join(axes)}), with or without a "
                "batch axis before them"
            )
        return array if array.ndim > len(axes) else array[None]

    def by_link(
        self, name: str, arrays: list[np.ndarray], misfit: Callable[..., float]
    ) -> list[np.ndarray]:
        """Arrays of `(batch, receivers, transmitters, n)` as `(targets, sites, n)`.

        Either side may transmit. Where the counts leave that open, the lower `misfit` of the arrays settles it.
        """
        batch, receivers, transmitters, count = arrays[0].shape
        ways = [arrays, [array.swapaxes(1, 2) for array in arrays]]
        ways = [way for way in ways if way[0].shape[2] == len(self.sites)]
        # A data set has its targets along the batch axis. Otherwise each item holds them all.
        if whole := [way for way in ways if batch * way[0].shape[1] == len(self.targets)]:
            ways = [[array.reshape(*self.distance.shape, count) for array in way] for way in whole]
        elif ways := [
            [array[0] for array in way] for way in ways if way[0].shape[1] == len(self.targets)
        ]:
            self.warn(f"{name} has a batch of {batch}, of which only the first is used")
        else:
            raise self.fail(
                f"{name} has {receivers} receivers and {transmitters} transmitters, which are not the "
                f"{len(self.sites)} of sites_m and the {len(self.targets)} of targets_m"
            )
        return ways[0] if len(ways) == 1 else min(ways, key=lambda way: misfit(*way))
