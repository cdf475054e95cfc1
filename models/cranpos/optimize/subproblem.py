"""One round of `dc` or `direct`: what the solver is handed, and what is made of its answer."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import dataclass, field

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr import SumExpression

from cranpos.errors import InputError
from cranpos.model.cells import (
    cells_from,
    derive,
    freeze,
    read_cells,
    settle_epigraph,
    store,
    store_cells,
    values_of,
)
from cranpos.model.multipath import Frozen, damped, freeze_at, frozen_of
from cranpos.model.paper import TIE_BREAK
from cranpos.model.unknown_waveform import damp
from cranpos.optimize.analysis.structure import Analysis
from cranpos.optimize.convergence import scaled_change
from cranpos.optimize.feasibility import FEASIBLE, value_of
from cranpos.optimize.interior import Interior
from cranpos.optimize.iterates import Iterate, evaluate, restore
from cranpos.optimize.presolve.cells import Presolve
from cranpos.optimize.safeguards.restoration import elastic
from cranpos.optimize.safeguards.trust_region import TrustRegion
from cranpos.optimize.tangent import Tangent
from cranpos.solvers.driver import Driver, Outcome

# A curve's shape moves a little with each round. Posing it this much lower leaves a user's limits room for that.
_MARGIN = 0.998
# A filter follows the sidelobe penalty, which a user's objective does not count, so the two can pull apart for ever.
# After as many rounds as a site needs by itself, the filter's steps shrink by this factor in each.
_FREE_ROUNDS, _SLOWING = 8, 0.6
_INSIDE = 0.9  # Of a site's energy. A barrier method needs a start inside the constraint on it.
# The solver's tolerances are absolute, so it is told of an objective whose size is this far from what it assumed.
_FAR, _MOST_RESCALES = 100, 2
_LEAST_SIZE = 1e-7  # An objective under this is taken to be 0, not small.
# The search for a feasible point gives up where a round leaves more than this of the violation.
_PROGRESS = 0.999


class Stopped(Exception):
    """A solve has failed. Its argument is the `Outcome`."""


@dataclass
class Run:
    """One run of a method on a model. Whatever it adds to the model is removed when `stack` closes."""

    analysis: Analysis
    driver: Driver
    stack: ExitStack
    presolve: bool = True
    warm_start: bool = True
    show: Callable[[str], None] = lambda note: None
    iterates: list[Iterate] = field(default_factory=list)
    iterations: int = 0  # Of the solver, in all its attempts.
    # Where the next round starts: the last iterate, unless that was taken back.
    base: Iterate = field(init=False)

    def start(self) -> Iterate:
        """Round 0, which is wherever the variables stand. It need not be feasible."""
        self.base = evaluate(self.analysis)
        self.iterates.append(self.base)
        return self.base


class Subproblem:
    """The model with `tangents` in place of h, if there are any, and presolved, if the run asks for that."""

    def __init__(self, run: Run, tangents: list[Tangent]) -> None:
        self.run, self.analysis, blocks = run, run.analysis, run.analysis.blocks
        self._interiors = [Interior(block) for block in blocks]
        for block, interior in zip(blocks, self._interiors, strict=True):
            # Its first round must stay near the start, which the user's limits may rule out.
            if block.scaling.joint:
                store_cells(block.model, interior.within_limits(read_cells(block.model)))
        self._presolve = (
            Presolve(self.analysis, self._interiors, tangents, run.stack) if run.presolve else None
        )
        self._linearized = [t.in_place_of_h(t.limits.linked | (not run.presolve)) for t in tangents]
        for capacity in (
            c for model in self.analysis.models for c in model.capacity.values() if not c.value
        ):
            if not run.presolve:
                raise InputError(
                    f"{capacity.name} is 0, and rate_limit divides by it. Solve with presolve."
                )
        self._frozen: dict[int, Frozen] = {}  # By block, as it was last posed.
        # It grows where a round overshoots.
        self._inertia = [np.zeros(len(block.silent)) for block in blocks]
        self._warm, self._rescales, self._violation = False, 0, 0.0
        # Where sites do not compete every weight on the reward has the same optimum, and 1 is the most accurate.
        self._rewarded = (
            run.presolve
            and self.analysis.separable
            and blocks[0].model.tie_break.value == TIE_BREAK
        )
        self._region = TrustRegion() if any(block.scaling.joint for block in blocks) else None
        run.driver.rough = self._region is not None
        run.stack.enter_context(run.driver.session(self.analysis.top))
        # Whether the next round would pose the same constraints and objective.
        self.settled = False

    def solve(self) -> Iterate:
        """Returns the iterate to go on from. Raises Stopped where the solver fails.

        While no feasible point is known, a round may only look for one.
        """
        run, before, spent = self.run, self.run.base, self.run.iterations
        self._freeze()
        outcome = self._step() if not self._violation else None
        if searching := outcome is None or (
            outcome.status in ("infeasible", "solver_error") and not before.feasible
        ):
            outcome = self._seek_feasibility()
        assert outcome is not None
        if not outcome.loaded:
            raise Stopped(outcome)
        promised = (
            int(self.analysis.objective.sense) * (value_of(self.analysis.objective) or 0.0)
            if self._region
            else 0
        )
        iterate = evaluate(self.analysis)
        iterate.iterations, iterate.promise = run.iterations - spent, abs(before.merit - promised)
        if self._region and before.feasible and self._region.is_spent:
            iterate.promise = 0.0
        elif (
            before.feasible and self.analysis.own_objective
        ):  # With no margin to regain, a loss is no promise.
            iterate.promise = max(before.merit - promised, 0.0)
        pairs = zip(before.parts, iterate.parts, self.analysis.blocks, strict=True)
        iterate.change = max(
            scaled_change(a.cells.kept, b.cells.kept, block.scaling.site) for a, b, block in pairs
        )
        run.iterates.append(iterate)
        run.base = iterate
        if outcome.status != "solved":
            raise Stopped(outcome)
        # Circles that were added, or curves that have moved, explain a violation, and the next round allows for them.
        if not (
            iterate.feasible
            or searching
            or iterate.grew
            or any(b.scaling.curved for b in self.analysis.blocks)
        ):
            complaint = f"in its solution {iterate.violated} is violated by {iterate.violation:.3g}"
            raise Stopped(Outcome("solver_error", 0, complaint))
        run.show(f"objective {iterate.value:.6g}")
        self._damp(before, iterate)
        self.settled = not (searching or iterate.grew | self._rescale())
        self._warm = self.settled and run.warm_start
        if self._region and not self._region.accepts(before, iterate):
            restore(self.analysis, before)
            run.base = before
        return run.base

    def price(self) -> None:
        """Solve once more if the user wants multipliers, and those at hand are for another weight on the reward."""
        if self._rewarded and self.analysis.wants_prices:
            self._rewarded = self._warm = False
            self._freeze()
            if (outcome := self._call()).status != "solved":
                raise Stopped(outcome)

    @contextmanager
    def _posed(self) -> Iterator[None]:
        """Within the block, the model is what the solver should see."""
        with ExitStack() as stack:
            if self._rewarded:
                self.analysis.models[0].tie_break.value = 1.0
                stack.callback(self.analysis.models[0].tie_break.set_value, TIE_BREAK)
            for changes in self._linearized:
                stack.enter_context(changes.applied())
            with self._presolve.applied() if self._presolve else nullcontext():
                yield

    def _step(self) -> Outcome:
        """Within a trust region, a round that the solver cannot finish is posed again as a shorter step."""
        outcome, region = self._call(), self._region
        while (
            region
            and self.run.base.feasible
            and self.run.driver.has_failed(outcome)
            and region.retreats()
        ):
            restore(self.analysis, self.run.base)
            self._warm = False
            self._freeze()
            outcome = self._call()
        return outcome

    def _call(self) -> Outcome:
        if not self._warm:
            self._start_inside()
        with self._posed():
            return self._solver()

    def _solver(self) -> Outcome:
        outcome, iterations = self.run.driver.solve_with_retries(self.analysis.top, self._warm)
        self.run.iterations += iterations
        return outcome

    def _seek_feasibility(self) -> Outcome:
        """A tangent or a filter taken far from the feasible set can cut off all of it. So move toward it first."""
        self._warm, driver = False, self.run.driver
        self._start_inside()
        soft = [
            *self.analysis.added,
            *(self._presolve.block.row.values() if self._presolve else ()),
        ]
        soft += [row for b in self.analysis.blocks for j, row in b.rate_limits() if b.limited[j]]
        size, driver.objective_size = driver.objective_size, 1.0
        with self._posed(), elastic(self.analysis, soft) as total:
            outcome, violation = self._solver(), pyo.value(total)
        driver.objective_size = size
        if outcome.loaded and violation > max(FEASIBLE, _PROGRESS * (self._violation or np.inf)):
            return Outcome(
                "infeasible", 0, f"the constraints' relative violation stays at {violation:.3g}"
            )
        self._violation = violation * (violation > FEASIBLE)
        return outcome

    def _start_inside(self) -> None:
        """Start near the last iterate or, without warm starts, near the first. Multipliers are not reused."""
        near = self.run.base if self.run.warm_start else self.run.iterates[0]
        for b, (interior, part) in enumerate(zip(self._interiors, near.parts, strict=True)):
            model, cells = interior.limits.model, interior.near(part.cells)
            store_cells(model, cells)
            derive(model, cells.kept)
            for variable in (
                (model.energy, model.information) if interior.limits.scaling.filtered else ()
            ):
                store(variable.values(), _INSIDE * values_of(variable.values()))
            settle_epigraph(model, interior.limits.edited_circles)
            if self._presolve:
                self._presolve.blocks[b].start_at(cells)

    def _freeze(self) -> None:
        """Under multipath or an adaptive quantizer, pose each site's filter and curve at the last iterate."""
        for b, block in enumerate(self.analysis.blocks):
            if self._region and block.scaling.joint:
                damp(
                    block.model,
                    self._region.damping,
                    1.0 if self.analysis.own_objective else _MARGIN,
                )
            elif block.scaling.curved:
                model, now = block.model, frozen_of(block.model)
                if b not in self._frozen and not now.full[list(model.sites)].any(axis=1).all():
                    # For sites that start silent.
                    freeze(model, cells_from(model, block.scaling.problem.reference))
                self._frozen[b] = damped(
                    block.scaling, self._frozen.get(b, frozen_of(model)), now, self._inertia[b]
                )
                freeze_at(model, self._frozen[b], _MARGIN)

    def _damp(self, before: Iterate, now: Iterate) -> None:
        late = 0 if self.analysis.separable else max(len(self.run.iterates) - _FREE_ROUNDS, 0)
        least = 1 - _SLOWING**late
        for inertia, old, new in zip(self._inertia, before.parts, now.parts, strict=True):
            overshot = not now.feasible or (before.feasible and now.merit > before.merit)
            worse = new.information < old.information if self.analysis.separable else overshot
            inertia[:] = np.maximum(np.where(worse, (1 + inertia) / 2, inertia / 2), least)

    def _rescale(self) -> bool:
        """Tell the solver the objective's size, if that is far from what it was told."""
        expression, driver = self.analysis.objective.expr, self.run.driver
        # The sum of its terms' sizes, so that terms which cancel do not make it look small.
        terms = expression.args if isinstance(expression, SumExpression) else [expression]
        size = sum(abs(pyo.value(term, exception=False) or 0.0) for term in terms)
        if (
            self.analysis.separable
            or not _LEAST_SIZE < size < np.inf
            or self._rescales == _MOST_RESCALES
        ):
            return False
        if far := bool(abs(np.log(size / driver.objective_size)) > np.log(_FAR)):
            driver.objective_size, self._rescales = size, self._rescales + 1
        return far
