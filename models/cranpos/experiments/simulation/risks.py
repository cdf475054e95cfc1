"""Where someone who builds a design would not get its bound, in words."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from cranpos.design.design import Design
from cranpos.dsp.estimators.ambiguity import AT_RISK, OUTLIER
from cranpos.experiments.simulation import unknown_waveform_risks as joint_risks
from cranpos.experiments.simulation.advice import advice
from cranpos.experiments.simulation.forecast import forecast
from cranpos.experiments.simulation.records import Forecast
from cranpos.output import figure, length, listed
from cranpos.physics.least_capacity import least_capacity
from cranpos.physics.multipath import Multipath
from cranpos.scenario.bins import needed_bins
from cranpos.scenario.environments import ORDINARY
from cranpos.scenario.quantities import site_names

# Of the region's width. A blind guess at its middle misses by only twice that.
_NEAR_THE_SIZE = 0.2
# A 90th percentile of this many times the worst bound. A Gaussian error's is under 1.7 times.
_POOR = 5.0
# Of the forecast's fixes. Even its fewest trials then hold three, which is no accident.
_MANY_OUTLIERS = 0.04
# Bandwidth times delay spread. In a narrower band no design can tell multipath from the direct path.
_RESOLVED = 0.25
_SITES = 16  # Those nearest to the worst point. The others add little to a fix there.


def _too_thin(design: Design) -> Iterator[str]:
    problem = design.problem
    least = least_capacity(problem.links, problem.grid)
    if len(thin := np.flatnonzero((problem.capacity > 0) & (problem.capacity < least / 2))):
        names = site_names(design.scenario)
        bits = least[thin].min() * problem.links.tones * design.share.shape[1] * problem.rate_scale
        yield (
            f"these links carry too few bits a fix for a real codec, which needs about {bits:.0f}, so the bound is "
            f"out of reach: {listed([names[j] for j in thin])}."
        )


def _too_wide(design: Design) -> Iterator[str]:
    if (needed := needed_bins(design.scenario)) > design.share.shape[1]:
        yield (
            f"the bins are too wide for this delay spread, so the bound is rough. Raise grid.bins to {needed} or more."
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
    coarse = Multipath(
        np.add.reduceat(links.frequency_hz, starts) / np.diff([*starts, energy.shape[1]]), ORDINARY
    )
    found = [coarse.assess(row, sidelobes=True) for row in np.add.reduceat(energy, starts, axis=1)]
    variance, peaks = np.array(
        [(1 / max(information.value, 1e-300), side.value) for information, side in found]
    ).T
    clean = 1 / np.maximum(design.curves[near].at(gain[near]), 1e-300)
    timing = problem.layout.sync_error_m**2
    worse, by_peaks = (
        np.median([variance + peaks + timing, clean + peaks + timing] / (clean + timing), axis=1)
        ** 0.5
    )
    if worse > OUTLIER or by_peaks > OUTLIER / 2:
        yield (
            f"this design counts on line of sight alone, and would fail under ordinary multipath: it would make its "
            f"ranges about {figure(worse, 2)} times worse. "
            'Set channel.environment to the kind of place, such as "office".'
        )


def _shortfalls(design: Design, found: Forecast) -> Iterator[str]:
    """The ways in which the outcome is poor, the plainest first."""
    yield from _too_thin(design)
    bound, width = design.worst_case_m, design.problem.layout.region.area**0.5
    if bound > _NEAR_THE_SIZE * width:
        yield (
            f"the bound of {length(bound)} nears or passes the region's size, about {length(width)} across, so a fix "
            "there says next to nothing."
        )
    if not found.percentiles_m:
        return
    if design.problem.links.environment.is_free_space and not design.scenario.obstacles:
        if found.outlier_share >= _MANY_OUTLIERS:
            yield f"about {found.outlier_share:.0%} of fixes are outliers, over {OUTLIER:g} times the bound away."
    elif found.note:
        yield "too many fixes are outliers for the bound to be a guide."
    elif (tail := found.percentiles_m["90"]) > _POOR * bound:
        yield f"one fix in ten misses by over {length(tail, 2)}, which is {tail / bound:,.0f} times the worst bound."


def _rare_outliers(design: Design) -> Iterator[str]:
    """Those that are too few, or too local, for the forecast's trials to show."""
    if (risk := design.outlier_risk) is not None and risk >= AT_RISK:
        yield (
            f"this design is at risk of outliers: in parts of the region an estimator picks an ambiguous sidelobe in "
            f"roughly {risk:.0%} of fixes, and misses by over {OUTLIER:g} times the bound. "
            "Check with `cranpos simulate`."
        )


def risks(design: Design) -> Iterator[str]:
    """A warning for each. At most one is about the outcome, and only that one says how to improve it."""
    is_joint, has_multipath = design.problem.links.is_joint, design.problem.links.has_multipath
    out_of_reach = list(joint_risks.out_of_reach(design)) if is_joint else []
    yield from out_of_reach if is_joint else _too_wide(design)
    found = forecast(design)
    if shortfall := next(_shortfalls(design, found), None):
        yield f"{shortfall} {advice(design, found)}" if found.percentiles_m else shortfall
    elif not has_multipath and not out_of_reach:
        yield from _rare_outliers(design)
    if is_joint:
        yield from joint_risks.multipath(design)
        yield from joint_risks.bent_phase(design)
    elif not has_multipath:
        yield from _fragile(design)
