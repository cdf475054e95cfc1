"""The two methods that solve the Pyomo model: the paper's DC algorithm, and one direct solve."""

from collections.abc import Callable
from contextlib import closing

import numpy as np
import pyomo.environ as pyo

from cranpos.formulation.subproblem import Subproblem
from cranpos.methods.iterates import Iterates
from cranpos.progress import progress
from cranpos.solvers.driver import Driver, Outcome

# The loop ends at the first of: the paper's rule on the change in m, a stalled objective, a proof of optimality.
CHANGE, STALL, PROOF = 1e-5, 1e-7, 1e-6
# A frozen filter nears its optimum ever more slowly, and whole tones then cost more than what is left.
_FILTER_STALL, _FILTER_PROOF = 1e-3, 3e-3
_FAR, _MOST_RESCALES = 100, 2


def scaled_change(before: np.ndarray, after: np.ndarray, site: np.ndarray) -> float:
    """The paper's sum of changes in m, over the sum of m, at the site where that is largest."""
    total = np.bincount(site, after)
    return float((np.bincount(site, np.abs(after - before)) / np.maximum(total, 1e-6 * total.max() + 1e-300)).max())


class _Loop:
    def __init__(self, iterates: Iterates, subproblem: Subproblem, driver: Driver, warm_start: bool) -> None:
        self.iterates, self.subproblem, self.driver, self.warm_start = iterates, subproblem, driver, warm_start
        first = iterates.begin()
        self.cells = self.start = subproblem.condense(first)
        self.tangent_at = subproblem.first_tangent(first)
        self.warm, self.rescales = False, 0
        subproblem.start_at(self.start)

    def rescale(self) -> bool:
        """Tell the solver the objective's size, if that is far from what it was told. Its tolerances are absolute."""
        size = self.iterates.objective_size()
        far = abs(np.log(size / self.driver.objective_size)) > np.log(_FAR)
        if far := bool(far) and self.rescales < _MOST_RESCALES:
            self.driver.objective_size, self.rescales = size, self.rescales + 1
        return far

    def solve(self, tangent: bool) -> Outcome:
        if tangent:
            self.subproblem.move_tangent(self.tangent_at)
        if not self.warm_start:  # A cold solve knows nothing of the last one: neither its point nor its multipliers.
            self.subproblem.start_at(self.start)
        elif not self.warm and self.cells is not self.start:
            self.subproblem.start_at(self.subproblem.condense(self.cells))
        with self.subproblem.posed(tangent):
            outcome, iterations = self.driver.solve_with_retries(self.iterates.model, self.warm)
        self.iterates.iterations += iterations
        return outcome

    def rounds(self, tangent: bool, most: int, step: Callable[[str], None]) -> Outcome:
        iterates, filtered = self.iterates, self.iterates.scaling.filtered
        stall, proof = (_FILTER_STALL, _FILTER_PROOF) if filtered else (STALL, PROOF)
        for _ in range(most):
            outcome = self.solve(tangent)
            if outcome.status != "solved" and not outcome.loaded:
                return outcome
            (share, m, _), self.cells = self.cells, self.subproblem.solution()
            self.tangent_at = self.cells[1]
            change = scaled_change(share * m, self.cells[0] * self.cells[1], iterates.scaling.site)
            accepted = iterates.accept(self.cells, outcome.iterations, change)
            if outcome.status != "solved":
                return outcome
            if not accepted:
                return Outcome("solver_error", 0, f"in its solution {iterates.complaint}")
            step(f"cover bound {np.sqrt(iterates.bounds.max()):.6g} m")
            self.warm = self.warm_start
            if iterates.is_proven(proof):
                return outcome
            if iterates.add_violated_circles() | self.rescale():
                self.warm = False
            elif iterates.satisfied and (not (tangent or filtered) or change < CHANGE or iterates.improvement < stall):
                return outcome
            iterates.refreeze(self.cells)
        if iterates.is_proven(max(100 * PROOF, proof)):
            return outcome
        return Outcome("iteration_limit", 0, f"no convergence in {most} rounds; raise the limit on rounds")


def run(iterates: Iterates, driver: Driver, method: str, max_rounds: int, warm_start: bool) -> Outcome:
    """Run "dc" or "direct". The model is left with the constraints and the objective that it came with."""
    model, tangent = iterates.model, method == "dc"
    wants_prices = any(suffix.import_enabled() for suffix in model.component_objects(pyo.Suffix, active=True))
    tie_break, model.tie_break.value = model.tie_break.value, iterates.tie_break
    try:
        with (
            driver.session(model),
            closing(Subproblem(model, iterates.demands)) as subproblem,
            progress(f"Solving ({method})") as step,
        ):
            loop = _Loop(iterates, subproblem, driver, warm_start)
            outcome = loop.rounds(tangent, max_rounds, step)
            if tangent and outcome.status in ("infeasible", "solver_error") and loop.cells is loop.start:
                # A tangent at an infeasible point can cut off every feasible one, so find one first.
                outcome = loop.rounds(False, max_rounds, step)
                if outcome.status == "solved":
                    outcome = loop.rounds(True, max_rounds, step)
            if outcome.status == "solved" and wants_prices and model.tie_break.value != tie_break:
                # The optimum is the same for the objective that the user sees, but its multipliers are not.
                model.tie_break.value, loop.warm = tie_break, False
                outcome = loop.solve(tangent)
            return outcome
    finally:
        model.tie_break.value = tie_break
