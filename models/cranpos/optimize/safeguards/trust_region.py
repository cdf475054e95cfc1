"""A trust region for an unknown waveform, by the rule of Levenberg and Marquardt.

The surrogate holds only near the design that it was fitted at, and a proximal term keeps each round
there. The weight of that term falls if the actual reduction in the objective is near the predicted
one, and rises if it is far less. A step that worsens the objective is rejected.

The *surrogate* is the convex approximation of the error in `model/unknown_waveform.py`, which calls
the weight `damping`. An iterate's *merit* is the objective that ranks it, and less is better.
"""

import numpy as np

from cranpos.model.unknown_waveform import UnknownWaveformFormulation
from cranpos.optimize.analysis.block import BlockAnalysis
from cranpos.optimize.analysis.structure import Analysis
from cranpos.optimize.iterates import MIN_MERIT_SCALE, Iterate
from cranpos.optimize.safeguards.step_rule import TRUSTED_FRACTION, StepRule

# At a weight of 1, a round changes the number of a bin's tones by about half. The first round
# takes a longer step than that. The value is empirical.
_FIRST_WEIGHT = 0.4
# The weight stays above this, so that a few poor steps can bring it back to where it acts.
_MIN_WEIGHT = 1e-3
# Above this weight, steps are too short to gain anything.
_MAX_WEIGHT = 500.0
# The weight falls if the actual reduction is above this fraction of the predicted one.
_GOOD_RATIO = 0.6
# The weight rises if the actual reduction is below this fraction of the predicted one.
_POOR_RATIO = 0.25
# The run has converged when a round predicts a smaller relative reduction than this.
_MIN_PREDICTED_REDUCTION = 4e-3
# How often in a run a failed solve is tried again with a shorter step.
_MAX_RETRIES = 4

# The factors by which the weight changes are empirical. A worse outcome shortens the step more.
_DECREASE_AFTER_GOOD_STEP = 3
_INCREASE_AFTER_POOR_STEP = 2
_INCREASE_AFTER_REJECTION = 4
_INCREASE_AFTER_FAILURE = 8


class TrustRegion(StepRule):
    """One weight of the proximal term serves all the blocks."""

    takes_short_steps = True

    def __init__(self, analysis: Analysis, blocks: list[BlockAnalysis]) -> None:
        super().__init__(analysis, blocks)
        self._weight = _FIRST_WEIGHT
        self._retries = 0
        self._predicted_reduction = np.inf

    def prepare_surrogate(self) -> None:
        # A cap on the error must hold for the true error, so the surrogate gets a safety factor.
        # The default objective has no such cap, and needs no factor.
        trusted_fraction = 1.0 if self.analysis.has_default_objective else TRUSTED_FRACTION
        for block in self.blocks:
            assert isinstance(block.formulation, UnknownWaveformFormulation)
            block.formulation.set_damping(self._weight, trusted_fraction)

    def shorten_step(self) -> bool:
        self._weight *= _INCREASE_AFTER_FAILURE
        self._retries += 1
        return self._retries <= _MAX_RETRIES

    def review_step(self, current: Iterate, candidate: Iterate, predicted_merit: float) -> bool:
        predicted = self._predict_reduction(current, predicted_merit)
        self._predicted_reduction = predicted
        if not candidate.is_feasible:
            # Accept the step, and shorten the next one to regain feasibility.
            self._weight *= _INCREASE_AFTER_POOR_STEP
            return True
        if not current.is_feasible:  # The two objectives cannot be compared.
            return True

        actual = current.merit - candidate.merit
        if actual > _GOOD_RATIO * predicted:
            self._weight = max(self._weight / _DECREASE_AFTER_GOOD_STEP, _MIN_WEIGHT)
        elif actual < _POOR_RATIO * predicted and not candidate.added_circles:
            # If the round added circles, their absence explains the poor step, and not its length.
            self._weight *= _INCREASE_AFTER_POOR_STEP if actual >= 0 else _INCREASE_AFTER_REJECTION
        return actual >= 0

    def _predict_reduction(self, current: Iterate, predicted_merit: float) -> float:
        reduction = current.merit - predicted_merit
        if current.is_feasible and self._weight > _MAX_WEIGHT:
            return 0.0  # This makes `has_converged` end the run.
        if current.is_feasible and self.analysis.has_default_objective:
            return max(reduction, 0.0)
        # A round may have to give up some of the objective, to meet a constraint again.
        return abs(reduction)

    def has_converged(self, last: Iterate) -> bool:
        """Return whether the last `review_step` saw only a small predicted reduction.

        The actual reduction is no guide, since it is also small after a step that overshoots.
        """
        scale = max(abs(last.merit), MIN_MERIT_SCALE)
        return self._predicted_reduction <= _MIN_PREDICTED_REDUCTION * scale
