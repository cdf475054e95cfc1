"""Checking what a solver returns, and keeping the last design that passed."""

from typing import Any

import numpy as np

from cranpos.design.design import finite
from cranpos.design.records import Round
from cranpos.formulation.circles import add_circles, violated_circles
from cranpos.formulation.demands import Demands
from cranpos.formulation.filters import curves_of, freeze_filter
from cranpos.formulation.scaling import scaling_of
from cranpos.formulation.state import LEAST_START_N, Cells, allocation_from, cells_from
from cranpos.links.allocations import fit_capacity
from cranpos.links.spectra import Allocation

_DUST = 1e-5  # Of a site's fullest bin. An interior-point solver leaves less than this in the bins it drops.


class Iterates:
    """For cranpos's own model. It splits by site, so each site keeps the best spectrum that it has had."""

    def __init__(self, model: Any, demands: Demands | None = None) -> None:
        self.model, self.scaling = model, scaling_of(model)
        self.problem, self.demands = self.scaling.problem, demands or Demands(self.scaling)
        self.allocation: Allocation | None = None
        self.information = np.zeros(len(self.problem.capacity))
        self.bounds = np.array([np.inf])
        self.history: list[Round] = []
        self.iterations = 0
        self.improvement = np.inf  # Relative, in the last round.
        self.complaint = ""
        self.satisfied = True  # Whether the last iterate met the constraints.
        self.inertia = np.zeros(len(self.information))  # Of each site's filter. It grows where a round overshoots.

    @property
    def tie_break(self) -> float:
        """Where sites do not compete any weight has the same optimum, and a large one is the most accurate."""
        return 1.0

    def objective_size(self) -> float:
        return 1.0

    def begin(self) -> Cells:
        """Record the start, and return it."""
        self._take(self.scaling.start, 0, None)
        return cells_from(self.model, self.scaling.start, LEAST_START_N)

    def refreeze(self, cells: Cells) -> None:
        """Set the parameters that follow the design, for the next round."""
        if self.scaling.filtered:
            freeze_filter(self.model, cells[0] * cells[1], self.inertia)

    def _within_capacity(self, allocation: Allocation) -> Allocation:
        links = self.problem.links
        return fit_capacity(links, allocation, np.minimum(links.rate(allocation), self.problem.capacity))

    def accept(self, cells: Cells, iterations: int, change: float | None) -> bool:
        """Take an iterate, if it is feasible once any excess within the solver's tolerance is trimmed."""
        self._take(allocation_from(self.model, *cells), iterations, change)
        return True

    def _take(self, allocation: Allocation, iterations: int, change: float | None) -> None:
        allocation = self._within_capacity(allocation)
        information = self.problem.information(allocation)
        if self.allocation is not None:
            worse = ~(information >= self.information)
            self.inertia = np.where(worse, (1 + self.inertia) / 2, self.inertia / 2)
            allocation.assign(worse, self.allocation.rows(worse))
            information[worse] = self.information[worse]
            self.improvement = float((information / np.maximum(self.information, 1e-300)).max()) - 1
        # More information never raises a bound, so a rise could only be the tolerance of finding it.
        self.bounds = np.minimum(self.problem.circle_bounds(curves_of(self.model, information)), self.bounds.max())
        self._record(allocation, information, iterations, change)

    def _record(self, allocation: Allocation, information: np.ndarray, iterations: int, change: float | None) -> None:
        problem = self.problem
        self.allocation, self.information = allocation, information
        self.history.append(
            Round(
                round=self.history[-1].round + 1 if self.history else int(change is not None),
                cover_bound_m=self.scaling.covered.cover_bound(self.bounds),
                gap=finite(problem.gap(information)),
                change=change,
                iterations=iterations,
                most_load=float(
                    (problem.links.rate(allocation)[problem.active] / problem.capacity[problem.active]).max()
                ),
            )
        )

    def is_proven(self, gap: float) -> bool:
        return self.allocation is not None and self.problem.gap(self.information) <= gap

    def add_violated_circles(self) -> bool:
        violated = violated_circles(self.model, self.bounds) if self.demands.uses_t else []
        add_circles(self.model, violated)
        return bool(violated)

    def _without_dust(self, allocation: Allocation) -> Allocation:
        spent = self.problem.links.bits(allocation) * allocation.share
        fullest = np.maximum(spent.max(axis=1), 0.1 * self.problem.capacity)
        return Allocation(allocation.share * (spent > _DUST * fullest[:, None]), allocation.log_noise_ratio)

    def finish(self) -> Allocation | None:
        """The last feasible allocation, with its dust dropped and any slack in its rates spent."""
        if self.allocation is None:
            return None
        links, capacity = self.problem.links, self.problem.capacity
        clean = fit_capacity(links, self._without_dust(self.allocation), capacity)
        worse = self.problem.information(clean) < self.information * (1 - 1e-9)
        clean.assign(worse, fit_capacity(links, self.allocation, capacity).rows(worse))
        return clean
