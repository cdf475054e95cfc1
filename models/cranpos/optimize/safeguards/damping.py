"""Damping of the filters, under multipath or an adaptive quantizer.

Each round optimizes the spectra for fixed filters, and then fits the filters to the spectra. Left
alone, the two can overshoot each other and oscillate. So a site's new filter is a geometric mean of
its last one and the fitted one. The damping factor, from 0 to 1, is the weight of the last one.

A site's *filter* is the linear filter with which it estimates its range, and has a weight for each
bin. Its *curve* is its information against path gain. `FilterSurrogate` (`model/multipath.py`)
holds both, as fitted at one design. The *even design* sends the same share of every bin. A problem
is *separable* if each site can be optimized by itself.
"""

import numpy as np

from cranpos.model.multipath import FilterSurrogate, MultipathFormulation
from cranpos.model.scaling import Scaling
from cranpos.optimize.analysis.block import BlockAnalysis
from cranpos.optimize.analysis.structure import Analysis
from cranpos.optimize.iterates import Iterate
from cranpos.optimize.safeguards.step_rule import TRUSTED_FRACTION, StepRule

# The filters are fitted to a variance that includes the sidelobe penalty, which a user's objective
# does not count. So unless the problem is separable, the rounds need not have a fixed point. After
# this many rounds, about as many as a separable problem needs, the run is forced to settle. It may
# not settle at a stationary point, and the gap says how good the result is.
_UNFORCED_ROUNDS = 8
# In each forced round, the cap on the weight of the newly fitted filter falls by this factor.
_FORCED_SHRINKAGE = 0.6


class FilterDamping(StepRule):
    """Accepts every step, and damps a site's filter more after a round that overshoots."""

    # The filters converge ever more slowly. Once a round improves the objective by less than this
    # fraction, the remaining improvement is less than the cost of rounding to whole tones.
    stall_tolerance = 1e-3

    def __init__(self, analysis: Analysis, blocks: list[BlockAnalysis]) -> None:
        super().__init__(analysis, blocks)
        self._iterates_seen = 1  # Round 0 counts.
        # Both dictionaries are keyed by the position of a block in `analysis.blocks`.
        positions = [analysis.blocks.index(block) for block in blocks]
        self._damping = {b: np.zeros(analysis.blocks[b].scaling.site_count) for b in positions}
        self._last_surrogate: dict[int, FilterSurrogate] = {}

    def prepare_surrogate(self) -> None:
        for position, damping in self._damping.items():
            formulation = self.analysis.blocks[position].formulation
            assert isinstance(formulation, MultipathFormulation)
            fitted = formulation.surrogate  # Read it first: `_fit_first_surrogate` may replace it.
            if position in self._last_surrogate:
                last = self._last_surrogate[position]
            else:
                last = _fit_first_surrogate(formulation)
            damped = _damp(formulation.scaling, last, fitted, damping)
            self._last_surrogate[position] = damped
            formulation.set_surrogate(damped, TRUSTED_FRACTION)

    def review_step(self, current: Iterate, candidate: Iterate, predicted_merit: float) -> bool:
        self._iterates_seen += 1
        is_separable = self.analysis.is_separable
        forced_rounds = 0 if is_separable else max(self._iterates_seen - _UNFORCED_ROUNDS, 0)
        min_damping = 1 - _FORCED_SHRINKAGE**forced_rounds
        is_worse = current.is_feasible and candidate.merit > current.merit
        overshot: np.ndarray | bool = is_worse or not candidate.is_feasible
        for position, damping in self._damping.items():
            if is_separable:  # Each site is judged by itself.
                before = current.designs[position].information
                overshot = candidate.designs[position].information < before
            # The damping moves halfway to 1 after an overshoot, and otherwise halfway to 0.
            damping[:] = np.maximum(np.where(overshot, (1 + damping) / 2, damping / 2), min_damping)
        return True


def _fit_first_surrogate(formulation: MultipathFormulation) -> FilterSurrogate:
    """Return what the first round uses as its previous surrogate. It is normally the start's.

    A site that is silent at the start has no filter. The formulation is then refitted at the even
    design, and that surrogate is returned.
    """
    scaling = formulation.scaling
    if not formulation.surrogate.information[scaling.model_sites].any(axis=1).all():
        formulation.fit_surrogate(formulation.cells_from(scaling.problem.unrounded_even))
    return formulation.surrogate


def _damp(
    scaling: Scaling, last: FilterSurrogate, fitted: FilterSurrogate, damping: np.ndarray
) -> FilterSurrogate:
    """Return `fitted`, with each site's filter moved back toward the `last` one by `damping`.

    The filter is rescaled, so that the surrogate is still exact at its design. A silent site has no
    filter or curve of its own, and keeps the last ones.
    """
    site_of_cell = scaling.site
    cell_damping = damping[site_of_cell]
    mean_weight = last.weight**cell_damping * fitted.weight ** (1 - cell_damping)
    mean_energy = fitted._replace(weight=mean_weight).energy(scaling, fitted.kept)
    weight = mean_weight * (mean_energy / fitted.energy(scaling, fitted.kept))[site_of_cell]
    is_silent = fitted.information.max(axis=1) <= 0
    return FilterSurrogate(
        kept=np.where(is_silent[site_of_cell], last.kept, fitted.kept),
        weight=np.where(is_silent[site_of_cell], last.weight, weight),
        clutter=np.where(is_silent, last.clutter, fitted.clutter),
        slack=np.where(is_silent, last.slack, fitted.slack),
        information=np.where(is_silent[:, None], last.information, fitted.information),
        thinned_information=np.where(
            is_silent[:, None], last.thinned_information, fitted.thinned_information
        ),
    )
