"""When a loop of solves has converged. The tests use the iterates alone."""

import numpy as np

from cranpos.optimize.analysis.structure import Analysis
from cranpos.optimize.iterates import Iterate

# Our value for the paper's threshold. It applies to the relative change in share * m.
CHANGE = 1e-5
STALL = 1e-6  # A relative gain in a round, a hundredth of the gap that counts as optimal.
# Frozen curves are good to about 3e-4, so a smaller gain means nothing. A frozen filter nears its optimum ever more
# slowly, and rounding to whole tones then costs more than is left.
_CURVE_STALL, _FILTER_STALL = 1e-4, 1e-3
# For an unknown waveform: the least relative gain that a round's own model must promise.
_PROMISE = 4e-3
# Feasible rounds without a gain. Fewer would stop before the damping of the filter has acted.
_PATIENCE = 4


def scaled_change(before: np.ndarray, after: np.ndarray, site: np.ndarray) -> float:
    """The paper's sum of changes in m, over the sum of m, at the site where that is largest. All are `(cells,)`."""
    total = np.bincount(site, after)
    return float(
        (
            np.bincount(site, np.abs(after - before))
            / np.maximum(total, 1e-6 * total.max() + 1e-300)
        ).max()
    )


def has_converged(analysis: Analysis, iterates: list[Iterate]) -> bool:
    """Whether the last iterate is feasible, and either its m has settled or the objective has stopped falling."""
    last, earlier = iterates[-1], [iterate for iterate in iterates[1:-1] if iterate.feasible]
    if not last.feasible or last.grew:
        return False
    if last.change is not None and last.change < CHANGE:
        return True
    scalings = [block.scaling for block in analysis.blocks]
    # A round that gains nothing may only have gone too far.
    if any(scaling.joint for scaling in scalings):
        return last.promise <= _PROMISE * max(abs(last.merit), 1e-9)
    if not earlier:
        return False
    stall = _FILTER_STALL if any(scaling.filtered for scaling in scalings) else STALL
    if analysis.separable:  # Every site counts, and not only those that the worst circle needs.
        before = np.max([iterate.parts[0].information for iterate in earlier], axis=0)
        return bool((last.parts[0].information <= before * (1 + stall)).all())
    stall = max(stall, _CURVE_STALL * any(scaling.curved for scaling in scalings))
    merits, least = (
        [iterate.merit for iterate in (*earlier, last)],
        stall * max(abs(last.merit), 1e-9),
    )
    stuck = len(merits) > _PATIENCE and min(merits[-_PATIENCE:]) > min(merits[:-_PATIENCE]) - least
    return bool(stuck or abs(merits[-1] - merits[-2]) <= least)
