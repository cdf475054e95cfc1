"""The direct method: the nonconvex model goes to the solver with its rates as they are."""

from cranpos.optimize.convergence import has_converged
from cranpos.optimize.subproblem import Run, Subproblem


def direct(run: Run, max_rounds: int) -> bool:
    """Returns whether it converged. It solves again only where circles were added, or parameters were frozen anew."""
    analysis, subproblem = run.analysis, Subproblem(run, tangents=[])
    frozen = any(
        b.scaling.filtered or (b.scaling.curved and not analysis.separable) for b in analysis.blocks
    )

    run.start()
    for _ in range(max_rounds):
        subproblem.solve()
        if (
            subproblem.settled
            and run.iterates[-1].feasible
            and (not frozen or has_converged(analysis, run.iterates))
        ):
            subproblem.price()
            return True
    return False
