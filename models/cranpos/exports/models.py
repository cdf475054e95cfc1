"""The Pyomo model in the formats of other tools."""

from contextlib import ExitStack
from pathlib import Path
from typing import Any

from cranpos.design.design import Design
from cranpos.formulation.circles import add_circles
from cranpos.formulation.scaling import scaling_of, worst_circles
from cranpos.formulation.state import settle_bounds
from cranpos.methods.solve import build_model
from cranpos.output import PathLike, atomic
from cranpos.scenario.schema import Scenario

_MOST_CIRCLES = 200


def _model(source: Design | Scenario) -> Any:
    """Nothing will add violated circles once it has left, so it gets every circle that comes near to binding."""
    model = build_model(source.scenario, start=source) if isinstance(source, Design) else build_model(source)
    problem = scaling_of(model).problem
    bounds = problem.circle_bounds(problem.optimum.ceiling)
    near = (index for index in worst_circles(bounds, _MOST_CIRCLES) if bounds[index] > bounds.max() / 2)
    add_circles(model, [index for index in near if index not in model.circles])
    settle_bounds(model)
    return model


def write_nl(source: Design | Scenario, path: PathLike) -> None:
    """AMPL's `.nl`, with the names of its constraints and variables in `.row` and `.col` beside it."""
    from pyomo.repn.plugins.nl_writer import NLWriter

    model = _model(source)
    with ExitStack() as held:
        paths = (path, Path(path).with_suffix(".row"), Path(path).with_suffix(".col"))
        scratches = (held.enter_context(atomic(each)) for each in paths)
        streams = [held.enter_context(scratch.open("w", newline="", encoding="utf-8")) for scratch in scratches]
        NLWriter().write(model, *streams, symbolic_solver_labels=True, linear_presolve=False, scale_model=False)


def write_gams(source: Design | Scenario, path: PathLike) -> None:
    model = _model(source)
    with atomic(path) as scratch:
        model.write(str(scratch), format="gams", io_options={"symbolic_solver_labels": True})
