"""The model as it is exported, to be solved without cranpos.

Outside cranpos, nothing adds circles to the model or refits its surrogate. So the model is built at
a good design, and is given the circles that come near to binding there.
"""

from pyomo.core.base.block import BlockData

from cranpos.design.design import Design
from cranpos.errors import warn
from cranpos.model.epigraph import add_circles, set_epigraph_variables, worst_first
from cranpos.model.formulation import formulation_of
from cranpos.optimize.solve import build_model, solve
from cranpos.scenario.schema import Scenario

# Each circle adds a constraint for every site, and a fine cover has many thousands of circles.
_MAX_CIRCLES = 200
# Where the sites share tones, a circle is a point, and has a term for every site and bin.
_MAX_POINTS = 40
# A circle is nearly binding if its squared error is above this fraction of the largest.
_NEARLY_BINDING = 0.5


def standalone_model(source: Design | Scenario) -> BlockData:
    """Return the model at a design, or at the best design of a scenario.

    For a scenario with an unknown waveform, finding that design takes a whole solve.
    """
    if isinstance(source, Design):
        model = build_model(source.scenario, start=source)
    elif source.signal.known:
        model = build_model(source, start="global")
    else:  # Water-filling does not apply to an unknown waveform.
        design = solve(source)
        model = build_model(design.scenario, start=design)

    formulation = formulation_of(model)
    if formulation.information_is_per_site:
        problem = formulation.scaling.problem
        errors = problem.circle_bounds(problem.best_curves)
        count = _MAX_CIRCLES
    else:
        warn(
            "with signal.known = false the exported model is one round of dc, at sampled points "
            "and with the penalty on sidelobes. It is exact only at the design that it starts "
            "from, so its optimum is not an error bound."
        )
        errors = formulation.circle_errors()
        count = _MAX_POINTS

    worst = worst_first(errors)[:count].tolist()
    nearly_binding = [index for index in worst if errors[index] > _NEARLY_BINDING * errors.max()]
    add_circles(formulation, [index for index in nearly_binding if index not in model.circles])
    set_epigraph_variables(formulation)
    return model
