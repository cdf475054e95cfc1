"""Each site's time of arrival, from whole recordings.

The recordings are read side by side, and cut into frames. The frames are taken a batch at a time,
so that memory does not grow with a recording's length. `cranpos.dsp.arrivals.toa` estimates the
times from each batch, and the batches' estimates are then pooled.

A frame is the Fourier transform of a short interval of samples, and a tone is one of its
coefficients. A range is a time of arrival times the speed of light. The time of sending is unknown,
so only differences of ranges mean anything. Distortion is the error in a range that comes from
group delay, and a longer recording does not reduce it.
"""

import heapq
from collections.abc import Iterator
from fractions import Fraction
from itertools import groupby
from typing import NamedTuple

import numpy as np

from cranpos.dsp.arrivals.pooling import pool_measurements
from cranpos.dsp.arrivals.toa import ToaEstimate, estimate_toas
from cranpos.dsp.channelizer import channelize
from cranpos.dsp.estimators.search_space import TIMING_SIGMAS
from cranpos.dsp.framing import Framing, longest_lag_s, scenario_framing, tuning_errors_hz
from cranpos.dsp.recording import Recording, Span, shift_in_time
from cranpos.errors import InputError, SolveError, warn
from cranpos.output import format_list, format_significant
from cranpos.physics.units import SPEED_OF_LIGHT
from cranpos.progress import progress
from cranpos.recordings.recording_set import RecordingSet, WidthAndCentre
from cranpos.recordings.schedule import Stretch, find_stretches, fit_framing, total_duration_s
from cranpos.scenario.quantities import site_names
from cranpos.scenario.schema import Scenario

# A larger batch finds a weaker signal, but takes more memory. A tone takes 8 bytes, so one site's
# frames in a batch take at most 32 MiB.
_MAX_BATCH_TONES_PER_SITE = 2**22
# All sites' frames together take at most 128 MiB.
_MAX_BATCH_TONES = 2**24
# Short frames would come to thousands within those limits, so their number is limited too.
_MAX_BATCH_FRAMES = 128
# Where one site lags another, their frames hold partly different signal. If the lag is more than
# this fraction of a frame, the recordings are cut into frames again, with the lag taken out.
_MAX_LAG_PER_FRAME = 1 / 64
# A recording can be shifted only by whole samples, so a lag of up to this many is never taken out.
_MIN_RECUT_LAG_SAMPLES = 2
# The user is warned if more than this fraction of the batches' ranges are outliers.
_OUTLIER_FRACTION_TO_WARN = 0.1
# A site's spectra are means over the batches in which it hears the signal. The other batches get
# this tiny weight, so that the mean is defined for a site that never hears the signal.
_UNHEARD_WEIGHT = 1e-9
# Frequency offsets have no measured errors. All get this huge variance, in Hz^2, so that pooling
# weights them equally and rejects none.
_OFFSET_VARIANCE = 1e12


class ArrivalTimes(NamedTuple):
    """What was measured of one transmitter."""

    sites: list[int]  # the scenario's index of each row of `toa`, with the unheard sites too
    # The frequency offsets are relative to the median site's, and include those that the scenario
    # states.
    toa: ToaEstimate
    band: WidthAndCentre  # the band in which the recordings were correlated


class _SiteFrame(NamedTuple):
    number: int  # the same at all sites for the same time
    site: int
    values: np.ndarray  # (tones,)


