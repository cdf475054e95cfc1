"""The warnings that are particular to an unknown waveform."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from cranpos.design.design import Design
from cranpos.dsp.estimators.ambiguity import OUTLIER, as_coded
from cranpos.dsp.estimators.cross_correlation import delay_errors
from cranpos.dsp.estimators.pair_ambiguity import THRESHOLD_DB, kept_signal_db
from cranpos.dsp.estimators.space import Space
from cranpos.output import figure, length
from cranpos.physics.geometry.error import position_error
from cranpos.physics.links import SPEED_OF_LIGHT
from cranpos.physics.pair_information import JointCurves
from cranpos.scenario.environments import ORDINARY
from cranpos.scenario.positions import located

_POINTS = 64  # Of the region, beside the worst point.
# On the bound. With the 1.19 that a real quantizer can cost, the error is then 1.3 times it.
_MOST_HEADER_COST = 1.09
# Bandwidth times delay spread. Under it, a design need not have been meant for a place with walls.
_RESOLVED = 0.25


def out_of_reach(design: Design) -> Iterator[str]:
    """Where the sites keep too little signal, or too few bytes, for a real chain to come near the bound."""
    signal, layout, links, allocation, capacity = design.deployment
    coded = as_coded(signal, links, allocation, capacity)
    points = np.vstack(
        [design.worst_point_m, design.area.sample(_POINTS, np.random.default_rng(0))]
    )
    kept = kept_signal_db(layout, links, coded, points)
    ideal, real = (
        position_error(
            layout, JointCurves(np.ones(len(capacity)), links=links, allocation=one), points
        )
        for one in (allocation, coded)
    )
    # Thin links may matter little at the worst point and much elsewhere, so the region's mean counts too.
    costs = real[np.isfinite(ideal)] / ideal[np.isfinite(ideal)]
    if len(costs) and (cost := max(costs[0], costs.mean())) > _MOST_HEADER_COST:
        yield (
            f"the frames are so short that their headers, which the bound leaves out, raise it "
            f"{figure(cost, 2)} times. Raise signal.duration_s or the capacities."
        )
    if (weak := kept < THRESHOLD_DB).any():
        yield (
            f"the sites keep too little signal for the bound to be relied on in {weak.mean():.0%} of the region. At "
            f"{located(design.scenario, tuple(points[kept.argmin()]))} the correlation is {kept.min():.1f} dB over its "
            f"noise, and under the threshold of {THRESHOLD_DB:g} dB noise can give a higher peak. Raise "
            "signal.duration_s or the capacities, or add sites."
        )


def bent_phase(design: Design) -> Iterator[str]:
    """What a survey measured of real receivers and paths, which the bound leaves out."""
    problem, recordings = design.problem, design.scenario.recordings
    if recordings and recordings.range_error_m:
        worse = position_error(
            problem.real_layout, design.curves[problem.active], np.array([design.worst_point_m])
        )[0]
        if worse > _MOST_HEADER_COST * design.worst_case_m:
            yield (
                f"receivers and paths add about {length(recordings.range_error_m, 2)} to each range, as "
                f"recordings.range_error_m states, and that raises the bound to {length(worse, 2)}. No design lowers "
                "it. The errors to expect count it, so go by those."
            )


def multipath(design: Design) -> Iterator[str]:
    """What the bound leaves out, which is all multipath."""
    problem, bandwidth_hz = design.problem, design.scenario.signal.bandwidth_hz
    if not problem.links.environment.is_free_space:
        yield (
            "for an unknown waveform, the bound and the design ignore the environment's multipath and blocked links. "
            "The errors to expect count both, so go by those."
        )
    elif bandwidth_hz * ORDINARY.delay_spread_ns * 1e-9 >= _RESOLVED:
        clear_m = delay_errors(
            Space(problem.layout), ORDINARY, SPEED_OF_LIGHT / bandwidth_hz
        ).clear_m
        point = np.array([design.worst_point_m])
        worse = position_error(replace(problem.layout, sync_error_m=clear_m), design.curves, point)[
            0
        ]
        if (worse := worse / design.worst_case_m) > OUTLIER:
            yield (
                f"these figures count on line of sight alone, and ordinary multipath would make the errors about "
                f'{figure(worse, 2)} times worse. Set channel.environment to the kind of place, such as "office".'
            )
