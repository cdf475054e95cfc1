"""Replay the channels of a file, such as a ray tracer's or a measurement's, in a simulation.

The file may hold paths, frequency responses or taps: docs/reference/channel-files.md gives the
forms. Its sites are matched to the design's by position, and the trials take the file's targets in
turn, starting again after the last.
"""

from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from cranpos.design.problem import Problem
from cranpos.experiments.channels.channel_file import ChannelFile
from cranpos.experiments.channels.link_channel import NO_SIGNAL, LinkChannel, Paths, SampledResponse
from cranpos.experiments.channels.sampled_responses import read_frequency_responses, read_taps
from cranpos.experiments.channels.traced_paths import read_paths
from cranpos.physics.geometry.layout import Layout
from cranpos.scenario import quantities
from cranpos.scenario.schema import Signal

# Two positions this close are one site, whose coordinates were rounded.
_SITE_TOLERANCE_M = 0.1
# A target's height may differ this much from the region's, as a handset's does.
_HEIGHT_TOLERANCE_M = 0.5

# These four are for `_warn_if_normalized`.
# No real link has a power gain above this. Free space loses more within half a wavelength.
_LOSSLESS_GAIN_DB = -15.0
# The median link may be this much stronger than the scenario's path loss predicts.
_MAX_MEDIAN_EXCESS_DB = 10
# The links' power gains, in dB, should span at least this fraction of what the path loss predicts.
_MIN_SPREAD_FRACTION = 0.1
# The required span is lowered by this, so that links of nearly one length give no false alarm.
_SPREAD_MARGIN_DB = 0.1
# Powers are clipped to this range, so that their decibels are finite.
_MIN_POWER = 1e-300
_MAX_POWER = 1e300


class _Channels(NamedTuple):
    """The channels of all links, as paths or as sampled frequency responses.

    Attributes
    ----------
    values
        The complex gains, `(targets, sites, paths)`, with 0 for padding; or the responses,
        `(targets, sites, offsets)`, with NaN for a missing sample.
    ranges_m
        The length of each path, `(targets, sites, paths)`; or of each link, `(targets, sites)`.
    offsets_hz
        None for paths, and the frequencies of the samples for responses.
    """

    values: np.ndarray
    ranges_m: np.ndarray
    offsets_hz: np.ndarray | None = None

    def of_sites(self, sites: np.ndarray) -> "_Channels":
        return self._replace(values=self.values[:, sites], ranges_m=self.ranges_m[:, sites])

    def link(self, target: int, site: int) -> LinkChannel:
        """Return one link's channel, without its padding or its missing samples."""
        values = self.values[target, site]
        ranges_m = self.ranges_m[target, site]
        if not (np.abs(values) > 0).any():
            return NO_SIGNAL
        if self.offsets_hz is None:
            is_path = values != 0
            return Paths(gains=values[is_path], ranges_m=ranges_m[is_path])
        is_known = np.isfinite(values)
        return SampledResponse(
            offsets_hz=self.offsets_hz[is_known],
            values=values[is_known],
            distance_m=float(ranges_m),
        )

    def power_gains(self, is_selected: np.ndarray) -> np.ndarray:
        """Return the power gain of the links in a `(targets, sites)` mask."""
        # An overflow is harmless here, since a trial refuses a link that is so strong.
        with np.errstate(over="ignore"):
            powers = np.abs(self.values[is_selected]) ** 2
            if self.offsets_hz is None:
                return np.nansum(powers, axis=1)
            return np.nanmean(powers, axis=1)


@dataclass(frozen=True)
class ReplayedChannels:
    """A source of targets and channels that replays those of a file.

    Attributes
    ----------
    identity
        The file's path and its time of modification. Equality and the hash use only this field, so
        a worker can tell cheaply that it may reuse its cached simulator.
    targets_m
        The targets' positions, `(targets, 2)`.
    channels
        The channels to the design's sites that send, in the design's order.
    """

    identity: tuple[str, int]
    targets_m: np.ndarray = field(compare=False)
    channels: _Channels = field(compare=False)

    def scene(
        self, layout: Layout, number: int, random: np.random.Generator
    ) -> tuple[np.ndarray, list[LinkChannel]]:
        """Return the target of trial `number`, `(2,)` in m, and its link to each site that sends.

        `layout` and `random` are not used. They match the signature of `RandomChannels.scene`.
        """
        target = number % len(self.targets_m)
        site_count = self.channels.values.shape[1]
        links = [self.channels.link(target, site) for site in range(site_count)]
        return self.targets_m[target], links


