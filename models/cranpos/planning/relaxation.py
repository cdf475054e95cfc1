"""The linear program of tangents: keeping its cuts, solving it, and checking its optimum."""

from typing import Any, NamedTuple

import numpy as np

from cranpos.design.network import Limit, Network
from cranpos.design.problem import Problem
from cranpos.errors import SolveError
from cranpos.formulation import planning
from cranpos.formulation.planning import InformationCut, PrecisionCut
from cranpos.geometry.error import precision_tangent
from cranpos.links.waterfilling import waterfill
from cranpos.solvers.driver import Driver

_BITES = 1e-6  # A cut is added only if it removes the last solution by this much, relatively.
_FAINT = 1e-6  # Of precision. A site that can add no more to a cut is counted at its most, in the intercept.
_NEGLIGIBLE = 2e-9  # Solvers drop a smaller coefficient, which would make its cut too low.
_IDLE_ROUNDS = 4


class Stopped(SolveError):
    """The search ended early, with the status of a failed solve."""

    def __init__(self, status: str, message: str) -> None:
        super().__init__(message)
        self.status = status


class Solution(NamedTuple):
    capacity: np.ndarray  # (sites,), bit/s/Hz
    information: np.ndarray  # (sites,), as the cuts allow
    precision: float
    spent: float


class Certificate(NamedTuple):
    """The optimum, and what one unit more of each limit would add to the precision or take off the spending."""

    value: float
    budget_price: float
    group_prices: np.ndarray
    ceiling_prices: np.ndarray


