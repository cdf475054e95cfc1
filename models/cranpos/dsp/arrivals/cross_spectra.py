"""The sites' cross-spectra, summed over cells: the tones of one frame and one narrow band that the same sites have."""

from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from cranpos.dsp.arrivals.acquisition import Whitened
from cranpos.dsp.arrivals.cross_ambiguity import Peak, delayed, lowered, power

BANDS = 1024  # The most that the whole band is divided into.
_LEAST_BANDS, _LEAST_TONES = 64, 8
# Over all cells. Fewer bands lose only what a signal within one of them would tell.
_MOST_ENTRIES = 2**20


@dataclass(frozen=True, eq=False)
class Cells:
    cross: np.ndarray  # (frames, cells, sites, sites), 0 on the diagonal
    power: np.ndarray  # (frames, cells, sites), 0 where the site is absent
    frequency: np.ndarray  # (frames, cells), in cycles a sample: the mean of the cell's power
    tones: np.ndarray  # (cells,)
    band: np.ndarray  # (cells,), ascending
    bands: int  # A power of 2. They divide the whole band evenly.

    @property
    def counts(self) -> np.ndarray:
        """`(frames, cells, sites, sites)`: the tones that each pair has."""
        has = self.power > 0
        return self.tones[:, None, None] * (
            has[..., None] & has[..., None, :] & ~np.eye(has.shape[-1], dtype=bool)
        )

    def turned(self, lags: np.ndarray, phases: np.ndarray) -> "Cells":
        """Without each site's lag, `(sites,)` in samples, and its phase in each frame, `(frames, sites)`."""
        turn = np.exp(1j * (2 * np.pi * self.frequency[..., None] * lags - phases[:, None]))
        return replace(self, cross=self.cross * turn[..., None] * turn.conj()[..., None, :])

    def scaled(self, gain: np.ndarray) -> "Cells":
        """`gain`, `(frames, cells, sites)`, multiplies amplitudes."""
        return replace(
            self,
            cross=self.cross * (gain[..., None] * gain[..., None, :]),
            power=self.power * gain**2,
        )

    def only(self, cells: np.ndarray) -> "Cells":
        parts = (
            self.cross[:, cells],
            self.power[:, cells],
            self.frequency[:, cells],
            self.tones[cells],
        )
        return Cells(*parts, self.band[cells], self.bands)


def summed(values: np.ndarray, labels: np.ndarray, count: int) -> np.ndarray:
    """`(count, ...)`: the sums of the rows of `values` that have each label. `labels` ascend."""
    used, starts = np.unique(labels, return_index=True)
    sums = np.zeros((count, *values.shape[1:]), values.dtype)
    sums[used] = np.add.reduceat(values, starts, axis=0)
    return sums


def make_cells(heard: Whitened, peaks: dict[int, Peak], reach: float) -> Cells:
    """Of the sites in `peaks`, with their lags and offsets taken out. Bands are narrow enough for `reach` lags."""
    (frames, tones), sites = heard.values.shape[1:], len(peaks)
    most = min(
        BANDS,
        tones // _LEAST_TONES,
        max(_MOST_ENTRIES // (frames * sites**2), _LEAST_BANDS, int(8 * reach)),
    )
    bands = 2 ** (most.bit_length() - 1)
    moved = [
        lowered(heard.values[j], peak.offset) if peak.offset else heard.values[j]
        for j, peak in peaks.items()
    ]
    sent = np.array([own.any(axis=0) for own in moved])
    shared = np.flatnonzero(sent.sum(axis=0, dtype=np.int16) > 1)
    wanted = slice(None) if len(shared) == tones else shared
    moved = [
        delayed(own, -peak.lag)[:, wanted] for own, peak in zip(moved, peaks.values(), strict=True)
    ]
    band, sent = shared * bands // tones, sent[:, wanted]
    starts = np.flatnonzero(
        np.append(True, (np.diff(band) > 0) | np.diff(sent, axis=1).any(axis=0))
    )
    counts = np.diff(starts, append=len(shared))
    within = (shared - np.repeat(shared[starts], counts)).astype(np.float32)
    cross, powers = (
        np.zeros((frames, len(starts), sites, sites), complex),
        np.empty((frames, len(starts), sites)),
    )
    moment = np.empty((frames, len(starts)))
    # A frame at a time stays in the processor's cache.
    for frame, rows in enumerate(zip(*moved, strict=True)):
        each, conjugates = power(np.array(rows)), np.conj(rows)
        powers[frame] = np.add.reduceat(each, starts, axis=1).T
        moment[frame] = np.add.reduceat(each.sum(axis=0) * within, starts)
        for i, j in combinations(range(sites), 2):
            cross[frame, :, i, j] = np.add.reduceat(rows[i] * conjugates[j], starts)
    centre = shared[starts] + moment / (powers.sum(axis=2) + 1e-30)
    return Cells(
        cross + cross.conj().swapaxes(2, 3),
        powers,
        (centre - tones // 2) / tones,
        counts,
        band[starts],
        bands,
    )
