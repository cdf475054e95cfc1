"""A waveform that the centre does not know, so that it locates by cross-correlation.

Only pairs of sites then have information, and no site has an optimum of its own. What this class
computes for one site is the information that the site would have about a known waveform. That
information is an upper bound, and gives the model its units.

The paper's cover of circles gives no bound here. A model holds sample points in its place, as
circles of radius 0, so `model_circles` and `circle_bounds` refer to those points.

A *share* is the fraction of a bin's tones that a site sends. The *even design* is the baseline in
which a site sends the same share of every bin.
"""

from functools import cached_property

import numpy as np

from cranpos.design.gap import relative_gap
from cranpos.design.operating_point import OperatingPoint, make_operating_point
from cranpos.design.problem import EvaluatedDesign, Problem
from cranpos.design.sample_points import hardest_points, sample_points
from cranpos.design.unknown_waveform_bound import unknown_waveform_lower_bound
from cranpos.design.waterfilling.optimum import Optimum, waterfill
from cranpos.dsp.estimators.cross_correlation import CrossCorrelationEstimator
from cranpos.dsp.estimators.estimator import Estimator
from cranpos.dsp.estimators.outlier_risk import Deployment, unknown_waveform_outlier_risk
from cranpos.physics.allocation import Allocation
from cranpos.physics.allocation_rules import even_allocation_with_share, fit_capacity
from cranpos.physics.curves import InformationCurves
from cranpos.physics.geometry.circles import Circles
from cranpos.physics.geometry.error import position_error
from cranpos.physics.geometry.layout import Layout
from cranpos.physics.geometry.sampling import choose_separated_points, sample_errors
from cranpos.physics.geometry.worst_case import worst_case
from cranpos.physics.links import Links
from cranpos.physics.units import LN2
from cranpos.physics.unknown_waveform import UnknownWaveform
from cranpos.physics.unknown_waveform_curves import UnknownWaveformCurves
from cranpos.scenario.environments import Environment
from cranpos.scenario.schema import Scenario

# The even design is the best of a few candidates, which this many points are enough to rank.
_EVEN_SAMPLE_POINTS = 24
# At r nats, a tone of a weak signal keeps m = 1 - e^-r of its SNR, and a pair's information goes
# with m^2. The information for each nat, m^2 / r, is greatest at about this r.
_WEAK_SIGNAL_NATS = 1.3
# The candidates' shares are these multiples of a first estimate.
_SHARE_FACTORS = 2.0 ** np.arange(-1.5, 2.1, 0.5)
# The estimate is also moved toward the median share, by these fractions on a logarithmic scale.
_LEVELLING_FRACTIONS = (0.0, 0.5, 1.0)
# A site with under this fraction of the largest capacity is left out of the median share.
_SILENT_FRACTION = 1e-6
# This keeps the share of a silent site above 0, so that it can be divided by.
_MIN_NATS = 1e-300

# A model holds at most this many points, and at most half of them are hard ones.
_MAX_MODEL_POINTS = 300
# A point is hard if its error is over this fraction of the worst.
_HARD_FRACTION = 0.85
# The region's width is this many times the spacing of the hard points.
_HARD_POINTS_ACROSS = 40
# The region's width is this many times the spacing of the other points.
_OTHER_POINTS_ACROSS = 12

# The relative step in rate of the central difference that gives a price.
_PRICE_STEP = 0.02
# To find its price, a silent site sends this fraction of the tones that the other sites send.
_TRIAL_TONE_FRACTION = 0.02
# The lower bound is taken at this many of the hardest points.
_BOUND_POINTS = 4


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
        return CrossCorrelationEstimator

    def outlier_risk(self, deployment: Deployment, point: np.ndarray) -> float:
        return unknown_waveform_outlier_risk(deployment, point)

    def find_operating_point(self) -> OperatingPoint:
        return make_operating_point(
            self.layout, self.links, self.capacity_per_tone, lift_weak_sites=False
        )

    def information(self, allocation: Allocation) -> np.ndarray:
        return self.operating.links.information(self.at_operating_gain(allocation))

    def optimize_sites(self, operating: OperatingPoint, capacity: np.ndarray) -> Optimum:
        return waterfill(operating.links, capacity)

    def curves(self, allocation: Allocation) -> UnknownWaveformCurves:
        known = super().curves(allocation)
        return UnknownWaveformCurves(
            known.level, known.shapes, known.shape_row, links=self.links, allocation=allocation
        )

    @cached_property
    def unrounded_even(self) -> Allocation:
        return _best_even_design(
            self.layout, self.links, self.operating.links, self.capacity_per_tone
        )

    @property
    def even_squared_error(self) -> float:
        return float(self.circle_bounds(self.curves(self.unrounded_even)).max())

    def even(self) -> Allocation:
        return fit_capacity(self.links, self.unrounded_even, self.capacity)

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
        return _model_points(self.active_layout, self.curves(self.unrounded_even)[self.active])

    def circle_bounds(self, curves: InformationCurves) -> np.ndarray:
        """Return the squared error at each of `model_circles`, which are points, in m^2."""
        points = self.model_circles.centre
        return position_error(self.active_layout, curves[self.active], points) ** 2

    def design_gap(self, design: EvaluatedDesign) -> float:
        points = hardest_points(
            self.layout, design.curves, design.worst_case_bound.near_worst_points
        )
        capacity = self.capacity * self.rate_scale
        lower_bound_m = unknown_waveform_lower_bound(
            self.layout, self.links, capacity, design.allocation, points[:_BOUND_POINTS]
        )
        return relative_gap(float(design.worst_case_bound.upper_bound_m), lower_bound_m)

    def prices(self, curves: InformationCurves, point: np.ndarray) -> np.ndarray:
        assert isinstance(curves, UnknownWaveformCurves), "they come from self.curves"
        return _finite_difference_prices(self.layout, curves, self.capacity, point)


