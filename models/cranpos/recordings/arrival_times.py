"""All sites' frames, a batch at a time, as ranges and spectra. Memory does not grow with a recording's length."""

import heapq
from collections.abc import Iterator
from fractions import Fraction
from itertools import groupby
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from cranpos.dsp.arrivals.pooling import pooled
from cranpos.dsp.arrivals.toa import Measured, measure
from cranpos.dsp.channelizer import cut
from cranpos.dsp.estimators.space import TIMING_SIGMAS
from cranpos.dsp.framing import Framing, framing_of, longest_lag_s, tuning_errors
from cranpos.dsp.recording import Recording
from cranpos.errors import InputError, SolveError, warn
from cranpos.output import figure, listed
from cranpos.physics.links import SPEED_OF_LIGHT
from cranpos.progress import progress
from cranpos.recordings.recording_set import Band, Gathering, later
from cranpos.recordings.schedule import fitted, stretches
from cranpos.scenario.quantities import site_names

_BATCH_TONES, _ALL_TONES, _MOST_FRAMES = 2**22, 2**24, 128  # Of one site, and of all.
# Of a frame. Sites that lag by more are cut again, later or sooner, so that their frames coincide.
_FAR = 1 / 64


class Heard(NamedTuple):
    """`measured` has a row for each of `sites`, and its offsets include those that the scenario states."""

    sites: list[int]
    measured: Measured
    band: Band


def _numbered(
    gathering: Gathering, site: int, framing: Framing, shift_s: Fraction
) -> Iterator[tuple[int, int, np.ndarray]]:
    source, offset_hz = gathering.sources[site], float(tuning_errors(gathering.scenario)[site])
    frames = (
        cut(later(source, -shift_s), framing, offset_hz)
        if isinstance(source, Recording)
        else source.frames()
    )
    try:
        for frame in frames:
            yield frame.number + gathering.weeks.get(site, 0) * framing.per_week, site, frame.values
    except InputError as error:
        warn(f"site {site_names(gathering.scenario)[site]!r} is used only up to a fault: {error}")


