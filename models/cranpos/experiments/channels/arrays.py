"""The arrays of a channel file, read with no pickles and within a limit on size."""

import zipfile
import zlib
from pathlib import Path
from tokenize import TokenError

import numpy as np

from cranpos import limits
from cranpos.errors import InputError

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
