"""Channels from a file: paths, frequency responses or taps. docs/channels.md gives the forms."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from cranpos.design.problem import Problem
from cranpos.errors import warn
from cranpos.experiments.channels.channel_file import ChannelFile
from cranpos.experiments.channels.links import SILENCE, Link, Paths, Sampled
from cranpos.experiments.channels.sampled_responses import read_responses, read_taps
from cranpos.experiments.channels.traced_paths import read_paths
from cranpos.physics.geometry.layout import Layout
from cranpos.scenario import quantities

# Room for rounded coordinates, and for a handset's height.
_SAME_PLACE_M, _SAME_HEIGHT_M = 0.1, 0.5
_LOSSLESS_DB = -15.0  # Free space loses more than this within half a wavelength.


@dataclass(frozen=True)
class Replay:
    """For the design's sites that send. `identity`, the file's path and time, lets a worker keep its chain."""

    identity: tuple[str, int]
    targets_m: np.ndarray = field(compare=False)  # (targets, 2)
    values: np.ndarray = field(compare=False)  # (targets, sites, paths or offsets), complex
    # of each path; or of each link, beside `offsets_hz`
    ranges_m: np.ndarray = field(compare=False)
    offsets_hz: np.ndarray | None = field(compare=False, default=None)

    def scene(
        self, layout: Layout, number: int, random: np.random.Generator
    ) -> tuple[np.ndarray, list[Link]]:
        target = number % len(self.targets_m)
        return self.targets_m[target], list(
            map(self._link, self.values[target], self.ranges_m[target])
        )

    def _link(self, values: np.ndarray, ranges_m: np.ndarray) -> Link:
        if not (np.abs(values) > 0).any():
            return SILENCE
        if self.offsets_hz is None:
            return Paths(values[values != 0], ranges_m[values != 0])
        known = np.isfinite(values)
        return Sampled(self.offsets_hz[known], values[known], float(ranges_m))


def _matched(file: ChannelFile, problem: Problem) -> np.ndarray:
    """For each site of the design that sends, the file's site at its position."""
    from scipy.optimize import linear_sum_assignment

    ours = quantities.site_positions(problem.scenario)[problem.active]
    apart = np.linalg.norm(ours[:, None] - file.sites, axis=2)
    if len(lost := np.flatnonzero(apart.min(axis=1) > _SAME_PLACE_M)):
        name, site = quantities.site_names(problem.scenario)[problem.active[lost[0]]], ours[lost[0]]
        nearest = file.sites[apart[lost[0]].argmin()]
        raise file.fail(
            f"it has other sites than the design. {len(lost)} of the design's {len(ours)} are not in sites_m, "
            f"such as {name!r} at {site.round(2).tolist()}; the nearest there is at {nearest.round(2).tolist()}"
        )
    rows, columns = linear_sum_assignment(apart)
    if len(rows) < len(ours) or apart[rows, columns].max() > _SAME_PLACE_M:
        raise file.fail("the design has several sites at a position where sites_m has fewer")
    return columns


def _warn_if_normalized(file: ChannelFile, power: np.ndarray, expected: np.ndarray) -> None:
    """Each link's power gain, and the one that the scenario's path loss gives it."""
    power_db, expected_db = (10 * np.log10(np.maximum(gain, 1e-300)) for gain in (power, expected))
    excess_db = np.median(power_db - expected_db)
    has_no_loss = power_db.max() > _LOSSLESS_DB and excess_db > 10
    # Though the links' lengths differ.
    is_level = np.ptp(power_db) < 0.1 * np.ptp(expected_db) - 0.1
    if has_no_loss or is_level:
        file.warn(
            f"its gains seem to be normalized: its links have {power_db.min():z.1f} to {power_db.max():z.1f} dB, where "
            f"the scenario's path loss gives {expected_db.min():.1f} to {expected_db.max():.1f} dB. They are used as "
            "they are, so the errors are not this network's. Keep the path loss in them: in Sionna, normalize=False"
        )


def _warn_of_mismatch(file: ChannelFile, problem: Problem) -> None:
    scenario, targets = problem.scenario, file.targets
    if np.abs(targets[:, 2] - scenario.region.height_m).max() > _SAME_HEIGHT_M:
        warn(
            f"{file.path}: its targets are {targets[:, 2].min():g} to {targets[:, 2].max():g} m high, and the "
            f"estimator takes them to be at region.height_m, {scenario.region.height_m:g} m"
        )
    outside = ~problem.layout.allows(targets[:, :2]) & ~problem.layout.kept_out(
        targets[:, None, :2]
    )
    if outside.any():
        warn(
            f"{file.path}: {outside.sum()} of its {len(targets)} targets are outside the region, where no search goes"
        )
    carrier, centre = (
        file.arrays.get("carrier_hz", np.empty(0)),
        scenario.signal.center_frequency_hz,
    )
    if centre and carrier.size == 1 and abs(carrier.item() - centre) > scenario.signal.bandwidth_hz:
        warn(
            f"{file.path}: carrier_hz is {carrier.item():g}, but signal.center_frequency_hz is {centre:g}"
        )


def read_channels(path: Path, problem: Problem) -> Replay:
    """Raises InputError for a file that does not fit the design, and warns of lesser differences."""
    file, signal = ChannelFile(path), problem.scenario.signal
    sites, offsets = _matched(file, problem), None
    if file.arrays.keys() & {"gains", "delays_s", "a", "tau"}:
        values, ranges_m = read_paths(file)
    elif "taps" in file.arrays and "response" not in file.arrays:
        values, ranges_m = read_taps(file, signal)
    elif file.arrays.keys() & {"response", "offsets_hz"}:
        (values, offsets), ranges_m = read_responses(file, signal), file.distance
    else:
        raise file.fail(
            "it has no channels. Give delays_s and gains, offsets_hz and response, taps, or Sionna's a and tau"
        )
    values = values[:, sites]
    if not (heard := (np.abs(values) > 0).any(axis=2)).any():
        raise file.fail("no link to a site of the design has any signal")
    with np.errstate(over="ignore"):  # Such gains are refused when they are replayed.
        power = (np.nansum if offsets is None else np.nanmean)(np.abs(values[heard]) ** 2, axis=1)
    expected = problem.layout.gain(np.maximum(file.distance[:, sites][heard], 1.0))
    _warn_if_normalized(file, np.minimum(power, 1e300), expected)
    _warn_of_mismatch(file, problem)
    identity = str(path), path.stat().st_mtime_ns
    return Replay(identity, file.targets[:, :2], values, ranges_m[:, sites], offsets)
