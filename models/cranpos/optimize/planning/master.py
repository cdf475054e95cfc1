"""The master problem of a plan: keeping its cuts, solving it, and checking its optimum."""

from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from cranpos.design.network import Limit, Network
from cranpos.errors import SolveError, warn
from cranpos.model import planning
from cranpos.model.planning import Row
from cranpos.optimize.planning.value_function import LinearBounds, ValueFunction
from cranpos.solvers.driver import Driver, Outcome
from cranpos.solvers.linear import solve_linear

# A cut is added only if the last solution violates it by more than a solver's own tolerance.
_VIOLATION = 1e-6
# Of precision. A term that can add no more to a cut is counted at its most, in the intercept.
_FAINT = 1e-6
_NEGLIGIBLE = 2e-9  # Solvers drop a smaller coefficient, which would make its cut too low.
# A cut that is dropped as soon as it is slack is often needed again, and the loop can cycle.
_IDLE_ROUNDS = 4
# Times the capacity at which a base is first needed, so that it is bounded on both sides.
_FIRST_TANGENTS = (1 / 4, 4)


class SearchStopped(SolveError):
    """The search ended early, with the status of a failed solve."""

    def __init__(self, status: str, message: str) -> None:
        super().__init__(message)
        self.status = status


class Question(NamedTuple):
    """The least error within a `budget` of what `spend` counts, or the least such spending for a `target_m`.

    With neither, it is the least error within the scenario's own limits.
    """

    spend: Limit
    budget: float | None
    target_m: float | None

    @property
    def limit(self) -> Limit:
        return self.spend._replace(most=np.inf if self.budget is None else self.budget)

    def score(self, value: float) -> float:
        """What is minimized, spending or metres, where the program has this much spending or precision."""
        return value if self.target_m else value**-0.5 if value > 0 else np.inf


def error_from_precision(precision: float) -> float:
    """In metres, for a precision in 1 / m^2. It is finite, so that every error can be compared with it."""
    return max(precision, 1e-300) ** -0.5


class FractionalPlan(NamedTuple):
    """Links of a relaxed plan. Each array is `(sites,)`, and a site may be connected only in part."""

    connected: np.ndarray
    capacity: np.ndarray  # bit/s/Hz

    @classmethod
    def from_capacity(cls, capacity: np.ndarray) -> "FractionalPlan":
        return cls((capacity > 0) * 1.0, capacity)


class MasterSolution(NamedTuple):
    plan: FractionalPlan
    precision: float
    spent: float
    values: np.ndarray  # of all variables, in the model's units


class Certificate(NamedTuple):
    """The optimum, and what one unit more of each limit would add to the precision or take off the spending."""

    value: float
    budget_price: float
    group_prices: np.ndarray
    ceiling_prices: np.ndarray


def _stopped(driver: Driver, outcome: Outcome) -> SearchStopped:
    return SearchStopped(
        outcome.status, f"{driver.name} stopped with status {outcome.status} ({outcome.message})"
    )


def _row(values: np.ndarray, most: float) -> Row:
    return Row(np.flatnonzero(values), values[values != 0], float(most))


