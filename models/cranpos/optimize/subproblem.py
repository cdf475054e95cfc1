"""The problem that the solver is handed in one round of `dc` or `direct`.

A *cell* is one frequency bin of one site. Its rate is h(m) - ln(n), in which h is concave: see
dc.py. The problem is convex once the tangent of h stands in its place.
"""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import numpy as np

from cranpos.errors import InputError
from cranpos.optimize.analysis.structure import Analysis
from cranpos.optimize.changes import Changes, ScratchBlocks
from cranpos.optimize.interior import make_interior
from cranpos.optimize.iterates import Iterate
from cranpos.optimize.presolve.model import Presolve
from cranpos.optimize.tangent import Tangent


class Subproblem:
    """The user's model with two optional changes: the tangent in place of h, and the presolve.

    With `linearize`, this is the paper's convex problem (10). The components that it needs are
    added to `scratch`, and are inactive outside `posed`. The constructor may move the model's
    starting values: see `Interior.adjust_first_iterate`.
    """

    def __init__(
        self, analysis: Analysis, scratch: ScratchBlocks, *, linearize: bool, presolve: bool
    ) -> None:
        if not presolve:
            _refuse_zero_capacity(analysis)
        self._interiors = [make_interior(block) for block in analysis.blocks]
        for interior in self._interiors:
            interior.adjust_first_iterate()

        self.tangents = []
        if linearize:
            self.tangents = [Tangent(interior, scratch) for interior in self._interiors]
        self.presolve = None
        if presolve:
            self.presolve = Presolve(analysis, self._interiors, self.tangents, scratch)

        # Presolve writes the tangent into the rates itself. With presolve, `model.h` is therefore
        # replaced only in the cells that keep their own m and n.
        self._linearization = []
        for tangent, block in zip(self.tangents, analysis.blocks, strict=False):
            needs_m_and_n = block.usage.needs_m_and_n
            cells = needs_m_and_n if presolve else np.ones_like(needs_m_and_n)
            self._linearization.append(tangent.replace_h(cells))

    def linearize_at(self, iterate: Iterate) -> None:
        """Move the tangents to `iterate`. Without `linearize` there are none."""
        for tangent, design in zip(self.tangents, iterate.designs, strict=False):
            tangent.move_to(design.cells)

    def start_near(self, iterate: Iterate) -> None:
        """Put the variables at an interior point near `iterate`, for a solve that is not warm."""
        for position, design in enumerate(iterate.designs):
            start = self._interiors[position].start_near(design.cells)
            if self.presolve:
                self.presolve.blocks[position].start_at(start)

    def changes(self) -> list[Changes]:
        """Return the changes that turn the user's model into this subproblem."""
        if self.presolve:
            return self._linearization + self.presolve.changes()
        return self._linearization

    @contextmanager
    def posed(self) -> Iterator[None]:
        """Make the model this subproblem for a while.

        Afterwards it is the user's model again, with the solver's answer in its own variables.
        """
        with ExitStack() as undo:
            for changes in self.changes():
                undo.enter_context(changes.applied())
            yield
        if self.presolve:
            self.presolve.postsolve()


def _refuse_zero_capacity(analysis: Analysis) -> None:
    for block in analysis.blocks:
        for capacity in block.model.capacity.values():
            if not capacity.value:
                raise InputError(
                    f"{capacity.name} is 0, and rate_limit divides by it. Solve with presolve."
                )
