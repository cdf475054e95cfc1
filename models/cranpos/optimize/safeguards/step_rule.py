"""The interface of a step rule, which controls how far a round may trust a surrogate."""

from abc import ABC, abstractmethod

from cranpos.optimize.analysis.block import BlockAnalysis
from cranpos.optimize.analysis.structure import Analysis
from cranpos.optimize.iterates import Iterate

#: A surrogate changes a little in each round, so a limit that it just meets may then be broken. The
#: model therefore counts on only this fraction of the information, which adds 0.1% to an error.
TRUSTED_FRACTION = 0.998


class StepRule(ABC):
    """The rule for `blocks`, which are the models of one problem class within `analysis`."""

    #: A round that improves the objective by less than this fraction has stalled.
    stall_tolerance = 0.0
    #: Whether each round is only a short step, which the solver need not find accurately.
    takes_short_steps = False

    def __init__(self, analysis: Analysis, blocks: list[BlockAnalysis]) -> None:
        self.analysis = analysis
        self.blocks = blocks

    @abstractmethod
    def prepare_surrogate(self) -> None:
        """Adjust the surrogate for the coming solve. It must be freshly fitted at the iterate."""

    @abstractmethod
    def review_step(self, current: Iterate, candidate: Iterate, predicted_merit: float) -> bool:
        """Learn from a round, and return whether the next should start from its `candidate`.

        `predicted_merit` is the subproblem's own objective at the candidate.
        """

    def shorten_step(self) -> bool:
        """After the solver has failed, make the step shorter. Return whether to try again."""
        return False

    def has_converged(self, last: Iterate) -> bool | None:
        """Return this rule's own verdict, or None to leave it to the test for a stall."""
        return None
