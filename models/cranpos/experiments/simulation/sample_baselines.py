"""Two baselines for an unknown waveform, which are what TDoA networks commonly send.

A *burst* is the first samples of the observation, as 8-bit I and Q. A *slice* is a narrow part of
the band, for the whole observation. Each fits into the same bytes as a design. Their receivers have
automatic gain control, whatever the scenario's quantizer.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cranpos.design.design import Design
from cranpos.design.problem import Problem
from cranpos.dsp.codec.baselines import BURST_NOISE, Burst, Slice, burst_samples
from cranpos.dsp.codec.interface import EncoderConfig, SiteCodec
from cranpos.dsp.codec.transform_codec import TransformCodec
from cranpos.errors import BlindSpot, InputError, SolveError, warn
from cranpos.physics.allocation import Allocation
from cranpos.physics.allocation_rules import even_allocation_with_share
from cranpos.physics.band import Band, make_band
from cranpos.physics.geometry.error import position_error
from cranpos.physics.geometry.worst_case import worst_case
from cranpos.physics.links import Links
from cranpos.physics.units import SPEED_OF_LIGHT
from cranpos.physics.unknown_waveform_curves import UnknownWaveformCurves

# A slice is tried at each of these bits per complex sample, from 1-bit I and Q to 8-bit.
_SLICE_BIT_DEPTHS = (2, 4, 8, 16)
# This many bins give a slice's bound to 0.2%.
_SLICE_BINS = 16
# A link that is too thin for this many tones still gets a slice of them.
_MIN_SLICE_TONES = 4
# A few points of the region are enough, since they only choose among the bit depths.
_COMPARISON_POINTS = 24
# This is added to a relative SNR, so that a bin with no signal has a finite logarithm.
_MIN_RELATIVE_SNR = 1e-30
# Slices whose SNR differs by less than this fraction are equally good. It only absorbs rounding.
_TIE_TOLERANCE = 1e-9


class SampleBaseline(NamedTuple):
    """A burst or a slice, fitted to the links of one problem."""

    curves: UnknownWaveformCurves  # The information of all sites, for the baseline's bound.
    codec: Callable[[EncoderConfig], SiteCodec]  # The function that makes one site's codec.


def make_burst(problem: Problem, band: Band) -> SampleBaseline:
    """Return the baseline in which each site sends as many samples as its link holds.

    All sites start together, so a shorter burst is part of a longer one. A design's shares of a bin
    are nested in the same way, so a burst's bound is that of a design with equal shares.
    """
    links = replace(problem.links, adaptive=True)
    sample_counts = np.array([burst_samples(capacity, band) for capacity in problem.capacity])
    share = np.tile(sample_counts[:, None] / band.samples, band.bins)
    received_density = links.noise + links.peak_gain[:, None] * links.signal
    quantization_noise = BURST_NOISE * received_density.mean(axis=1, keepdims=True)
    allocation = Allocation(share=share, log_noise_ratio=np.log(links.noise / quantization_noise))

    # The decoder keeps every stride-th tone, which makes the signal repeat that much sooner. One
    # period must hold the correlation of two bursts at the longest lag, in samples. Four
    # perimeters of the region are a generous limit on a difference of ranges.
    perimeter_m = problem.layout.region.length
    longest_lag = 4 * perimeter_m * band.bandwidth_hz / SPEED_OF_LIGHT
    min_period = 2 * sample_counts.max() + longest_lag + band.bins
    stride = max(int(band.samples / min_period), 1)
    return SampleBaseline(
        curves=_pair_curves(links, allocation), codec=lambda config: Burst(config, stride)
    )


def make_slice(problem: Problem, band: Band) -> SampleBaseline:
    """Return the baseline in which all sites send the same narrow slice of the band.

    It is the best case for a slice: it has the bit depth with the least bound, and it goes through
    the design's own entropy coder.
    """
    points = problem.layout.random_points(_COMPARISON_POINTS, np.random.default_rng(0))

    def median_bound_m(candidate: SampleBaseline) -> float:
        return float(np.median(position_error(problem.layout, candidate.curves, points)))

    candidates = [_slice_at_depth(problem, band, depth) for depth in _SLICE_BIT_DEPTHS]
    return min(candidates, key=median_bound_m)


SAMPLE_BASELINES = {"burst": make_burst, "slice": make_slice}
SAMPLE_BASELINE_DESCRIPTIONS = {
    "burst": "a short burst of 8-bit samples",
    "slice": "a narrow slice of the band",
}


def sample_baseline_bounds_m(design: Design) -> dict[str, float]:
    """Return the worst error bound of a burst and of a slice on the design's links, by name.

    The result is empty where there is nothing to compare with: for a known waveform, for a signal
    that is too short or too long to simulate, and if either baseline has a blind spot. It is
    also empty, with a warning, if the search for the worst case fails.
    """
    if design.scenario.signal.known:
        return {}
    bounds_m = {}
    try:
        band = make_band(design.scenario)
        for name, make_baseline in SAMPLE_BASELINES.items():
            curves = make_baseline(design.problem, band).curves
            bounds_m[name] = float(worst_case(design.area, curves).upper_bound_m)
    except (InputError, BlindSpot):
        return {}
    except SolveError as error:
        warn(f"the design could not be compared with a burst and a slice: {error}")
        return {}
    return bounds_m


def _pair_curves(links: Links, allocation: Allocation) -> UnknownWaveformCurves:
    """Return the information of an allocation. A curve's level only marks whether a site sends."""
    sends = allocation.share.any(axis=1)
    return UnknownWaveformCurves(level=sends.astype(float), links=links, allocation=allocation)


