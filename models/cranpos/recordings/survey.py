"""`survey`: a scenario, from what the sites heard."""

import math
from fractions import Fraction
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from cranpos.dsp.arrivals.outliers import NEEDED
from cranpos.dsp.arrivals.toa import BANDS, Measured
from cranpos.dsp.framing import best_period, longest_lag_s
from cranpos.errors import InputError, require_positive, warn
from cranpos.output import PathLike, atomic, listed, require_writable
from cranpos.physics.links import SPEED_OF_LIGHT
from cranpos.recordings.arrival_times import Heard, listen
from cranpos.recordings.recording_set import Files, Gathering, gather
from cranpos.recordings.schedule import bridged
from cranpos.recordings.sources import SourceLike, open_source
from cranpos.recordings.survey_text import commented
from cranpos.scenario.load import load_scenario
from cranpos.scenario.quantities import site_names
from cranpos.scenario.schema import Scenario
from cranpos.threads import on_one_thread

# Across the signal. With fewer than the second, the band is narrowed.
_WANTED_BINS, _LEAST_BINS = 16, 8
# Sites times bins, which `solve` takes in seconds; and bins.
_MOST_CELLS, _FEWEST, _MOST = 1024, 32, 256
_TAILS = 0.005  # Of the signal, at each end, which its width leaves out.
# Receivers are not calibrated, so levels are given about this one.
_FLOOR_DBM_HZ, _RANGE_DB = -100.0, 70.0


class _Slice(NamedTuple):
    """The part of the measured bands that the scenario has, and its bins."""

    first: int
    width: int
    bins: int

    def binned(self, values: np.ndarray) -> np.ndarray:
        """`(sites, bins)`, from `(sites, BANDS)`."""
        return (
            values[:, self.first : self.first + self.width]
            .reshape(len(values), self.bins, -1)
            .mean(axis=2)
        )


