"""The operating point: the path gain that each site designs for, and a design's cost there.

Outside the paper's setting, no allocation is the best at every path gain. Each site then designs
for one gain, which `make_operating_point` chooses in three steps:

1. Evaluate the even design at sample points. Take each site's mean gain, in dB, over the points
   where its noise adds most to the worst errors.
2. Cap that gain at the site's median gain over the points where it is among the strongest sites.
3. Raise the gain of a site that would keep too little energy to design for.

The *even design* is the baseline in which a site sends the same share of every bin.
"""

from typing import NamedTuple

import numpy as np

from cranpos.design.sample_points import sample_points
from cranpos.physics.allocation import Allocation
from cranpos.physics.allocation_rules import even_allocation
from cranpos.physics.curves import make_curves
from cranpos.physics.geometry.error import fisher_from_weights
from cranpos.physics.geometry.layout import Layout
from cranpos.physics.links import Links
from cranpos.physics.units import from_db

# Gains are rounded to this step, so that sites which are much alike share one design.
_GAIN_STEP_DB = 2.0
# This many points of the region are enough to set gains to within that step.
_SAMPLE_POINTS = 150
# A point's weight is its error to this power, so one at 90% of the worst error counts an eighth.
_ERROR_EXPONENT = 20
# Under this energy over the noise, sidelobes are everywhere and their penalty says little. A
# weaker site designs for a higher gain, at which it would have this energy.
_MIN_ENERGY = float(from_db(12.0))
# A weak site's gain is raised by less than this. The last gain that is tried is one step under it.
_MAX_LIFT_DB = 20
# A site with less information than this, in 1/m^2, counts as silent. Its square is still a float.
_MIN_INFORMATION = 1e-150
# This avoids 0 / 0 for a site that hears nothing at some point, or at all of them.
_TINY = 1e-300
# Squared errors are clipped to this range, so that their logarithms are finite.
_SQUARED_ERROR_RANGE = (1e-100, 1e100)


class SiteCost(NamedTuple):
    """What each site minimizes at its operating point. All three arrays are in m^2."""

    variance: np.ndarray  # (sites,): the Cramér-Rao bound on the range.
    sidelobes: np.ndarray  # (sites,): the penalty for sidelobes.
    # (sites, bins): the negative gradient of `total` in `Allocation.kept_fraction`.
    negative_gradient: np.ndarray

    @property
    def total(self) -> np.ndarray:
        return self.variance + self.sidelobes


class OperatingPoint(NamedTuple):
    """The gain that each site designs for, and the links as they quantize at that gain.

    The methods take allocations for these links. `Problem.at_operating_gain` converts to them.
    """

    links: Links
    gain: np.ndarray  # (sites,)
    penalizes_sidelobes: bool = True  # This has no effect if the signal model has no penalty.

    def select_sites(self, which: np.ndarray) -> "OperatingPoint":
        """Return the operating point of the sites `which`."""
        return self._replace(links=self.links.select_sites(which), gain=self.gain[which])

    def cost(self, allocation: Allocation) -> SiteCost:
        """Return each site's cost. It is infinite for a site that cannot measure a range."""
        return self.cost_of_kept(allocation.kept_fraction)

    def cost_of_kept(self, kept: np.ndarray) -> SiteCost:
        """Return `cost`, from the fraction of each bin's SNR that is forwarded, `(sites, bins)`."""
        links = self.links
        unquantized_energy = links.energy(links.unquantized(), self.gain)
        # `range_accuracy` is costly, so sites that are equal as 32-bit floats share one call.
        distinct_sites, group_of_site = links.distinct_sites(self.gain, kept.astype(np.float32))
        variance = np.full(len(distinct_sites), np.inf)
        penalty = np.zeros(len(distinct_sites))
        negative_gradient = np.zeros((len(distinct_sites), kept.shape[1]))
        for group, site in enumerate(distinct_sites):
            energy = kept[site] * unquantized_energy[site]
            information, sidelobes = links.signal_model.range_accuracy(
                energy, self.penalizes_sidelobes
            )
            if information.value > _MIN_INFORMATION:
                variance[group] = 1 / information.value
                penalty[group] = sidelobes.value
                per_energy = information.gradient / information.value**2 - sidelobes.gradient
                negative_gradient[group] = unquantized_energy[site] * per_energy
        return SiteCost(
            variance=variance[group_of_site],
            sidelobes=penalty[group_of_site],
            negative_gradient=negative_gradient[group_of_site],
        )


