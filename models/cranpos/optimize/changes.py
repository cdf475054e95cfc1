"""Temporary changes to a Pyomo model.

A solve must leave the user's model as it was, but for the values of its variables. So whatever a
method adds lives in `ScratchBlocks`, and whatever it alters is stated as `Changes` that are applied
for one call of the solver.
"""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from typing import Any, Self

import pyomo.environ as pyo
from pyomo.common.modeling import unique_component_name
from pyomo.core.base.block import BlockData
from pyomo.core.base.expression import ExpressionData
from pyomo.core.base.param import ParamData
from pyomo.core.base.var import VarData


class ScratchBlocks:
    """Blocks that a method adds to a model. As a context manager, it deletes them on exit."""

    def __init__(self) -> None:
        self._added: list[tuple[BlockData, BlockData]] = []

    def add(self, parent: BlockData, name: str) -> BlockData:
        """Return a new block of `parent`. It is inactive until some `Changes` activate it."""
        block = pyo.Block(concrete=True)
        parent.add_component(unique_component_name(parent, name), block)
        self._added.append((parent, block))
        block.deactivate()
        return block

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        for parent, block in reversed(self._added):
            parent.del_component(block)


@dataclass
class Changes:
    """Changes to a model. `apply` makes them permanently, and `applied` within a `with` block."""

    #: Named expressions, each with the expression that it is to hold.
    expressions: list[tuple[ExpressionData, Any]] = field(default_factory=list)
    #: Mutable Params, each with its new value.
    parameters: list[tuple[ParamData, float]] = field(default_factory=list)
    #: Blocks, constraints or objectives.
    activated: list[Any] = field(default_factory=list)
    deactivated: list[Any] = field(default_factory=list)
    #: Variables, each with the value to fix it at. One that is fixed already keeps its value.
    fixed: list[tuple[VarData, float]] = field(default_factory=list)
    #: Variables to unfix, and to give the bounds (0, None).
    freed: list[VarData] = field(default_factory=list)

    def apply(self) -> None:
        for named_expression, expression in self.expressions:
            named_expression.set_value(expression)
        for parameter, value in self.parameters:
            parameter.set_value(value)
        for component in self.activated:
            component.activate()
        for component in self.deactivated:
            if component.active:
                component.deactivate()
        # The list is made first, so that a variable that is named twice gets its last value.
        for variable, value in [pair for pair in self.fixed if not pair[0].fixed]:
            variable.fix(value, skip_validation=True)
        for variable in self.freed:
            variable.unfix()
            variable.bounds = (0, None)

    @contextmanager
    def applied(self) -> Iterator[None]:
        """Apply the changes, and undo them on exit. Free variables keep their new values.

        The components in `activated` are deactivated on exit, whatever they were before.
        """
        reverse = Changes(
            expressions=[(named, named.expr) for named, _ in self.expressions],
            parameters=[(parameter, parameter.value) for parameter, _ in self.parameters],
            activated=[component for component in self.deactivated if component.active],
            deactivated=self.activated,
        )
        newly_fixed = [variable for variable, _ in self.fixed if not variable.fixed]
        with ExitStack() as undo:
            for variable in self.freed:
                undo.enter_context(_restoring_bounds(variable))
            try:
                self.apply()
                yield
            finally:
                reverse.apply()
                for variable in newly_fixed:
                    variable.unfix()


@contextmanager
def _restoring_bounds(variable: VarData) -> Iterator[None]:
    bounds = (variable.lower, variable.upper)
    was_fixed = variable.fixed
    value = variable.value
    try:
        yield
    finally:
        variable.bounds = bounds
        if was_fixed:
            variable.fix(value, skip_validation=True)
