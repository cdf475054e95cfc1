"""The warnings that are particular to a known waveform."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from cranpos.design.design import Design
from cranpos.dsp.estimators.outlier_risk import OUTLIER_FACTOR
from cranpos.output import format_significant
from cranpos.physics.multipath import Multipath
from cranpos.scenario.bins import needed_bins
from cranpos.scenario.environments import TYPICAL_ENVIRONMENT

# Below this product of bandwidth and delay spread, no design can tell multipath from the direct
# path, so a warning about multipath would be of no use.
_MIN_RESOLVABLE_SPREAD = 0.25
# Multipath is tested at this many sites, the strongest at the worst point. Others add little there.
_MAX_TESTED_SITES = 16
# The test merges the bins into at most this many, which is quick, and fine enough for a warning.
_MAX_TESTED_BINS = 256
# This guards the division by a site's information, which is 0 if the site hears nothing.
_MIN_INFORMATION = 1e-300


def resolves_typical_multipath(bandwidth_hz: float) -> bool:
    """Return whether a band is wide enough to tell typical multipath from the direct path."""
    return bandwidth_hz * TYPICAL_ENVIRONMENT.delay_spread_ns * 1e-9 >= _MIN_RESOLVABLE_SPREAD


def bound_warnings(design: Design) -> Iterator[str]:
    """Yield a warning if the bins are too wide to follow the multipath's frequency response."""
    min_bins = needed_bins(design.scenario)
    if min_bins > design.share.shape[1]:
        yield (
            "the bins are too wide for this delay spread, so the bound is rough. "
            f"Raise grid.bins to {min_bins} or more."
        )


def omission_warnings(design: Design) -> Iterator[str]:
    """Yield a warning if a design for line of sight would fail under typical multipath."""
    if design.problem.links.environment.has_multipath:
        return
    if not resolves_typical_multipath(design.scenario.signal.bandwidth_hz):
        return
    total_growth, sidelobe_growth = _range_error_growth(design)
    # Errors from sidelobes are outliers, so their threshold is lower.
    if total_growth > OUTLIER_FACTOR or sidelobe_growth > OUTLIER_FACTOR / 2:
        yield (
            "this design counts on line of sight alone, and would fail under ordinary multipath: "
            f"it would make its ranges about {format_significant(total_growth, 2)} times worse. "
            'Set channel.environment to the kind of place, such as "office".'
        )


def _range_error_growth(design: Design) -> tuple[float, float]:
    """Return the factors by which typical multipath would raise the error of a range.

    The first factor counts all effects of the multipath. The second counts only the sidelobes that
    it lifts over the main lobe. Each is the median over the strongest sites at the worst point.
    """
    problem = design.problem
    layout = problem.layout
    gain = layout.gain(layout.obstructed_sightlines(np.array(design.worst_point_m)).distance_m)
    strongest_first = np.argsort(-np.where(problem.capacity > 0, gain, 0))
    sites = strongest_first[: min(_MAX_TESTED_SITES, len(problem.active))]

    multipath_variance, sidelobe_variance = _variances_under_multipath(design, sites, gain[sites])
    clear_information = design.curves[sites].information_at(gain[sites])
    clear_variance = 1 / np.maximum(clear_information, _MIN_INFORMATION)
    timing_variance = layout.sync_error_m**2

    as_designed = clear_variance + timing_variance
    with_multipath = multipath_variance + sidelobe_variance + timing_variance
    with_sidelobes = clear_variance + sidelobe_variance + timing_variance
    total_growth = np.sqrt(np.median(with_multipath / as_designed))
    sidelobe_growth = np.sqrt(np.median(with_sidelobes / as_designed))
    return total_growth, sidelobe_growth


def _variances_under_multipath(
    design: Design, sites: np.ndarray, gain: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the bound on each range under typical multipath, and its error from sidelobes.

    Both are `(sites,)` in m^2, for these sites at these path gains.
    """
    links = replace(
        design.problem.links, signal_model_class=Multipath, environment=TYPICAL_ENVIRONMENT
    )
    energy = links.select_sites(sites).energy(design.allocation.select_sites(sites), gain)

    bins = energy.shape[1]
    first_bins = np.arange(0, bins, math.ceil(bins / _MAX_TESTED_BINS))
    merged_counts = np.diff(first_bins, append=bins)
    merged_frequency_hz = np.add.reduceat(links.frequency_hz, first_bins) / merged_counts
    merged_energy = np.add.reduceat(energy, first_bins, axis=1)
    model = Multipath(merged_frequency_hz, TYPICAL_ENVIRONMENT)

    multipath_variance = np.empty(len(sites))
    sidelobe_variance = np.empty(len(sites))
    for row, site_energy in enumerate(merged_energy):
        information, sidelobes = model.range_accuracy(site_energy, sidelobes=True)
        multipath_variance[row] = 1 / max(information.value, _MIN_INFORMATION)
        sidelobe_variance[row] = sidelobes.value
    return multipath_variance, sidelobe_variance
