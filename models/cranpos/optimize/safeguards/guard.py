"""Choosing the safeguards that a model needs, and running them around each solve."""

from functools import singledispatch
from typing import NamedTuple

from cranpos.model.formulation import Formulation
from cranpos.model.multipath import MultipathFormulation
from cranpos.model.unknown_waveform import UnknownWaveformFormulation
from cranpos.optimize.analysis.block import BlockAnalysis
from cranpos.optimize.analysis.structure import Analysis
from cranpos.optimize.feasibility import value_or_none
from cranpos.optimize.iterates import Iterate, load_iterate
from cranpos.optimize.run import Run
from cranpos.optimize.safeguards.damping import FilterDamping
from cranpos.optimize.safeguards.restoration import FeasibilityRestoration
from cranpos.optimize.safeguards.step_rule import StepRule
from cranpos.optimize.safeguards.trust_region import TrustRegion
from cranpos.optimize.subproblem import Subproblem
from cranpos.solvers.driver import Outcome


@singledispatch
def step_rule_for(formulation: Formulation) -> type[StepRule] | None:
    """Return the step rule of a problem class. An exact model needs none."""
    return None


@step_rule_for.register
def _(formulation: MultipathFormulation) -> type[StepRule]:
    return FilterDamping


@step_rule_for.register
def _(formulation: UnknownWaveformFormulation) -> type[StepRule]:
    return TrustRegion


def make_step_rules(analysis: Analysis) -> list[StepRule]:
    """Return one step rule for each problem class in the model that needs one."""
    blocks_by_rule: dict[type[StepRule], list[BlockAnalysis]] = {}
    for block in analysis.blocks:
        rule = step_rule_for(block.formulation)
        if rule is not None:
            blocks_by_rule.setdefault(rule, []).append(block)
    return [rule(analysis, blocks) for rule, blocks in blocks_by_rule.items()]


class Step(NamedTuple):
    """What the solver did in one round. Its point is in the model, if the outcome is `loaded`."""

    outcome: Outcome
    #: The solver's iterations, in all of the round's attempts.
    iterations: int
    #: Whether the round minimized the violation of the constraints, and not the objective.
    sought_feasibility: bool
    #: The objective at the solver's point, by the surrogate of this round. Only step rules read it.
    #: It is 0 if there is no step rule or no point.
    predicted_merit: float


class Safeguards:
    """The safeguards of one run.

    In the paper's case `step_rules` is empty, and every iterate is feasible. `solve` is then one
    call of the solver, and every step is accepted.

    The constructor also tells the run's driver whether the step rules allow inexact solves.
    """

    def __init__(self, run: Run, subproblem: Subproblem) -> None:
        self._run = run
        self._subproblem = subproblem
        self._restoration = FeasibilityRestoration(run, subproblem)
        self.step_rules = make_step_rules(run.analysis)
        run.driver.is_inexact = any(rule.takes_short_steps for rule in self.step_rules)

    def prepare_surrogates(self) -> None:
        """Have each step rule adjust its surrogates for the coming solve."""
        for rule in self.step_rules:
            rule.prepare_surrogate()

    def solve(self, current: Iterate) -> Step:
        """Solve the subproblem at `current`, or look for a feasible point if that fails."""
        run = self._run
        iterations_before = run.iterations
        self.prepare_surrogates()

        seeks_feasibility = self._restoration.is_under_way
        if not seeks_feasibility:
            outcome = self._solve_with_shorter_steps(current)
            has_failed = outcome.status in ("infeasible", "solver_error")
            seeks_feasibility = has_failed and not current.is_feasible
        if seeks_feasibility:
            outcome = self._restoration.solve(current)

        predicted_merit = 0.0
        if self.step_rules and outcome.loaded:
            objective = run.analysis.objective
            value = value_or_none(objective)
            # An objective that cannot be evaluated leaves the prediction at 0. That can mislead the
            # trust region's weight and its test of convergence. A step is still accepted or
            # rejected on its true merit.
            if value is not None:
                predicted_merit = int(objective.sense) * value
        return Step(
            outcome=outcome,
            iterations=run.iterations - iterations_before,
            sought_feasibility=seeks_feasibility,
            predicted_merit=predicted_merit,
        )

    def _solve_with_shorter_steps(self, current: Iterate) -> Outcome:
        """Solve, and try again for as long as the solver fails and a rule can shorten the step."""
        run = self._run
        outcome = run.solve(self._subproblem, current)
        while current.is_feasible and run.driver.has_failed(outcome):
            if not any(rule.shorten_step() for rule in self.step_rules):
                break
            load_iterate(run.analysis, current)
            self.prepare_surrogates()
            run.is_warm = False
            outcome = run.solve(self._subproblem, current)
        return outcome

    def next_iterate(self, current: Iterate, candidate: Iterate, step: Step) -> Iterate:
        """Return where the next round starts: at `candidate`, unless a step rule rejects it.

        Every rule updates its state from the step. After a rejection, the model is put back at
        `current`.
        """
        verdicts = [
            rule.review_step(current, candidate, step.predicted_merit) for rule in self.step_rules
        ]
        if all(verdicts):
            return candidate
        load_iterate(self._run.analysis, current)
        return current