def screen_sites_and_estimate_arrivals(
    recordings: RecordingSet,
    stated_band: WidthAndCentre | None,
    clock_offsets_m: np.ndarray | None = None,
) -> ArrivalTimes:
    """Set aside the sites that cannot be timed, and estimate when the signal reached the others.

    This changes `recordings`. It sets aside the sites that are tuned elsewhere, that recorded at
    another time, or that hear only noise: rules 4, 5 and 6 of the list in `locate.py`. The result
    has no row for a site that rule 4 or 5 sets aside. A site that hears only noise keeps its row,
    with an infinite variance.

    Parameters
    ----------
    recordings
        The sites' files, opened.
    stated_band
        The band to use. With None, the band is the part that the recordings share.
    clock_offsets_m
        How late each of the scenario's sites is thought to be, times the speed of light. The
        offsets only guide the search, and are not taken out of the result. None stands for zeros.

    Raises
    ------
    InputError
        If too few sites share a band and a time.
    SolveError
        If too few sites hear the signal.
    """
    band = recordings.restrict_to_common_band(stated_band)  # Rule 4.
    recordings.restrict_to_common_times()  # Rule 5.
    sites = list(recordings.in_use)
    offsets_m = np.zeros(len(sites)) if clock_offsets_m is None else clock_offsets_m[sites]
    toa = _pool_batches(_estimate_batches(recordings, band, offsets_m, may_recut=True))
    _set_aside_unheard(recordings, sites, toa.is_heard)  # Rule 6.
    if not toa.converged:
        warn(
            "the fit of the times of arrival did not converge, so they may be further off than "
            "their errors say. Is the signal very weak, or is there more than one?"
        )

    offset_hz = toa.frequency_offset_hz + tuning_errors_hz(recordings.scenario)[sites]
    offset_hz -= np.median(offset_hz[toa.is_heard])
    return ArrivalTimes(sites=sites, toa=toa._replace(frequency_offset_hz=offset_hz), band=band)


def warn_of_faults(recordings: RecordingSet, consequence: str) -> None:
    """Warn of each site that was set aside, with its reason and then the sentence `consequence`."""
    for reason in recordings.reasons():
        warn(f"{reason[0].lower()}{reason[1:]} {consequence}")


def _set_aside_unheard(recordings: RecordingSet, sites: list[int], is_heard: np.ndarray) -> None:
    """Set aside the sites that heard the signal in no batch. Raise if too few are left."""
    if not is_heard.any():
        raise SolveError(
            f"no two of the sites {_quote(recordings.scenario, sites)} hear the same signal, "
            "only noise. Was the transmitter on, in this band, and are their clocks within a few "
            "milliseconds?"
        )
    unheard = [site for site, heard in zip(sites, is_heard, strict=True) if not heard]
    reason = "hears only noise: nothing in its samples correlates with the others'"
    try:
        recordings.set_aside(dict.fromkeys(unheard, reason))
    except InputError as error:
        # The files were valid, so this is a failure to locate, and not bad input.
        raise SolveError(str(error)) from error


def _estimate_batches(
    recordings: RecordingSet, band: WidthAndCentre, clock_offsets_m: np.ndarray, may_recut: bool
) -> list[ToaEstimate]:
    """Return the estimate from each batch. `clock_offsets_m` has a value for each recording.

    A raw recording is advanced by its clock's offset, in whole samples, so that all sites' frames
    hold the same part of the signal. The first batch with a signal may show that a large lag is
    left. If `may_recut` is true, the work then starts again, once, with that batch's offsets.
    """
    scenario = recordings.scenario
    sites = list(recordings.in_use)
    bandwidth_hz = band.width_hz
    metres_per_sample = SPEED_OF_LIGHT / bandwidth_hz
    # An encoded file was cut into frames at its site, and cannot be cut again.
    all_raw = recordings.all_raw

    advance = np.zeros(len(sites), int)  # samples
    if all_raw:
        relative_offsets_m = clock_offsets_m - np.median(clock_offsets_m)
        advance = np.round(relative_offsets_m / metres_per_sample).astype(int)
    advance_m = advance * metres_per_sample
    advance_s = {
        site: samples / Fraction(bandwidth_hz)
        for site, samples in zip(sites, advance.tolist(), strict=True)
    }

    overlaps = _find_overlaps(recordings, advance_s)
    overlap_s = total_duration_s(stretch.span for stretch in overlaps)
    if all_raw:
        framing = _fit_raw_framing(recordings, band, overlaps)
    else:
        framing = scenario_framing(scenario)
    if framing is None:
        raise _overlap_too_short(scenario, sites, overlap_s)

    max_difference_m = _max_range_difference_m(scenario)
    recut_above_samples = max(_MAX_LAG_PER_FRAME * framing.tone_count, _MIN_RECUT_LAG_SAMPLES)
    recut_above_m = recut_above_samples * metres_per_sample
    estimates = []
    for batch in _read_batches(recordings, framing, advance_s, overlap_s):
        toa = estimate_toas(batch, framing, max_difference_m, clock_offsets_m - advance_m)
        range_m = toa.range_m + advance_m
        estimates.append(toa._replace(range_m=range_m))

        if all_raw and may_recut and toa.is_heard.any():
            may_recut = False  # Only the first batch with a signal is tested.
            if np.ptp(toa.range_m[toa.is_heard]) > recut_above_m:
                # The heard sites' ranges become their offsets. The shift that they have in common
                # is removed, which keeps them in step with the offsets of the unheard sites.
                common_m = np.median((range_m - clock_offsets_m)[toa.is_heard])
                measured_offsets_m = np.where(toa.is_heard, range_m - common_m, clock_offsets_m)
                return _estimate_batches(recordings, band, measured_offsets_m, may_recut=False)
    if not estimates:
        raise _overlap_too_short(scenario, sites, overlap_s)
    return estimates