def _errors_m(
    layout: Layout, links: Links, allocation: Allocation, points: np.ndarray
) -> np.ndarray:
    """Return the error bound of `allocation` at each of `points`, `(points,)` in metres."""
    curves = UnknownWaveformCurves(np.ones(len(links.noise)), links=links, allocation=allocation)
    return position_error(layout, curves, points)


def _best_even_design(
    layout: Layout, links: Links, operating_links: Links, capacity: np.ndarray
) -> Allocation:
    """Return a design in which each site sends the same share of every bin that holds signal.

    With s as its effective peak SNR, a site alone would best spend about
    `_WEAK_SIGNAL_NATS` + ln(1 + s) nats on a tone, which gives a first estimate of its share. But a
    tone that only one site sends is lost. So several candidates are compared, which range from
    each site's own estimate to one share for all.
    """
    has_signal = links.signal > 0
    available_nats = np.maximum(capacity * LN2 / has_signal.mean(), _MIN_NATS)
    strong_signal_nats = np.log1p(operating_links.peak_snr[:, has_signal]).mean(axis=1)
    site_share = available_nats / (_WEAK_SIGNAL_NATS + strong_signal_nats)
    # All sites send a bin's tones in the same order, so those beyond the second largest share would
    # have no partner.
    second_largest = np.sort(site_share)[-2]
    site_share = np.minimum(site_share, second_largest)
    median_share = np.median(site_share[capacity > _SILENT_FRACTION * capacity.max()])

    shares = []
    for fraction in _LEVELLING_FRACTIONS:
        levelling = (median_share / site_share) ** fraction
        for factor in _SHARE_FACTORS:
            shares.append(np.minimum(factor * site_share * levelling, 1))

    points = sample_points(layout, _EVEN_SAMPLE_POINTS)
    candidates = (
        even_allocation_with_share(links, capacity, share[:, None])
        for share in np.unique(shares, axis=0)
    )
    return min(candidates, key=lambda candidate: _errors_m(layout, links, candidate, points).max())


def _model_points(layout: Layout, curves: InformationCurves) -> np.ndarray:
    """Return the hardest points for `curves` and others all over the region, `(points, 2)` in m."""
    points, errors_m = sample_errors(layout, curves, worst_case(layout, curves).near_worst_points)
    width_m = layout.region.area**0.5
    worst_m = errors_m[0]  # The samples are sorted by their errors.
    hard = points[errors_m > _HARD_FRACTION * worst_m]
    hard = hard[
        choose_separated_points(hard, width_m / _HARD_POINTS_ACROSS, _MAX_MODEL_POINTS // 2)
    ]
    others = points[
        choose_separated_points(points, width_m / _OTHER_POINTS_ACROSS, _MAX_MODEL_POINTS)
    ]

    chosen = np.vstack([hard, others])
    _, first_occurrences = np.unique(chosen, axis=0, return_index=True)
    return chosen[np.sort(first_occurrences)[:_MAX_MODEL_POINTS]]


def _finite_difference_prices(
    layout: Layout, curves: UnknownWaveformCurves, capacity: np.ndarray, point: np.ndarray
) -> np.ndarray:
    """Return how fast the error at `point` falls with each site's rate, in m per bit/s/Hz.

    A site spends the extra rate on the tones that it sends already. A silent site instead starts
    to send a few of the tones that the others send.
    """
    links = curves.links
    allocation = curves.allocation
    rates = links.rate(allocation)
    sends = rates > 0
    step = _PRICE_STEP * np.where(sends, rates, np.median(capacity[capacity > 0]))

    coarser = fit_capacity(links, allocation, np.where(sends, rates - step, 0.0))
    finer = fit_capacity(links, allocation, np.where(sends, rates + step, 0.0))
    # A silent site goes from a rate of 0 to twice the step, so that every difference is as wide.
    first_share = np.tile(_TRIAL_TONE_FRACTION * allocation.share.max(axis=0), (len(rates), 1))
    first_tones = even_allocation_with_share(links, 2 * step, first_share)
    finer.assign(~sends, first_tones.select_sites(~sends))

    def error_if_changed(site: int, changed: Allocation) -> float:
        trial = Allocation(allocation.share.copy(), allocation.log_noise_ratio.copy())
        row = slice(site, site + 1)
        trial.assign(row, changed.select_sites(row))
        return _errors_m(layout, links, trial, point[None])[0]

    reduction_m = np.empty(len(rates))
    for site in range(len(rates)):
        reduction_m[site] = error_if_changed(site, coarser) - error_if_changed(site, finer)
    return reduction_m / (2 * step)
