"""A record of a model's components as they were built, which shows what a user has edited since."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.common.numeric_types import RegisterNumericType
from pyomo.core.base.block import BlockData

from cranpos.errors import InputError

_WITH_EXPRESSIONS = (pyo.Constraint, pyo.Expression, pyo.Objective)
_WITHOUT_MEMBERS = (pyo.Param, pyo.Block)


class DefaultShare(float):
    """The value 1 at which `build_model` fixes a share, where whole bins are best.

    `solve` may free such a share, but must not free one that the user has fixed at 1. Pyomo does
    not record who fixed a variable, so the type of the value tells the two apart.
    """


RegisterNumericType(DefaultShare)


class Original(NamedTuple):
    """A Pyomo component, its members, and the expression that each member was built with."""

    component: Any
    members: list[Any]
    expressions: list[Any]

    def unedited(self) -> np.ndarray:
        """Return whether each member still has its original expression.

        Identity is enough: `set_value` gives a member another expression object, and a clone of
        the model copies this record together with the expressions.
        """
        pairs = zip(self.members, self.expressions, strict=True)
        return np.array([member.expr is expression for member, expression in pairs], dtype=bool)


class Originals:
    """The components that a block has at the moment when this record is made, by name."""

    def __init__(self, block: BlockData) -> None:
        self._components: dict[str, Original] = {}
        # The values that cranpos last gave to the Params of a surrogate, by name and by index.
        self._surrogate_values: dict[str, dict[Any, float]] = {}
        kinds = (*_WITH_EXPRESSIONS, pyo.Var, *_WITHOUT_MEMBERS)
        for component in block.component_objects(kinds, descend_into=False):
            members = [] if component.ctype in _WITHOUT_MEMBERS else list(component.values())
            expressions = []
            if component.ctype in _WITH_EXPRESSIONS:
                expressions = [member.expr for member in members]
            self._components[component.local_name] = Original(component, members, expressions)

    def __getitem__(self, name: str) -> Original:
        """Return a component's record. Raises KeyError if the block had no such component."""
        return self._components[name]

    def __contains__(self, name: str) -> bool:
        return name in self._components

    def constraints(self) -> list[Original]:
        """Return the record of every constraint component."""
        records = self._components.values()
        return [record for record in records if record.component.ctype is pyo.Constraint]

    def add_member(self, name: str, member: Any) -> None:
        """Record a member that cranpos has added to one of its own components."""
        self._components[name].members.append(member)
        self._components[name].expressions.append(member.expr)

    def set_surrogate_parameter(self, name: str, keys: Sequence[Any], values: np.ndarray) -> None:
        """Set a mutable Param of the surrogate, and record the values to detect a user's change."""
        by_key = dict(zip(keys, values.tolist(), strict=True))
        self._components[name].component.store_values(by_key, check=False)
        self._surrogate_values.setdefault(name, {}).update(by_key)

    def refuse_replaced_components(self, model: BlockData) -> None:
        """Raise InputError if a variable, parameter or expression was deleted or replaced."""
        for name, original in self._components.items():
            if original.component.ctype in (pyo.Constraint, pyo.Objective):
                continue
            if model.component(name) is not original.component or _has_lost_members(original):
                raise InputError(
                    f"{full_name(model, name)} was deleted or replaced, but the model's "
                    "constraints still hold the old one. Build the model again, and change the "
                    "component in place, as with set_value or fix."
                )

    def refuse_changed_surrogate(self, model: BlockData, remedy: str) -> None:
        """Raise InputError if the user has set a Param that `solve` would overwrite."""
        for name, recorded in self._surrogate_values.items():
            parameter = model.component(name)
            for key, value in parameter.extract_values().items():
                if value != recorded.get(key):
                    raise InputError(
                        f"{parameter.name}{_index_text(key)} was changed, but solve sets it from "
                        f"the design in every round. {remedy}"
                    )


def full_name(model: BlockData, name: str) -> str:
    """Return what the user would type for the component `name` of a model or of a block."""
    prefix = "model" if model.parent_block() is None else model.name
    return f"{prefix}.{name}"


def _has_lost_members(original: Original) -> bool:
    if not original.members:
        return False
    present = list(original.component.values())
    if len(present) < len(original.members):
        return True
    return any(old is not new for old, new in zip(original.members, present, strict=False))


def _index_text(key: Any) -> str:
    if key is None:
        return ""
    parts = key if isinstance(key, tuple) else (key,)
    return f"[{','.join(map(str, parts))}]"
