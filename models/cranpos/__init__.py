"""Fronthaul quantization design for cloud radio positioning. Only the names here are public."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from cranpos._version import __version__
from cranpos.errors import CranposError, CranposWarning, InputError, SolveError

if TYPE_CHECKING:
    from cranpos.design.design import Design
    from cranpos.design.load import load_design
    from cranpos.fixes.encode import encode
    from cranpos.fixes.survey import survey
    from cranpos.methods.solve import build_model, solve, solve_blocks
    from cranpos.planning.plan import plan
    from cranpos.plots.plot import plot
    from cranpos.reports.delivery import locate
    from cranpos.reports.report import report
    from cranpos.scenario.load import load_scenario
    from cranpos.scenario.schema import Scenario
    from cranpos.simulation.evaluate import evaluate
    from cranpos.simulation.simulate import simulate
    from cranpos.studies.sweep import sweep

# Imported on first use, so that a command pays only for what it needs.
_HOMES = {
    "Design": "design.design",
    "Scenario": "scenario.schema",
    "build_model": "methods.solve",
    "encode": "fixes.encode",
    "evaluate": "simulation.evaluate",
    "load_design": "design.load",
    "load_scenario": "scenario.load",
    "locate": "reports.delivery",
    "plan": "planning.plan",
    "plot": "plots.plot",
    "report": "reports.report",
    "simulate": "simulation.simulate",
    "solve": "methods.solve",
    "solve_blocks": "methods.solve",
    "survey": "fixes.survey",
    "sweep": "studies.sweep",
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
    if name not in _HOMES:
        raise AttributeError(f"module 'cranpos' has no attribute {name!r}")
    return getattr(import_module(f"cranpos.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