def _match_sites(file: ChannelFile, problem: Problem) -> np.ndarray:
    """Return, for each site of the design that sends, the index of the file's site at its place.

    An InputError is raised if the file lacks one of those sites.
    """
    from scipy.optimize import linear_sum_assignment

    positions_m = quantities.site_positions(problem.scenario)[problem.active]
    distances_m = np.linalg.norm(positions_m[:, None] - file.sites_m, axis=2)
    unmatched = np.flatnonzero(distances_m.min(axis=1) > _SITE_TOLERANCE_M)
    if len(unmatched):
        example = unmatched[0]
        name = quantities.site_names(problem.scenario)[problem.active[example]]
        position_m = positions_m[example].round(2).tolist()
        nearest_m = file.sites_m[distances_m[example].argmin()].round(2).tolist()
        raise file.error(
            f"it has other sites than the design. {len(unmatched)} of the design's "
            f"{len(positions_m)} are not in sites_m, such as {name!r} at {position_m}; "
            f"the nearest there is at {nearest_m}"
        )

    # Sites that share a position must each get a different one of the file's.
    design_sites, file_sites = linear_sum_assignment(distances_m)
    all_assigned = len(design_sites) == len(positions_m)
    if not all_assigned or distances_m[design_sites, file_sites].max() > _SITE_TOLERANCE_M:
        raise file.error("the design has several sites at a position where sites_m has fewer")
    return file_sites


def _read_any_form(file: ChannelFile, signal: Signal) -> _Channels:
    if file.has_any("gains", "delays_s", "a", "tau"):
        gains, ranges_m = read_paths(file)
        return _Channels(values=gains, ranges_m=ranges_m)
    if file.has_any("taps") and not file.has_any("response"):
        gains, ranges_m = read_taps(file, signal)
        return _Channels(values=gains, ranges_m=ranges_m)
    if file.has_any("response", "offsets_hz"):
        response, offsets_hz = read_frequency_responses(file, signal)
        return _Channels(values=response, ranges_m=file.distances_m, offsets_hz=offsets_hz)
    raise file.error(
        "it has no channels. "
        "Give delays_s and gains, offsets_hz and response, taps, or Sionna's a and tau"
    )


def _warn_if_normalized(
    file: ChannelFile, power_gains: np.ndarray, expected_gains: np.ndarray
) -> None:
    """Warn if the path loss seems to have been removed from the links' power gains.

    `expected_gains` are those of the scenario's path loss. There are two signs: the links are
    impossibly strong, or they hardly weaken with distance.
    """
    gains_db = 10 * np.log10(np.clip(power_gains, _MIN_POWER, _MAX_POWER))
    expected_db = 10 * np.log10(np.maximum(expected_gains, _MIN_POWER))
    median_excess_db = np.median(gains_db - expected_db)
    has_no_loss = gains_db.max() > _LOSSLESS_GAIN_DB and median_excess_db > _MAX_MEDIAN_EXCESS_DB
    is_flat = np.ptp(gains_db) < _MIN_SPREAD_FRACTION * np.ptp(expected_db) - _SPREAD_MARGIN_DB
    if has_no_loss or is_flat:
        file.warn(
            f"its gains seem to be normalized: its links have {gains_db.min():z.1f} to "
            f"{gains_db.max():z.1f} dB, where the scenario's path loss gives "
            f"{expected_db.min():.1f} to {expected_db.max():.1f} dB. They are used as they are, so "
            "the errors are not this network's. Keep the path loss in them: in Sionna, "
            "normalize=False"
        )


def _warn_of_misplaced_targets(file: ChannelFile, problem: Problem) -> None:
    heights_m = file.targets_m[:, 2]
    region_height_m = problem.scenario.region.height_m
    if np.abs(heights_m - region_height_m).max() > _HEIGHT_TOLERANCE_M:
        file.warn(
            f"its targets are {heights_m.min():g} to {heights_m.max():g} m high, and the "
            f"estimator takes them to be at region.height_m, {region_height_m:g} m"
        )

    points_m = file.targets_m[:, :2]
    # A target in a site's keep-out disc does not count as outside.
    is_outside = ~problem.layout.allows(points_m) & ~problem.layout.is_kept_out(points_m[:, None])
    if is_outside.any():
        file.warn(
            f"{is_outside.sum()} of its {len(points_m)} targets are outside the region, "
            "where no search goes"
        )


def _warn_of_other_carrier(file: ChannelFile, signal: Signal) -> None:
    carrier = file.arrays.get("carrier_hz")
    centre_hz = signal.center_frequency_hz
    if carrier is None or carrier.size != 1 or not centre_hz:
        return
    carrier_hz = carrier.item()
    if abs(carrier_hz - centre_hz) > signal.bandwidth_hz:
        file.warn(f"carrier_hz is {carrier_hz:g}, but signal.center_frequency_hz is {centre_hz:g}")


def read_channels(path: Path, problem: Problem) -> ReplayedChannels:
    """Read a channel file for a design's problem.

    A file that does not fit the design raises InputError, and a lesser difference gets a warning.
    """
    file = ChannelFile(path)
    signal = problem.scenario.signal
    sites = _match_sites(file, problem)
    channels = _read_any_form(file, signal).of_sites(sites)

    has_signal = (np.abs(channels.values) > 0).any(axis=2)
    if not has_signal.any():
        raise file.error("no link to a site of the design has any signal")
    # The path loss is not defined for links shorter than its reference distance of 1 m.
    distances_m = np.maximum(file.distances_m[:, sites][has_signal], 1.0)
    _warn_if_normalized(file, channels.power_gains(has_signal), problem.layout.gain(distances_m))
    _warn_of_misplaced_targets(file, problem)
    _warn_of_other_carrier(file, signal)

    return ReplayedChannels(
        identity=(str(path), path.stat().st_mtime_ns),
        targets_m=file.targets_m[:, :2],
        channels=channels,
    )
