"""Read channels that a file gives as lists of paths, as a ray tracer does.

The arrays are either `gains` and `delays_s`, or Sionna's `a` and `tau`. Links have different
numbers of paths, so the arrays are padded. Positions can only come from absolute delays in seconds,
so a file is refused if its delays seem to be normalized, or in another unit.
"""

import numpy as np

from cranpos.experiments.channels.channel_file import ChannelFile
from cranpos.physics.units import SPEED_OF_LIGHT

# A first path that is this much shorter than the straight line is impossible.
_MAX_SHORTFALL_M = 1.0
# If more than this fraction of the links have an impossible path, the delays were normalized.
_MAX_IMPOSSIBLE_FRACTION = 0.25
# If the median first path is this much longer than the straight line, the unit is not seconds.
_MAX_EXCESS_M = 30_000.0


def _with_padding_zeroed(gains: np.ndarray, delays_s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the gains and the delays, with both set to 0 wherever there is no path."""
    is_path = (gains != 0) & ~np.isnan(gains) & np.isfinite(delays_s)
    return np.where(is_path, gains, 0), np.where(is_path, delays_s, 0)


def _first_path_excess_m(file: ChannelFile, gains: np.ndarray, delays_s: np.ndarray) -> np.ndarray:
    """Return how much longer than the straight line the first path is, on each link with a path."""
    gains, delays_s = _with_padding_zeroed(gains, delays_s)
    first_delays_s = np.where(gains != 0, delays_s, np.inf).min(axis=2)
    excess_m = first_delays_s * SPEED_OF_LIGHT - file.distances_m
    return excess_m[gains.any(axis=2)]


def _read_sionna_delays(file: ChannelFile, gains_shape: tuple[int, ...]) -> np.ndarray:
    """Return `tau` for the first antennas, as `(batch, receivers, transmitters, paths)`.

    Sionna gives it with or without the antennas' axes, and with or without the batch axis.
    """
    batch_size, receivers, _, transmitters, _, paths = gains_shape
    stored_ndim = file.arrays["tau"].ndim if "tau" in file.arrays else 0
    has_antenna_axes = stored_ndim >= len(gains_shape) - 1
    shape = gains_shape if has_antenna_axes else (batch_size, receivers, transmitters, paths)
    # A batch axis of length 1 does not count, because `real_array` drops it.
    has_batch_axis = batch_size > 1 and stored_ndim == len(shape)
    stored_shape = shape if has_batch_axis else shape[1:]
    delays_s = np.broadcast_to(file.real_array("tau", stored_shape), shape)
    return delays_s[:, :, 0, :, 0] if has_antenna_axes else delays_s


def _read_sionna_paths(file: ChannelFile) -> tuple[np.ndarray, np.ndarray]:
    """Return the gains and the delays between the first antennas, at the first instant."""
    gains = file.sionna_array("a", last_axes=("paths", "times"))[..., 0]
    delays_s = _read_sionna_delays(file, gains.shape)
    gains = gains[:, :, 0, :, 0].astype(complex)
    # Sionna marks padding by a negative delay.
    gains = np.where(delays_s < 0, 0, gains)

    def misfit_m(link_gains: np.ndarray, link_delays_s: np.ndarray) -> float:
        return np.abs(_first_path_excess_m(file, link_gains, link_delays_s)).sum()

    gains, delays_s = file.by_target_and_site("a", [gains, delays_s], misfit_m)
    return gains, delays_s


def _require_absolute_delays(file: ChannelFile, gains: np.ndarray, delays_s: np.ndarray) -> None:
    """Raise an InputError if the first paths are far too early or too late for their links."""
    excess_m = _first_path_excess_m(file, gains, delays_s)
    if len(excess_m) == 0:
        return
    impossible_fraction = np.mean(excess_m < -_MAX_SHORTFALL_M)
    if impossible_fraction > _MAX_IMPOSSIBLE_FRACTION:
        raise file.error(
            f"{impossible_fraction:.0%} of its links have a path that arrives sooner than light "
            "could. Its delays seem to be normalized, and no position can come from those. Make "
            "them absolute, in seconds: in Sionna, cir(normalize_delays=False), or before 1.0, "
            "paths.normalize_delays = False"
        )
    median_excess_m = np.median(excess_m)
    if median_excess_m > _MAX_EXCESS_M:
        raise file.error(
            f"its first paths arrive {median_excess_m / SPEED_OF_LIGHT:.3g} s late. "
            "Give delays in seconds"
        )


def read_paths(file: ChannelFile) -> tuple[np.ndarray, np.ndarray]:
    """Return the paths' complex gains and their lengths in m, each `(targets, sites, paths)`.

    Padding has a gain of 0. A path without a finite delay becomes padding, with a warning. Infinite
    gains, and delays that are not absolute, raise an InputError.
    """
    if file.has_any("gains", "delays_s"):
        gains = file.complex_array("gains", (*file.distances_m.shape, "paths"))
        delays_s = file.real_array("delays_s", gains.shape)
    else:
        gains, delays_s = _read_sionna_paths(file)

    if np.isinf(gains).any():
        raise file.error("a path has a gain that is not finite. Give padding a gain of 0 or NaN")
    paths_without_delay = np.sum((np.abs(gains) > 0) & ~np.isfinite(delays_s))
    if paths_without_delay:
        file.warn(
            f"{paths_without_delay} of its paths have a gain but no finite delay, and are left out"
        )
    gains, delays_s = _with_padding_zeroed(gains, delays_s)
    _require_absolute_delays(file, gains, delays_s)
    return gains, delays_s * SPEED_OF_LIGHT
