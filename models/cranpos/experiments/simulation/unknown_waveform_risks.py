"""The warnings that are particular to an unknown waveform."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from cranpos.design.design import Design
from cranpos.dsp.estimators.cross_correlation import delay_prior_for
from cranpos.dsp.estimators.kept_signal import KEPT_SIGNAL_THRESHOLD_DB, kept_signal_db
from cranpos.dsp.estimators.outlier_risk import OUTLIER_FACTOR, Deployment, leave_room_for_header
from cranpos.dsp.estimators.search_space import SearchSpace
from cranpos.experiments.simulation.known_waveform_risks import resolves_typical_multipath
from cranpos.output import format_length, format_significant
from cranpos.physics.allocation import Allocation
from cranpos.physics.geometry.error import position_error
from cranpos.physics.units import SPEED_OF_LIGHT
from cranpos.physics.unknown_waveform_curves import UnknownWaveformCurves
from cranpos.scenario.coordinates import format_position
from cranpos.scenario.environments import TYPICAL_ENVIRONMENT

# A design is tested at its worst point, and at this many random points of its region.
_RANDOM_POINTS = 64
# What the bound leaves out may raise it by this factor without a warning. A real quantizer can cost
# a further factor of 1.19, and the two together make the error 1.3 times the bound.
_MAX_BOUND_GROWTH = 1.09


def bound_warnings(design: Design) -> Iterator[str]:
    """Yield a warning if the frames are too short, or the signal too weak, to reach the bound."""
    deployment = design.deployment
    with_headers = leave_room_for_header(
        deployment.signal, deployment.links, deployment.allocation, deployment.capacity
    )
    random_points = design.area.random_points(_RANDOM_POINTS, np.random.default_rng(0))
    points = np.vstack([design.worst_point_m, random_points])

    growth = _bound_growth(deployment, with_headers, points)
    if growth > _MAX_BOUND_GROWTH:
        yield (
            "the frames are so short that their headers, which the bound leaves out, raise it "
            f"{format_significant(growth, 2)} times. Raise signal.duration_s or the capacities."
        )

    correlation_db = kept_signal_db(deployment.layout, deployment.links, with_headers, points)
    is_weak = correlation_db < KEPT_SIGNAL_THRESHOLD_DB
    if is_weak.any():
        weakest_point = format_position(design.scenario, tuple(points[correlation_db.argmin()]))
        yield (
            "the sites keep too little signal for the bound to be relied on in "
            f"{is_weak.mean():.0%} of the region. At {weakest_point} the correlation is "
            f"{correlation_db.min():.1f} dB over its noise, and under the threshold of "
            f"{KEPT_SIGNAL_THRESHOLD_DB:g} dB noise can give a higher peak. "
            "Raise signal.duration_s or the capacities, or add sites."
        )


def omission_warnings(design: Design) -> Iterator[str]:
    """Yield warnings about multipath and about real receivers, which the bound leaves out."""
    yield from multipath_warnings(design)
    yield from range_error_warnings(design)


def multipath_warnings(design: Design) -> Iterator[str]:
    """Yield a warning if the scenario has multipath, or if typical multipath would do much harm."""
    problem = design.problem
    if not problem.links.environment.is_free_space:
        yield (
            "for an unknown waveform, the bound and the design ignore the environment's multipath "
            "and blocked links. The errors to expect count both, so go by those."
        )
        return
    bandwidth_hz = design.scenario.signal.bandwidth_hz
    if not resolves_typical_multipath(bandwidth_hz):
        return

    # The error that multipath gives to each delay acts on the bound as a timing error does.
    lobe_m = SPEED_OF_LIGHT / bandwidth_hz
    delay_prior = delay_prior_for(SearchSpace(problem.layout), TYPICAL_ENVIRONMENT, lobe_m)
    layout = replace(problem.layout, sync_error_m=delay_prior.clear_sigma_m)
    bound_m = position_error(layout, design.curves, np.array([design.worst_point_m]))[0]
    growth = bound_m / design.worst_case_m
    if growth > OUTLIER_FACTOR:
        yield (
            "these figures count on line of sight alone, and ordinary multipath would make the "
            f"errors about {format_significant(growth, 2)} times worse. "
            'Set channel.environment to the kind of place, such as "office".'
        )


def range_error_warnings(design: Design) -> Iterator[str]:
    """Yield a warning if the range error that a survey measured raises the bound noticeably."""
    problem = design.problem
    recordings = design.scenario.recordings
    if not recordings or not recordings.range_error_m:
        return
    curves = design.curves[problem.active]
    # `Problem.trial_layout` counts the surveyed range error as more timing error.
    bound_m = position_error(problem.trial_layout, curves, np.array([design.worst_point_m]))[0]
    if bound_m > _MAX_BOUND_GROWTH * design.worst_case_m:
        yield (
            f"receivers and paths add about {format_length(recordings.range_error_m, 2)} to each "
            "range, as recordings.range_error_m states, and that raises the bound to "
            f"{format_length(bound_m, 2)}. No design lowers it. "
            "The errors to expect count it, so go by those."
        )


def _bound_growth(deployment: Deployment, allocation: Allocation, points: np.ndarray) -> float:
    """Return the factor by which the bound grows if `allocation` replaces the deployment's own.

    The first of `points` is the worst point. Thin links may matter little there and much elsewhere,
    so the result is the larger of the factor there and its mean over all the points. Points
    with no finite bound are left out, and the first one that is left stands for the worst point.
    """

    def bounds_m(allocation: Allocation) -> np.ndarray:
        # A level of 0 would mark a site that sends nothing. A deployment has only sites that send.
        level = np.ones(len(deployment.capacity))
        curves = UnknownWaveformCurves(level=level, links=deployment.links, allocation=allocation)
        return position_error(deployment.layout, curves, points)

    designed_m = bounds_m(deployment.allocation)
    is_locatable = np.isfinite(designed_m)
    if not is_locatable.any():
        return 1.0
    growth = bounds_m(allocation)[is_locatable] / designed_m[is_locatable]
    return max(growth[0], growth.mean())
