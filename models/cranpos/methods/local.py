"""The two methods that solve the Pyomo model: the paper's DC algorithm, and one direct solve."""

from collections.abc import Callable
from contextlib import nullcontext

import numpy as np

from cranpos.formulation.linearization import linearized, move_tangent
from cranpos.formulation.scaling import scaling_of
from cranpos.formulation.state import load_allocation, read_allocation, settle_bounds, values_of
from cranpos.methods.iterates import Iterates, UserIterates
from cranpos.progress import progress
from cranpos.solvers.driver import Driver, Outcome
from cranpos.solvers.support import require_supported

# The loop ends at the first of: the paper's rule on the change in m, a stalled objective, a proof of optimality.
CHANGE, STALL, PROOF = 1e-5, 1e-7, 1e-6


def scaled_change(before: np.ndarray, after: np.ndarray) -> float:
    """The paper's sum of changes in m, over the sum of m, at the site where that is largest."""
    return float((np.abs(after - before).sum(axis=1) / np.maximum(after.sum(axis=1), 1e-300)).max())


def _rounds(
    iterates: Iterates, driver: Driver, convexify: bool, max_rounds: int, warm_start: bool, step: Callable[[str], None]
) -> Outcome:
    model, warm = iterates.model, False
    for _ in range(max_rounds):
        before = values_of(model, model.m)
        if convexify:
            move_tangent(model)
        if not warm_start:  # A cold solve knows nothing of the last one: neither its point nor its multipliers.
            load_allocation(model, scaling_of(model).start)
            settle_bounds(model)
        outcome, iterations = driver.solve_with_retries(model, warm)
        iterates.iterations += iterations
        if outcome.status != "solved":
            return outcome
        change = scaled_change(before, values_of(model, model.m))
        if not iterates.accept(read_allocation(model), outcome.iterations, change):
            return Outcome("solver_error", 0, f"in its solution {iterates.complaint}")
        step(f"cover bound {np.sqrt(iterates.bounds.max()):.6g} m")
        if iterates.is_proven(PROOF):
            return outcome
        grew = iterates.add_violated_circles()
        if not grew and (not convexify or change < CHANGE or iterates.improvement < STALL):
            return outcome
        warm = warm_start and not grew
    if iterates.is_proven(100 * PROOF):
        return outcome
    return Outcome("iteration_limit", 0, f"no convergence in {max_rounds} rounds; raise the limit on rounds")


def run(iterates: Iterates, driver: Driver, method: str, max_rounds: int, warm_start: bool) -> Outcome:
    """Run "dc" or "direct". The model is left with the constraints and the objective that it came with."""
    model = iterates.model
    if isinstance(iterates, UserIterates):
        require_supported(model, driver)
    tie_break, model.tie_break.value = model.tie_break.value, iterates.tie_break
    try:
        with driver.session(model), progress(f"Solving ({method})") as step:
            iterates.begin()
            if method == "dc" and iterates.allocation is None:
                # A tangent at an infeasible point can cut off every feasible one, so find one first.
                outcome = _rounds(iterates, driver, False, max_rounds, False, step)
                if outcome.status != "solved":
                    return outcome
            with linearized(model) if method == "dc" else nullcontext():
                return _rounds(iterates, driver, method == "dc", max_rounds, warm_start, step)
    finally:
        model.tie_break.value = tie_break
