"""The one place where this package chooses by the problem class.

The default suits any problem class in which each site has its own information about range. A class
that needs something else registers its own `SimulationTools` with `tools_for`.
"""

from collections.abc import Callable, Iterator
from functools import singledispatch
from typing import NamedTuple

from cranpos.design.classes.unknown_waveform import UnknownWaveformProblem
from cranpos.design.design import Design
from cranpos.design.problem import Problem
from cranpos.experiments.simulation import known_waveform_risks, unknown_waveform_risks
from cranpos.experiments.simulation.fading import FadingBound, UnknownWaveformFadingBound
from cranpos.experiments.simulation.quick_known_waveform import KnownWaveformQuickSimulator
from cranpos.experiments.simulation.quick_simulator import QuickSimulator
from cranpos.experiments.simulation.quick_unknown_waveform import UnknownWaveformQuickSimulator
from cranpos.experiments.simulation.trial import SimulatorInput


class SimulationTools(NamedTuple):
    """What the forecast, `evaluate` and the warnings need for one problem class.

    Attributes
    ----------
    quick_simulator
        The class of the forecast's simulator.
    fading_bound
        The class that computes the bound under Rayleigh fading.
    bound_warnings
        A function that yields the reasons why the bound is unreliable even in the stated scenario.
    omission_warnings
        A function that yields warnings about real effects that the model leaves out.
    even_may_lower_sidelobes
        Whether the even design, which sends the same share of every bin, is worth trying as a
        remedy for outliers.
    """

    quick_simulator: Callable[[SimulatorInput], QuickSimulator]
    fading_bound: type[FadingBound]
    bound_warnings: Callable[[Design], Iterator[str]]
    omission_warnings: Callable[[Design], Iterator[str]]
    even_may_lower_sidelobes: bool


@singledispatch
def tools_for(problem: Problem) -> SimulationTools:
    """Return the tools for the class of this problem."""
    return SimulationTools(
        quick_simulator=KnownWaveformQuickSimulator,
        fading_bound=FadingBound,
        bound_warnings=known_waveform_risks.bound_warnings,
        omission_warnings=known_waveform_risks.omission_warnings,
        # The paper's exact optimum ignores sidelobes. The other designs are penalized for them.
        even_may_lower_sidelobes=problem.has_exact_optimum,
    )


@tools_for.register
def _tools_for_unknown_waveform(problem: UnknownWaveformProblem) -> SimulationTools:
    return SimulationTools(
        quick_simulator=UnknownWaveformQuickSimulator,
        fading_bound=UnknownWaveformFadingBound,
        bound_warnings=unknown_waveform_risks.bound_warnings,
        omission_warnings=unknown_waveform_risks.omission_warnings,
        even_may_lower_sidelobes=True,
    )


def make_quick_simulator(setup: SimulatorInput) -> QuickSimulator:
    """Return the quick simulator that suits the setup's design."""
    return tools_for(setup.design.problem).quick_simulator(setup)
