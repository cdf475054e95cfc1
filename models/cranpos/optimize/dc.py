"""Algorithm 1 of the paper: the difference-of-convex (DC) algorithm.

A cell is one bin of one site. With noise Sz and quantization noise Sq, its variables are
m = Sz / (Sz + Sq) and n = 1 - m.

A cell's rate is h(m) - ln(n), in which h is concave. With the tangent of h in its place the problem
is convex. The tangent lies above h, so a point that meets the linearized rate limits meets the true
ones, and every iterate is feasible. The tangent is exact at the last iterate, so that iterate is
still available to the solver, and the objective never rises.

1. Start from white quantization noise, or from wherever the model's variables stand.
2. Linearize h at the iterate, and solve the convex problem (10), warm from the last solution.
   Then add the circles of the cover that the solution violates.
3. Stop if the quantizers have settled, or if the objective has stalled. Otherwise repeat step 2.
   `has_converged` is that rule. It is not asked after a round that added circles or rescaled the
   objective, since the next round then solves another problem.
4. Recover the quantization noise from Sz / Sq = m / n, in `model.cells.to_allocation`.

Under multipath, with an adaptive quantizer, or for an unknown waveform, the error has no algebraic
form. Each round then also fits a convex surrogate of it, so the method is *successive convex
approximation*, and the guarantees above do not hold. The package `safeguards` has what keeps it
converging there. The paper's own case needs no safeguard.

For a known waveform, the surrogate holds fixed the linear filter with which each site estimates its
range (`model/multipath.py`). To damp that filter is to blend the new one with the last.

One round
---------
A round starts with the model at the iterate `current`, and with each surrogate fitted there.

a. `Subproblem.linearize_at` moves the tangents to `current`.
b. `Safeguards.solve` has each step rule adjust its surrogate: it damps the filters, or sets the
   weight of the trust region. It then calls the solver, with the tangents and the presolve applied
   for that call only. If the solver fails, it shortens the step or seeks a feasible point.
c. `read_designs` fits each surrogate at the solver's point. This discards the adjustments of (b),
   so that the model is exact there.
d. `add_violated_circles` and `check_iterate` give the `candidate`, with its true objective.
e. `Safeguards.next_iterate` has each step rule review the step. If one rejects it, the model is put
   back at `current`, and the surrogates are fitted there again.

No lower bound is used in the loop. lower_bound/certificate.py proves one afterwards.
"""

from collections.abc import Callable

import numpy as np

from cranpos.model.scaling import TINY
from cranpos.optimize.iterates import (
    MIN_MERIT_SCALE,
    Iterate,
    add_violated_circles,
    check_iterate,
    evaluate_iterate,
    read_designs,
)
from cranpos.optimize.run import Run, SolverStopped
from cranpos.optimize.safeguards.guard import Safeguards, Step
from cranpos.optimize.safeguards.step_rule import StepRule
from cranpos.optimize.subproblem import Subproblem
from cranpos.solvers.driver import Outcome

#: The paper's threshold of step 3, for which it gives no value. It applies to `relative_change`.
CHANGE_TOLERANCE = 1e-5
#: A round that improves the objective by less than this fraction has stalled. It is a hundredth of
#: the gap that counts as optimal. A step rule can state a larger one.
STALL_TOLERANCE = 1e-6
#: The objective has also stalled after this many feasible rounds without a new best. With fewer,
#: the loop would stop before the damping of the filters has acted.
STALL_ROUNDS = 4

#: Given the run so far and its step rules, returns whether to stop.
StoppingRule = Callable[[Run, list[StepRule]], bool]


def dc(run: Run, max_rounds: int) -> bool:
    """Run Algorithm 1, and return whether it converged. `run.iterates` gets every iterate."""
    with run.subproblem(linearize=True) as subproblem:
        return solve_in_rounds(run, subproblem, has_converged, max_rounds)


def solve_in_rounds(
    run: Run, subproblem: Subproblem, should_stop: StoppingRule, max_rounds: int
) -> bool:
    """The loop of Algorithm 1. `direct` runs it too, on a subproblem without tangents.

    Returns whether it stopped within `max_rounds`. Raises SolverStopped if a round fails.
    """
    analysis = run.analysis
    safeguards = Safeguards(run, subproblem)

    # Step 1: start.
    current = evaluate_iterate(analysis)
    run.iterates.append(current)

    for _ in range(max_rounds):
        # Step 2: linearize, and solve.
        subproblem.linearize_at(current)
        step = safeguards.solve(current)
        if not step.outcome.loaded:
            raise SolverStopped(step.outcome)

        # Add the circles that the solution violates, and check it against the true model.
        designs = read_designs(analysis)
        added_circles = add_violated_circles(analysis, designs)
        candidate = check_iterate(analysis, designs, added_circles)
        candidate.iterations = step.iterations
        candidate.change = _change_between(run, current, candidate)
        run.iterates.append(candidate)
        _raise_if_failed(run, step, candidate)
        run.show(f"objective {candidate.objective:.6g}")

        # New circles or a new scale change the next subproblem by more than its tangents. This
        # solution then cannot show convergence, and its multipliers cannot start the next solve.
        is_same_problem = False
        if not step.sought_feasibility:
            was_rescaled = run.rescale_objective()
            is_same_problem = not (added_circles or was_rescaled)
        run.is_warm = is_same_problem and run.warm_start
        current = safeguards.next_iterate(current, candidate, step)

        # Step 3: test for convergence.
        if is_same_problem and should_stop(run, safeguards.step_rules):
            _solve_for_duals(run, subproblem, safeguards, current)
            return True
    return False


