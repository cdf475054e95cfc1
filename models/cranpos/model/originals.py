"""Telling the components that are as `build_model` made them from those that a user has edited."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo

from cranpos.errors import InputError
from cranpos.model.scaling import scaling_of

_WITH_EXPRESSIONS = (pyo.Constraint, pyo.Expression, pyo.Objective)


class Built(NamedTuple):
    """A component, its members, and the expression that each was made with."""

    component: Any
    members: list[Any]
    expressions: list[Any]

    def unedited(self) -> np.ndarray:
        """`(members,)`. `set_value` gives a member another expression object, and cloning keeps the two in step."""
        return np.array(
            [m.expr is e for m, e in zip(self.members, self.expressions, strict=True)], dtype=bool
        )


def remember(block: Any) -> None:
    """Note the components that a model or a circle has now. A member that is added later is passed to `note`."""
    block._built, block._frozen_values = {}, {}
    for component in block.component_objects(
        (*_WITH_EXPRESSIONS, pyo.Var, pyo.Param, pyo.Block), descend_into=False
    ):
        members = [] if component.ctype in (pyo.Param, pyo.Block) else list(component.values())
        expressions = (
            [member.expr for member in members] if component.ctype in _WITH_EXPRESSIONS else []
        )
        block._built[component.local_name] = Built(component, members, expressions)


def built(block: Any, name: str) -> Built:
    """It has no members if the model has no use for the component."""
    return block._built.get(name) or Built(None, [], [])


def built_constraints(block: Any) -> list[Built]:
    return [record for record in block._built.values() if record.component.ctype is pyo.Constraint]


def note(model: Any, name: str, member: Any) -> None:
    built(model, name).members.append(member)
    built(model, name).expressions.append(member.expr)


def set_frozen(model: Any, name: str, keys: Sequence[Any], values: np.ndarray) -> None:
    """Set a Param that belongs to `solve`, and note its values."""
    found = dict(zip(keys, values.tolist(), strict=True))
    model.component(name).store_values(found, check=False)
    model._frozen_values.setdefault(name, {}).update(found)


def refuse_lost_edits(model: Any) -> None:
    """Raises InputError for an edit that the solver would never see."""
    for name, (component, members, _) in model._built.items():
        if component.ctype in (pyo.Constraint, pyo.Objective):
            continue
        now = list(component.values()) if members else []
        if model.component(name) is not component or any(
            a is not b for a, b in zip(members, [*now, None], strict=False)
        ):
            raise InputError(
                f"{_name(model, name)} was deleted or replaced, but the model's constraints still hold the old one. "
                "Build the model again, and change the component in place, as with set_value or fix."
            )
    for name, values in model._frozen_values.items():
        for key, value in model.component(name).extract_values().items():
            if value != values.get(key):
                index = (
                    ""
                    if key is None
                    else f"[{','.join(map(str, key if isinstance(key, tuple) else [key]))}]"
                )
                other = "" if scaling_of(model).joint else ", or information_definition"
                raise InputError(
                    f"{model.component(name).name}{index} was changed, but solve sets it from the design in every "
                    f"round. Change the scenario's channel instead{other}."
                )


def _name(model: Any, name: str) -> str:
    return f"{'model' if model.parent_block() is None else model.name}.{name}"


def follow_capacities(model: Any) -> None:
    """Make the model's scenario the one with the capacities that it holds now."""
    scaling = scaling_of(model)
    capacity = scaling.problem.capacity.copy()
    for j, parameter in model.capacity.items():
        if (
            not isinstance(parameter.value, int | float | np.number)
            or not 0 <= parameter.value < math.inf
        ):
            name = _name(model, f"capacity[{j}]")
            raise InputError(f"{name} is {parameter.value!r}, but must be 0 or more, in bit/s/Hz")
        capacity[j] = parameter.value
    if not np.array_equal(capacity, scaling.problem.capacity):
        problem = scaling.problem.with_capacity_at_same_gains(capacity)
        model._scaling = replace(scaling, problem=problem)
