"""Changes to a model that last for one call of the solver."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from typing import Any

import pyomo.environ as pyo
from pyomo.common.modeling import unique_component_name


def scratch_block(parent: Any, name: str, stack: ExitStack) -> Any:
    """A block of `parent` that is inactive until `Changes` activates it, and is deleted when `stack` closes."""
    block = pyo.Block(concrete=True)
    parent.add_component(unique_component_name(parent, name), block)
    stack.callback(parent.del_component, block)
    block.deactivate()
    return block


@dataclass
class Changes:
    # Named expressions, each with what it will hold.
    swapped: list[tuple[Any, Any]] = field(default_factory=list)
    activated: list[Any] = field(default_factory=list)
    deactivated: list[Any] = field(default_factory=list)
    fixed: list[tuple[Any, float]] = field(default_factory=list)
    freed: list[Any] = field(default_factory=list)  # Variables that will only have to be 0 or more.

    @contextmanager
    def applied(self) -> Iterator[None]:
        """The model is as it was again afterwards, but for the values of its variables."""
        expressions = [(named, named.expr) for named, _ in self.swapped]
        deactivated = [part for part in self.deactivated if part.active]
        fixed = [(variable, value) for variable, value in self.fixed if not variable.fixed]
        bounds = [(v, v.lower, v.upper, v.fixed, v.value) for v in self.freed]
        try:
            for named, expression in self.swapped:
                named.set_value(expression)
            for part in self.activated:
                part.activate()
            for part in deactivated:
                part.deactivate()
            for variable, value in fixed:
                variable.fix(value, skip_validation=True)
            for variable in self.freed:
                variable.bounds, variable.fixed = (0, None), False
            yield
        finally:
            for named, expression in expressions:
                named.set_value(expression)
            for part in deactivated:
                part.activate()
            for part in self.activated:
                part.deactivate()
            for variable, _ in fixed:
                variable.unfix()
            for variable, low, high, was_fixed, value in bounds:
                variable.bounds = low, high
                if was_fixed:
                    variable.fix(value, skip_validation=True)