def make_operating_point(
    layout: Layout, links: Links, capacity: np.ndarray, lift_weak_sites: bool
) -> OperatingPoint:
    """Choose the gain that each site designs for.

    `capacity` is `(sites,)`, in bit/s/Hz. Step 3 is taken only with `lift_weak_sites`.
    """
    points = sample_points(layout, _SAMPLE_POINTS)
    gain = layout.gain(layout.obstructed_sightlines(points).distance_m)
    gain_db = 10 * np.log10(np.maximum(gain, layout.min_gain))
    importance = _importance(layout, links, capacity, points, gain_db.mean())
    chosen_db = (importance * gain_db).sum(axis=0) / importance.sum(axis=0)

    # The worst point is often beside a site. A design for that gain would have too few tones, and
    # too high sidelobes, everywhere else.
    chosen_db = np.minimum(chosen_db, _usual_gain_db(gain_db, layout.sites_needed))
    if not lift_weak_sites:
        return _operating_point_at(links, chosen_db)

    # A site that is still weak after the last step stays so, because the lift has a limit.
    for _ in range(int(_MAX_LIFT_DB / _GAIN_STEP_DB)):
        operating = _operating_point_at(links, chosen_db)
        baseline = even_allocation(operating.links, capacity)
        energy = operating.links.energy(baseline, operating.gain).sum(axis=1)
        # Gains move in whole steps, so an energy within half a step of the minimum is enough.
        is_weak = energy < _MIN_ENERGY / from_db(_GAIN_STEP_DB / 2)
        if not is_weak.any():
            break
        chosen_db[is_weak] += _GAIN_STEP_DB
    return operating


def _operating_point_at(links: Links, gain_db: np.ndarray) -> OperatingPoint:
    gain = from_db(_GAIN_STEP_DB * np.round(gain_db / _GAIN_STEP_DB))
    return OperatingPoint(links=links.at_gain(gain), gain=gain)


def _importance(
    layout: Layout, links: Links, capacity: np.ndarray, points: np.ndarray, mean_gain_db: float
) -> np.ndarray:
    """Return how much each site's noise adds to the worst errors, `(points, sites)`.

    The errors are those of the even design for `mean_gain_db`.
    """
    mean_links = _operating_point_at(links, np.full(len(capacity), mean_gain_db)).links
    baseline = mean_links.restate_allocation(links, even_allocation(mean_links, capacity))
    curves = make_curves(links, baseline, layout.min_gain, coarse=True)

    ex, ey, distance_m = layout.obstructed_sightlines(points)
    information = np.maximum(curves.information_at(layout.gain(distance_m)), _TINY)
    weight = layout.weight(distance_m, curves)
    matrix = fisher_from_weights(weight, ex, ey, layout.unknown_clock)
    # This is the derivative of 1 / error^2 by the logarithm of the site's information.
    sensitivity = matrix.precision_gradient() * weight**2 / information

    log_error = np.log(np.clip(matrix.squared_error(), *_SQUARED_ERROR_RANGE)) / 2
    point_weight = np.exp(_ERROR_EXPONENT * (log_error - log_error.max()))
    return sensitivity * point_weight[:, None] + _TINY


def _usual_gain_db(gain_db: np.ndarray, needed: int) -> np.ndarray:
    """Return each site's median gain at the points where it is among the `needed + 1` strongest.

    `gain_db` is `(points, sites)`. The result is infinite for a site that is never among them.
    """
    rank = (-gain_db).argsort(axis=1).argsort(axis=1)
    is_among_strongest = rank <= needed
    usual_db = np.full(gain_db.shape[1], np.inf)
    for site in np.flatnonzero(is_among_strongest.any(axis=0)):
        usual_db[site] = np.median(gain_db[is_among_strongest[:, site], site])
    return usual_db
