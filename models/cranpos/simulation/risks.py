"""Where someone who builds a design would not get its bound, in words."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from cranpos.design.design import Design
from cranpos.links.frames import least_capacity
from cranpos.links.multipath import Multipath
from cranpos.locator.ambiguity import AT_RISK, OUTLIER
from cranpos.output import listed
from cranpos.scenario.bins import needed_bins
from cranpos.scenario.environments import ORDINARY
from cranpos.scenario.quantities import site_names
from cranpos.simulation.forecast import forecast

_NEAR_THE_SIZE = 0.2  # Of the region's width. A blind guess at its middle misses by only twice that.
_TOO_FEW_CLEAR, _SAMPLES = 0.25, 400  # A share of the region, which this many points give to about 2%.
_RESOLVED = 0.25  # Bandwidth times delay spread. In a narrower band no design can tell multipath from the direct path.
_SITES = 16  # Those nearest to the worst point. The others add little to a fix there.


def _too_thin(design: Design) -> Iterator[str]:
    problem = design.problem
    least = least_capacity(problem.links, problem.grid)
    if len(thin := np.flatnonzero((problem.capacity > 0) & (problem.capacity < least / 2))):
        names = site_names(design.scenario)
        bits = least[thin].min() * problem.links.tones * design.share.shape[1] * problem.rate_scale
        yield (
            f"these links carry too few bits a fix for a real codec, which needs about {bits:.0f}, so the bound is "
            f"out of reach: {listed([names[j] for j in thin])}"
        )


def _too_wide(design: Design) -> Iterator[str]:
    if (needed := needed_bins(design.scenario)) > design.share.shape[1]:
        yield (
            f"the bins are too wide for this delay spread, so the bound is rough. Raise grid.bins to {needed} or more."
        )


def _too_few_clear(design: Design) -> Iterator[str]:
    layout, place = design.problem.active_layout, design.problem.links.environment
    random = np.random.default_rng(0)
    distance = layout.sightlines(layout.sample(_SAMPLES, random)).distance
    clear = (random.random(distance.shape) < place.clear_chance(distance)).sum(axis=1)
    if (short := np.mean(clear < min(3 + layout.unknown_clock, len(layout.sites)))) > _TOO_FEW_CLEAR:
        median, tail = (forecast(design).percentiles_m.get(p, np.nan) for p in ("50", "90"))
        yield (
            f"too few links are clear: {short:.0%} of fixes have too few to locate by. Expect metres of error whatever "
            f"the bound: about {median:.2g} m in the median, and {tail:.2g} m at the 90th percentile. More fronthaul "
            "will not help, but more or higher sites will."
        )


def _fragile(design: Design) -> Iterator[str]:
    """Whether ordinary multipath would lift a sidelobe over the main one, at the sites nearest to the worst point."""
    problem = design.problem
    if design.scenario.signal.bandwidth_hz * ORDINARY.delay_spread_ns * 1e-9 < _RESOLVED:
        return
    links = replace(problem.links, signal_kind=Multipath, environment=ORDINARY)
    gain = problem.layout.gain(problem.layout.heard(np.array(design.worst_point_m)).distance)
    near = np.argsort(-gain * (problem.capacity > 0))[: min(_SITES, len(problem.active))]
    energy = links.rows(near).energy(design.allocation.rows(near), gain[near])
    step = -(-energy.shape[1] // 256)  # Few bins are quick, and fine enough to tell.
    starts = np.arange(0, energy.shape[1], step)
    coarse = Multipath(np.add.reduceat(links.frequency_hz, starts) / np.diff([*starts, energy.shape[1]]), ORDINARY)
    found = [coarse.assess(row, sidelobes=True) for row in np.add.reduceat(energy, starts, axis=1)]
    variance, peaks = np.array([(1 / max(information.value, 1e-300), side.value) for information, side in found]).T
    clean = 1 / np.maximum(design.curves[near].at(gain[near]), 1e-300)
    timing = problem.layout.sync_error_m**2
    worse, by_peaks = np.median([variance + peaks + timing, clean + peaks + timing] / (clean + timing), axis=1) ** 0.5
    if worse > OUTLIER or by_peaks > OUTLIER / 2:
        yield (
            f"this design counts on line of sight alone, and would fail under ordinary multipath: it would make its "
            f'ranges about {worse:.2g} times worse. Set channel.environment to the kind of place, such as "office".'
        )


def risks(design: Design) -> Iterator[str]:
    """A warning for each."""
    yield from _too_thin(design)
    yield from _too_wide(design)
    yield from _too_few_clear(design)
    has_multipath = design.problem.links.has_multipath
    width = design.problem.layout.region.area**0.5
    if design.worst_case_m > _NEAR_THE_SIZE * width:
        yield (
            f"the bound of {design.worst_case_m:.3g} m nears or passes the region's size, about {width:.3g} m "
            "across, so a fix there says next to nothing. It takes more power, time, bandwidth or fronthaul."
        )
    elif (risk := design.outlier_risk) is not None and risk >= AT_RISK:
        can_spread = design.method in ("dc", "direct", "global") and not (design.spread or has_multipath)
        yield (
            f"this design is at risk of outliers: in parts of the region an estimator picks an ambiguous sidelobe in "
            f"roughly {risk:.0%} of fixes, and misses by over {OUTLIER:g} times the bound. "
            f"{'Try --spread 0.3' if can_spread else 'Try more fronthaul or power'}, and check with `cranpos simulate`."
        )
    if not has_multipath:
        yield from _fragile(design)