def _find_overlaps(recordings: RecordingSet, advance_s: dict[int, Fraction]) -> list[Stretch]:
    """Return the times at which enough sites have samples, once each recording is advanced."""
    spans: dict[int, list[Span]] = {}
    for site, recording in recordings.in_use.items():
        shift_s = advance_s[site]
        spans[site] = [(start - shift_s, end - shift_s) for start, end in recording.spans]
    return find_stretches(spans, recordings.min_sites)


def _fit_raw_framing(
    recordings: RecordingSet, band: WidthAndCentre, overlaps: list[Stretch]
) -> Framing | None:
    """Return frames that fill the raw recordings' overlaps, or None if those are too short."""
    if not overlaps:
        return None
    # It is enough to check one recording. Stamped and unstamped ones are mixed only when all start
    # together, and `has_stamps` then affects only the frames' length.
    first_recording = next(iter(recordings.in_use.values()))
    has_stamps = first_recording.clock != "none"
    max_lag_s = longest_lag_s(recordings.scenario)
    return fit_framing(band.width_hz, band.centre_hz, overlaps, max_lag_s, has_stamps)


def _max_range_difference_m(scenario: Scenario) -> float:
    """Return how far two ranges can differ: the longest baseline, and the clocks' stated error."""
    baseline_m = longest_lag_s(scenario) * SPEED_OF_LIGHT
    return baseline_m + TIMING_SIGMAS * scenario.channel.sync_error_ns * 1e-9 * SPEED_OF_LIGHT


def _overlap_too_short(scenario: Scenario, sites: list[int], overlap_s: Fraction) -> InputError:
    return InputError(
        f"the recordings of {_quote(scenario, sites)} overlap for "
        f"{format_significant(float(overlap_s))} s, too short a time to correlate"
    )


def _quote(scenario: Scenario, sites: list[int]) -> str:
    names = site_names(scenario)
    return format_list([repr(names[site]) for site in sites])


