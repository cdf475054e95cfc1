"""Which gain each site designs for, where no design is best at every gain; and a lower bound on any design."""

from typing import NamedTuple

import numpy as np

from cranpos.physics.allocations import even
from cranpos.physics.curves import Curves, make_curves
from cranpos.physics.geometry.error import fisher, position_error
from cranpos.physics.geometry.layout import Layout
from cranpos.physics.links import Allocation, Links, from_db

_SAMPLES = 150  # Points of the region. They only set gains, which are rounded to 2 dB.
# A point counts as its error to this power, so one at 90% of the worst counts an eighth.
_SHARPNESS = 20
_STEP_DB = 2.0  # Gains are rounded to this, so that sites which are much alike share one design.
# Under this much energy sidelobes are everywhere, and their error says little. A site then designs as if it had this.
_THRESHOLD, _MOST_LIFT_DB = float(from_db(12.0)), 20
# For the lower bound. Any number gives a valid one, and each costs an assessment of every site.
_POINTS = 6


class Cost(NamedTuple):
    variance: np.ndarray  # (sites,), m^2: the CRB on range
    sidelobes: np.ndarray  # (sites,), m^2: the squared error from sidelobes
    fall: np.ndarray  # (sites, bins), m^2: minus the gradient of their sum in `Allocation.kept`

    @property
    def total(self) -> np.ndarray:
        return self.variance + self.sidelobes


class OperatingPoint(NamedTuple):
    """Links, sized for the gains that they design for. Allocations here are those of these links."""

    links: Links
    gain: np.ndarray  # (sites,)
    penalizes_sidelobes: bool = True  # Where the signal model has such a penalty.

    def rows(self, which: np.ndarray) -> "OperatingPoint":
        return OperatingPoint(self.links.rows(which), self.gain[which], self.penalizes_sidelobes)

    def cost(self, allocation: Allocation) -> Cost:
        return self.cost_of(allocation.kept)

    def cost_of(self, kept: np.ndarray) -> Cost:
        """For each bin's `Allocation.kept`, `(sites, bins)`."""
        whole, assess = (
            self.links.energy(self.links.unquantized(), self.gain),
            self.links.signal_model.assess,
        )
        cost = Cost(np.full(len(kept), np.inf), np.zeros(len(kept)), np.zeros(kept.shape))
        distinct, copies = self.links.alike(self.gain, kept.astype(np.float32))
        for kind, site in enumerate(distinct):
            information, sidelobes = assess(kept[site] * whole[site], self.penalizes_sidelobes)
            if information.value > 1e-150:
                cost.variance[kind], cost.sidelobes[kind] = 1 / information.value, sidelobes.value
                cost.fall[kind] = whole[site] * (
                    information.gradient / information.value**2 - sidelobes.gradient
                )
        return Cost(*(part[copies] for part in cost))


def _points(layout: Layout) -> np.ndarray:
    corners = layout.corners
    corners = corners[:: len(corners) // _SAMPLES + 1]
    return np.vstack(
        [corners[layout.allows(corners)], layout.sample(_SAMPLES, np.random.default_rng(0))]
    )


def _operating_at(links: Links, level_db: np.ndarray) -> OperatingPoint:
    gain = from_db(_STEP_DB * np.round(level_db / _STEP_DB))
    return OperatingPoint(links.sized_for(gain), gain)


def _usual_level_db(level_db: np.ndarray, needed: int) -> np.ndarray:
    """`(sites,)`: the median of `level_db`, `(points, sites)`, where a site is among the `needed` + 1 strongest.

    It is infinite for a site that never is.
    """
    is_needed = (-level_db).argsort(axis=1).argsort(axis=1) <= needed
    return np.array(
        [
            np.median(own[where]) if where.any() else np.inf
            for own, where in zip(level_db.T, is_needed.T, strict=True)
        ]
    )


def make_operating_point(
    layout: Layout, links: Links, capacity: np.ndarray, lift_weak_sites: bool
) -> OperatingPoint:
    """Each site's mean gain, in dB, over the points where its noise adds most to the worst errors of an even design.

    It is at most the site's usual gain. The worst point is often beside a site, and a design for that gain would have
    too few tones and too high sidelobes everywhere else.
    """
    ex, ey, distance = layout.heard(_points(layout))
    level_db = 10 * np.log10(np.maximum(layout.gain(distance), layout.least_gain))
    first = _operating_at(links, np.full(len(capacity), level_db.mean()))
    baseline = first.links.carried_to(links, even(first.links, capacity))
    curves = make_curves(links, baseline, layout.least_gain, rough=True)
    weight = layout.weight(distance, curves)
    matrix = fisher(weight, ex, ey, layout.unknown_clock)
    error = np.log(np.clip(matrix.squared_error(), 1e-100, 1e100)) / 2
    blame = matrix.leverage() * weight**2 / np.maximum(curves.at(layout.gain(distance)), 1e-300)
    blame = blame * np.exp(_SHARPNESS * (error - error.max()))[:, None] + 1e-300
    wanted = (blame * level_db).sum(axis=0) / blame.sum(axis=0)
    wanted = np.minimum(wanted, _usual_level_db(level_db, layout.needed))
    for _ in range(int(_MOST_LIFT_DB / _STEP_DB)):
        operating = _operating_at(links, wanted)
        energy = operating.links.energy(even(operating.links, capacity), operating.gain).sum(axis=1)
        weak = energy < _THRESHOLD / from_db(_STEP_DB / 2)
        if not (lift_weak_sites and weak.any()):
            break
        wanted += _STEP_DB * weak
    return operating


def hardest_points(layout: Layout, curves: Curves, known: np.ndarray) -> np.ndarray:
    """A few points with the largest errors, apart from each other, worst first. `known` are candidates."""
    points = np.vstack([known, _points(layout)])
    error, chosen = position_error(layout, curves, points), list[int]()
    while len(chosen) < _POINTS and error.max() > 0:
        chosen.append(int(error.argmax()))
        error[np.hypot(*(points - points[chosen[-1]]).T) < layout.region.area**0.5 / 8] = 0
    return points[chosen]
