"""What those who locate unknown waveforms send today, within the same bytes as a design: a burst, or a slice."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cranpos.design.design import Design
from cranpos.design.problem import Problem
from cranpos.dsp.codec.baselines import BURST_NOISE, Burst, Slice, burst_samples
from cranpos.dsp.codec.frames import Codec
from cranpos.dsp.codec.quantizer import Sender, SiteCodec
from cranpos.errors import CranposError
from cranpos.physics.allocations import even_at
from cranpos.physics.band import Band, make_band
from cranpos.physics.geometry.error import position_error
from cranpos.physics.geometry.worst_case import worst_case
from cranpos.physics.links import SPEED_OF_LIGHT, Allocation, Links
from cranpos.physics.pair_information import JointCurves

_DEPTHS = (2, 4, 8, 16)  # Bits a complex sample of a slice, from 1-bit I and Q to 8-bit.
# They give a slice's bound to 0.2%, and only choose among the depths.
_SLICE_BINS, _POINTS = 16, 24


class Practice(NamedTuple):
    """Its receivers have automatic gain control, whatever the scenario's quantizer."""

    curves: JointCurves  # of all sites, for its bound
    codec: Callable[[Sender], SiteCodec]


def _curves(links: Links, allocation: Allocation) -> JointCurves:
    return JointCurves(
        allocation.share.any(axis=1).astype(float), links=links, allocation=allocation
    )


def burst(problem: Problem, band: Band) -> Practice:
    """All sites start together, so a shorter burst is part of a longer one, as a smaller share is of a larger."""
    links = replace(problem.links, adaptive=True)
    counts = np.array([burst_samples(capacity, band) for capacity in problem.capacity])
    heard = (links.noise + links.peak_gain[:, None] * links.signal).mean(axis=1, keepdims=True)
    share = np.tile(counts[:, None] / band.samples, band.bins)
    longest_lag = 4 * problem.layout.region.length * band.bandwidth_hz / SPEED_OF_LIGHT
    stride = max(int(band.samples / (2 * counts.max() + longest_lag + band.bins)), 1)
    allocation = Allocation(share, np.log(links.noise / (BURST_NOISE * heard)))
    return Practice(_curves(links, allocation), lambda sender: Burst(sender, stride))


def _slice_of(problem: Problem, band: Band, depth: float) -> Practice:
    """As wide as the median link carries at `depth`, and where the sites' signal-to-noise ratio is best."""
    links = problem.links
    count = int(
        np.clip(np.median(problem.capacity[problem.active]) * band.samples / depth, 4, band.samples)
    )
    snr = links.snr[problem.active]
    worth = np.append(
        0, np.cumsum(band.counts * np.exp(np.log(snr / snr.max() + 1e-30).mean(axis=0)))
    )
    starts = np.append(np.append(band.edges, band.edges - count), (band.samples - count) // 2)
    starts = starts.clip(0, band.samples - count)
    held = np.interp(starts + count, band.edges, worth) - np.interp(starts, band.edges, worth)
    best = starts[held >= held.max() * (1 - 1e-9)]
    start = int(best[np.abs(best + count / 2 - band.samples / 2).argmin()])

    narrow = Band(count, band.bandwidth_hz * count / band.samples, min(_SLICE_BINS, count))
    home = band.edges.searchsorted(start + np.arange(count), side="right") - 1
    signal, noise = (
        np.add.reduceat(s[..., home], narrow.edges[:-1], -1) / narrow.counts
        for s in (links.signal, links.noise)
    )
    frequency_hz = ((narrow.edges[1:] + narrow.edges[:-1]) / 2 / count - 0.5) * narrow.bandwidth_hz
    links = replace(
        links,
        frequency_hz=frequency_hz,
        signal=signal,
        noise=noise,
        tones=count / narrow.bins,
        adaptive=True,
    )
    capacity = problem.capacity * band.samples / count
    allocation = even_at(links, capacity, np.minimum(capacity / _DEPTHS[0], 1)[:, None])

    def codec(sender: Sender) -> Slice:
        row = slice(sender.number, sender.number + 1)
        own = Sender(
            sender.name,
            sender.number,
            narrow,
            links.rows(row),
            allocation.rows(row),
            capacity[sender.number],
        )
        return Slice(sender, start, Codec(own), own.whitening)

    return Practice(_curves(links, allocation), codec)


def narrow_slice(problem: Problem, band: Band) -> Practice:
    """At the depth whose bound is least, and through the design's own entropy coder: the best case for the practice."""
    points = problem.layout.sample(_POINTS, np.random.default_rng(0))
    slices = (_slice_of(problem, band, depth) for depth in _DEPTHS)
    return min(
        slices, key=lambda one: np.median(position_error(problem.layout, one.curves, points))
    )


PRACTICES = {"burst": burst, "slice": narrow_slice}
DESCRIPTIONS = {"burst": "a short burst of 8-bit samples", "slice": "a narrow slice of the band"}


def practice_bounds_m(design: Design) -> dict[str, float]:
    """Each practice's worst error bound, on the design's links.

    A known waveform has none, nor has a signal that is too short or too long to simulate.
    """
    if design.scenario.signal.known:
        return {}
    try:
        band = make_band(design.scenario)
        curves = {name: make(design.problem, band).curves for name, make in PRACTICES.items()}
        return {name: float(worst_case(design.area, own).ceiling_m) for name, own in curves.items()}
    except CranposError:
        return {}