def _batches(
    gathering: Gathering, framing: Framing, shifts_s: dict[int, Fraction], total: int
) -> Iterator[np.ndarray]:
    """Each is `(sites, frames, tones)`. `total` is about how many frames there are, and they are shared out evenly."""
    rows = {site: row for row, site in enumerate(gathering.sources)}
    most = max(min(min(_BATCH_TONES, _ALL_TONES // len(rows)) // framing.tones, _MOST_FRAMES), 1)
    count = -(-total // most)
    size = min(total // count + 1, most)
    streams = heapq.merge(
        *(_numbered(gathering, j, framing, shifts_s[j]) for j in rows), key=itemgetter(0)
    )
    batch, filled = None, 0
    with progress("Correlating", count) as step:
        for _, group in groupby(streams, itemgetter(0)):
            if len(present := list(group)) < 2:
                continue
            batch = (
                np.zeros((len(rows), size, framing.tones), np.complex64) if batch is None else batch
            )
            for _, site, values in present:
                batch[rows[site], filled] = values
            if (filled := filled + 1) == size:
                yield batch
                batch, filled = None, 0
                step("")
        if batch is not None:
            yield batch[:, :filled]


def _joined(batches: list[Measured]) -> Measured:
    """A batch counts for a site's spectra only if the site heard the signal in it, where it did in any."""
    ranges, variance, bend, _, offset_hz, snr, power, seconds = zip(*batches, strict=True)
    found, heard = pooled(np.array(ranges), np.array(variance)), np.isfinite(variance)
    weight = (heard + 1e-9) / (heard + 1e-9).sum(axis=0)
    offsets = pooled(np.array(offset_hz), np.where(heard, 1e12, np.inf)).range_m
    best = np.argmin(variance, axis=0)
    rivals = tuple(batches[batch].rivals_m[site] for site, batch in enumerate(best))
    if found.gross > heard.sum() / 10:
        causes = "Did a clock jump, or another transmitter send?"
        warn(
            f"{found.gross} of {heard.sum()} ranges disagree with the rest, and are left out. {causes}"
        )
    drift = np.maximum(found.variance, found.scatter.variance)  # A drift does not average out.
    snrs, powers = (np.einsum("bj,bjk->jk", weight, part) for part in (snr, power))
    return Measured(
        found.range_m,
        drift,
        (weight * bend).sum(axis=0),
        rivals,
        offsets,
        snrs,
        powers,
        sum(seconds),
    )


def _measured(gathering: Gathering, band: Band, clocks_m: np.ndarray, again: bool) -> Measured:
    scenario, sites = gathering.scenario, list(gathering.sources)
    lag_s, is_raw = longest_lag_s(scenario), len(gathering.raw) == len(sites)
    sample_m = SPEED_OF_LIGHT / band[0]
    steps = np.round((clocks_m - np.median(clocks_m)) / sample_m).astype(int) * is_raw
    shifts_s = {
        site: step / Fraction(band[0]) for site, step in zip(sites, steps.tolist(), strict=True)
    }
    spans = {
        j: [(a - shifts_s[j], b - shifts_s[j]) for a, b in gathering.sources[j].spans]
        for j in sites
    }
    times, stamped = (
        stretches(dict(spans), gathering.least),
        gathering.sources[sites[0]].clock != "none",
    )
    framing = (
        (fitted(band, times, lag_s, stamped) if times else None) if is_raw else framing_of(scenario)
    )
    seconds, batches = sum(end - start for (start, end), _, _ in times), list[Measured]()
    reach_m = (
        lag_s * SPEED_OF_LIGHT
        + TIMING_SIGMAS * scenario.channel.sync_error_ns * 1e-9 * SPEED_OF_LIGHT
    )
    for batch in (
        _batches(gathering, framing, shifts_s, int(seconds / framing.period_s) + 1)
        if framing
        else ()
    ):
        assert framing
        found = measure(batch, framing, reach_m, clocks_m - steps * sample_m)
        batches.append(found._replace(range_m=found.range_m + steps * sample_m))
        if again and is_raw and (heard := np.isfinite(found.variance)).any():
            if np.ptp(found.range_m[heard]) > max(_FAR * framing.tones, 2) * sample_m:
                usual_m = np.median((batches[-1].range_m - clocks_m)[heard])
                return _measured(
                    gathering, band, np.where(heard, batches[-1].range_m - usual_m, clocks_m), False
                )
            again = False
    if not batches:
        names = listed([repr(site_names(scenario)[site]) for site in sites])
        raise InputError(
            f"the recordings of {names} overlap for {figure(float(seconds))} s, too short a time to correlate"
        )
    return _joined(batches)


def listen(gathering: Gathering, stated: Band | None, clocks_m: np.ndarray | None = None) -> Heard:
    """`clocks_m` is how late each of the scenario's sites is. Those that hear nothing are set aside."""
    band = gathering.common_band(stated)
    gathering.common_times()
    sites, names = list(gathering.sources), site_names(gathering.scenario)
    found = _measured(
        gathering, band, np.zeros(len(sites)) if clocks_m is None else clocks_m[sites], True
    )
    heard = np.isfinite(found.variance)
    if not heard.any():
        raise SolveError(
            f"no two of the sites {listed([repr(names[j]) for j in sites])} hear the same signal, only noise. Was the "
            "transmitter on, in this band, and are their clocks within a few milliseconds?"
        )
    fault = "hears only noise: nothing in its samples correlates with the others'"
    try:
        gathering.set_aside(dict.fromkeys(np.array(sites)[~heard].tolist(), fault))
    except InputError as error:
        raise SolveError(str(error)) from None
    offset_hz = found.offset_hz + tuning_errors(gathering.scenario)[sites]
    return Heard(sites, found._replace(offset_hz=offset_hz - np.median(offset_hz[heard])), band)