def _slice_at_depth(problem: Problem, band: Band, bit_depth: float) -> SampleBaseline:
    """Return the slice that is as wide as the median link can carry at this bit depth."""
    median_bits = np.median(problem.capacity[problem.active]) * band.samples
    tone_count = int(np.clip(median_bits / bit_depth, _MIN_SLICE_TONES, band.samples))
    first_tone = _best_slice_start(problem.links.snr[problem.active], band, tone_count)
    slice_band = Band(
        samples=tone_count,
        bandwidth_hz=band.bandwidth_hz * tone_count / band.samples,
        bins=min(_SLICE_BINS, tone_count),
    )
    links = _links_within_slice(problem.links, band, slice_band, first_tone)
    # The same bits are spread over fewer tones, so the capacity in bit/s/Hz of the slice is higher.
    capacity = problem.capacity * band.samples / tone_count
    # A link that is too thin for the whole slice at the least depth sends only a share of it.
    share = np.minimum(capacity / _SLICE_BIT_DEPTHS[0], 1)
    allocation = even_allocation_with_share(links, capacity, share[:, None])

    def make_codec(config: EncoderConfig) -> Slice:
        row = slice(config.site_index, config.site_index + 1)
        slice_config = EncoderConfig(
            name=config.name,
            site_index=config.site_index,
            band=slice_band,
            links=links.select_sites(row),
            allocation=allocation.select_sites(row),
            capacity=capacity[config.site_index],
        )
        return Slice(config, first_tone, TransformCodec(slice_config), slice_config.whitening)

    return SampleBaseline(curves=_pair_curves(links, allocation), codec=make_codec)


def _best_slice_start(snr: np.ndarray, band: Band, tone_count: int) -> int:
    """Return the first tone of the slice with the most SNR. A tie goes to the most central.

    `snr` is `(sites, bins)`. A slice's SNR is the sum over its tones of the geometric mean of the
    sites' SNRs.
    """
    mean_snr = np.exp(np.log(snr / snr.max() + _MIN_RELATIVE_SNR).mean(axis=0))
    snr_below_edge = np.append(0, np.cumsum(band.tones_per_bin * mean_snr))

    # The SNR is constant within a bin, so some best slice starts or ends at a bin's edge.
    central_start = (band.samples - tone_count) // 2
    starts = np.concatenate([band.edges, band.edges - tone_count, [central_start]])
    starts = starts.clip(0, band.samples - tone_count)
    snr_below_start = np.interp(starts, band.edges, snr_below_edge)
    snr_below_end = np.interp(starts + tone_count, band.edges, snr_below_edge)
    slice_snr = snr_below_end - snr_below_start

    best_starts = starts[slice_snr >= slice_snr.max() * (1 - _TIE_TOLERANCE)]
    offset_from_centre = np.abs(best_starts + tone_count / 2 - band.samples / 2)
    return int(best_starts[offset_from_centre.argmin()])


def _links_within_slice(links: Links, band: Band, slice_band: Band, first_tone: int) -> Links:
    """Return the links as if the slice were the whole band, with spectra averaged over its bins."""
    tone_count = slice_band.samples
    bin_of_tone = band.edges.searchsorted(first_tone + np.arange(tone_count), side="right") - 1

    def rebin(density: np.ndarray) -> np.ndarray:
        sums = np.add.reduceat(density[..., bin_of_tone], slice_band.edges[:-1], axis=-1)
        return sums / slice_band.tones_per_bin

    centre_tones = (slice_band.edges[1:] + slice_band.edges[:-1]) / 2
    return replace(
        links,
        frequency_hz=(centre_tones / tone_count - 0.5) * slice_band.bandwidth_hz,
        signal=rebin(links.signal),
        noise=rebin(links.noise),
        tones_per_bin=tone_count / slice_band.bins,
        adaptive=True,
    )
