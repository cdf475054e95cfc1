"""The costly figures that follow from a design's spectra, each computed once, on first use.

A design is often copied with another status, message or plan. Such copies share one `Figures`, so
that none of them proves the worst case again.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cranpos.design.classes import make_problem
from cranpos.design.outages import Outage, planned_area, ranked_outages
from cranpos.design.problem import Problem
from cranpos.design.records import PlanReport
from cranpos.physics.allocation import Allocation
from cranpos.physics.curves import InformationCurves
from cranpos.physics.geometry.layout import Layout
from cranpos.physics.geometry.worst_case import TOLERANCE, WorstCase, worst_case
from cranpos.physics.links import Links
from cranpos.scenario.schema import Scenario

# This turns the natural logarithm of a power into decibels.
_DB_PER_LOG = 10 / math.log(10)


class Spectra(NamedTuple):
    """A design as its user sees it. Both arrays are `(sites, bins)`."""

    share: np.ndarray
    noise_dbm_hz: np.ndarray  # The density of the quantization noise.

    @classmethod
    def from_allocation(cls, links: Links, allocation: Allocation) -> "Spectra":
        """Return the spectra of `allocation`. A dropped bin has a share of 0 and infinite noise."""
        noise_dbm_hz = _DB_PER_LOG * (np.log(links.noise) - allocation.log_noise_ratio)
        share = np.where(np.isinf(noise_dbm_hz), 0.0, allocation.share)
        noise_dbm_hz[share == 0] = np.inf
        return cls(share=share, noise_dbm_hz=noise_dbm_hz)

    def to_allocation(self, links: Links) -> Allocation:
        """Undo `from_allocation`."""
        return Allocation(self.share, np.log(links.noise) - self.noise_dbm_hz / _DB_PER_LOG)


class Scope(NamedTuple):
    """The part of a plan's request that the worst case depends on. The defaults are for no plan."""

    outages: int = 0
    coverage: float | None = None
    tolerance: float = TOLERANCE

    @classmethod
    def from_plan(cls, plan: PlanReport | None) -> "Scope":
        if plan is None:
            return cls()
        return cls(outages=plan.outages, coverage=plan.coverage, tolerance=plan.proof_tolerance)


class Figures:
    """The figures of `spectra` within `scope`. `Design` describes each of them.

    A caller that already has the scenario's `problem`, or the `worst_case_bound`, can pass
    them, and they are then not computed again.
    """

    def __init__(
        self,
        scenario: Scenario,
        spectra: Spectra,
        scope: Scope,
        problem: Problem | None = None,
        worst_case_bound: WorstCase | None = None,
    ) -> None:
        self._scenario = scenario
        self._spectra = spectra
        self._scope = scope
        self._problem = problem
        self._worst_case_bound = worst_case_bound

    def reused_for(self, scenario: Scenario, spectra: Spectra, scope: Scope) -> "Figures":
        """Return the figures for these inputs, with all of this object's work that still holds."""
        if scenario is not self._scenario:
            return Figures(scenario, spectra, scope)
        same_share = spectra.share is self._spectra.share
        same_noise = spectra.noise_dbm_hz is self._spectra.noise_dbm_hz
        if not (same_share and same_noise):
            return Figures(scenario, spectra, scope, self._problem)
        if scope == self._scope:
            return self
        # A bound on the same area stays valid, whatever tolerance it was proven to.
        same_area = scope.outages == self._scope.outages and scope.coverage == self._scope.coverage
        return Figures(
            scenario, spectra, scope, self._problem, self._worst_case_bound if same_area else None
        )

    @property
    def problem(self) -> Problem:
        if self._problem is None:
            self._problem = make_problem(self._scenario)
        return self._problem

    @property
    def worst_case_bound(self) -> WorstCase:
        if self._worst_case_bound is None:
            self._worst_case_bound = worst_case(self.area, self.curves, self._scope.tolerance)
        return self._worst_case_bound

    @property
    def allocation(self) -> Allocation:
        # This is not kept, because it is as large as the spectra and quick to compute.
        return self._spectra.to_allocation(self.problem.links)

    @cached_property
    def information(self) -> np.ndarray:
        return self.problem.information(self.allocation)

    @cached_property
    def curves(self) -> InformationCurves:
        return self.problem.curves(self.allocation)

    @cached_property
    def area(self) -> Layout:
        scope = self._scope
        return planned_area(self.problem.layout, self.curves, scope.outages, scope.coverage)

    @cached_property
    def cover_bound_m(self) -> float | None:
        if self.problem.circles is None:
            return None
        return self.problem.cover_bound(self.problem.circle_bounds(self.curves))

    @cached_property
    def gap(self) -> float:
        """The gap to the problem's own lower bound. A plan or an edited model has another gap."""
        return self.problem.design_gap(self)

    @cached_property
    def outages(self) -> tuple[Outage, ...]:
        keep_area = self._scope.outages > 0
        return ranked_outages(self.problem, self.curves, self.area, keep_area, self._scope.coverage)
