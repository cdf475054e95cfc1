"""A waveform that the centre does not know, so that it locates by cross-correlation.

Only pairs of sites then have information, and no site has an optimum of its own. What this class
computes for one site is for a known waveform. That is an upper bound, and gives the model its units.
"""

from functools import cached_property

import numpy as np

from cranpos.design.gap import relative_gap
from cranpos.design.operating_point import OperatingPoint, hardest_points, make_operating_point
from cranpos.design.problem import EvaluatedDesign, Problem
from cranpos.design.unknown_waveform_bound import least_joint_error
from cranpos.design.waterfilling.optimum import Optimum, waterfill
from cranpos.dsp.estimators.ambiguity import Deployment, unknown_waveform_outlier_risk
from cranpos.dsp.estimators.cross_correlation import CrossCorrelator
from cranpos.dsp.estimators.estimator import Estimator
from cranpos.physics.allocations import even_at, fit_capacity
from cranpos.physics.curves import Curves
from cranpos.physics.geometry.circles import Circles
from cranpos.physics.geometry.error import position_error
from cranpos.physics.geometry.layout import Layout
from cranpos.physics.geometry.sampling import samples, spread_out
from cranpos.physics.geometry.worst_case import worst_case
from cranpos.physics.links import LN2, Allocation, Links
from cranpos.physics.pair_information import JointCurves
from cranpos.physics.unknown_waveform import UnknownWaveform
from cranpos.scenario.environments import Environment
from cranpos.scenario.schema import Scenario

_POINTS = 24  # Of the region. They only choose among a few shares.
# A weak signal's information goes with the square of what a tone keeps, which is most at this rate.
_WEAK_NATS = 1.3
_FACTORS, _LEVELLING = 2.0 ** np.arange(-1.5, 2.1, 0.5), (0.0, 0.5, 1.0)
# The model's points lie closer together where the error is over this of the worst.
_HARD, _MOST_POINTS = 0.85, 300
_NUDGE = 0.02  # Of a capacity: the step of the central difference for its price.
_BOUND_POINTS = 4  # The worst points that the lower bound is taken at.


class UnknownWaveformProblem(Problem):
    """An unknown waveform. The design and its bound ignore multipath."""

    signal_model = UnknownWaveform
    worst_case_is_sampled = True
    solver_free_method = "even"
    default_spread = None  # The penalty on sidelobes takes the place of a spread.

    @classmethod
    def applies_to(cls, scenario: Scenario) -> bool:
        return not scenario.signal.known

    def estimator_for(self, environment: Environment) -> type[Estimator]:
        return CrossCorrelator

    def outlier_risk(self, deployment: Deployment, point: np.ndarray) -> float:
        return unknown_waveform_outlier_risk(deployment, point)

    def find_operating_point(self) -> OperatingPoint:
        return make_operating_point(
            self.layout, self.links, self.priced_capacity, lift_weak_sites=False
        )

    def information(self, allocation: Allocation) -> np.ndarray:
        return self.operating.links.information(self.at_operating_gain(allocation))

    def optimize_sites(self, operating: OperatingPoint, capacity: np.ndarray) -> Optimum:
        return waterfill(operating.links, capacity)

    def curves(self, allocation: Allocation) -> JointCurves:
        known = super().curves(allocation)
        return JointCurves(
            known.level, known.shapes, known.row, links=self.links, allocation=allocation
        )

    @cached_property
    def reference(self) -> Allocation:
        return joint_even(self.layout, self.links, self.operating.links, self.priced_capacity)

    @property
    def reference_error(self) -> float:
        return float(self.circle_bounds(self.curves(self.reference)).max())

    def even(self) -> Allocation:
        return fit_capacity(self.links, self.reference, self.capacity)

    def default_start(self) -> Allocation:
        """Return the even design. White quantization is too coarse to show a waveform."""
        return self.even()

    @cached_property
    def convex(self) -> bool:
        return False  # A site may do best to send only the tones that its partners send.

    @cached_property
    def circles(self) -> Circles | None:
        return None  # The paper's bound within a circle needs a weight for each site alone.

    def stand_in_points(self) -> np.ndarray:
        return joint_points(self.active_layout, self.curves(self.reference)[self.active])

    def circle_bounds(self, curves: Curves) -> np.ndarray:
        """Return the squared error at each of `model_circles`, which are points, in m^2."""
        points = self.model_circles.centre
        return position_error(self.active_layout, curves[self.active], points) ** 2

    def design_gap(self, design: EvaluatedDesign) -> float:
        points = hardest_points(self.layout, design.curves, design.proof.hot_points)
        capacity = self.capacity * self.rate_scale
        lower_bound_m = least_joint_error(
            self.layout, self.links, capacity, design.allocation, points[:_BOUND_POINTS]
        )
        return relative_gap(float(design.proof.ceiling_m), lower_bound_m)

    def prices(self, curves: Curves, point: np.ndarray) -> np.ndarray:
        assert isinstance(curves, JointCurves), "they come from self.curves"
        return joint_prices(self.layout, curves, self.capacity, point)


