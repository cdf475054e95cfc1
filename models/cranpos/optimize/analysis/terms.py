"""Reading an expression as a linear function of the quantities that cranpos understands.

`rate[j]` is far from linear in the model's variables, yet `sum(rate) <= 2` is a linear constraint
on the rates. Presolve and the lower bound work at that level. So an expression is read as a sum of
coefficients times *quantities*, where that is possible.
"""

from collections.abc import Iterable, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.core import expr as nodes
from pyomo.core.base.var import VarData
from pyomo.core.expr.numvalue import native_types

from cranpos.model.formulation import Formulation

Kind = Literal[
    "one",  # the constant 1
    "share",  # the fraction of the tones that are sent in a cell, which is one bin of one site
    "m",  # the fraction of a sent tone's SNR that the quantizer keeps
    "n",  # 1 - m
    "bits",  # the bits of each sample that a cell sends
    "kept",  # share * m
    "cell_rate",  # share * bits
    "rate",
    "information",
    "t",  # the largest squared error bound in the circles that cover the region
    "point",  # the squared error at a point
    "reward",  # the sum of ln(1 + information) over the sites, which breaks ties
    "variable",  # any other variable
]

SHARE_PRODUCTS = ("kept", "cell_rate")
QUANTIZER_KINDS = ("m", "n", "bits")
CELL_KINDS = ("share", *QUANTIZER_KINDS, *SHARE_PRODUCTS)
SITE_KINDS = ("rate", "information")
ERROR_KINDS = ("t", "point")


class Quantity(NamedTuple):
    """One quantity of one model."""

    kind: Kind
    #: Which one of its kind it is. For `CELL_KINDS` this is the cell's position, and for
    #: `SITE_KINDS` the site's index. For a "point" it is the position in `model.point_error`, and
    #: for a "variable" the position in `ExpressionReader.variables`.
    number: int = 0
    #: The position of its model among those that are solved together.
    block: int = 0
    #: A squared error can be raised to a power. For other kinds this is 1.
    power: float = 1.0


#: The coefficient of each quantity.
LinearTerms = dict[Quantity, float]

ONE = Quantity("one")


def has_share_products(terms: LinearTerms) -> bool:
    return any(quantity.kind in SHARE_PRODUCTS for quantity in terms)


class ExpressionReader:
    """Reads expressions that hold the components of these formulations' models.

    A named expression stands for its quantity only if it, and all that it is made of, are as built.
    An edited one is read like a user's expression, term by term.

    Attributes
    ----------
    variables
        The free variables without a kind of their own that have been met so far. Most are a user's.
    """

    def __init__(self, formulations: Sequence[Formulation]) -> None:
        self.variables: list[VarData] = []
        self._formulations = formulations
        # By the id of a Pyomo object. It is filled on first use, as an unedited model needs none.
        self._quantities: dict[int, Quantity] = {}

    def linear_terms(self, node: Any) -> LinearTerms | None:
        """Return the expression's coefficients, or None if it is not linear in the quantities."""
        if type(node) in native_types:
            return {ONE: float(node)}
        quantity = self._quantity_of(node)
        if quantity is not None:
            return {quantity: 1.0}
        if not node.is_expression_type() or not node.is_potentially_variable():
            return {ONE: float(pyo.value(node))}
        arguments = []
        for argument in node.args:
            terms = self.linear_terms(argument)
            if terms is None:
                return None
            arguments.append(terms)
        return _apply_operation(node, arguments)

    def quantities_in(self, node: Any) -> set[Quantity]:
        """Return every quantity that an expression depends on, whether it is linear or not."""
        if type(node) in native_types:
            return set()
        quantity = self._quantity_of(node)
        if quantity is not None:
            return {quantity}
        if not node.is_expression_type():
            return set()
        if isinstance(node, nodes.ProductExpression):  # It may be a share product.
            terms = self.linear_terms(node)
            if terms is not None:
                return terms.keys() - {ONE}
        return set().union(*(self.quantities_in(argument) for argument in node.args))

    def expression(self, quantity: Quantity) -> Any:
        """Return the model's expression for a quantity. A share product has none."""
        if quantity.kind == "one":
            return 1
        if quantity.kind == "variable":
            return self.variables[quantity.number]
        formulation = self._formulations[quantity.block]
        if quantity.kind in SITE_KINDS:
            return formulation.model.component(quantity.kind)[quantity.number]
        name = "point_error" if quantity.kind == "point" else quantity.kind
        original = formulation.originals[name]
        items = original.expressions if original.expressions else original.members
        return items[quantity.number] ** quantity.power

    def _quantity_of(self, node: Any) -> Quantity | None:
        """Return the quantity that `node` is, or None. A new free variable joins `variables`."""
        if not self._quantities:
            for block, formulation in enumerate(self._formulations):
                self._register_model(block, formulation)
        if id(node) not in self._quantities and node.is_variable_type() and not node.fixed:
            self._quantities[id(node)] = Quantity("variable", len(self.variables))
            self.variables.append(node)
        return self._quantities.get(id(node))

    def _register_model(self, block: int, formulation: Formulation) -> None:
        """Record the id of each Pyomo object of one model that stands for a quantity.

        A variable is recorded itself, from `members`. For most named expressions, the body that it
        was built with is recorded instead, from `expressions`. The reader descends through the name
        and meets that body only if the user has not replaced it, so an edit needs no test.

        A rate is recorded by its name, from `members`, and so does need a test for edits.
        """
        originals = formulation.originals
        sites = list(formulation.model.sites)

        def register(kind: Kind, numbered_items: Iterable[tuple[int, Any]]) -> None:
            for number, item in numbered_items:
                self._quantities[id(item)] = Quantity(kind, number, block)

        register("m", enumerate(originals["m"].members))
        register("n", enumerate(originals["n"].members))
        register("share", enumerate(originals["share"].members))
        register("information", zip(sites, originals["information"].members, strict=True))
        register("point", enumerate(originals["point_error"].expressions))
        register("reward", enumerate(originals["reward"].expressions))
        register("t", [(0, formulation.model.t)])

        h_as_built = originals["h"].unedited()
        bits = originals["bits"]
        register("bits", ((c, item) for c, item in enumerate(bits.expressions) if h_as_built[c]))

        sites_with_edited_bits = formulation.scaling.site[~(h_as_built & bits.unedited())]
        rate = originals["rate"]
        rate_as_built = rate.unedited() & ~np.isin(sites, sites_with_edited_bits)
        register("rate", ((sites[i], rate.members[i]) for i in np.flatnonzero(rate_as_built)))


