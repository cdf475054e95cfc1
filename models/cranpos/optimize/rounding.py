"""From the best iterate to a design that can be built, as far as the model's constraints allow.

An interior-point solver leaves a residue of rate in every bin that it drops, and meets a capacity
only to its tolerance. Under multipath, a share must also be a whole number of tones.

A *cell* is one bin of one site, and its share is the fraction of its tones that are sent. m is the
fraction of a sent tone's SNR that the quantizer keeps, and n is 1 - m. An iterate's *merit* is the
objective that ranks it, and less is better.
"""

from enum import IntEnum

import numpy as np

from cranpos.model.cells import CellValues
from cranpos.model.scaling import TINY
from cranpos.optimize.analysis.block import BlockAnalysis
from cranpos.optimize.analysis.structure import Analysis
from cranpos.optimize.iterates import BlockDesign, Iterate, load_iterate
from cranpos.physics.allocation import Allocation
from cranpos.physics.allocation_rules import fit_capacity

# In a bin that it drops, the solver leaves less than this fraction of the rate of the fullest bin.
_RESIDUE_FRACTION = 1e-5
# A relative loss in the objective that is within the solver's own accuracy.
_HARMLESS_LOSS = 1e-6
# Rounding may raise the violation of a constraint to this, which is what solvers promise.
_HARMLESS_VIOLATION = 1e-8


class Rounding(IntEnum):
    """How much to round. Each level includes those below it."""

    #: Reduce any rate that is above its capacity.
    WITHIN_CAPACITY = 0
    #: Drop the bins that hold only the solver's residue.
    NO_RESIDUE = 1
    #: Raise every rate to its capacity.
    FULL_LINKS = 2
    #: Make every share a whole number of tones.
    WHOLE_TONES = 3


def round_iterate(analysis: Analysis, best: Iterate) -> Iterate:
    """Return `best` at the highest level of rounding that is harmless, and leave the model there.

    A level is harmless if it breaks no constraint and does not worsen the merit. If no level is
    harmless, `best` is returned unrounded.
    """
    for level in _levels_to_try(analysis):
        allocations = [
            _round_design(block, design, level)
            for block, design in zip(analysis.blocks, best.designs, strict=True)
        ]
        rounded = load_allocations(analysis, allocations, best)
        if analysis.is_unedited:
            # Whole tones can be asymmetric, which a model of half the band cannot hold. So the
            # allocation that is read back from the model is replaced by the rounded one. An
            # unedited model has just one block.
            rounded.designs[0] = rounded.designs[0]._replace(allocation=allocations[0])

        # Whole tones may worsen the merit, since a radio cannot send a fraction of a tone.
        is_as_good = rounded.merit <= best.merit + _HARMLESS_LOSS * abs(best.merit)
        is_acceptable = is_as_good or level is Rounding.WHOLE_TONES
        is_as_feasible = rounded.violation.size <= max(best.violation.size, _HARMLESS_VIOLATION)
        if is_acceptable and (analysis.is_unedited or is_as_feasible):
            return rounded
    return load_iterate(analysis, best)


def load_allocations(analysis: Analysis, allocations: list[Allocation], near: Iterate) -> Iterate:
    """Put `allocations` in the model. The user's own variables take their values from `near`."""
    cells = [
        _cells_for(block, allocation, design.cells)
        for block, allocation, design in zip(
            analysis.blocks, allocations, near.designs, strict=True
        )
    ]
    return load_iterate(analysis, near, cells)


def _levels_to_try(analysis: Analysis) -> list[Rounding]:
    levels = [Rounding.NO_RESIDUE, Rounding.WITHIN_CAPACITY]
    if analysis.has_default_objective:  # Under another objective, more rate need not be better.
        levels.insert(0, Rounding.FULL_LINKS)
        if analysis.blocks[0].scaling.problem.needs_whole_tones:
            levels.insert(0, Rounding.WHOLE_TONES)
    return levels


def _round_design(block: BlockAnalysis, design: BlockDesign, level: Rounding) -> Allocation:
    problem = block.scaling.problem
    links = problem.links
    allocation = design.allocation
    # A site whose rate limit the user has changed keeps the rate that it has.
    capacity = np.where(block.as_built.rate_limit, problem.capacity, design.rates)

    if level >= Rounding.NO_RESIDUE:
        bits = links.bits_per_sample(allocation) * allocation.share
        # At a site that is off even the fullest bin is residue, so the capacity sets a minimum.
        fullest = np.maximum(bits.max(axis=1), 0.1 * capacity)
        is_sent = bits > _RESIDUE_FRACTION * fullest[:, None]
        allocation = allocation._replace(share=allocation.share * is_sent)

    if level >= Rounding.FULL_LINKS:
        rates = capacity
    else:
        rates = np.minimum(links.rate(allocation), capacity)
    allocation = fit_capacity(links, allocation, rates)
    return problem.buildable(allocation) if level >= Rounding.WHOLE_TONES else allocation


def _cells_for(block: BlockAnalysis, allocation: Allocation, unrounded: CellValues) -> CellValues:
    """Return `allocation` in the model's variables, with each dropped cell within its bounds."""
    share, m, n = block.formulation.cells_from(allocation, min_n=TINY)
    bounds = block.bounds
    # A dropped cell normally gets share = 0. It gets m = 0 instead, and keeps its share, if that
    # share has a lower bound or if m was 0 already.
    is_dropped = share == 0
    dropped_by_m = is_dropped & ((bounds.min_share > 0) | (unrounded.m == 0))
    dropped_by_share = is_dropped & ~dropped_by_m

    # Without a share, m and n do not matter to the design, but must still meet their constraints.
    is_constrained = block.usage.needs_m_and_n
    idle_m = np.where(is_constrained, unrounded.m, bounds.min_m)
    idle_n = np.where(is_constrained, unrounded.n, np.maximum(1 - bounds.min_m, TINY))
    return CellValues(
        share=np.where(dropped_by_m, unrounded.share, share),
        m=np.where(dropped_by_share, idle_m, m),
        n=np.where(dropped_by_share, idle_n, n),
    )