def _read_batches(
    recordings: RecordingSet, framing: Framing, advance_s: dict[int, Fraction], overlap_s: Fraction
) -> Iterator[np.ndarray]:
    """Yield the frames that at least two sites have, in batches of `(sites, frames, tones)`.

    A site that lacks a frame has zeros there. The batches are of about equal size.
    """
    rows = {site: row for row, site in enumerate(recordings.in_use)}
    max_tones_per_site = min(_MAX_BATCH_TONES_PER_SITE, _MAX_BATCH_TONES // len(rows))
    max_frames = max(min(max_tones_per_site // framing.tone_count, _MAX_BATCH_FRAMES), 1)
    expected_frames = int(overlap_s / framing.period_s) + 1
    expected_batches = (expected_frames + max_frames - 1) // max_frames
    batch_frames = min(expected_frames // expected_batches + 1, max_frames)

    streams = [_read_frames(recordings, site, framing, advance_s[site]) for site in rows]
    in_time_order = heapq.merge(*streams, key=lambda frame: frame.number)
    batch = None
    filled = 0
    with progress("Correlating", expected_batches) as count_step:
        for _, group in groupby(in_time_order, key=lambda frame: frame.number):
            simultaneous = list(group)
            if len(simultaneous) < 2:
                continue
            if batch is None:
                batch = np.zeros((len(rows), batch_frames, framing.tone_count), np.complex64)
            for frame in simultaneous:
                batch[rows[frame.site], filled] = frame.values
            filled += 1
            if filled == batch_frames:
                yield batch
                batch = None
                filled = 0
                count_step("")
        if batch is not None:
            yield batch[:, :filled]
            count_step("")


def _read_frames(
    recordings: RecordingSet, site: int, framing: Framing, advance_s: Fraction
) -> Iterator[_SiteFrame]:
    """Yield one site's frames, in order. A fault in its file ends them, with a warning."""
    recording = recordings.in_use[site]
    offset_hz = float(tuning_errors_hz(recordings.scenario)[site])
    if isinstance(recording, Recording):
        frames = channelize(shift_in_time(recording, -advance_s), framing, offset_hz)
    else:
        frames = recording.frames()
    # If an encoded file does not know its GPS week, its frame numbers count from the start of a
    # week, and the whole weeks are added here.
    added_frames = recordings.week_offsets.get(site, 0) * framing.frames_per_week
    try:
        for frame in frames:
            yield _SiteFrame(number=added_frames + frame.number, site=site, values=frame.values)
    except InputError as error:
        name = site_names(recordings.scenario)[site]
        warn(f"site {name!r} is used only up to a fault: {error}")


def _pool_batches(batches: list[ToaEstimate]) -> ToaEstimate:
    """Combine the batches' estimates into one for the whole recording."""
    variance = np.array([batch.noise_variance for batch in batches])  # (batches, sites)
    is_heard = np.isfinite(variance)
    ranges = pool_measurements(np.array([batch.range_m for batch in batches]), variance)
    if ranges.outliers > _OUTLIER_FRACTION_TO_WARN * is_heard.sum():
        warn(
            f"{ranges.outliers} of {is_heard.sum()} ranges disagree with the rest, and are left "
            "out. Did a clock jump, or another transmitter send?"
        )
    offsets_hz = pool_measurements(
        np.array([batch.frequency_offset_hz for batch in batches]),
        np.where(is_heard, _OFFSET_VARIANCE, np.inf),
    )

    # A site's ambiguities are the shifts of its range that fit about as well. They come from the
    # batch in which its variance is smallest.
    best_batches = variance.argmin(axis=0)
    ambiguities_m = [batches[best].ambiguities_m[site] for site, best in enumerate(best_batches)]
    # Its spectra and its distortion are means over the batches.
    weight = np.where(is_heard, 1.0, 0.0) + _UNHEARD_WEIGHT
    weight /= weight.sum(axis=0)
    distortion_variance = np.array([batch.distortion_variance for batch in batches])
    return ToaEstimate(
        range_m=ranges.values,
        # Scatter between batches beyond their stated errors is drift, which does not average out.
        noise_variance=np.maximum(ranges.variance, ranges.excess.variance),
        distortion_variance=(weight * distortion_variance).sum(axis=0),
        ambiguities_m=tuple(ambiguities_m),
        frequency_offset_hz=offsets_hz.values,
        snr=np.einsum("bj,bjk->jk", weight, [batch.snr for batch in batches]),
        power=np.einsum("bj,bjk->jk", weight, [batch.power for batch in batches]),
        duration_s=sum(batch.duration_s for batch in batches),
        converged=all(batch.converged for batch in batches),
    )
