"""Checking what a solver returns, and keeping the last design that passed."""

from typing import Any

import numpy as np
import pyomo.environ as pyo

from cranpos.design.design import finite
from cranpos.design.records import Round
from cranpos.formulation import extensions
from cranpos.formulation.circles import add_circles, violated_circles
from cranpos.formulation.model import TIE_BREAK
from cranpos.formulation.scaling import scaling_of
from cranpos.formulation.state import load_allocation, read_allocation, settle_bounds
from cranpos.links.allocations import fit_capacity
from cranpos.links.spectra import Allocation

_FEASIBLE = 1e-6  # Relative. Solvers promise about 1e-8.
_DUST = 1e-5  # Of a site's fullest bin. An interior-point solver leaves less than this in the bins it drops.
_NO_FLOOR = 1e-300


class Iterates:
    """For cranpos's own model. It splits by site, so each site keeps the best spectrum that it has had."""

    def __init__(self, model: Any) -> None:
        self.model, self.problem = model, scaling_of(model).problem
        self.allocation: Allocation | None = None
        self.information = np.zeros(len(self.problem.capacity))
        self.bounds = np.array([np.inf])
        self.history: list[Round] = []
        self.iterations = 0
        self.improvement = np.inf  # Relative, in the last round.
        self.complaint = ""

    @property
    def tie_break(self) -> float:
        """Where sites do not compete any weight has the same optimum, and a large one is the most accurate."""
        return 1.0

    def begin(self) -> None:
        self.accept(scaling_of(self.model).start, 0, None)

    def _within_capacity(self, allocation: Allocation) -> Allocation:
        links = self.problem.links
        return fit_capacity(links, allocation, np.minimum(links.rate(allocation), self.problem.capacity))

    def accept(self, allocation: Allocation, iterations: int, change: float | None) -> bool:
        """Take an iterate, if it is feasible once any excess within the solver's tolerance is trimmed."""
        allocation = self._within_capacity(allocation)
        information = self.problem.links.information(allocation)
        if self.allocation is not None:
            worse = ~(information >= self.information)
            allocation.assign(worse, self.allocation.rows(worse))
            information[worse] = self.information[worse]
            self.improvement = float((information / np.maximum(self.information, _NO_FLOOR)).max()) - 1
        # More information never raises a bound, so a rise could only be the tolerance of finding it.
        self.bounds = np.minimum(self.problem.circle_bounds(information), self.bounds.max())
        self._record(allocation, information, iterations, change)
        return True

    def _record(self, allocation: Allocation, information: np.ndarray, iterations: int, change: float | None) -> None:
        problem = self.problem
        self.allocation, self.information = allocation, information
        self.history.append(
            Round(
                round=self.history[-1].round + 1 if self.history else int(change is not None),
                cover_bound_m=problem.cover_bound(self.bounds),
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
        violated = violated_circles(self.model, self.bounds)
        if violated:
            add_circles(self.model, violated)
            settle_bounds(self.model)
        return bool(violated)

    def finish(self) -> Allocation | None:
        """The last feasible allocation, with its dust dropped and any slack in its rates spent."""
        if self.allocation is None:
            return None
        links, capacity = self.problem.links, self.problem.capacity
        spent = links.bits(self.allocation) * self.allocation.share
        kept = spent > _DUST * spent.max(axis=1, keepdims=True)
        clean = fit_capacity(links, Allocation(self.allocation.share * kept, self.allocation.fineness), capacity)
        worse = links.information(clean) < self.information * (1 - 1e-9)
        clean.assign(worse, fit_capacity(links, self.allocation, capacity).rows(worse))
        return clean


class UserIterates(Iterates):
    """For a model that the user may have extended. Nothing is kept unless their constraints hold for it."""

    def __init__(self, model: Any) -> None:
        super().__init__(model)
        self.objective = extensions.active_objective(model)
        self.constraints = extensions.added_constraints(model)
        self.own_objective = extensions.has_own_objective(model)
        self.value = np.inf
        self.values: list[tuple[Any, float]] = []

    @property
    def tie_break(self) -> float:
        chosen = self.model.tie_break.value
        free = chosen == TIE_BREAK and self.own_objective and extensions.splits_by_site(self.model, self.constraints)
        return 1.0 if free else chosen

    def begin(self) -> None:
        """The start is wherever the variables stand, and need not be feasible."""
        self.accept(read_allocation(self.model), 0, None)

    def _violation(self, allocation: Allocation) -> tuple[float, str]:
        load_allocation(self.model, allocation, _NO_FLOOR)
        return extensions.worst_violation(self.model, self.constraints)

    def accept(self, allocation: Allocation, iterations: int, change: float | None) -> bool:
        problem = self.problem
        over = problem.links.rate(allocation) > problem.capacity * (1 + _FEASIBLE)
        if over.any():
            self.complaint = f"site {over.argmax()} is over its capacity. Raise that in the scenario, not in the model"
            return False
        allocation = self._within_capacity(allocation)
        size, name = self._violation(allocation)
        if size > _FEASIBLE:
            self.complaint = f"{name} is violated by {size:.3g}"
            return False
        information = problem.links.information(allocation)
        self.bounds = problem.circle_bounds(information)
        if not violated_circles(self.model, self.bounds):  # Otherwise t is too low, and so is any limit on it.
            value = pyo.value(self.objective, exception=False)
            value = np.inf if value is None else value
            self.improvement = abs(value - self.value) / max(abs(value), 1e-9) if np.isfinite(value) else np.inf
            self.value = value
            self.values = [(variable, variable.value) for variable in self.model.component_data_objects(pyo.Var)]
            self._record(allocation, information, iterations, change)
        return True

    def is_proven(self, gap: float) -> bool:
        return self.own_objective and super().is_proven(gap)

    def finish(self) -> Allocation | None:
        """The last feasible allocation, left in the model too. It is tidied only where that breaks nothing."""
        if self.allocation is None:
            return None
        for variable, value in self.values:
            variable.set_value(value, skip_validation=True)
        allowed = max(self._violation(self.allocation)[0], 1e-10)
        tidy = super().finish()
        assert tidy is not None
        fixed = any(v.fixed for name in ("m", "n", "information") for v in self.model.component(name).values())
        if self.own_objective and not fixed and self._violation(tidy)[0] <= allowed:
            return tidy
        load_allocation(self.model, self.allocation, _NO_FLOOR)
        return self.allocation
