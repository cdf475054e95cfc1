"""The problem classes: line of sight, multipath, and an unknown waveform.

Each is a subclass of `design.problem.Problem`. `make_problem` is the only place that chooses among
them. Higher packages that need more of a class, such as its Pyomo components or its planner, look
that up by the problem's type with `functools.singledispatch`.
"""

from cranpos.design.classes.line_of_sight import LineOfSightProblem
from cranpos.design.classes.multipath import MultipathProblem, SidelobeLimitedProblem
from cranpos.design.classes.unknown_waveform import UnknownWaveformProblem
from cranpos.design.problem import Problem
from cranpos.scenario.schema import Scenario

#: The first class that applies to a scenario is used. Every scenario has at least one.
PROBLEM_CLASSES: list[type[Problem]] = [
    UnknownWaveformProblem,
    LineOfSightProblem,
    MultipathProblem,
    SidelobeLimitedProblem,
]


def make_problem(scenario: Scenario, cover_for_optimum: bool = False) -> Problem:
    """Return the scenario as a problem of the class that describes it.

    `Problem.__init__` explains `cover_for_optimum`, and the errors that are raised.
    """
    applicable = [candidate for candidate in PROBLEM_CLASSES if candidate.applies_to(scenario)]
    return applicable[0](scenario, cover_for_optimum)
