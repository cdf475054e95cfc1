"""The public `survey`, which turns the sites' raw recordings of a transmitter into a scenario.

It measures what `locate` measures: each site's SNR and power across the band, and its frequency
offset. From those it chooses a band and a number of bins, and states the signal's spectrum and each
site's noise. `solve` can then design the quantization for the network as it was heard.
"""

import math
from fractions import Fraction
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from cranpos.dsp.arrivals.cross_spectra import MAX_BANDS
from cranpos.dsp.arrivals.multilateration import MIN_SITES
from cranpos.dsp.framing import best_period, longest_lag_s
from cranpos.errors import InputError, require_positive, warn
from cranpos.output import PathLike, atomic_write, format_list, require_writable
from cranpos.physics.units import SPEED_OF_LIGHT
from cranpos.recordings.arrival_times import (
    ArrivalTimes,
    screen_sites_and_estimate_arrivals,
    warn_of_faults,
)
from cranpos.recordings.recording_set import RecordingSet, open_recording_set
from cranpos.recordings.schedule import bridge_gaps, total_duration_s
from cranpos.recordings.site_assignment import RecordingFiles
from cranpos.recordings.site_setup import SiteSetupLike, open_site_setup
from cranpos.recordings.survey_text import format_survey
from cranpos.scenario.load import load_scenario
from cranpos.scenario.quantities import site_names
from cranpos.scenario.schema import Scenario
from cranpos.threads import on_one_thread

# The number of bins is chosen so that the signal spans about this many, which resolves its shape.
_WANTED_SIGNAL_BINS = 16
# If the signal would span fewer bins than this even on the finest grid, the band is narrowed.
_MIN_SIGNAL_BINS = 8
# `solve` takes seconds for this many sites times bins.
_MAX_SITES_TIMES_BINS = 1024
# However many sites there are, the grid may have this many bins.
_MIN_BINS = 32
# However few sites there are, the grid has no more bins than this.
_MAX_BINS = 256
# The signal's width leaves out this fraction of its summed ln(1 + SNR) at each end.
_TAIL_FRACTION = 0.005
# Receivers are not calibrated, so all levels are shifted to put the strongest site's median
# noise here.
_NOMINAL_NOISE_DBM_HZ = -100.0
# Noise levels are clipped to this range, which keeps them finite where a site has no tones.
_MIN_NOISE_DBM_HZ = -170.0
_MAX_NOISE_DBM_HZ = 40.0
# This level stands for no signal at all.
_NO_SIGNAL_DBM_HZ = -400
# A frame counts as whole if it runs past the end of the recordings by at most this fraction.
_FRAME_OVERHANG = Fraction(1, 50)
# A frequency offset of less than this fraction of the tone spacing loses under 1% of a correlation.
_NEGLIGIBLE_OFFSET_TONES = 0.05


class _Subband(NamedTuple):
    """The part of the recorded bandwidth that the scenario covers, and its number of bins.

    The spectra are measured in `MAX_BANDS` equal bands. A subband is a run of those bands.
    """

    first_band: int
    bands: int
    bins: int

    @property
    def fraction(self) -> float:
        """The subband's width, as a fraction of the recorded bandwidth."""
        return self.bands / MAX_BANDS

    @property
    def centre(self) -> float:
        """The subband's centre less the recordings', as a fraction of the recorded bandwidth."""
        return (self.first_band + self.bands / 2) / MAX_BANDS - 0.5

    def average_into_bins(self, values: np.ndarray) -> np.ndarray:
        """Return the mean in each bin, `(sites, bins)`, of values that are `(sites, MAX_BANDS)`."""
        inside = values[:, self.first_band : self.first_band + self.bands]
        return inside.reshape(len(values), self.bins, -1).mean(axis=2)