def _apply_operation(node: Any, arguments: list[LinearTerms]) -> LinearTerms | None:
    """Return the terms of `node`, given those of its arguments, or None if it is not linear."""
    if node.is_named_expression_type():
        return arguments[0]
    if isinstance(node, nodes.SumExpression):
        total: LinearTerms = {}
        for terms in arguments:
            for quantity, coefficient in terms.items():
                total[quantity] = total.get(quantity, 0.0) + coefficient
        return total
    if isinstance(node, nodes.NegationExpression):
        return scale_terms(arguments[0], -1.0)
    if isinstance(node, nodes.ProductExpression):
        return _multiply(*arguments)
    if isinstance(node, nodes.DivisionExpression):
        divisor = _as_constant(arguments[1])
        return scale_terms(arguments[0], 1 / divisor) if divisor else None
    if isinstance(node, nodes.PowExpression):
        return _power_of_error(arguments[0], _as_constant(arguments[1]))
    if isinstance(node, nodes.UnaryFunctionExpression) and node.getname() == "sqrt":
        return _power_of_error(arguments[0], 0.5)
    return None


def scale_terms(terms: LinearTerms, factor: float) -> LinearTerms:
    return {quantity: factor * coefficient for quantity, coefficient in terms.items()}


def _as_constant(terms: LinearTerms) -> float | None:
    return terms.get(ONE, 0.0) if terms.keys() <= {ONE} else None


def _multiply(left: LinearTerms, right: LinearTerms) -> LinearTerms | None:
    """Return the terms of a product, or None if it is not linear in the quantities.

    It is linear if a factor is constant, or if it is a share times its own cell's m or bits.
    """
    orders = ((left, right), (right, left))
    for first, second in orders:
        constant = _as_constant(first)
        if constant is not None:
            return scale_terms(second, constant)
    for first, second in orders:
        share = next(iter(first))
        if len(first) != 1 or share.kind != "share":
            continue
        times_share = {
            ONE: share,
            share._replace(kind="m"): share._replace(kind="kept"),
            share._replace(kind="bits"): share._replace(kind="cell_rate"),
        }
        if second.keys() <= times_share.keys():
            return {times_share[other]: first[share] * value for other, value in second.items()}
    return None


def _power_of_error(base: LinearTerms, exponent: float | None) -> LinearTerms | None:
    """Return the terms of (c * error)^exponent for positive c and exponent, or else None."""
    if len(base) != 1 or exponent is None or exponent <= 0:
        return None
    [(error, coefficient)] = base.items()
    if error.kind not in ERROR_KINDS or coefficient <= 0:
        return None
    return {error._replace(power=error.power * exponent): coefficient**exponent}
