"""From the best iterate to a design that can be built, as far as the model's constraints allow.

An interior-point solver leaves a trace of rate in every bin that it drops, and meets a capacity only to its tolerance.
Under multipath, a share must also be a whole number of tones.
"""

import numpy as np

from cranpos.model.cells import Cells, cells_from
from cranpos.optimize.analysis.block import Limits
from cranpos.optimize.analysis.structure import Analysis
from cranpos.optimize.iterates import Iterate, Spectra, restore
from cranpos.physics.allocations import fit_capacity
from cranpos.physics.links import Allocation

# Of a site's fullest bin. The solver's tolerance leaves less than this in a bin that it drops.
_TRACE = 1e-5
_HARMLESS = 1e-6  # A relative loss in the objective, within the solver's own accuracy.
# Each includes those after it.
_STEPS = ("whole tones", "full links", "no traces", "within capacity")


def _rounded(limits: Limits, part: Spectra, step: str) -> Allocation:
    problem, allocation = limits.scaling.problem, part.allocation
    links, capacity = problem.links, np.where(limits.limited, problem.capacity, part.rates)
    if step != "within capacity":
        spent = links.bits(allocation) * allocation.share
        fullest = np.maximum(spent.max(axis=1), 0.1 * capacity)
        allocation = allocation._replace(
            share=allocation.share * (spent > _TRACE * fullest[:, None])
        )
    rates = capacity if step in _STEPS[:2] else np.minimum(links.rate(allocation), capacity)
    allocation = fit_capacity(links, allocation, rates)
    return problem.buildable(allocation) if step == "whole tones" else allocation


def _cells(limits: Limits, allocation: Allocation, raw: Cells) -> Cells:
    """`allocation` in the model's variables. A dropped cell keeps within its limits."""
    share, m, n = cells_from(limits.model, allocation, 1e-300)
    # A cell is dropped by its share, unless that must stay or its m is 0 already.
    stays = (share == 0) & ((limits.least_share > 0) | (raw.m == 0))
    idle = (share == 0) & ~stays
    m[idle] = np.where(limits.linked, raw.m, limits.least_m)[idle]
    n[idle] = np.where(limits.linked, raw.n, np.maximum(1 - limits.least_m, 1e-300))[idle]
    return Cells(np.where(stays, raw.share, share), m, n)


def load_allocations(analysis: Analysis, allocations: list[Allocation], near: Iterate) -> Iterate:
    """Put `allocations` in the model. The user's own variables take their values from `near`."""
    cells = [
        _cells(*each)
        for each in zip(analysis.blocks, allocations, (p.cells for p in near.parts), strict=True)
    ]
    return restore(analysis, near, cells)


def rounded(analysis: Analysis, best: Iterate) -> Iterate:
    """`best` after the most rounding that breaks no constraint. The model is left there."""
    multipath = analysis.blocks[0].scaling.filtered
    # Under another objective, more rate need not be better.
    for step in _STEPS[(not multipath) if analysis.own_objective else 2 :]:
        allocations = [
            _rounded(limits, part, step)
            for limits, part in zip(analysis.blocks, best.parts, strict=True)
        ]
        found = load_allocations(analysis, allocations, best)
        if analysis.unedited:  # A folded model cannot hold whole tones, which are not symmetric.
            found.parts[0] = found.parts[0]._replace(allocation=allocations[0])
        as_good = step == "whole tones" or found.merit <= best.merit + _HARMLESS * abs(best.merit)
        if as_good and (analysis.unedited or found.violation <= max(best.violation, 1e-8)):
            return found
    return restore(analysis, best)