@on_one_thread
def survey(
    sites: SiteSetupLike,
    recordings: RecordingFiles,
    out: PathLike | None = None,
    *,
    capacity_bps_hz: float = 0.05,
    region: PathLike | None = None,
    sample_rate_hz: float | None = None,
) -> Scenario:
    """Measure each site's signal and noise across the band, and return a scenario for `solve`.

    Parameters
    ----------
    sites
        A site list with names, or else a scenario or a design, for its sites and its region.
    recordings
        The sites' raw recordings of one transmitter, in any of the forms that `locate` takes.
    out
        A file to write the scenario to, as TOML with comments.
    capacity_bps_hz
        Each link's capacity, for each Hz that was recorded.
    region
        A file with the outline of where the transmitter can be.
    sample_rate_hz
        The sample rate of files that do not state their own.
    """
    require_positive("capacity_bps_hz", capacity_bps_hz)
    if out:
        _check_output(out, sites)
    # What an earlier survey measured must not steer this one.
    network = open_site_setup(sites, region).scenario.model_copy(update={"recordings": None})
    recording_set = open_recording_set(recordings, network, None, sample_rate_hz, MIN_SITES)
    arrivals = screen_sites_and_estimate_arrivals(recording_set, stated_band=None)
    arrivals = _keep_overlapping_sites(recording_set, arrivals)
    warn_of_faults(recording_set, "It gets no capacity.")
    _warn_of_missing_recordings(recording_set)

    document = _describe_network(network, recording_set, arrivals, float(capacity_bps_hz))
    scenario = load_scenario(document)
    if out:
        recorded_hz = arrivals.band.width_hz
        with atomic_write(out) as scratch:
            scratch.write_text(format_survey(document, recorded_hz), encoding="utf-8")
    return scenario


def _check_output(out: PathLike, sites: SiteSetupLike) -> None:
    require_writable(out)
    is_the_input = isinstance(sites, str | Path) and Path(sites).resolve() == Path(out).resolve()
    if Path(out).suffix.lower() != ".toml" or is_the_input:
        raise InputError(
            f"cannot write {out}: the scenario needs a name of its own, which ends in .toml"
        )


def _keep_overlapping_sites(recordings: RecordingSet, arrivals: ArrivalTimes) -> ArrivalTimes:
    """Set aside each site that overlapped enough others only with the help of unheard sites.

    The result marks such a site as unheard too. InputError is raised if too few sites remain.
    Later calls of `restrict_to_common_times` only return the times, and set no more sites aside.
    """
    recordings.restrict_to_common_times()
    is_in_use = np.isin(arrivals.sites, list(recordings.in_use))
    noise_variance = np.where(is_in_use, arrivals.toa.noise_variance, np.inf)
    return arrivals._replace(toa=arrivals.toa._replace(noise_variance=noise_variance))


def _warn_of_missing_recordings(recordings: RecordingSet) -> None:
    has_file = recordings.in_use.keys() | recordings.faults.keys()
    names = site_names(recordings.scenario)
    missing = [repr(name) for site, name in enumerate(names) if site not in has_file]
    if missing:
        warn(
            f"there is no recording of {format_list(missing)}. "
            "A site without one gets no capacity, and cannot encode."
        )


