"""The cross-spectra of all pairs of sites, summed over narrow segments of the band.

Once acquisition has taken out the coarse lags and frequency offsets, the phase between two sites
changes slowly with frequency. Adjacent tones can then be summed with little loss, and all later
steps work on these sums, which are far fewer than the tones.

The band is divided evenly into *bands*. A *segment* is a run of one band's tones that the same
sites have. With raw recordings it is usually the whole of that band. Encoded sites send only some
tones, so a band may have several segments, or none.
"""

from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from cranpos.dsp.arrivals.cross_ambiguity import Peak, delay, power, shift_down

# The finest division of the band. Measured spectra are reported on this grid.
MAX_BANDS = 1024
_MIN_TONES_PER_BAND = 8
# To bound time and memory, there are fewer bands where the array of cross-spectra would have more
# entries than this. The cost is that a signal narrower than one band then gives no delay.
_MAX_ENTRIES = 2**20
# That bound never reduces the number of bands below this.
_MIN_BANDS = 64
# Nor does it leave fewer than this many bands for each sample of the largest lag, so that the phase
# turns little across one band. Rounding down to a power of 2 can halve that number.
_BANDS_PER_SAMPLE_OF_LAG = 8
# This keeps a denominator above 0 in a segment that has no power.
_TINY = 1e-30


@dataclass(frozen=True, eq=False)
class CrossSpectra:
    """The sites' cross-spectra and powers, summed over the tones of each segment in each frame."""

    cross: np.ndarray  # (frames, segments, sites, sites), Hermitian, and 0 on the diagonal
    power: np.ndarray  # (frames, segments, sites), 0 where the site is absent
    frequency: np.ndarray  # (frames, segments), cycles a sample: the centroid of the power
    tones: np.ndarray  # (segments,): how many each has
    band: np.ndarray  # (segments,), ascending: the band that each lies in
    bands: int  # how many there are, a power of 2

    @property
    def shared_tones(self) -> np.ndarray:
        """How many tones each pair of sites has in common, `(frames, segments, sites, sites)`."""
        is_present = self.power > 0
        is_pair = ~np.eye(is_present.shape[-1], dtype=bool)
        both_present = is_present[..., None] & is_present[..., None, :] & is_pair
        return self.tones[:, None, None] * both_present

    def aligned(self, lags: np.ndarray, phases: np.ndarray) -> "CrossSpectra":
        """Take out each site's lag, `(sites,)` in samples, and phases, `(frames, sites)` in rad."""
        phasor = np.exp(1j * (2 * np.pi * self.frequency[..., None] * lags - phases[:, None]))
        return replace(self, cross=self.cross * phasor[..., None] * phasor.conj()[..., None, :])

    def scaled(self, factor: np.ndarray) -> "CrossSpectra":
        """Multiply each site's amplitude by `factor`, `(frames, segments, sites)`."""
        return replace(
            self,
            cross=self.cross * (factor[..., None] * factor[..., None, :]),
            power=self.power * factor**2,
        )

    def select(self, segments: np.ndarray) -> "CrossSpectra":
        """Keep only the segments in a mask, `(segments,)`."""
        return CrossSpectra(
            cross=self.cross[:, segments],
            power=self.power[:, segments],
            frequency=self.frequency[:, segments],
            tones=self.tones[segments],
            band=self.band[segments],
            bands=self.bands,
        )


def sum_by_label(values: np.ndarray, labels: np.ndarray, count: int) -> np.ndarray:
    """Return `(count, ...)`, the sum of the rows of `values` with each label. `labels` ascend."""
    used_labels, starts = np.unique(labels, return_index=True)
    sums = np.zeros((count, *values.shape[1:]), values.dtype)
    sums[used_labels] = np.add.reduceat(values, starts, axis=0)
    return sums


def form_cross_spectra(values: np.ndarray, peaks: dict[int, Peak], max_lag: float) -> CrossSpectra:
    """Return the cross-spectra of the sites in `peaks`, with their lags and offsets taken out.

    `values`, `(sites, frames, tones)`, are the whitened spectra of all sites. The bands are made
    narrow enough for a remaining lag of `max_lag` samples.
    """
    _, frames, tones = values.shape
    sites = len(peaks)
    bands = _count_bands(frames, tones, sites, max_lag)

    spectra = []
    for site, peak in peaks.items():
        spectra.append(shift_down(values[site], peak.offset) if peak.offset else values[site])
    is_present = np.array([spectrum.any(axis=0) for spectrum in spectra])
    # A tone tells nothing unless two sites have it. A slice avoids a copy where all tones do.
    shared = np.flatnonzero(is_present.sum(axis=0, dtype=np.int16) > 1)
    columns = slice(None) if len(shared) == tones else shared
    for row, peak in enumerate(peaks.values()):
        spectra[row] = delay(spectra[row], -peak.lag)[:, columns]

    band = shared * bands // tones
    band_changes = np.diff(band) > 0
    sites_change = np.diff(is_present[:, columns], axis=1).any(axis=0)
    starts = np.flatnonzero(np.append(True, band_changes | sites_change))
    segment_tones = np.diff(starts, append=len(shared))
    tone_in_segment = (shared - np.repeat(shared[starts], segment_tones)).astype(np.float32)

    segments = len(starts)
    cross = np.zeros((frames, segments, sites, sites), complex)
    segment_power = np.empty((frames, segments, sites))
    first_moment = np.empty((frames, segments))
    # One frame at a time stays in the processor's cache.
    for frame in range(frames):
        rows = np.array([spectrum[frame] for spectrum in spectra])
        tone_power = power(rows)
        conjugates = np.conj(rows)
        segment_power[frame] = np.add.reduceat(tone_power, starts, axis=1).T
        first_moment[frame] = np.add.reduceat(tone_power.sum(axis=0) * tone_in_segment, starts)
        for i, j in combinations(range(sites), 2):
            cross[frame, :, i, j] = np.add.reduceat(rows[i] * conjugates[j], starts)

    centroid = shared[starts] + first_moment / (segment_power.sum(axis=2) + _TINY)
    return CrossSpectra(
        cross=cross + cross.conj().swapaxes(2, 3),
        power=segment_power,
        frequency=(centroid - tones // 2) / tones,
        tones=segment_tones,
        band=band[starts],
        bands=bands,
    )


def _count_bands(frames: int, tones: int, sites: int, max_lag: float) -> int:
    """Return the largest power of 2 that the limits on the number of bands allow."""
    affordable = _MAX_ENTRIES // (frames * sites**2)
    needed = max(_MIN_BANDS, int(_BANDS_PER_SAMPLE_OF_LAG * max_lag))
    limit = min(MAX_BANDS, tones // _MIN_TONES_PER_BAND, max(affordable, needed))
    return 2 ** (limit.bit_length() - 1)
