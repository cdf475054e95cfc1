"""The direct method: the nonconvex model goes to the solver with its rates as they are.

In the paper's setting that is one solve, and one more whenever circles are added. In the other
problem classes the surrogate must be fitted anew, so the rounds go on until they converge.
"""

from cranpos.optimize.dc import has_converged, solve_in_rounds
from cranpos.optimize.run import Run
from cranpos.optimize.safeguards.step_rule import StepRule


def direct(run: Run, max_rounds: int) -> bool:
    """Run the direct method, and return whether it converged."""
    with run.subproblem(linearize=False) as subproblem:
        return solve_in_rounds(run, subproblem, _is_finished, max_rounds)


def _is_finished(run: Run, step_rules: list[StepRule]) -> bool:
    if run.analysis.has_surrogate:
        return has_converged(run, step_rules)
    return run.iterates[-1].is_feasible
