"""Open a channel file, and arrange its arrays by target and site.

The file is a NumPy .npz archive, whose arrays docs/reference/channel-files.md lists. The file is
untrusted, so no pickle is ever loaded, and each array's size is checked before it is read.
"""

import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from tokenize import TokenError

import numpy as np

from cranpos import limits
from cranpos.errors import InputError, warn

# These are the arrays that a replay uses. Each may also be stored under one of its aliases, which
# are the names in Sionna's arguments and examples.
_ALIASES: dict[str, tuple[str, ...]] = {
    "sites_m": (),
    "targets_m": (),
    "delays_s": (),
    "gains": (),
    "a": (),
    "tau": (),
    "taps": (),
    "l_min": (),
    "carrier_hz": (),
    "offsets_hz": ("frequencies_hz", "frequencies"),
    "response": ("cfr", "h_freq"),
    "sample_rate_hz": ("bandwidth",),
}
_TAP_ARRAYS = ("taps", "l_min", "sample_rate_hz")
_RESPONSE_ARRAYS = ("offsets_hz", "response")

# zipfile, and NumPy's parser of an array's header, raise these for a damaged file.
_DAMAGE_ERRORS = (
    zipfile.BadZipFile,
    zlib.error,
    ValueError,
    EOFError,
    RuntimeError,
    SyntaxError,
    TokenError,
)
# A larger coordinate cannot be a place on the Earth, in metres.
_MAX_COORDINATE_M = 1e8


def _read_array(archive: zipfile.ZipFile, path: Path, name: str) -> np.ndarray:
    """Read one array, once its header shows that it holds numbers and is not too large."""
    with archive.open(f"{name}.npy") as stream:
        if np.lib.format.read_magic(stream) == (1, 0):
            shape, _, dtype = np.lib.format.read_array_header_1_0(stream)
        else:
            shape, _, dtype = np.lib.format.read_array_header_2_0(stream)
    if dtype.hasobject:
        raise InputError(
            f"{path}: {name} is a pickle, which could run code. "
            "Save it as a plain array of numbers."
        )
    if dtype.kind not in "iufc":
        raise InputError(f"{path}: {name} holds {dtype}, but must hold numbers")
    if np.prod(shape, dtype=float) * dtype.itemsize > limits.CHANNEL_BYTES:
        raise InputError(
            f"{path}: {name} is past the limit of {limits.CHANNEL_BYTES:,} bytes. "
            "Keep fewer targets."
        )
    with archive.open(f"{name}.npy") as stream:
        return np.lib.format.read_array(stream, allow_pickle=False)


def _arrays_to_read(members: list[str]) -> dict[str, str]:
    """Return the name under which each array that will be used is stored in the archive."""
    stored_names = {}
    for name, aliases in _ALIASES.items():
        present = [stored for stored in (name, *aliases) if f"{stored}.npy" in members]
        if present:
            stored_names[name] = present[0]

    # A file may hold its channels in several forms. Paths are preferred, and then responses. Taps
    # beside a response that is stored under an alias are read and checked, but never replayed.
    unused: tuple[str, ...] = ()
    if "gains" in stored_names or "a" in stored_names:
        unused = _TAP_ARRAYS + _RESPONSE_ARRAYS
    elif "response.npy" in members:
        unused = _TAP_ARRAYS
    return {name: stored for name, stored in stored_names.items() if name not in unused}


def _read_arrays(path: Path) -> dict[str, np.ndarray]:
    """Return the arrays that a replay uses, by their standard names. No others are opened."""
    try:
        if not path.is_file():
            raise InputError(f"cannot read {path}: there is no such file")
        with zipfile.ZipFile(path) as archive:
            stored_names = _arrays_to_read(archive.namelist())
            return {
                name: _read_array(archive, path, stored) for name, stored in stored_names.items()
            }
    except InputError:
        raise
    except _DAMAGE_ERRORS as error:
        raise InputError(
            f"{path} is not a whole .npz file ({error}). "
            "Save the arrays with numpy.savez. A pickle is never opened."
        ) from error
    except OSError as error:
        cause = error.strerror if error.strerror else error
        raise InputError(f"cannot read {path}: {cause}") from error


def _has_shape(array: np.ndarray, shape: tuple[int | str, ...]) -> bool:
    """Return whether an array is not empty and has `shape`, where a string matches any length."""
    if array.ndim != len(shape) or array.size == 0:
        return False
    return all(
        isinstance(expected, str) or expected == actual
        for expected, actual in zip(shape, array.shape, strict=True)
    )