def has_converged(run: Run, step_rules: list[StepRule]) -> bool:
    """The stopping rule of step 3. It stops at a feasible iterate that passes one of these tests.

    1. The quantizers have settled, by `relative_change`. This is the paper's only test.
    2. The objective has stalled. Quantizers can drift for many rounds along a direction in which
       the objective is flat. A step rule may replace this test with its own: a trust region
       looks at the reduction that its surrogate predicts.

    `direct` uses this rule too, wherever the model has a surrogate.
    """
    last = run.iterates[-1]
    if not last.is_feasible:
        return False
    if last.change is not None and last.change < CHANGE_TOLERANCE:
        return True

    for rule in step_rules:
        verdict = rule.has_converged(last)
        if verdict is not None:
            return verdict
    tolerance = max([STALL_TOLERANCE, *(rule.stall_tolerance for rule in step_rules)])
    return _has_stalled(run, tolerance)


def _has_stalled(run: Run, tolerance: float) -> bool:
    """Return whether the last round improved on the earlier ones by less than `tolerance`.

    Where the sites are independent, as in the paper, it compares each site's information. Otherwise
    it compares `Iterate.merit`.
    """
    last = run.iterates[-1]
    # Round 0 is left out, since it is the start and not a solver's answer.
    earlier = [iterate for iterate in run.iterates[1:-1] if iterate.is_feasible]
    if not earlier:
        return False

    if run.analysis.is_separable:
        # Every site must have stalled, and not only those that the worst circle depends on. An
        # iterate has a design for each model from `build_model`, and here there is just one.
        best_before = np.max([iterate.designs[0].information for iterate in earlier], axis=0)
        return bool((last.designs[0].information <= best_before * (1 + tolerance)).all())

    merits = [iterate.merit for iterate in (*earlier, last)]
    min_improvement = tolerance * max(abs(last.merit), MIN_MERIT_SCALE)
    if abs(merits[-1] - merits[-2]) <= min_improvement:
        return True
    if len(merits) <= STALL_ROUNDS:
        return False
    return bool(min(merits[-STALL_ROUNDS:]) > min(merits[:-STALL_ROUNDS]) - min_improvement)


def relative_change(before: np.ndarray, after: np.ndarray, site: np.ndarray) -> float:
    """Return the largest relative change, at any site, in `kept`, which is share * m.

    The paper's step 3 sums the changes in m over all sites and bins. This differs in three ways. It
    counts the share, which the paper holds at 1. It divides by the site's own sum, to be free of
    units. And it takes the worst site, so that a weak one is not lost in the sum.

    `before` and `after` are `kept`, and `site` is each cell's site. All three are `(cells,)`.
    """
    change = np.bincount(site, np.abs(after - before))
    total = np.bincount(site, after)
    # A site that sends next to nothing is measured against a millionth of the fullest site.
    return float((change / np.maximum(total, 1e-6 * total.max() + TINY)).max())


def _change_between(run: Run, before: Iterate, after: Iterate) -> float:
    blocks = zip(run.analysis.blocks, before.designs, after.designs, strict=True)
    return max(
        relative_change(old.cells.kept, new.cells.kept, block.scaling.site)
        for block, old, new in blocks
    )


def _raise_if_failed(run: Run, step: Step, candidate: Iterate) -> None:
    """Raise SolverStopped if the solver reached a limit, or called an infeasible point optimal."""
    if step.outcome.status != "solved":
        raise SolverStopped(step.outcome)
    # A violation is expected while feasibility is being restored, in a circle that the solver has
    # not seen yet, and where the solver saw only a surrogate. Later rounds remove it.
    is_explained = step.sought_feasibility or candidate.added_circles or run.analysis.has_surrogate
    if not (candidate.is_feasible or is_explained):
        size, name = candidate.violation
        message = f"in its solution {name} is violated by {size:.3g}"
        raise SolverStopped(Outcome("solver_error", 0, message))


def _solve_for_duals(
    run: Run, subproblem: Subproblem, safeguards: Safeguards, current: Iterate
) -> None:
    """Solve once more with the model's own `tie_break`, if the user wants multipliers.

    `tie_break` is the weight of the reward that breaks ties in the objective (`model/paper.py`).
    Presolve may have raised that weight, which keeps the optimum but changes the multipliers. This
    solve only fills the suffix `dual`, and adds no iterate. Raises SolverStopped if it fails.
    """
    presolve = subproblem.presolve
    if not (run.analysis.wants_duals and presolve and presolve.raises_tie_break):
        return
    presolve.raises_tie_break = False
    run.is_warm = False
    safeguards.prepare_surrogates()
    outcome = run.solve(subproblem, current)
    if outcome.status != "solved":
        raise SolverStopped(outcome)