def _describe_network(
    network: Scenario, recordings: RecordingSet, arrivals: ArrivalTimes, capacity_bps_hz: float
) -> dict[str, Any]:
    """Return the surveyed scenario, as the tables of a TOML file."""
    names = site_names(network)
    toa = arrivals.toa
    heard_sites = np.array(arrivals.sites)[toa.is_heard].tolist()
    subband = _choose_subband(toa.snr[toa.is_heard])
    signal_dbm_hz, noise_dbm_hz = _spectral_densities(
        toa.snr[toa.is_heard], toa.power[toa.is_heard], subband
    )

    recorded_hz = arrivals.band.width_hz
    recorded_centre_hz = arrivals.band.centre_hz
    bandwidth_hz = recorded_hz * subband.fraction
    centre_shift_hz = recorded_hz * subband.centre
    duration_s = _common_duration_s(recordings, heard_sites)
    signal: dict[str, Any] = {
        "known": False,
        "bandwidth_hz": bandwidth_hz,
        "duration_s": float(f"{float(duration_s):.6g}"),  # Six digits keep the file readable.
    }
    if recorded_centre_hz:
        signal["center_frequency_hz"] = recorded_centre_hz + centre_shift_hz
    signal["spectrum"] = _spectrum_table(signal_dbm_hz, bandwidth_hz)
    measured_noise = [
        {"sites": [names[site]], "spectrum": _spectrum_table(levels, bandwidth_hz)}
        for site, levels in zip(heard_sites, noise_dbm_hz, strict=True)
    ]

    # A narrower band gets as many bits a second as the recorded one would.
    capacity = capacity_bps_hz / subband.fraction
    capacities: float | list[float] = capacity
    if len(heard_sites) < len(names):
        capacities = [capacity if site in heard_sites else 0.0 for site in range(len(names))]

    given = network.to_dict()
    document = {
        "sites": given["sites"] | {"names": list(names)},
        "region": given["region"],
        "signal": signal,
        "noise": {"measured": measured_noise},
        # The spectra are as the sites heard them, so they already include the path loss.
        "channel": {"path_loss_exponent": 0},
        "fronthaul": {"capacity_bps_hz": capacities, "quantizer": "adaptive"},
        "grid": {"bins": subband.bins},
    }
    max_lag_s = max(longest_lag_s(network), np.ptp(toa.range_m[toa.is_heard]) / SPEED_OF_LIGHT)
    frame_s = _best_frame_s(load_scenario(document), recordings, max_lag_s)
    document["recordings"] = _recordings_table(recordings, arrivals, frame_s, centre_shift_hz)
    return document


def _choose_subband(snr: np.ndarray) -> _Subband:
    """Return a band around the signal, and its bins, from the sites' SNRs, `(sites, MAX_BANDS)`.

    The numbers of bands and of bins are powers of 2, so that each bin has whole bands.
    """
    # It takes two sites to correlate, so a band is weighted by its second highest SNR.
    second_highest_snr = np.sort(snr, axis=0)[-2]
    cumulative = np.log1p(second_highest_snr).cumsum()
    tails = cumulative[-1] * np.array([_TAIL_FRACTION, 1 - _TAIL_FRACTION])
    lowest, highest = np.searchsorted(cumulative, tails).tolist()
    signal_bands = highest - lowest + 1

    affordable_bins = _round_down_to_power_of_2(_MAX_SITES_TIMES_BINS / len(snr))
    max_bins = min(max(affordable_bins, _MIN_BINS), _MAX_BINS)
    bands = min(_round_down_to_power_of_2(signal_bands * max_bins / _MIN_SIGNAL_BINS), MAX_BANDS)
    wanted_bins = 2 ** math.ceil(math.log2(_WANTED_SIGNAL_BINS * bands / signal_bands))
    bins = min(max(wanted_bins, _MIN_BINS), max_bins, bands)

    centred_start = (lowest + highest + 1 - bands) // 2
    first_band = min(max(centred_start, 0), MAX_BANDS - bands)
    return _Subband(first_band=first_band, bands=bands, bins=bins)


def _round_down_to_power_of_2(limit: float) -> int:
    return 2 ** int(math.log2(limit))


