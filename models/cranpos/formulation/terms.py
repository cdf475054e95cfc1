"""Reading a user's expression as a linear function of the quantities that cranpos understands."""

from typing import Any, NamedTuple

import pyomo.environ as pyo
from pyomo.core import expr as nodes
from pyomo.core.expr.numvalue import native_types


class Quantity(NamedTuple):
    """`number` counts cells, sites, `Reader.points` or `Reader.variables`, by its kind."""

    kind: str
    number: int = 0
    power: float = 1.0  # of "t" or of "point", which are squared errors


Linear = dict[Quantity, float]
ONE, REWARD, T = Quantity("one"), Quantity("reward"), Quantity("t")
WITH_SHARE = ("kept", "spent")  # share * m, and share * bits
OF_PRECISION = ("m", "n", "bits", *WITH_SHARE)
OF_A_CELL = (*OF_PRECISION, "share")
OF_A_SITE = ("rate", "information")
_TIMES_SHARE = {"m": "kept", "bits": "spent"}


def _scaled(terms: Linear, factor: float) -> Linear:
    return {quantity: factor * value for quantity, value in terms.items()}


def _constant(terms: Linear) -> float | None:
    return terms.get(ONE, 0.0) if terms.keys() <= {ONE} else None


def _product(left: Linear, right: Linear) -> Linear | None:
    for first, second in ((left, right), (right, left)):
        if (factor := _constant(first)) is not None:
            return _scaled(second, factor)
        if len(first) == len(second) == 1:
            [(share, a)], [(other, b)] = first.items(), second.items()
            if share == Quantity("share", other.number) and other.kind in _TIMES_SHARE:
                return {Quantity(_TIMES_SHARE[other.kind], other.number): a * b}
    return None


def _power(base: Linear, exponent: float | None) -> Linear | None:
    if len(base) != 1 or exponent is None or exponent <= 0:
        return None
    [(error, factor)] = base.items()
    if error.kind not in ("t", "point") or factor <= 0:
        return None
    return {error._replace(power=error.power * exponent): factor**exponent}


class Reader:
    def __init__(self, model: Any) -> None:
        self.points: list[tuple[float, float]] = list(model.point_error)
        self.variables: list[Any] = []  # The user's own.
        self._items = {T: model.t, REWARD: model.reward}
        for kind, name in (*((kind, kind) for kind in ("m", "n", "bits", "share")), ("point", "point_error")):
            self._items |= {Quantity(kind, n): item for n, item in enumerate(model.component(name).values())}
        for kind in OF_A_SITE:
            self._items |= {Quantity(kind, j): item for j, item in model.component(kind).items()}
        self._known = {id(item): quantity for quantity, item in self._items.items()}

    def expression(self, quantity: Quantity) -> Any:
        """The model's own for any quantity but a product with a share."""
        if quantity.kind == "variable":
            return self.variables[quantity.number]
        return self._items[quantity._replace(power=1.0)] ** quantity.power

    def _quantity(self, node: Any) -> Quantity | None:
        if id(node) not in self._known and node.is_variable_type() and not node.fixed:
            self._known[id(node)] = Quantity("variable", len(self.variables))
            self.variables.append(node)
        return self._known.get(id(node))

    def quantities(self, node: Any) -> set[Quantity]:
        """All that any expression depends on."""
        if type(node) in native_types:
            return set()
        if quantity := self._quantity(node):
            return {quantity}
        if not node.is_expression_type():
            return set()
        if isinstance(node, nodes.ProductExpression) and (terms := self.linear(node)) is not None:
            return terms.keys() - {ONE}
        return set().union(*map(self.quantities, node.args))

    def linear(self, node: Any) -> Linear | None:
        """Each quantity's coefficient, or None where the expression is not linear in them."""
        if type(node) in native_types:
            return {ONE: float(node)}
        if quantity := self._quantity(node):
            return {quantity: 1.0}
        if not node.is_expression_type() or not node.is_potentially_variable():
            return {ONE: float(pyo.value(node))}
        parts = []
        for argument in node.args:
            if (part := self.linear(argument)) is None:
                return None
            parts.append(part)
        return self._combined(node, parts)

    def _combined(self, node: Any, parts: list[Linear]) -> Linear | None:
        if node.is_named_expression_type():
            return parts[0]
        if isinstance(node, nodes.SumExpression):
            total: Linear = {}
            for part in parts:
                for quantity, value in part.items():
                    total[quantity] = total.get(quantity, 0.0) + value
            return total
        if isinstance(node, nodes.NegationExpression):
            return _scaled(parts[0], -1.0)
        if isinstance(node, nodes.ProductExpression):
            return _product(*parts)
        if isinstance(node, nodes.DivisionExpression):
            return _scaled(parts[0], 1 / divisor) if (divisor := _constant(parts[1])) else None
        if isinstance(node, nodes.PowExpression):
            return _power(parts[0], _constant(parts[1]))
        return _power(parts[0], 0.5) if node.getname() == "sqrt" else None