class Relaxation:
    """Arguments and results are in real units. `start` and its `precision` set the model's own."""

    def __init__(
        self, problem: Problem, network: Network, spend: np.ndarray, start: np.ndarray, precision: float
    ) -> None:
        self.problem, self.precision_unit = problem, precision
        self.capacity_unit = float(start.max())
        self.spend_unit = self.capacity_unit * float(spend.max() or 1)
        self.information_unit = waterfill(problem.links, np.full(len(start), self.capacity_unit)).ceiling
        self.ceiling = network.ceiling / self.capacity_unit
        # Twice the most, so that this bound never binds, and never takes the price that belongs to a ceiling.
        self.most_information = 2 * waterfill(problem.links, network.ceiling).ceiling / self.information_unit
        self.groups = [Limit(name, weight, most / self.capacity_unit) for name, weight, most in network.groups]
        self.spend = spend / float(spend.max() or 1)
        self.model = planning.build(self.ceiling, self.most_information, self.groups, self.spend)
        self.cuts: list[tuple[InformationCut | PrecisionCut, Any, int]] = []  # With its row, and its idle rounds.

    def _add(self, cut: InformationCut | PrecisionCut) -> None:
        self.cuts.append((cut, planning.add_cut(self.model, cut), 0))

    def cut_information(self, capacity: np.ndarray, last: Solution | None) -> np.ndarray:
        """Add each site's tangent at `capacity`. Returns the best information there."""
        _, ceiling, slope = waterfill(self.problem.links, capacity)
        intercept = np.maximum(ceiling - slope * capacity, 0)
        bites = last.information > (intercept + slope * last.capacity) * (1 + _BITES) if last else slope >= 0
        for site in np.flatnonzero(bites).tolist():
            unit = self.information_unit[site]
            cut = InformationCut(site, intercept[site] / unit, slope[site] * self.capacity_unit / unit)
            if cut.slope < _NEGLIGIBLE:
                cut = InformationCut(site, cut.intercept + cut.slope * self.ceiling[site], 0.0)
            self._add(cut)
        return ceiling

    def cut_precision(self, information: np.ndarray, points: np.ndarray, last: Solution | None) -> None:
        """Add the tangents at `information` of the precision at `points`."""
        precision, gradient = precision_tangent(self.problem.layout, information, points)
        intercept = np.maximum(precision - gradient @ information, 0)
        bites = last.precision > (intercept + gradient @ last.information) * (1 + _BITES) if last else intercept >= 0
        slopes = gradient[bites] * self.information_unit / self.precision_unit
        for constant, slope in zip(intercept[bites] / self.precision_unit, slopes, strict=True):
            faint = (slope * self.most_information < _FAINT) | (slope < _NEGLIGIBLE)
            self._add(PrecisionCut(float(constant + slope[faint] @ self.most_information[faint]), slope * ~faint))

    def drop_idle_cuts(self, solution: Solution) -> None:
        """Dense rows that have long been slack only slow the solver."""
        information, precision = solution.information / self.information_unit, solution.precision / self.precision_unit
        kept: list[tuple[InformationCut | PrecisionCut, Any, int]] = []
        for cut, row, idle in self.cuts:
            if isinstance(cut, PrecisionCut) and cut.intercept + cut.slope @ information > 1.01 * precision:
                if idle < _IDLE_ROUNDS:
                    kept.append((cut, row, idle + 1))
                else:
                    del self.model.precision_cuts[row.index()]
            else:
                kept.append((cut, row, 0))
        self.cuts = kept

    def _scaled(self, budget: float | None, precision: float | None) -> tuple[float | None, float | None]:
        return budget and budget / self.spend_unit, precision and precision / self.precision_unit

    def solve(self, driver: Driver, budget: float | None, precision: float | None = None) -> Solution | None:
        """The best precision for `budget`, or the least spending for `precision`. None if nothing reaches that."""
        model = self.model
        planning.ask(model, *self._scaled(budget, precision))
        with driver.session(model):
            outcome = driver.solve(model)
        if outcome.status != "solved":
            if precision is not None and self.certify(budget, precision) is None:
                return None
            raise Stopped(outcome.status, f"{driver.name} stopped with status {outcome.status} ({outcome.message})")
        capacity, information = (
            np.maximum([item.value or 0.0 for item in variable.values()], 0)
            for variable in (model.capacity, model.information)
        )
        return Solution(
            capacity * self.capacity_unit,
            information * self.information_unit,
            model.precision.value * self.precision_unit,
            max(model.spent.value, 0.0) * self.spend_unit,
        )

    def certify(self, budget: float | None, precision: float | None = None) -> Certificate | None:
        """The same optimum from SciPy, so that no floor rests on the user's solver or on its tolerances."""
        from scipy.optimize import linprog
        from scipy.sparse import csr_array, vstack

        sites = len(self.ceiling)
        shared = np.zeros((len(self.groups) + 1, 2 * sites + 2))  # Columns: capacity, information, precision, spent.
        shared[:, :sites] = [*(group.weight for group in self.groups), self.spend]
        shared[-1, -1] = -1
        own = [cut for cut, _, _ in self.cuts if isinstance(cut, InformationCut)]
        site, intercept, slope = map(np.array, zip(*own, strict=True))
        entries = (np.append(-slope, np.ones(len(own))), (np.tile(np.arange(len(own)), 2), [*site, *(site + sites)]))
        dense = [cut for cut, _, _ in self.cuts if isinstance(cut, PrecisionCut)]
        coupled = np.zeros((len(dense), 2 * sites + 2))
        coupled[:, sites:-2], coupled[:, -2] = [-cut.slope for cut in dense], 1
        most, least = self._scaled(budget, precision)
        objective = np.zeros(2 * sites + 2)
        objective[-2:] = (-1, 0) if precision is None else (0, 1)
        result = linprog(
            objective,
            vstack([csr_array(shared), csr_array(entries, (len(own), 2 * sites + 2)), csr_array(coupled)]),
            [*(group.most for group in self.groups), 0, *intercept, *(cut.intercept for cut in dense)],
            bounds=[*((0, top) for top in (*self.ceiling, *self.most_information)), (least or 0, None), (0, most)],
        )
        if result.status == 2:
            return None
        if result.status:
            raise Stopped("solver_error", f"the plan's floor could not be proven ({result.message})")
        unit = self.precision_unit if precision is None else self.spend_unit
        return Certificate(
            abs(result.fun) * unit,
            -result.upper.marginals[-1] * unit / self.spend_unit,
            -result.ineqlin.marginals[: len(self.groups)] * unit / self.capacity_unit,
            -result.upper.marginals[:sites] * unit / self.capacity_unit,
        )