def _slice(snr: np.ndarray) -> _Slice:
    running = np.log1p(np.sort(snr, axis=0)[-2]).cumsum()
    low, high = np.searchsorted(running, running[-1] * np.array([_TAILS, 1 - _TAILS])).tolist()
    width, most = (
        high - low + 1,
        min(max(2 ** int(math.log2(_MOST_CELLS / len(snr))), _FEWEST), _MOST),
    )
    count = min(2 ** int(math.log2(width * most / _LEAST_BINS)), BANDS)
    bins = min(max(2 ** math.ceil(math.log2(_WANTED_BINS * count / width)), _FEWEST), most, count)
    return _Slice(min(max((low + high + 1 - count) // 2, 0), BANDS - count), count, bins)


def _levels(found: Measured, heard: np.ndarray, part: _Slice) -> tuple[np.ndarray, np.ndarray]:
    """The signal's density, `(bins,)`, and each site's noise against it, `(sites, bins)`, in dB."""
    power = part.binned(found.power[heard])
    # A carrier then counts for little, as it should.
    snr = np.expm1(part.binned(np.log1p(found.snr[heard])))
    noise, signal = power / (1 + snr), power * snr / (1 + snr)
    best = int(np.log1p(snr).sum(axis=1).argmax())
    sent = np.where(snr.any(axis=0), signal[best], 0)
    gain = signal.sum(axis=1, keepdims=True) / sent.sum()
    with np.errstate(divide="ignore", invalid="ignore"):
        noise = np.where(power > 0, np.where(sent > 0, sent / snr, noise / gain), np.inf)
        sent, noise = (
            10 * np.log10(own / np.median(noise[best, sent > 0])) + _FLOOR_DBM_HZ
            for own in (sent, noise)
        )
    return sent, noise.clip(_FLOOR_DBM_HZ - _RANGE_DB, _FLOOR_DBM_HZ + 2 * _RANGE_DB)


def _frame_s(scenario: Scenario, gathering: Gathering, lag_s: float) -> Fraction:
    """The length of frame that would have served these recordings best."""
    best = [stretch.best for stretch in gathering.common_times()]
    total = sum(end - start for start, end in best)

    def covered(period: Fraction) -> float:
        whole = (
            max(math.floor(end / period + Fraction(1, 50)) - math.ceil(start / period), 0)
            for start, end in best
        )
        return min(float(sum(whole) * period / total), 1.0)

    return best_period(scenario, lag_s, covered)


def _document(
    base: Scenario, gathering: Gathering, heard: Heard, capacity: float
) -> dict[str, Any]:
    (sites, found, (width_hz, centre_hz)), names = heard, site_names(base)
    hears = np.isfinite(found.variance)
    part, sites = _slice(found.snr[hears]), np.array(sites)[hears].tolist()
    (signal, noise), bandwidth_hz = _levels(found, hears, part), width_hz * part.width / BANDS
    shift_hz = width_hz * ((part.first + part.width / 2) / BANDS - 0.5)
    edges = np.linspace(-bandwidth_hz / 2, bandwidth_hz / 2, part.bins + 1).tolist()
    seconds = min(
        sum(end - start for start, end in bridged(gathering.sources[site].spans)) for site in sites
    )
    seconds = min(seconds, sum(end - start for (start, end), _, _ in gathering.common_times()))

    def spectrum(levels: np.ndarray) -> dict[str, Any]:
        return {"edges_hz": edges, "psd_dbm_hz": np.maximum(levels, -400).round(1).tolist()}

    capacity *= BANDS / part.width
    given = base.to_dict()
    document = {
        "sites": given["sites"] | {"names": list(names)},
        "region": given["region"],
        "signal": {
            "known": False,
            "bandwidth_hz": bandwidth_hz,
            "duration_s": float(f"{float(seconds):.6g}"),
        },
        "noise": {
            "measured": [
                {"sites": [names[j]], "spectrum": spectrum(own)}
                for j, own in zip(sites, noise, strict=True)
            ]
        },
        "channel": {"path_loss_exponent": 0},
        "fronthaul": {"capacity_bps_hz": capacity, "quantizer": "adaptive"},
        "grid": {"bins": part.bins},
    }
    document["signal"] |= ({"center_frequency_hz": centre_hz + shift_hz} if centre_hz else {}) | {
        "spectrum": spectrum(signal)
    }
    if len(sites) < len(names):
        document["fronthaul"]["capacity_bps_hz"] = [
            capacity * (site in sites) for site in range(len(names))
        ]
    lag_s = max(longest_lag_s(base), np.ptp(found.range_m[hears]) / SPEED_OF_LIGHT)
    frame_s = _frame_s(load_scenario(document), gathering, lag_s)
    # A file that does not state its tuning is taken to be tuned to the band's centre, wherever that is put.
    offsets = found.offset_hz[hears] + [
        shift_hz * (not gathering.raw[site].frequency_hz) for site in sites
    ]
    document["recordings"] = {"frame_s": float(frame_s)}
    # Too few tones are sent to show it at the centre.
    if bend_m := found.bend[hears].mean() ** 0.5:
        document["recordings"]["range_error_m"] = float(f"{bend_m:.2g}")
    if np.abs(offsets).max() * frame_s > 0.05:  # In tones. Less loses under 1% of a correlation.
        document["recordings"]["frequency_offset_hz"] = {
            names[j]: round(hz, 3) for j, hz in zip(sites, offsets.tolist(), strict=True)
        }
    return document


@on_one_thread
def survey(
    sites: SourceLike,
    recordings: Files,
    out: PathLike | None = None,
    *,
    capacity_bps_hz: float = 0.05,
    region: PathLike | None = None,
    sample_rate_hz: float | None = None,
) -> Scenario:
    """Measure each site's signal and noise across the band, as a scenario for `solve`. `out` gets it as TOML.

    `sites` is a site list, and `recordings` are as for `locate`. The capacity is for each Hz that was recorded.
    """
    require_positive("capacity_bps_hz", capacity_bps_hz)
    if out:
        require_writable(out)
        if Path(out).suffix.lower() != ".toml" or (
            isinstance(sites, str | Path) and Path(sites).resolve() == Path(out).resolve()
        ):
            raise InputError(
                f"cannot write {out}: the scenario needs a name of its own, which ends in .toml"
            )
    base = open_source(sites, region).scenario.model_copy(update={"recordings": None})
    gathering = gather(recordings, base, None, sample_rate_hz, NEEDED)
    heard = listen(gathering, None)
    for reason in gathering.reasons():
        warn(f"{reason[0].lower()}{reason[1:]} It gets no capacity.")
    known = gathering.sources.keys() | gathering.faults.keys()
    if absent := [repr(name) for site, name in enumerate(site_names(base)) if site not in known]:
        warn(
            f"there is no recording of {listed(absent)}. A site without one gets no capacity, and cannot encode."
        )
    document = _document(base, gathering, heard, float(capacity_bps_hz))
    scenario = load_scenario(document)
    if out:
        with atomic(out) as scratch:
            scratch.write_text(commented(document, heard.band[0]), encoding="utf-8")
    return scenario
