"""The model as it is exported, to be solved without cranpos."""

from typing import Any

from cranpos.design.design import Design
from cranpos.errors import warn
from cranpos.model.cells import settle_epigraph
from cranpos.model.circles import add_circles, model_bounds, worst_circles
from cranpos.model.scaling import scaling_of
from cranpos.optimize.solve import build_model, solve
from cranpos.scenario.schema import Scenario

_MOST_CIRCLES = 200  # Each adds a constraint over all sites, and a fine cover has many thousands.
_MOST_POINTS = 40  # For an unknown waveform, where each has a term for every site and bin.


def standalone_model(source: Design | Scenario) -> Any:
    """Once it has left, nothing will add circles or freeze filters. So it is built at a design, by default the best,
    and gets every circle that comes near to binding."""
    if isinstance(source, Scenario) and not source.signal.known:  # Water-filling has no answer.
        source = solve(source)
    model = (
        build_model(source.scenario, start=source)
        if isinstance(source, Design)
        else build_model(source, start="global")
    )
    problem = scaling_of(model).problem
    if problem.links.is_joint:
        warn(
            "with signal.known = false the exported model is one round of dc, at sampled points and with the penalty "
            "on sidelobes. It is exact only at the design that it starts from, so its optimum is not an error bound."
        )
    bounds = (
        model_bounds(model)
        if problem.links.is_joint
        else problem.circle_bounds(problem.best_curves)
    )
    most = _MOST_POINTS if problem.links.is_joint else _MOST_CIRCLES
    near = (index for index in worst_circles(bounds, most) if bounds[index] > bounds.max() / 2)
    add_circles(model, [index for index in near if index not in model.circles])
    settle_epigraph(model)
    return model