def _errors(layout: Layout, links: Links, allocation: Allocation, points: np.ndarray) -> np.ndarray:
    return position_error(
        layout, JointCurves(np.ones(len(links.noise)), links=links, allocation=allocation), points
    )


def joint_even(layout: Layout, links: Links, sized: Links, capacity: np.ndarray) -> Allocation:
    """The same share of every bin that holds signal. `sized` are the `links` at their operating gains.

    Each site alone would send about ln(1 + s) nats a tone, but a tone that only one sends is lost. So the shares are
    the best of a few between each site's own and one for all.
    """
    corners = layout.corners[:: len(layout.corners) // _POINTS + 1]
    points = np.vstack(
        [corners[layout.allows(corners)], layout.sample(_POINTS, np.random.default_rng(0))]
    )
    live = links.signal > 0
    own = np.maximum(capacity * LN2 / live.mean(), 1e-300) / (
        _WEAK_NATS + np.log1p(sized.load[:, live]).mean(axis=1)
    )
    own = np.minimum(own, np.sort(own)[-2])
    usual = np.median(own[capacity > 1e-6 * capacity.max()])
    shares = [
        np.minimum(factor * own * (usual / own) ** level, 1)
        for level in _LEVELLING
        for factor in _FACTORS
    ]
    designs = (even_at(links, capacity, share[:, None]) for share in np.unique(shares, axis=0))
    return min(designs, key=lambda design: _errors(layout, links, design, points).max())


def joint_points(layout: Layout, curves: Curves) -> np.ndarray:
    """`(points, 2)`, m: the worst points of the design with these `curves`, and others all over the region."""
    points, errors = samples(layout, curves, worst_case(layout, curves).hot_points)
    width = layout.region.area**0.5
    hard = points[errors > _HARD * errors[0]]
    hard, rest = (
        hard[spread_out(hard, width / 40, _MOST_POINTS // 2)],
        points[spread_out(points, width / 12, _MOST_POINTS)],
    )
    return np.array(list(dict.fromkeys(map(tuple, np.vstack([hard, rest]))))[:_MOST_POINTS])


def joint_prices(
    layout: Layout, curves: JointCurves, capacity: np.ndarray, point: np.ndarray
) -> np.ndarray:
    """`(sites,)`, m per bit/s/Hz: how fast the error at `point` falls as each site refines the tones that it sends.

    A silent site takes a little of the even design's.
    """
    links, allocation = curves.links, curves.allocation
    rates = links.rate(allocation)
    step = _NUDGE * np.where(rates > 0, rates, np.median(capacity[capacity > 0]))
    lent = even_at(links, 2 * step, np.tile(_NUDGE * allocation.share.max(axis=0), (len(rates), 1)))
    less, more = (
        fit_capacity(links, allocation, (rates + sign * step) * (rates > 0)) for sign in (-1, 1)
    )
    more.assign(rates == 0, lent.rows(rates == 0))
    errors = np.empty((2, len(rates)))
    for row, site in np.ndindex(errors.shape):
        mine, other = (np.arange(len(rates)) == site)[:, None], (less, more)[row]
        mixed = Allocation(
            *(np.where(mine, new, old) for new, old in zip(other, allocation, strict=True))
        )
        errors[row, site] = _errors(layout, links, mixed, point[None])[0]
    return (errors[0] - errors[1]) / (2 * step)
