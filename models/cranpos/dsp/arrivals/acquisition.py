"""Which sites hear one signal, and at about what lag and frequency offset. No site is a fixed reference."""

from collections.abc import Iterator
from itertools import combinations
from typing import NamedTuple

import numpy as np

from cranpos.dsp.arrivals.cross_ambiguity import (
    Peak,
    delayed,
    find_peak,
    lowered,
    offsets_within,
    power,
)

# A first try takes only so many of each site. It serves where its margin is ample.
_QUICK_TONES = 2**17
_AMPLE, _WORK = 4.0, 2**24  # The second is the most points of transforms in a wide search.
_LOUDEST = 3.0  # Of a whitened tone. A spur then cannot win a search.
_PIVOTS = 3  # The sites that look loudest are tried against all others.


class Whitened(NamedTuple):
    values: np.ndarray  # (sites, frames, tones), with a mean power of 1 in each band
    edges: np.ndarray  # (bands + 1,), in tones
    power: np.ndarray  # (sites, bands), before; 0 where a site has no tones
    excess: np.ndarray  # (sites, bands): the part of that which seems to stand over the noise floor
    loudness: np.ndarray  # (sites, frames): the power in the bands with an excess


def whitened(values: np.ndarray) -> Whitened:
    """`values`, `(sites, frames, tones)`, are changed in place."""
    edges = np.linspace(0, values.shape[2], min(values.shape[2] // 32, 512) + 1).astype(int)
    sums = np.array(
        [np.add.reduceat(power(own), edges[:-1], axis=1) for own in values], dtype=float
    )
    sent = np.array([np.add.reduceat(own.any(axis=0), edges[:-1], dtype=int) for own in values])
    counts = sent * sums.any(axis=2).sum(axis=1, keepdims=True)
    level, excess = sums.sum(axis=1) / np.maximum(counts, 1), np.zeros(counts.shape)
    scale = np.where(level > 0, level, np.inf)
    for site, own in enumerate(level):
        values[site] *= np.repeat(scale[site] ** -0.5, np.diff(edges)).astype(np.float32)
        # A receiver's passband can fill any part of the band, so several floors are tried. An encoder whitens.
        if sent[site].sum() > values.shape[2] / 4:
            floors = np.quantile(own[own > 0], [0.25, 0.5, 0.75])[:, None] * (
                1 + 2 / np.sqrt(counts[site] + 1)
            )
            excess[site] = np.maximum(1 - floors / scale[site], 0).mean(axis=0) * (own > 0)
    loudness = np.einsum("jfb,jb->jf", sums, (excess.mean(axis=0) + 1e-3) / scale)
    return Whitened(values, edges, level, excess, loudness)


class Acquired(NamedTuple):
    peaks: dict[int, Peak]  # For each site that hears the signal, against one of them.
    weight: np.ndarray  # (bands,): how likely each is to hold the signal


def _limited(values: np.ndarray) -> np.ndarray:
    return values * (_LOUDEST / np.maximum(np.abs(values), _LOUDEST))


class _Search:
    def __init__(self, heard: Whitened, reach: float, expected: np.ndarray) -> None:
        self.heard, self.tones, self.expected = heard, heard.values.shape[2], expected
        self.reach = min(reach, self.tones / 2)
        mean = heard.excess.mean(axis=0)
        self.weight = mean + 0.05 * mean.mean() + 1e-6

    def _stages(self, frames: int, thorough: bool) -> Iterator[tuple[int, float, int, bool]]:
        """Of each search: its frames, lags and offsets, and whether it weighs the bands. The cheap ones come first."""
        tones, reach = self.tones, self.reach
        few, near = (
            max(min(_QUICK_TONES // tones, frames), 1),
            offsets_within(8 * tones, tones, reach),
        )
        if not thorough:
            yield few, reach, near, True
            return
        yield frames, reach, near, True
        yield frames, reach, near, False
        yield min(4 * few, frames), tones / 2, 1, True
        for lags, done in ((reach, near), (tones / 2, 1)):
            if (most := offsets_within(_WORK / few, tones, lags)) > done:
                yield few, lags, most, True

    def peak(
        self, site: int, other: int, beam: np.ndarray, weight: np.ndarray, thorough: bool
    ) -> Peak | None:
        """Against `beam`, `(frames, tones)`, which keeps the time and the tuning of the site `other`."""
        heard, centre = self.heard, float(self.expected[site] - self.expected[other])
        loudness = heard.loudness[site] * heard.loudness[other]
        order = np.argsort(-loudness, kind="stable")[: np.count_nonzero(loudness)]
        per_tone = np.repeat(weight / weight.max(), np.diff(heard.edges)).astype(np.float32)
        for count, lags, most, weighs in self._stages(len(order), thorough) if len(order) else ():
            first, second = (
                delayed(_limited(heard.values[site, order[:count]]), -centre),
                _limited(beam[order[:count]]),
            )
            found = find_peak(
                first, second * per_tone if weighs else second, self.reach, lags, most
            )
            if found and (thorough or found.margin > _AMPLE or count == len(order)):
                self.weight = self.weight if weighs else np.ones_like(weight)
                return found._replace(lag=found.lag + centre)
        return None

    def beam(self, peaks: dict[int, Peak], pivot: int) -> tuple[np.ndarray, np.ndarray]:
        """The sum of the sites that are found, and each band's weight, from how well they agree in it."""
        heard, per_tone = (
            self.heard,
            np.repeat(self.weight, np.diff(self.heard.edges)).astype(np.float32),
        )
        total, agreement = heard.values[pivot].copy(), np.zeros(self.tones)
        for site in peaks.keys() - {pivot}:
            own = delayed(lowered(heard.values[site], peaks[site].offset), -peaks[site].lag)
            cross = own * total.conj()
            turn = np.exp(-1j * np.angle(cross @ per_tone))[:, None].astype(np.complex64)
            agreement += (cross * turn).real.sum(axis=0)
            size = (
                np.minimum(np.abs(cross @ per_tone) / (power(total) @ per_tone + 1e-20), 1).mean()
                ** 0.5
            )
            total += own * (turn * size)
        sums, squares = (
            np.add.reduceat(part, heard.edges[:-1]) for part in (agreement, agreement**2)
        )
        clear = np.maximum(sums - 2 * np.sqrt(squares), 0)
        weight = clear / (clear.max() + 1e-20) + 0.3 * self.weight / self.weight.max()
        return total / np.sqrt(power(total).sum() / np.count_nonzero(total)), weight


def acquire(heard: Whitened, reach: float, expected: np.ndarray) -> Acquired:
    """Geometry allows lags of `reach` samples about each site's `expected` one, `(sites,)`, which its clock sets."""
    search = _Search(heard, reach, expected)
    order = [
        j
        for j in np.argsort(-heard.excess @ search.weight, kind="stable").tolist()
        if heard.power[j].any()
    ]
    pairs = [(a, b) for a, b in combinations(order, 2) if a in order[:_PIVOTS]]
    tries = [(a, b, False) for a, b in pairs] + [(a, b, True) for a, b in pairs[: 2 * _PIVOTS]]
    for pivot, partner, thorough in tries:
        if found := search.peak(partner, pivot, heard.values[pivot], search.weight, thorough):
            break
    else:
        return Acquired({}, search.weight)
    peaks = {pivot: Peak(0.0, 0.0, found.margin), partner: found}
    for site in (site for site in order if site not in peaks):
        if found := search.peak(site, pivot, heard.values[pivot], search.weight, False):
            peaks[site] = found
    beam = None
    for site in (site for site in order if site not in peaks):
        beam = beam or search.beam(peaks, pivot)
        if found := search.peak(site, pivot, *beam, True):
            peaks[site], beam = found, None
    return Acquired(dict(sorted(peaks.items())), search.weight)