def _spectral_densities(
    band_snr: np.ndarray, band_power: np.ndarray, subband: _Subband
) -> tuple[np.ndarray, np.ndarray]:
    """Return the signal's density, `(bins,)`, and each site's noise, `(sites, bins)`, in dBm/Hz.

    The arguments are `(sites, MAX_BANDS)`. A scenario has one signal for all sites, which here is
    the one that the strongest site hears. Each site's noise is set to give its measured SNR.
    """
    power = subband.average_into_bins(band_power)
    # The mean is of ln(1 + SNR), so that a strong carrier, which tells little of the time of
    # arrival, does not dominate its bin.
    snr = np.expm1(subband.average_into_bins(np.log1p(band_snr)))
    site_noise = power / (1 + snr)
    site_signal = power * snr / (1 + snr)
    strongest_site = int(np.log1p(snr).sum(axis=1).argmax())
    signal = np.where(snr.any(axis=0), site_signal[strongest_site], 0)
    has_signal = signal > 0
    relative_level = site_signal.sum(axis=1, keepdims=True) / signal.sum()

    with np.errstate(divide="ignore", invalid="ignore"):
        # Where there is no signal there is no SNR, so the site's own noise is used. It is divided
        # by the level of the site's signal relative to the strongest site's.
        noise = np.where(has_signal, signal / snr, site_noise / relative_level)
        noise = np.where(power > 0, noise, np.inf)
        nominal_noise = np.median(noise[strongest_site, has_signal])
        signal_dbm_hz = 10 * np.log10(signal / nominal_noise) + _NOMINAL_NOISE_DBM_HZ
        noise_dbm_hz = 10 * np.log10(noise / nominal_noise) + _NOMINAL_NOISE_DBM_HZ
    return signal_dbm_hz, noise_dbm_hz.clip(_MIN_NOISE_DBM_HZ, _MAX_NOISE_DBM_HZ)


def _spectrum_table(levels_dbm_hz: np.ndarray, bandwidth_hz: float) -> dict[str, list[float]]:
    edges_hz = np.linspace(-bandwidth_hz / 2, bandwidth_hz / 2, len(levels_dbm_hz) + 1)
    rounded = np.maximum(levels_dbm_hz, _NO_SIGNAL_DBM_HZ).round(1)
    return {"edges_hz": edges_hz.tolist(), "psd_dbm_hz": rounded.tolist()}


def _common_duration_s(recordings: RecordingSet, sites: list[int]) -> Fraction:
    """Return how long the recordings overlap, or the length of the shortest if that is less."""
    lengths_s = [total_duration_s(bridge_gaps(recordings.in_use[site].spans)) for site in sites]
    overlap_s = total_duration_s(stretch.span for stretch in recordings.restrict_to_common_times())
    return min(*lengths_s, overlap_s)


def _best_frame_s(scenario: Scenario, recordings: RecordingSet, max_lag_s: float) -> Fraction:
    """Return the period of the encoder's frames that would have served these recordings best."""
    spans = [stretch.main_span for stretch in recordings.restrict_to_common_times()]
    total_s = total_duration_s(spans)

    def fraction_in_whole_frames(period_s: Fraction) -> float:
        frames = 0
        for start, end in spans:
            first = math.ceil(start / period_s)
            stop = math.floor(end / period_s + _FRAME_OVERHANG)
            frames += max(stop - first, 0)
        return min(float(frames * period_s / total_s), 1.0)

    return best_period(scenario, max_lag_s, fraction_in_whole_frames)


def _recordings_table(
    recordings: RecordingSet, arrivals: ArrivalTimes, frame_s: Fraction, centre_shift_hz: float
) -> dict[str, Any]:
    """Return the scenario's table `recordings`, which steers `encode` and `locate`."""
    toa = arrivals.toa
    table: dict[str, Any] = {"frame_s": float(frame_s)}

    # Distortion is the error in a range from group delay. Encoded files have too few tones to show
    # it, so it is stated here for `locate`.
    distortion_error_m = toa.distortion_variance[toa.is_heard].mean() ** 0.5
    if distortion_error_m:
        table["range_error_m"] = float(f"{distortion_error_m:.2g}")

    names = site_names(recordings.scenario)
    offsets_hz = {}
    for row in np.flatnonzero(toa.is_heard):
        site = arrivals.sites[row]
        offset_hz = float(toa.frequency_offset_hz[row])
        # A file that does not state its tuning is taken to be tuned to the scenario's centre. Where
        # that has moved from the recordings' centre, the offset makes up for it.
        if not recordings.raw_in_use[site].frequency_hz:
            offset_hz += centre_shift_hz
        offsets_hz[names[site]] = offset_hz
    if max(abs(hz) for hz in offsets_hz.values()) * frame_s > _NEGLIGIBLE_OFFSET_TONES:
        table["frequency_offset_hz"] = {name: round(hz, 3) for name, hz in offsets_hz.items()}
    return table
