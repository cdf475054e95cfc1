"""The master problem of the outer approximation: keeping its cuts, solving it, and checking it.

`model.planning` states the mixed-integer linear program. `MasterProblem` converts tangents from
real units into cuts of that model, runs the user's solver on it, and converts the solution back.
Its `certify` solves the linear relaxation again with HiGHS, so that a plan's lower bound and its
prices do not depend on the user's solver or options.

The precision is 1 / (worst error)^2. The variable `information` has an entry for each basis
function, or basis: a concave function of one site's capacity (value_function.py). An information
cut bounds one basis by a tangent in that capacity. A precision cut bounds the precision by a linear
function of `connected`, `capacity` and `information`.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.constraint import ConstraintData

from cranpos.design.network import Limit, Network
from cranpos.errors import SolveError, warn
from cranpos.model import planning
from cranpos.optimize.planning.matrix_form import matrix_form
from cranpos.optimize.planning.objective import PlanObjective
from cranpos.optimize.planning.value_function import LinearBounds, ValueFunction
from cranpos.solvers.driver import Driver, Outcome
from cranpos.solvers.linear import solve_linear

# A plan may exceed a limit by this much, in the model's units. It is above a solver's tolerance.
_LIMIT_TOLERANCE = 1e-6
# A cut is added only if the last solution exceeds it by more than this fraction of its value.
_RELATIVE_VIOLATION = 1e-6
# An information cut also allows this absolute excess, since its value can be 0.
_ABSOLUTE_VIOLATION = 1e-12
# A term that can add less than this to the precision goes into the intercept of its cut, at its
# largest value. That keeps the cuts sparse.
_NEGLIGIBLE_TERM = 1e-6
# Solvers drop a smaller coefficient, which would make its cut too low.
_MIN_COEFFICIENT = 2e-9
# A precision cut is idle while its slack is over this share of the precision.
_IDLE_SLACK = 0.01
# A cut is kept for this many idle rounds. One that is dropped as soon as it is slack is often
# needed again, and the loop can then cycle.
_MAX_IDLE_ROUNDS = 4
# A basis function first gets tangents at these multiples of the capacity at which it is needed, so
# that it is bounded on both sides.
_FIRST_TANGENT_FACTORS = (1 / 4, 4, 1)


class SearchStopped(SolveError):
    """The search ended early. `status` is that of a failed solve, such as "time_limit"."""

    def __init__(self, status: str, message: str) -> None:
        super().__init__(message)
        self.status = status


class FractionalPlan(NamedTuple):
    """A point of the linear relaxation, in which a site may be connected only in part."""

    connected: np.ndarray  # (sites,), from 0 to 1
    capacity: np.ndarray  # (sites,), bit/s/Hz

    @classmethod
    def from_capacity(cls, capacity: np.ndarray) -> "FractionalPlan":
        """Return the plan that wholly connects each site that has capacity."""
        return cls(connected=(capacity > 0).astype(float), capacity=capacity)


class MasterSolution(NamedTuple):
    """A solution of the master problem, in real units."""

    plan: FractionalPlan
    precision: float  # 1/m^2
    spent: float
    scaled: np.ndarray  # The values of all variables, in the model's units.


class MasterDuals(NamedTuple):
    """The optimum of the linear relaxation, and its duals, in real units.

    A price is the rise in precision or, with a target, the fall in spending, for one unit more of
    a limit.
    """

    optimum: float  # The spending if there is a target, and otherwise the precision in 1/m^2.
    budget_price: float
    group_prices: np.ndarray  # (groups,)
    ceiling_prices: np.ndarray  # (sites,)


@dataclass
class _PrecisionCut:
    """A cut of the model, with the numbers that give its slack faster than Pyomo can."""

    constraint: ConstraintData
    intercept: float
    columns: np.ndarray  # Where its nonzero `slopes` belong in `MasterSolution.scaled`.
    slopes: np.ndarray
    idle_rounds: int = 0


class MasterProblem:
    """The planning model with the cuts so far. Arguments and results are in real units."""

    def __init__(
        self,
        values: ValueFunction,
        network: Network,
        spend: Limit,
        typical_capacity: float,
        typical_precision: float,
        min_sites: int,
    ) -> None:
        """Build the model. The two typical values, in bit/s/Hz and 1/m^2, become its units."""
        self.values = values
        self.network = network
        sites = len(network.ceiling)
        bases = len(values.site)

        typical_spending = float(np.max(typical_capacity * spend.weight + spend.per_link))
        self.units = planning.Units(
            capacity=typical_capacity,
            information=values.tangents(np.full(sites, typical_capacity))[0],
            precision=typical_precision,
            spent=typical_spending if typical_spending > 0 else 1.0,
        )
        # This bound is twice the information at the ceilings. It therefore never binds, and cannot
        # take the dual that belongs to a ceiling.
        max_information = 2 * values.tangents(network.ceiling)[0]
        self.model = planning.build_milp(network, spend, min_sites, max_information, self.units)

        # Arrays over the model's variables have them in this order.
        self._variables = [
            *self.model.connected.values(),
            *self.model.capacity.values(),
            *self.model.information.values(),
            self.model.precision,
            self.model.spent,
        ]
        self._connected = slice(0, sites)
        self._capacity = slice(sites, 2 * sites)
        self._information = slice(2 * sites, 2 * sites + bases)
        self._precision = 2 * sites + bases
        self._spent = 2 * sites + bases + 1

        # The tangent in a precision cut has a term for each variable of the first three kinds.
        self._terms = slice(0, 2 * sites + bases)
        self._term_units = np.concatenate(
            [np.ones(sites), np.full(sites, typical_capacity), self.units.information]
        )
        largest_terms = np.concatenate([np.ones(sites), network.ceiling, max_information])
        self._largest_terms = largest_terms / self._term_units

        constraints = planning.limit_constraints(self.model)
        limits = matrix_form(constraints, self._variables)
        self._limits_on_sites = limits.within_first_columns(self._connected.stop)
        self._limits_on_links = limits.within_first_columns(self._capacity.stop)
        # A limit that involves a variable besides `connected` and `capacity` needs a solver to test
        # it. `budget` is exempt, since it only defines `spent`. The model as shipped has no other
        # such limit, and `_all_limits` is then None.
        others = [constraint for constraint in constraints if constraint is not self.model.budget]
        has_other_limits = len(others) > len(self._limits_on_links.lower)
        self._all_limits = limits if has_other_limits else None
        self._spend = spend

        self._precision_cuts: list[_PrecisionCut] = []
        self._visibility_cuts: set[bytes] = set()
        self._is_basis_used = np.zeros(bases, dtype=bool)
        self.fix_sites(None)

    # Testing plans that the solver did not propose.

    def allows(self, capacity: np.ndarray, budget: Limit) -> bool:
        """Return whether `capacity`, `(sites,)`, keeps to the budget and to the model's limits."""
        # The network's own test is far stricter than `_LIMIT_TOLERANCE`.
        if not self.network.allows(capacity, budget):
            return False
        return self.meets_constraints(capacity)

    def meets_constraints(self, capacity: np.ndarray) -> bool:
        """Return whether `capacity`, `(sites,)`, keeps to every constraint that is not a cut."""
        scaled = np.concatenate([capacity > 0, capacity / self.units.capacity])
        if not self._limits_on_links.is_satisfied(scaled, _LIMIT_TOLERANCE):
            return False
        if self._all_limits is None:
            return True

        # Some constraint has another variable. Fix those that the plan decides, and ask HiGHS
        # whether the rest can take values that meet every constraint.
        limits = self._all_limits
        lower, upper = limits.column_bounds()
        lower[: len(scaled)] = upper[: len(scaled)] = scaled
        lower[self._spent] = upper[self._spent] = self._spend.usage(capacity) / self.units.spent
        solution = solve_linear(
            np.zeros(len(lower)),
            limits.matrix,
            (limits.lower - _LIMIT_TOLERANCE, limits.upper + _LIMIT_TOLERANCE),
            (lower, upper),
            [variable.is_integer() for variable in limits.variables],
        )
        return solution.status == "solved"

    def allows_sites(self, chosen: np.ndarray) -> bool:
        """Return whether the mask `chosen` keeps to the limits that involve only `connected`."""
        return self._limits_on_sites.is_satisfied(chosen.astype(float), _LIMIT_TOLERANCE)

    # Adding and dropping cuts.

    def add_visibility_cuts(self, sees: np.ndarray, count: int) -> None:
        """Connect at least `count` sites that see each point. `sees` is `(points, sites)`."""
        for sees_point in sees:
            if sees_point.tobytes() not in self._visibility_cuts:
                self._visibility_cuts.add(sees_point.tobytes())
                planning.add_visibility_cut(self.model, np.flatnonzero(sees_point).tolist(), count)

    def add_information_cuts(
        self, capacity: np.ndarray, last: MasterSolution | None, wanted: np.ndarray | None = None
    ) -> None:
        """Add the tangents at `capacity`, `(sites,)`, that the solution `last` violates.

        If `last` is None, every tangent is added. The tangents are for the basis functions in the
        mask `wanted` or, if that is None, for those that some precision cut has involved.
        """
        site = self.values.site
        value, slope = self.values.tangents(capacity)
        intercept = np.maximum(value - slope * capacity[site], 0) / self.units.information
        slope = slope * self.units.capacity / self.units.information

        # A slope that a solver would drop goes into the intercept, at the largest capacity.
        is_flat = slope < _MIN_COEFFICIENT
        largest_capacity = self._largest_terms[self._capacity][site]
        intercept = np.where(is_flat, intercept + slope * largest_capacity, intercept)
        slope = np.where(is_flat, 0.0, slope)

        if wanted is None:
            wanted = self._is_basis_used
        if last is not None:
            last_connected = last.scaled[self._connected][site]
            last_capacity = last.scaled[self._capacity][site]
            tangent = intercept * last_connected + slope * last_capacity
            allowed = tangent * (1 + _RELATIVE_VIOLATION) + _ABSOLUTE_VIOLATION
            wanted = wanted & (last.scaled[self._information] > allowed)

        intercept = np.where(intercept > 0, np.maximum(intercept, _MIN_COEFFICIENT), 0.0)
        for basis in np.flatnonzero(wanted).tolist():
            planning.add_information_cut(
                self.model, basis, int(site[basis]), float(intercept[basis]), float(slope[basis])
            )

    def add_precision_cuts(
        self,
        bounds: LinearBounds,
        capacity: np.ndarray,
        surely_connected: np.ndarray,
        last: MasterSolution | None,
    ) -> int:
        """Add the `bounds` on the precision that `last` violates, and return their number.

        If `last` is None, every bound is added. The bounds are exact at `capacity`, `(sites,)`. The
        sites in the mask `surely_connected` count as connected, which makes the cuts weaker but
        sparser. A basis function that is new to the cuts also gets its first information cuts.
        """
        slopes = np.hstack([bounds.connected, bounds.capacity, bounds.bases])
        slopes = slopes * self._term_units / self.units.precision

        # A term that is held at its largest value becomes part of the intercept.
        is_held = (slopes * self._largest_terms < _NEGLIGIBLE_TERM) | (slopes < _MIN_COEFFICIENT)
        is_held[:, self._connected] |= surely_connected
        intercepts = (slopes * is_held) @ self._largest_terms
        slopes = slopes * ~is_held

        if last is not None:
            tangents = intercepts + slopes @ last.scaled[self._terms]
            is_violated = last.scaled[self._precision] > tangents * (1 + _RELATIVE_VIOLATION)
            slopes = slopes[is_violated]
            intercepts = intercepts[is_violated]

        for cut_slopes, intercept in zip(slopes, intercepts.tolist(), strict=True):
            self._add_precision_cut(intercept, cut_slopes)
        self._start_using_bases(slopes[:, self._information].any(axis=0), capacity)
        return len(slopes)

    def _add_precision_cut(self, intercept: float, slopes: np.ndarray) -> None:
        constraint = planning.add_precision_cut(
            self.model,
            intercept,
            by_connected=slopes[self._connected],
            by_capacity=slopes[self._capacity],
            by_information=slopes[self._information],
        )
        columns = np.flatnonzero(slopes)
        cut = _PrecisionCut(
            constraint=constraint, intercept=intercept, columns=columns, slopes=slopes[columns]
        )
        self._precision_cuts.append(cut)

    def _start_using_bases(self, is_needed: np.ndarray, capacity: np.ndarray) -> None:
        """Give their first tangents to the basis functions that no cut has involved before."""
        is_new = is_needed & ~self._is_basis_used
        if is_new.any():
            for factor in _FIRST_TANGENT_FACTORS:
                self.add_information_cuts(capacity * factor, last=None, wanted=is_new)
            self._is_basis_used |= is_new

    def drop_idle_cuts(self, solution: MasterSolution) -> None:
        """Drop precision cuts that have long been slack. They are dense, and slow the solver.

        Each call counts as one round, so call this once for each solution.
        """
        precision = solution.scaled[self._precision]
        kept = []
        for cut in self._precision_cuts:
            slack = cut.intercept + cut.slopes @ solution.scaled[cut.columns] - precision
            if slack > _IDLE_SLACK * precision:
                cut.idle_rounds += 1
            else:
                cut.idle_rounds = 0

            if cut.idle_rounds > _MAX_IDLE_ROUNDS:
                del self.model.cuts.precision_cut[cut.constraint.index()]
            else:
                kept.append(cut)
        self._precision_cuts = kept

    # Solving.

    def fix_sites(self, chosen: np.ndarray | None, binary: bool = False) -> None:
        """Connect just the sites in the mask `chosen` or, with None, let the solver choose them.

        The setting holds for every later solve and for `certify`, until the next call.
        """
        if chosen is None:
            planning.fix_sites(self.model, self.network.required, self.network.ceiling > 0, binary)
        else:
            planning.fix_sites(self.model, chosen, chosen, binary)

    def solve_relaxation(self, driver: Driver, objective: PlanObjective) -> MasterSolution | None:
        """Return the optimum of the linear program, or None if `certify` confirms there is none.

        Raises SearchStopped if the solver fails on a program that is feasible.
        """
        outcome = self._run_solver(driver, objective)
        if outcome.status == "solved":
            return self._read_solution()
        if self.certify(objective) is None:
            return None
        raise _stopped_by(driver, outcome)

    def solve_milp(
        self, driver: Driver, objective: PlanObjective
    ) -> tuple[MasterSolution | None, float]:
        """Return the best solution with binary sites, or None, and a lower bound on the score.

        The bound is infinite if the MILP is infeasible, and 0 if the solver proved none. All sites
        are left free and binary. A failure of the solver gives a warning, and SearchStopped is
        raised if the time runs out before any solution.
        """
        self.fix_sites(None, binary=True)
        outcome = self._run_solver(driver, objective)
        if outcome.status == "time_limit" and not outcome.loaded:
            raise _stopped_by(driver, outcome)
        if outcome.status == "infeasible":
            return None, np.inf
        if outcome.status == "solver_error":
            cause = _stopped_by(driver, outcome)
            warn(f"{cause} while choosing sites, so the plan may keep a wider gap")

        lower_bound = 0.0
        if outcome.bound is not None:
            optimum = outcome.bound * self._objective_unit(objective)
            lower_bound = objective.score_of_optimum(optimum)
        solution = self._read_solution() if outcome.loaded else None
        return solution, lower_bound

    def certify(self, objective: PlanObjective) -> MasterDuals | None:
        """Return the optimum and the duals of the linear program, or None if it is infeasible.

        HiGHS solves the model's matrix afresh, so the user's solver and options play no part.
        Raises SearchStopped if HiGHS fails.
        """
        self._set_goal(objective)
        constraints = list(self.model.component_data_objects(pyo.Constraint, active=True))
        form = matrix_form(constraints, self._variables)
        result = solve_linear(
            form.costs(self.model.objective),
            form.matrix,
            row_bounds=(form.lower, form.upper),
            column_bounds=form.column_bounds(),
        )
        if result.status == "infeasible":
            return None
        if result.row_duals is None or result.column_duals is None:
            message = f"the plan's lower bound could not be proven ({result.status})"
            raise SearchStopped("solver_error", message)

        unit = self._objective_unit(objective)
        dual_of = dict(zip(constraints, result.row_duals, strict=True))
        group_duals = np.array([dual_of[row] for row in self.model.group_limit.values()])
        # The budget and the ceilings are upper bounds of variables, whose reduced costs are
        # negative. A positive reduced cost belongs to a lower bound.
        bound_prices = np.maximum(-result.column_duals, 0) * abs(unit)
        return MasterDuals(
            optimum=result.objective * unit,
            budget_price=bound_prices[self._spent] / self.units.spent,
            group_prices=-group_duals * abs(unit) / self.units.capacity,
            ceiling_prices=bound_prices[self._capacity] / self.units.capacity,
        )

    def model_for_export(self, objective: PlanObjective) -> pyo.ConcreteModel:
        """Return the MILP with its objective in real units: a cost, or minus 1 / error^2.

        That rescales the model itself, so this object must not solve it again.
        """
        self.fix_sites(None, binary=True)
        self._set_goal(objective)
        self.model.objective.expr *= abs(self._objective_unit(objective))
        return self.model

    def _set_goal(self, objective: PlanObjective) -> None:
        budget = None
        precision = None
        if objective.target_m:
            precision = objective.target_m**-2 / self.units.precision
        elif objective.budget is not None:
            budget = objective.budget / self.units.spent
        planning.set_goal(self.model, budget, precision)

    def _objective_unit(self, objective: PlanObjective) -> float:
        """Return the factor from the model's objective to a real spending or precision."""
        if objective.target_m:
            return self.units.spent
        return -self.units.precision  # The model minimizes minus the precision.

    def _run_solver(self, driver: Driver, objective: PlanObjective) -> Outcome:
        self._set_goal(objective)
        with driver.session(self.model):
            outcome, _ = driver.solve_with_retries(self.model, warm=False)
        return outcome

    def _read_solution(self) -> MasterSolution:
        # A solver may leave a variable without a value, or a little under its bound of 0.
        scaled = np.array([variable.value for variable in self._variables], dtype=float)
        scaled = np.maximum(np.nan_to_num(scaled), 0)
        plan = FractionalPlan(
            connected=scaled[self._connected].clip(0, 1),
            capacity=scaled[self._capacity] * self.units.capacity,
        )
        return MasterSolution(
            plan=plan,
            precision=scaled[self._precision] * self.units.precision,
            spent=scaled[self._spent] * self.units.spent,
            scaled=scaled,
        )


def _stopped_by(driver: Driver, outcome: Outcome) -> SearchStopped:
    message = f"{driver.name} stopped with status {outcome.status} ({outcome.message})"
    return SearchStopped(outcome.status, message)
