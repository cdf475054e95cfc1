"""Reading a user's expression as a linear function of the quantities that cranpos understands."""

from collections.abc import Sequence
from itertools import compress, count
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.core import expr as nodes
from pyomo.core.expr.numvalue import native_types

from cranpos.model.originals import built
from cranpos.model.scaling import scaling_of


class Quantity(NamedTuple):
    """`number` counts cells, sites, a model's `point_error` or `Reader.variables`, by its kind."""

    kind: str
    number: int = 0
    block: int = 0  # Which of our models it belongs to.
    power: float = 1.0  # of "t" or of "point", which are squared errors


Linear = dict[Quantity, float]
ONE = Quantity("one")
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
    for first, second in ((left, right), (right, left)):
        share = next(iter(first))
        if len(first) == 1 and share.kind == "share":
            products = {ONE: share} | {
                share._replace(kind=a): share._replace(kind=b) for a, b in _TIMES_SHARE.items()
            }
            if second.keys() <= products.keys():
                return {
                    products[quantity]: first[share] * value for quantity, value in second.items()
                }
    return None


def _power(base: Linear, exponent: float | None) -> Linear | None:
    if len(base) != 1 or exponent is None or exponent <= 0:
        return None
    [(error, factor)] = base.items()
    if error.kind not in ("t", "point") or factor <= 0:
        return None
    return {error._replace(power=error.power * exponent): factor**exponent}


class Reader:
    """A named expression stands for its quantity only if it and all below it are as built. Others are read through."""

    def __init__(self, models: Sequence[Any]) -> None:
        self.variables: list[Any] = []  # The user's own, and those of ours that have no kind.
        self._models, self._known = models, dict[int, Quantity]()

    def _learn(self) -> None:
        for block, model in enumerate(self._models):
            site, sites = scaling_of(model).site, list(model.sites)
            plain_h, bits, points = (
                built(model, "h").unedited(),
                built(model, "bits"),
                built(model, "point_error"),
            )
            plain_rate = built(model, "rate").unedited() & ~np.isin(
                sites, site[~(plain_h & bits.unedited())]
            )
            cells, always = range(len(site)), np.ones(len(site) + len(points.members), dtype=bool)
            for kind, items, numbers, wanted in (
                *(
                    (kind, built(model, kind).members, cells, always)
                    for kind in ("m", "n", "share")
                ),
                ("bits", bits.expressions, cells, plain_h),
                ("rate", built(model, "rate").members, sites, plain_rate),
                ("information", built(model, "information").members, sites, always),
                ("point", points.expressions, count(), always),
                ("reward", built(model, "reward").expressions, [0], always),
                ("t", [model.t], [0], always),
            ):
                chosen = compress(zip(items, numbers, strict=False), wanted)
                self._known |= {id(item): Quantity(kind, number, block) for item, number in chosen}

    def expression(self, quantity: Quantity) -> Any:
        """The model's own for any quantity but a product with a share."""
        kind, number, block, power = quantity
        if kind in ("variable", "one"):
            return self.variables[number] if kind == "variable" else 1
        if kind in OF_A_SITE:
            return self._models[block].component(kind)[number]
        record = built(self._models[block], "point_error" if kind == "point" else kind)
        return (record.expressions or record.members)[number] ** power

    def _quantity(self, node: Any) -> Quantity | None:
        if not self._known:
            self._learn()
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
        return (
            _power(parts[0], 0.5)
            if isinstance(node, nodes.UnaryFunctionExpression) and node.getname() == "sqrt"
            else None
        )
