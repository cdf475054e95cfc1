"""Acquisition: which sites hear one signal, and at about what lag and frequency offset.

No site is a fixed reference, since any of them may hear nothing. `acquire` has three steps:

1. Search pairs of the strongest sites, until one pair has a peak. Its first site is the pivot.
2. Search every other site against the pivot, quickly.
3. Search each site that is still missing against the beam, which is the coherent sum of the sites
   found so far, and so has a higher SNR than any of them. This search is thorough.

A site that none of these finds is taken to hear only noise. Each search is a `find_peak`.

A *frame* is the DFT of a short interval of samples, and a *tone* is one of its coefficients. A
*band* is a run of adjacent tones. Its *excess* is the fraction of its power that lay above the
site's noise floor before whitening. `whitening` sets the bands and measures the excess.
"""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from cranpos.dsp.arrivals.cross_ambiguity import (
    Peak,
    affordable_offset,
    delay,
    find_peak,
    power,
    shift_down,
)
from cranpos.dsp.arrivals.whitening import WhitenedFrames

# To save time, a quick search takes only this many tones of each site, from the strongest frames.
_QUICK_SEARCH_TONES = 2**17
# A quick search that left frames out is trusted only if its peak is this many times the threshold.
_QUICK_SEARCH_MARGIN = 4.0
# A narrow search may use this many FFT points for each tone. The budget of points sets how far a
# search reaches in frequency offset.
_NARROW_SEARCH_POINTS_PER_TONE = 8
# A wide search may use this many FFT points in all.
_WIDE_SEARCH_POINTS = 2**24
# Whitened tones are clipped to this amplitude, so that a spur cannot win a search.
_MAX_AMPLITUDE = 3.0
# This many of the strongest sites are tried against all the others, to find the first pair.
_MAX_PIVOTS = 3
# If no quick search finds a pair, this many of the pairs are searched thoroughly.
_MAX_THOROUGH_PAIRS = 2 * _MAX_PIVOTS
# The signal may lie under the noise floor, so this fraction of the mean weight is added to every
# band's weight.
_RELATIVE_MIN_WEIGHT = 0.05
# This is added too, in case no band has any excess power.
_MIN_WEIGHT = 1e-6
# In the weights of a beam's bands, the first guess counts this much beside the sites' agreement.
_FIRST_GUESS_WEIGHT = 0.3
# This keeps a denominator above 0 for an empty frame, even in single precision.
_TINY = 1e-20


class Acquisition(NamedTuple):
    """The sites that hear the signal, and the bands that seem to hold it."""

    peaks: dict[int, Peak]  # by site, against the pivot; empty if no two sites hear one signal
    band_weight: np.ndarray  # (bands,), on any scale: how likely each is to hold the signal


class _Template(NamedTuple):
    """What a site is correlated with: the pivot's own spectra, or a beam."""

    pivot: int  # the site whose time and tuning it has
    values: np.ndarray  # (frames, tones)
    band_weight: np.ndarray  # (bands,)


class _Stage(NamedTuple):
    """The extent of one search."""

    frames: int
    max_lag: float  # samples, either way
    max_offset: int  # tones, either way
    uses_band_weight: bool = True


def acquire(spectra: WhitenedFrames, max_lag: float, expected_lags: np.ndarray) -> Acquisition:
    """Find the sites that hear one signal, and the coarse lag and frequency offset of each.

    `expected_lags`, `(sites,)`, says how late each site's clock is thought to be, in samples.
    Geometry allows a lag of up to `max_lag` samples more or less than that.
    """
    search = _Search(spectra, max_lag, expected_lags)
    sites = search.sites_by_strength()
    first_pair = _find_first_pair(search, sites)
    if first_pair is None:
        return Acquisition(peaks={}, band_weight=search.band_weight)
    pivot, peaks = first_pair

    for site in sites:
        if site in peaks:
            continue
        peak = search.correlate(site, search.template_of(pivot), thorough=False)
        if peak is not None:
            peaks[site] = peak

    beam = None
    for site in sites:
        if site in peaks:
            continue
        if beam is None:
            beam = search.form_beam(peaks, pivot)
        peak = search.correlate(site, beam, thorough=True)
        if peak is not None:
            peaks[site] = peak
            beam = None  # The next beam takes in this site too.
    return Acquisition(peaks=dict(sorted(peaks.items())), band_weight=search.band_weight)


def _find_first_pair(search: "_Search", sites: list[int]) -> tuple[int, dict[int, Peak]] | None:
    """Return a pivot and the peaks of the pivot and one partner, or None if no pair has a peak.

    `sites` has the strongest first.
    """
    pairs = [pair for pair in combinations(sites, 2) if pair[0] in sites[:_MAX_PIVOTS]]
    for thorough, tried_pairs in ((False, pairs), (True, pairs[:_MAX_THOROUGH_PAIRS])):
        for pivot, partner in tried_pairs:
            peak = search.correlate(partner, search.template_of(pivot), thorough)
            if peak is not None:
                pivot_peak = Peak(lag=0.0, offset=0.0, margin=peak.margin)
                return pivot, {pivot: pivot_peak, partner: peak}
    return None


def _clip_amplitude(values: np.ndarray) -> np.ndarray:
    return values * (_MAX_AMPLITUDE / np.maximum(np.abs(values), _MAX_AMPLITUDE))


