"""A channel file's places, and its arrays arranged by target and site."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from cranpos.errors import InputError, warn
from cranpos.experiments.channels.arrays import read_arrays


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