class ChannelFile:
    """The arrays of a channel file, with accessors that check them.

    The constructor and the accessors raise an InputError for an array that is missing or malformed.

    Attributes
    ----------
    arrays
        The arrays as they are stored, by their standard names.
    sites_m, targets_m
        The positions, `(sites, 3)` and `(targets, 3)`.
    distances_m
        The straight-line length of each link, `(targets, sites)`.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self.arrays = _read_arrays(path)
        self.sites_m = self._positions("sites_m", axis_name="sites")
        self.targets_m = self._positions("targets_m", axis_name="targets")
        self.distances_m = np.linalg.norm(self.targets_m[:, None] - self.sites_m, axis=2)

    def error(self, message: str) -> InputError:
        """Return an error to raise, whose message starts with the file's name."""
        return InputError(f"{self.path}: {message}")

    def warn(self, message: str) -> None:
        """Give a warning whose message starts with the file's name."""
        warn(f"{self.path}: {message}")

    def has_any(self, *names: str) -> bool:
        """Return whether the file has an array of any of these names."""
        return any(name in self.arrays for name in names)

    def real_array(self, name: str, shape: tuple[int | str, ...]) -> np.ndarray:
        """Return an array as floats, checked as `complex_array` checks it."""
        if np.iscomplexobj(self._stored(name)):
            raise self.error(f"{name} is complex, but must be real")
        return self._with_shape(name, shape).astype(float)

    def complex_array(self, name: str, shape: tuple[int | str, ...]) -> np.ndarray:
        """Return an array as complex numbers, or raise InputError if it has another shape.

        A string in `shape` names an axis that may have any length. Extra axes of length 1 at either
        end, such as a batch's, are dropped.
        """
        return self._with_shape(name, shape).astype(complex)

    def number(self, name: str) -> float:
        """Return the value of an array that must hold exactly one finite number."""
        value = float(self.real_array(name, shape=()))
        if not np.isfinite(value):
            raise self.error(f"{name} is {value}, but must be finite")
        return value

    def sionna_array(self, name: str, last_axes: tuple[str, ...]) -> np.ndarray:
        """Return an array as `(batch, receivers, antennas, transmitters, antennas, *last_axes)`."""
        array = self._stored(name)
        axes = ("receivers", "antennas", "transmitters", "antennas", *last_axes)
        if array.ndim == len(axes) + 1 and len(array) == 2 and not np.iscomplexobj(array):
            # Without out_type, Sionna RT stacks the real and the imaginary part on a first axis.
            real, imaginary = array
            array = real + 1j * imaginary
        if array.ndim not in (len(axes), len(axes) + 1) or array.size == 0:
            raise self.error(
                f"{name} has the shape {array.shape}, but must have Sionna's "
                f"({', '.join(axes)}), with or without a batch axis before them"
            )
        has_batch_axis = array.ndim > len(axes)
        return array if has_batch_axis else array[None]

    def by_target_and_site(
        self, name: str, arrays: list[np.ndarray], misfit: Callable[..., float]
    ) -> list[np.ndarray]:
        """Rearrange arrays of `(batch, receivers, transmitters, n)` as `(targets, sites, n)`.

        Either the sites or the targets may be the transmitters. If the counts fit both
        orientations, `misfit(*arrays)` scores each of them, and the lower score wins. If the batch
        repeats the same targets, only its first item is used, with a warning.
        """
        batch_size, receivers, transmitters, depth = arrays[0].shape
        target_count, site_count = self.distances_m.shape

        # In each orientation the arrays are (batch, targets in one item of the batch, sites, n).
        orientations = []
        if transmitters == site_count:
            orientations.append((receivers, arrays))
        if receivers == site_count:
            orientations.append((transmitters, [array.swapaxes(1, 2) for array in arrays]))

        # First try the layout of a data set, which spreads its targets along the batch axis.
        shape = (target_count, site_count, depth)
        candidates = [
            [array.reshape(shape) for array in oriented]
            for targets_per_item, oriented in orientations
            if batch_size * targets_per_item == target_count
        ]
        if not candidates:
            # Otherwise each item of the batch must hold all the targets.
            candidates = [
                [array[0] for array in oriented]
                for targets_per_item, oriented in orientations
                if targets_per_item == target_count
            ]
            if not candidates:
                raise self.error(
                    f"{name} has {receivers} receivers and {transmitters} transmitters, which are "
                    f"not the {site_count} of sites_m and the {target_count} of targets_m"
                )
            self.warn(f"{name} has a batch of {batch_size}, of which only the first is used")

        if len(candidates) == 1:
            return candidates[0]
        return min(candidates, key=lambda candidate: misfit(*candidate))

    def _stored(self, name: str) -> np.ndarray:
        if name not in self.arrays:
            raise self.error(f"it has no array named {name}")
        return self.arrays[name]

    def _with_shape(self, name: str, shape: tuple[int | str, ...]) -> np.ndarray:
        stored = self._stored(name)
        array = stored
        while array.ndim > len(shape) and array.shape[0] == 1:
            array = array[0]
        while array.ndim > len(shape) and array.shape[-1] == 1:
            array = array[..., 0]
        if not _has_shape(array, shape):
            expected = ", ".join(str(length) for length in shape)
            raise self.error(f"{name} has the shape {stored.shape}, but must have ({expected})")
        return array

    def _positions(self, name: str, axis_name: str) -> np.ndarray:
        positions_m = self.real_array(name, shape=(axis_name, 3))
        if not (np.abs(positions_m) <= _MAX_COORDINATE_M).all():
            raise self.error(f"{name} must be finite, in metres, and within 1e8 of 0")
        return positions_m
