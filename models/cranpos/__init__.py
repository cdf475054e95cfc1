"""Fronthaul quantization design for cloud radio positioning. Only the names here are public."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from cranpos._version import __version__
from cranpos.errors import CranposError, CranposWarning, InputError, SolveError

if TYPE_CHECKING:
    from cranpos.api import locate
    from cranpos.design.design import Design
    from cranpos.design.load import load_design
    from cranpos.experiments.simulation.evaluate import evaluate
    from cranpos.experiments.simulation.simulate import simulate
    from cranpos.experiments.studies.sweep import sweep
    from cranpos.optimize.planning.plan import plan
    from cranpos.optimize.solve import build_model, solve, solve_blocks
    from cranpos.presentation.plots.plot import plot
    from cranpos.presentation.reports.report import report
    from cranpos.recordings.encode import encode
    from cranpos.recordings.survey import survey
    from cranpos.scenario.load import load_scenario
    from cranpos.scenario.schema import Scenario

# Each public name is imported from its module on first use, so that a command loads only what it
# needs.
_MODULE_BY_NAME = {
    "Design": "design.design",
    "Scenario": "scenario.schema",
    "build_model": "optimize.solve",
    "encode": "recordings.encode",
    "evaluate": "experiments.simulation.evaluate",
    "load_design": "design.load",
    "load_scenario": "scenario.load",
    "locate": "api",
    "plan": "optimize.planning.plan",
    "plot": "presentation.plots.plot",
    "report": "presentation.reports.report",
    "simulate": "experiments.simulation.simulate",
    "solve": "optimize.solve",
    "solve_blocks": "optimize.solve",
    "survey": "recordings.survey",
    "sweep": "experiments.studies.sweep",
}
__all__ = [
    "CranposError",
    "CranposWarning",
    "Design",
    "InputError",
    "Scenario",
    "SolveError",
    "__version__",
    "build_model",
    "encode",
    "evaluate",
    "load_design",
    "load_scenario",
    "locate",
    "plan",
    "plot",
    "report",
    "simulate",
    "solve",
    "solve_blocks",
    "survey",
    "sweep",
]


def __getattr__(name: str) -> Any:
    if name not in _MODULE_BY_NAME:
        raise AttributeError(f"module 'cranpos' has no attribute {name!r}")
    return getattr(import_module(f"cranpos.{_MODULE_BY_NAME[name]}"), name)


def __dir__() -> list[str]:
    return __all__