class _Search:
    """The searches of one acquisition. They share `band_weight`, a guess of where the signal is."""

    def __init__(self, spectra: WhitenedFrames, max_lag: float, expected_lags: np.ndarray) -> None:
        self.spectra = spectra
        self.tones = spectra.values.shape[2]
        self.max_lag = min(max_lag, self.tones / 2)
        self.expected_lags = expected_lags
        excess = spectra.excess.mean(axis=0)
        self.band_weight = excess + _RELATIVE_MIN_WEIGHT * excess.mean() + _MIN_WEIGHT

    def sites_by_strength(self) -> list[int]:
        """Return the sites that have any tones. Those with most excess power come first."""
        order = np.argsort(-self.spectra.excess @ self.band_weight, kind="stable")
        return [site for site in order.tolist() if self.spectra.band_power[site].any()]

    def template_of(self, pivot: int) -> _Template:
        """Return one site's own spectra as a template."""
        return _Template(
            pivot=pivot, values=self.spectra.values[pivot], band_weight=self.band_weight
        )

    def correlate(self, site: int, template: _Template, thorough: bool) -> Peak | None:
        """Return the peak of a site against a template, or None if no stage finds one.

        If the peak is found by the stage that ignores the bands' weights, those weights were a
        wrong guess. As a side effect, `self.band_weight` is then made uniform for later searches.
        """
        spectra = self.spectra
        power_product = spectra.frame_power[site] * spectra.frame_power[template.pivot]
        shared_frames = int(np.count_nonzero(power_product))
        if not shared_frames:
            return None
        strongest_first = np.argsort(-power_product, kind="stable")[:shared_frames]
        expected_lag = float(self.expected_lags[site] - self.expected_lags[template.pivot])
        tone_weight = spectra.per_tone(template.band_weight / template.band_weight.max())

        for stage in self._stages(shared_frames, thorough):
            frames = strongest_first[: stage.frames]
            first = delay(_clip_amplitude(spectra.values[site, frames]), -expected_lag)
            second = _clip_amplitude(template.values[frames])
            if stage.uses_band_weight:
                second *= tone_weight
            peak = find_peak(first, second, self.max_lag, stage.max_lag, stage.max_offset)
            if peak is None:
                continue
            if thorough or peak.margin > _QUICK_SEARCH_MARGIN or stage.frames == shared_frames:
                if not stage.uses_band_weight:
                    self.band_weight = np.ones_like(template.band_weight)
                return peak._replace(lag=peak.lag + expected_lag)
        return None

    def _stages(self, frames: int, thorough: bool) -> list[_Stage]:
        """Return the searches to try on two sites that share `frames`, the cheap ones first."""
        tones = self.tones
        few_frames = max(min(_QUICK_SEARCH_TONES // tones, frames), 1)
        near_offset = affordable_offset(_NARROW_SEARCH_POINTS_PER_TONE * tones, tones, self.max_lag)
        quick = _Stage(frames=few_frames, max_lag=self.max_lag, max_offset=near_offset)
        if not thorough:
            return [quick]

        # Each stage is named for the reason why the earlier ones may have failed.
        weak_signal = quick._replace(frames=frames)
        wrong_guess = weak_signal._replace(uses_band_weight=False)
        wrong_clock = _Stage(frames=min(4 * few_frames, frames), max_lag=tones / 2, max_offset=1)
        stages = [weak_signal, wrong_guess, wrong_clock]
        # Last come the wide searches for a mistuned site, with a right clock and with a wrong one.
        for narrow in (quick, wrong_clock):
            far_offset = affordable_offset(_WIDE_SEARCH_POINTS / few_frames, tones, narrow.max_lag)
            if far_offset > narrow.max_offset:
                stages.append(narrow._replace(frames=few_frames, max_offset=far_offset))
        return stages

    def form_beam(self, peaks: dict[int, Peak], pivot: int) -> _Template:
        """Add up the sites in `peaks` coherently, and weight the bands by how well they agree."""
        spectra = self.spectra
        tone_weight = spectra.per_tone(self.band_weight)
        beam = spectra.values[pivot].copy()
        agreement = np.zeros(self.tones)
        for site in peaks.keys() - {pivot}:
            peak = peaks[site]
            aligned = delay(shift_down(spectra.values[site], peak.offset), -peak.lag)
            cross = aligned * beam.conj()
            correlation = cross @ tone_weight  # (frames,)
            phasor = np.exp(-1j * np.angle(correlation))[:, None].astype(np.complex64)
            agreement += (cross * phasor).real.sum(axis=0)
            # A site that correlates weakly with the beam is mostly noise, and adds less to it.
            similarity = np.abs(correlation) / (power(beam) @ tone_weight + _TINY)
            beam_weight = np.minimum(similarity, 1).mean() ** 0.5
            beam += aligned * (phasor * beam_weight)

        # Only the agreement beyond two standard deviations of noise counts.
        band_starts = spectra.band_edges[:-1]
        band_agreement = np.add.reduceat(agreement, band_starts)
        deviation = np.sqrt(np.add.reduceat(agreement**2, band_starts))
        significant = np.maximum(band_agreement - 2 * deviation, 0)
        first_guess = _FIRST_GUESS_WEIGHT * self.band_weight / self.band_weight.max()
        band_weight = significant / (significant.max() + _TINY) + first_guess

        rms = np.sqrt(power(beam).sum() / np.count_nonzero(beam))
        return _Template(pivot=pivot, values=beam / rms, band_weight=band_weight)
