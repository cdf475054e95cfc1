"""Algorithm 1 of the paper: the difference-of-convex (DC) algorithm.

A bin's rate is h(m) - ln(n), of which h is concave. With the tangent of h in its place the problem is convex, and a
point that meets its rate constraints meets the true ones. The last iterate is such a point, so the objective never
rises. subproblem.py says what the solver is handed in a round, and convergence.py when to stop.
"""

from cranpos.optimize.convergence import has_converged
from cranpos.optimize.subproblem import Run, Subproblem
from cranpos.optimize.tangent import Tangent


def dc(run: Run, max_rounds: int) -> bool:
    """Returns whether it converged. `run.iterates` holds every iterate."""
    tangents = [Tangent(block, run.stack) for block in run.analysis.blocks]
    subproblem = Subproblem(run, tangents)

    iterate = run.start()  # Step 1: initialize m, by default from white quantization noise.
    for _ in range(max_rounds):
        for tangent, part in zip(tangents, iterate.parts, strict=True):
            # Step 2: replace h by its tangent at the iterate (see docs/model.md),
            tangent.move_to(part.cells)
        iterate = subproblem.solve()  # and solve that convex problem, warm from the last.
        # Step 3: stop if m or t has settled.
        if subproblem.settled and has_converged(run.analysis, run.iterates):
            subproblem.price()
            # Step 4: Sz / Sq = m / n, in formulation/state.py. `make_design` turns that into Sq.
            return True
    return False
