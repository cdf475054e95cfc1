"""Which circles of the cover a model holds: constraint generation for the epigraph.

A cover can have many thousands of circles, of which few bind at an optimum. So a model starts with
the circles that are worst for the even design, and gains others when an iterate violates them.

The *cover* is a set of circles that together contain the region. The *epigraph* constraints keep
the squared error bound in each circle under the variable t, which is minimized. The *even design*
is the baseline in which a site sends the same share of every bin.
"""

from collections.abc import Container
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pyomo.environ as pyo

from cranpos.errors import SolveError
from cranpos.model.cells import store
from cranpos.model.formulation import Formulation
from cranpos.model.originals import Originals

# A circle that exceeds t by less than this fraction is within the solver's tolerance of it.
_VIOLATION_TOLERANCE = 1e-5
# Each circle adds a constraint for every site, so only this many are added in one round.
_CIRCLES_PER_ROUND = 8
# The cover is refined if silencing some sites raises its squared bound by more than this factor.
_USELESS_BOUND_FACTOR = 1e4


def worst_first(errors: np.ndarray) -> np.ndarray:
    """Return the indices of the circles, in order of falling error."""
    return np.argsort(-errors, kind="stable")


def add_circles(formulation: Formulation, indices: list[int]) -> None:
    """Add these circles of the cover to the model."""
    model = formulation.model
    model.circles.update(indices)
    formulation.add_circle_constraints(indices)
    for index in indices:
        formulation.circle_originals[index] = Originals(model.circle[index])


def add_first_circles(formulation: Formulation) -> None:
    """Add all the circles of a small cover, or else the worst few."""
    errors = formulation.first_circle_errors()
    is_small = len(errors) <= 2 * _CIRCLES_PER_ROUND
    count = len(errors) if is_small else _CIRCLES_PER_ROUND
    add_circles(formulation, sorted(formulation.pick_circles(worst_first(errors), count)))


def violated_circles(formulation: Formulation, errors: np.ndarray) -> list[int]:
    """Return the worst few circles that the model lacks, and whose `errors`, in m^2, exceed t."""
    model = formulation.model
    if not any(circle.active for circle in model.circle.values()):
        return []  # The user has switched the epigraph off.
    errors = errors.copy()
    errors[list(model.circles)] = 0
    limit = formulation.scaling.error_unit * model.t.value * (1 + _VIOLATION_TOLERANCE)
    order = worst_first(errors)
    return formulation.pick_circles(order[errors[order] > limit], _CIRCLES_PER_ROUND)


def set_epigraph_variables(
    formulation: Formulation, edited: Container[int] = (), min_t: float = 0.0
) -> None:
    """Give t and the circles' variables their best values, for the information as it stands.

    Circles that the user has `edited` are left alone. t is not set below `min_t`.
    """
    model = formulation.model
    indices = [index for index in model.circle if index not in edited]
    t = max(formulation.set_circle_variables(indices), min_t)
    if not 0 < t < np.inf:
        t = 1.0  # The constraints divide by t, so a start needs a finite value above 0.
    store([model.t], np.array([t]))


def update_cover(formulation: Formulation, is_silent: np.ndarray) -> None:
    """Replace the model's circles if its cover has changed.

    The cover changes when a capacity does. It also changes if the user's constraints silence some
    sites, and the cover gives no useful bound without them. `is_silent`, `(sites,)`, marks those.
    """
    scaling = formulation.scaling
    problem = scaling.problem
    cover_problem = problem
    if formulation.information_is_per_site and is_silent[problem.active].any():
        # This is the even design's information, with that of the silent sites set to 0.
        curves = scaling.unit_curves.with_level(scaling.information_unit * ~is_silent)
        if problem.circle_bounds(curves).max() > _USELESS_BOUND_FACTOR * scaling.error_unit:
            # This fails if too few sites are left to locate. The solve then reports that.
            with suppress(SolveError):
                cover_problem = problem.with_capacity(problem.capacity * ~is_silent)
    if np.array_equal(cover_problem.capacity, scaling.cover_problem.capacity):
        return
    formulation.scaling = replace(scaling, cover_problem=cover_problem)
    formulation.model.circle.clear()
    formulation.model.circles.clear()
    formulation.circle_originals.clear()
    add_first_circles(formulation)


def is_circle_edited(formulation: Formulation, index: int) -> bool:
    """Return whether the user has deactivated or changed any part of a circle's block."""
    circle = formulation.model.circle[index]
    if not circle.active:
        return True
    for original in formulation.circle_originals[index].constraints():
        if original.component.parent_block() is not circle or not original.unedited().all():
            return True
        for member in original.members:
            if not member.active or member.parent_component() is None:
                return True
    for variable in circle.component_data_objects(pyo.Var):
        has_original_bounds = variable.ub is None and variable.lb in (None, 0)
        if variable.fixed or not variable.is_continuous() or not has_original_bounds:
            return True
    return False
