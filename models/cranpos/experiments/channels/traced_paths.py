"""A file's paths: gains and delays, or Sionna's a and tau."""

import numpy as np

from cranpos.experiments.channels.channel_file import ChannelFile
from cranpos.physics.links import SPEED_OF_LIGHT

# A first path this far before or after the straight line is a mistake.
_EARLY_M, _LATE_M = 1.0, 30_000.0


def _without_padding(gains: np.ndarray, delays_s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    there = (gains != 0) & ~np.isnan(gains) & np.isfinite(delays_s)
    return np.where(there, gains, 0), np.where(there, delays_s, 0)


def _first_paths_late_m(file: ChannelFile, gains: np.ndarray, delays_s: np.ndarray) -> np.ndarray:
    gains, delays_s = _without_padding(gains, delays_s)
    late = np.where(gains != 0, delays_s, np.inf).min(axis=2) * SPEED_OF_LIGHT - file.distance
    return late[gains.any(axis=2)]


def _sionna(file: ChannelFile) -> list[np.ndarray]:
    """The gains and delays of the first antennas at the first instant."""
    a = file.sionna("a", "paths", "times")[..., 0]
    per_antenna = np.ndim(file.arrays.get("tau", 0)) >= 5
    shape = a.shape if per_antenna else (len(a), *a.shape[1::2])
    has_batch = len(a) > 1 and np.ndim(file.arrays.get("tau", 0)) == len(shape)
    tau = np.broadcast_to(file.array("tau", *shape[not has_batch :], real=True), shape)
    a, tau = a[:, :, 0, :, 0].astype(complex), tau[:, :, 0, :, 0] if per_antenna else tau
    return file.by_link(
        "a",
        [np.where(tau < 0, 0, a), tau],
        lambda *way: np.abs(_first_paths_late_m(file, *way)).sum(),
    )


def read_paths(file: ChannelFile) -> tuple[np.ndarray, np.ndarray]:
    """Gains, 0 for padding, and ranges in m, each `(targets, sites, paths)`."""
    if file.arrays.keys() & {"gains", "delays_s"}:
        gains = file.array("gains", *file.distance.shape, "paths")
        delays_s = file.array("delays_s", *gains.shape, real=True)
    else:
        gains, delays_s = _sionna(file)
    if np.isinf(gains).any():
        raise file.fail("a path has a gain that is not finite. Give padding a gain of 0 or NaN")
    if lost := np.sum((np.abs(gains) > 0) & ~np.isfinite(delays_s)):
        file.warn(f"{lost} of its paths have a gain but no finite delay, and are left out")
    gains, delays_s = _without_padding(gains, delays_s)
    late = _first_paths_late_m(file, gains, delays_s)
    if len(late) and np.mean(late < -_EARLY_M) > 0.25:
        raise file.fail(
            f"{np.mean(late < -_EARLY_M):.0%} of its links have a path that arrives sooner than light could. Its "
            "delays seem to be normalized, and no position can come from those. Make them absolute, in seconds: "
            "in Sionna, cir(normalize_delays=False), or before 1.0, paths.normalize_delays = False"
        )
    if len(late) and (typical := np.median(late)) > _LATE_M:
        raise file.fail(
            f"its first paths arrive {typical / SPEED_OF_LIGHT:.3g} s late. Give delays in seconds"
        )
    return gains, delays_s * SPEED_OF_LIGHT