class MasterProblem:
    """Arguments and results are in real units. `typical`, a capacity, and `precision` set the model's own.

    At least `fewest` sites are connected.
    """

    def __init__(
        self,
        values: ValueFunction,
        network: Network,
        spend: Limit,
        typical: float,
        precision: float,
        fewest: int,
    ) -> None:
        self.values, self.network, self.precision_unit, self.capacity_unit = (
            values,
            network,
            precision,
            typical,
        )
        sites, self.spend_unit = (
            len(network.cost),
            float(np.max(typical * spend.weight + spend.each) or 1),
        )
        self.connected, self.capacity = slice(sites), slice(sites, 2 * sites)
        self.bases = slice(2 * sites, 2 * sites + len(values.site))
        base_unit = values.tangents(np.full(sites, typical))[0]
        self.unit = np.concatenate(
            [np.ones(sites), np.full(sites, typical), base_unit, [precision, self.spend_unit]]
        )
        # Twice the most, so that this bound never binds, and never takes the price that belongs to a ceiling.
        most = [
            np.ones(sites),
            network.ceiling,
            2 * values.tangents(network.ceiling)[0],
            [np.inf, np.inf],
        ]
        self.most = np.concatenate(most) / self.unit
        self.limits = self._limits(spend, fewest)
        self.model = planning.build(self.most[self.capacity], self.most[self.bases], self.limits)
        self.tangents: list[Row] = []
        self.cuts: list[tuple[Row, Any, int]] = []  # With its constraint, and its idle rounds.
        self._required: set[bytes] = set()
        self.used = np.zeros(len(base_unit), dtype=bool)
        self.fix_sites(None)

    def _limits(self, spend: Limit, fewest: int) -> list[Row]:
        """The groups come first."""
        network, sites, rows = self.network, len(spend.weight), []
        for _, weight, most, _ in network.groups:
            rows.append(
                Row(sites + np.flatnonzero(weight), weight[weight != 0], most / self.capacity_unit)
            )
        spending = np.zeros(len(self.unit))
        spending[self.connected], spending[self.capacity], spending[-1] = (
            spend.each,
            spend.weight,
            -1,
        )
        rows.append(_row(spending * self.unit / self.spend_unit, 0))
        rows += [
            Row(np.arange(sites), np.full(sites, sign), sign * count)
            for sign, count in ((1.0, network.most_sites), (-1.0, fewest))
        ]
        for j, (least, most) in enumerate(zip(network.least, network.ceiling, strict=True)):
            pair = np.array([j, sites + j])
            rows.append(Row(pair, np.array([least / self.capacity_unit, -1]), 0.0))
            # Past the ceiling, so that the price of that stays with the bound.
            rows.append(Row(pair, np.array([-1.001 * most / self.capacity_unit, 1]), 0.0))
        return rows

    def fix_sites(self, chosen: np.ndarray | None, binary: bool = False) -> None:
        """Connect just the `chosen` sites or, with None, leave that to the solver."""
        usable = self.network.ceiling > 0
        self.allowed = (
            (self.network.required * 1.0, usable * 1.0)
            if chosen is None
            else (chosen * 1.0, chosen * 1.0)
        )
        planning.allow(self.model, self.allowed[0], self.allowed[1], binary)

    def add_information_cuts(
        self, capacity: np.ndarray, last: MasterSolution | None, wanted: np.ndarray | None = None
    ) -> None:
        """Add the tangents at `capacity` of the bases that are `wanted`, or in use."""
        value, slope = self.values.tangents(capacity)
        site, sites, unit = self.values.site, len(capacity), self.unit[self.bases]
        intercept, slope = (
            np.maximum(value - slope * capacity[site], 0) / unit,
            slope * self.capacity_unit / unit,
        )
        flat = slope < _NEGLIGIBLE
        intercept, slope = intercept + flat * slope * self.most[sites + site], slope * ~flat
        violated = self.used if wanted is None else wanted
        if last:
            x = last.values
            violated = violated & (
                x[self.bases]
                > (intercept * x[site] + slope * x[sites + site]) * (1 + _VIOLATION) + 1e-12
            )
        for base in np.flatnonzero(violated).tolist():
            columns = np.array([site[base], sites + site[base], 2 * sites + base])
            values = np.array(
                [-max(intercept[base], _NEGLIGIBLE) * (intercept[base] > 0), -slope[base], 1]
            )
            self.tangents.append(Row(columns[values != 0], values[values != 0], 0.0))
            planning.add_row(self.model, self.model.information_cuts, self.tangents[-1])

    def add_precision_cuts(
        self,
        terms: LinearBounds,
        capacity: np.ndarray,
        sure: np.ndarray,
        last: MasterSolution | None,
    ) -> int:
        """Add upper bounds on the precision that are exact at `capacity`, and count them.

        `sure` sites count as connected.
        """
        slopes = np.hstack(terms) * self.unit[:-2] / self.precision_unit
        faint = (slopes * self.most[:-2] < _FAINT) | (slopes < _NEGLIGIBLE)
        faint[:, self.connected] |= sure
        slopes, intercepts = slopes * ~faint, (slopes * faint) @ self.most[:-2]
        if last:
            violated = last.values[-2] > (intercepts + slopes @ last.values[:-2]) * (1 + _VIOLATION)
            slopes, intercepts = slopes[violated], intercepts[violated]
        for slope, intercept in zip(slopes, intercepts, strict=True):
            row = _row(np.append(-slope, 1), intercept)
            self.cuts.append((row, planning.add_row(self.model, self.model.precision_cuts, row), 0))
        if (fresh := slopes[:, self.bases].any(axis=0) & ~self.used).any():
            for factor in (*_FIRST_TANGENTS, 1):
                self.add_information_cuts(capacity * factor, None, fresh)
            self.used |= fresh
        return len(slopes)

    def add_visibility_cuts(self, seen: np.ndarray, count: int) -> None:
        """Connect at least `count` of the sites in each row of `seen`."""
        for row in seen:
            if row.tobytes() not in self._required:
                self._required.add(row.tobytes())
                self.tangents.append(_row(-1.0 * row, -count))
                planning.add_row(self.model, self.model.limits, self.tangents[-1])

    def drop_idle_cuts(self, solution: MasterSolution) -> None:
        """Dense rows that have long been slack only slow the solver."""
        x, kept = solution.values, []
        for row, constraint, idle in self.cuts:
            is_slack = row.most - row.value @ x[row.column] > 0.01 * x[-2]
            if is_slack and idle >= _IDLE_ROUNDS:
                del self.model.precision_cuts[constraint.index()]
            else:
                kept.append((row, constraint, (idle + 1) * is_slack))
        self.cuts = kept

    def _scaled(self, question: Question) -> tuple[float | None, float | None, float]:
        """The budget and the target's precision in the model's units; and the real value of a unit of its objective."""
        if question.target_m:
            return None, question.target_m**-2 / self.precision_unit, self.spend_unit
        return question.budget and question.budget / self.spend_unit, None, -self.precision_unit

    def _run(self, driver: Driver, question: Question) -> tuple[Outcome, MasterSolution]:
        planning.ask(self.model, *self._scaled(question)[:2])
        with driver.session(self.model):
            outcome = driver.solve_with_retries(self.model, warm=False)[0]
        values = np.maximum(
            [variable.value or 0.0 for variable in planning.variables(self.model)], 0
        )
        real = values * self.unit
        return outcome, MasterSolution(
            FractionalPlan(real[self.connected].clip(0, 1), real[self.capacity]),
            real[-2],
            real[-1],
            values,
        )

    def solve_relaxation(self, driver: Driver, question: Question) -> MasterSolution | None:
        """The optimum of the linear program, or None where a second solver confirms that it is infeasible."""
        outcome, solution = self._run(driver, question)
        if outcome.status == "solved":
            return solution
        if self.certify(question) is None:
            return None
        raise _stopped(driver, outcome)

    def solve_milp(self, driver: Driver, question: Question) -> tuple[MasterSolution | None, float]:
        """The best point found of the MILP, whose sites are binary; and the solver's lower bound on the score."""
        self.fix_sites(None, binary=True)
        outcome, solution = self._run(driver, question)
        if outcome.status == "time_limit" and not outcome.loaded:
            raise _stopped(driver, outcome)
        if outcome.status == "solver_error":
            warn(
                f"{_stopped(driver, outcome)} while choosing sites, so the plan may keep a wider gap"
            )
        if outcome.status == "infeasible":
            return None, np.inf
        bound = (
            0.0
            if outcome.bound is None
            else question.score(outcome.bound * self._scaled(question)[2])
        )
        return solution if outcome.loaded else None, bound

    def model_for_export(self, question: Question) -> Any:
        """The MILP, with its objective in real units: a cost, or minus 1 / error^2."""
        budget, precision, unit = self._scaled(question)
        self.fix_sites(None, binary=True)
        planning.ask(self.model, budget, precision)
        self.model.objective.expr *= abs(unit)
        return self.model

    def certify(self, question: Question) -> Certificate | None:
        """The linear program's optimum, or None if it is infeasible. The user's solver and options play no part."""
        column, value, most = zip(
            *self.limits, *self.tangents, *(row for row, _, _ in self.cuts), strict=True
        )
        starts = np.cumsum([0, *map(len, column)])
        matrix = csr_array(
            (np.concatenate(value), np.concatenate(column), starts), (len(most), len(self.unit))
        )
        budget, precision, unit = self._scaled(question)
        lower, upper, cost = np.zeros(len(self.unit)), self.most.copy(), np.zeros(len(self.unit))
        lower[self.connected], upper[self.connected] = self.allowed
        lower[-2], upper[-1] = precision or 0, np.inf if budget is None else budget
        cost[-2:] = (0, 1) if question.target_m else (-1, 0)
        found = solve_linear(cost, matrix, (-np.inf, most), (lower, upper))
        if found.status == "infeasible":
            return None
        if found.row_duals is None or found.column_duals is None:
            raise SearchStopped(
                "solver_error", f"the plan's lower bound could not be proven ({found.status})"
            )
        # A positive reduced cost belongs to a lower bound.
        gains = np.maximum(-found.column_duals, 0) * abs(unit)
        return Certificate(
            found.objective * unit,
            gains[-1] / self.spend_unit,
            -found.row_duals[: len(self.network.groups)] * abs(unit) / self.capacity_unit,
            gains[self.capacity] / self.capacity_unit,
        )
