"""Pyomo expressions as one vectorized CasADi graph.

Building a CasADi node for each Pyomo node would cost more than solving. Instead, all nodes of the same depth
and kind become one vector operation, and all sums of one depth become one sparse product.
"""

import operator
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from itertools import chain
from typing import Any

import casadi
import numpy as np
from pyomo.core import expr as nodes
from pyomo.core.base.param import ParamData
from pyomo.core.expr.numvalue import native_numeric_types, value

from cranpos.errors import InputError
from cranpos.solvers.failures import SolverFailure, call_third_party

_FUNCTIONS = (
    "log",
    "log10",
    "exp",
    "sqrt",
    "sin",
    "cos",
    "tan",
    "asin",
    "acos",
    "atan",
    "sinh",
    "cosh",
    "tanh",
)
_OPERATIONS: dict[Any, Callable[..., Any]] = {
    "times": operator.mul,
    "over": operator.truediv,
    "power": operator.pow,
    "abs": casadi.fabs,
    **{name: getattr(casadi, name) for name in (*_FUNCTIONS, "asinh", "acosh", "atanh")},
}
# A translated expression: a factor times a node. Node 0 is the number 1.
Term = tuple[float, int]
_PRODUCTS = (nodes.ProductExpression, nodes.MonomialTermExpression)
_SUMS = (nodes.SumExpression, nodes.LinearExpression, nodes.NegationExpression)


def _sparse(
    values: np.ndarray, rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]
) -> casadi.DM:
    from scipy.sparse import csc_matrix

    matrix = csc_matrix((values, (rows, columns)), shape=shape)
    matrix.sum_duplicates()
    return casadi.DM(
        casadi.Sparsity(*shape, matrix.indptr.tolist(), matrix.indices.tolist()),
        matrix.data.tolist(),
    )


class Graph:
    """The expressions are `outputs(x, p)` + `coefficients(p)` x, for `variables` x and mutable `parameters` p.

    The first, which is the objective, is all in `outputs`.
    """

    def __init__(self, expressions: Sequence[Any]) -> None:
        self.variables: list[Any] = []
        self.parameters: list[Any] = []
        self.named: list[tuple[Any, Any]] = []  # Named expressions, with what each held.
        self._leaves: tuple[list[int], list[int]] = ([], [])
        self._depth = [0]
        self._seen: dict[int, Term] = {}
        self._steps: dict[tuple[int, Any], list[tuple[int, list[Term]]]] = defaultdict(list)
        self._handlers: dict[type, Callable[[Any], Term]] = {}
        # Of each term: its row, factor, Param and variable.
        self._linear: list[tuple[int, float, int, int]] = []
        self._is_variable: set[int] = set()
        self._results = [self._row(row, expression) for row, expression in enumerate(expressions)]

    def _row(self, row: int, expression: Any) -> Term:
        if row and isinstance(expression, nodes.SumExpression):
            return self._step("sum", list(self._summands(row, expression, 1.0)))
        return self._visit(expression)

    def _summands(self, row: int, node: Any, sign: float) -> Iterator[Term]:
        """A Param times a variable is set aside. Differentiating dense rows of them would take a sweep for each."""
        for part in node.args:
            kind = type(part)
            if kind in _PRODUCTS and type(part.args[0]) is ParamData:
                factor, variable = self._visit(part.args[1])
                if variable in self._is_variable:
                    self._linear.append((row, sign * factor, self._leaf(part.args[0])[1], variable))
                    continue
            if kind in _SUMS:
                yield from self._summands(
                    row, part, -sign if kind is nodes.NegationExpression else sign
                )
            else:
                factor, number = self._visit(part)
                yield sign * factor, number

    def _visit(self, node: Any) -> Term:
        kind = type(node)
        if kind in native_numeric_types:
            return node, 0
        if kind not in self._handlers:
            self._handlers[kind] = self._handler(node)
        return self._handlers[kind](node)

    def _handler(self, node: Any) -> Callable[[Any], Term]:
        if not node.is_expression_type():
            return self._leaf
        if node.is_named_expression_type():
            return self._named
        for kind, handler in (
            (nodes.SumExpression, self._sum),
            (nodes.NegationExpression, lambda n: self._product((-1.0, 0), self._visit(n.args[0]))),
            (nodes.ProductExpression, lambda n: self._product(*map(self._visit, n.args))),
            (nodes.DivisionExpression, self._quotient),
            (nodes.PowExpression, self._power),
        ):
            if isinstance(node, kind):
                return handler
        return self._function

    def _leaf(self, node: Any) -> Term:
        if (term := self._seen.get(id(node))) is not None:
            return term
        if node.is_constant():
            return call_third_party(value, node), 0
        is_variable = node.is_variable_type()
        (self.variables if is_variable else self.parameters).append(node)
        self._leaves[not is_variable].append(len(self._depth))
        if is_variable:
            self._is_variable.add(len(self._depth))
        self._seen[id(node)] = term = (1.0, len(self._depth))
        self._depth.append(0)
        return term

    def _named(self, node: Any) -> Term:
        if id(node) not in self._seen:
            if node.expr is None:
                raise SolverFailure(f"the Expression {node.name} is empty")
            self.named.append((node, node.expr))
            self._seen[id(node)] = self._visit(node.expr)
        return self._seen[id(node)]

    def _sum(self, node: Any) -> Term:
        """Most terms of a large model are a number times a variable that has been met, so those take a short cut."""
        terms, seen = [], self._seen
        for part in node.args:
            if type(part) is nodes.MonomialTermExpression:
                factor, variable = part.args
                if type(factor) in native_numeric_types and id(variable) in seen:
                    terms.append((factor, seen[id(variable)][1]))
                    continue
            terms.append(self._visit(part))
        return self._step("sum", terms)

    def _step(self, operation: Any, operands: list[Term], factor: float = 1.0) -> Term:
        depths = self._depth
        depth = 1 + max([depths[node] for _, node in operands], default=0)
        self._steps[depth, operation].append((len(depths), operands))
        depths.append(depth)
        return factor, len(depths) - 1

    def _product(self, left: Term, right: Term) -> Term:
        if not (left[1] and right[1]):
            return left[0] * right[0], left[1] or right[1]
        return self._step("times", [(1.0, left[1]), (1.0, right[1])], left[0] * right[0])

    def _quotient(self, node: Any) -> Term:
        top, bottom = map(self._visit, node.args)
        if bottom == (0, 0):
            raise SolverFailure(f"the expression {node} divides by zero")
        return self._step("over", [top, bottom]) if bottom[1] else (top[0] / bottom[0], top[1])

    def _power(self, node: Any) -> Term:
        base, exponent = map(self._visit, node.args)
        if node.args[1].__class__ in native_numeric_types or node.args[1].is_fixed():
            # A variable exponent would bring log(base) into the derivatives, which a negative base breaks.
            if exponent[1]:
                self.named.append((node.args[1], call_third_party(value, node.args[1])))
            return self._step(float(call_third_party(value, node.args[1])), [base])
        return self._step("power", [base, exponent])

    def _function(self, node: Any) -> Term:
        if not isinstance(node, nodes.UnaryFunctionExpression) or node.getname() not in _OPERATIONS:
            raise InputError(f"IPOPT needs smooth expressions, and cannot take {node.getname()!r}.")
        return self._step(node.getname(), [self._visit(node.args[0])])

    def is_current(self) -> bool:
        """False once a named expression or a fixed exponent has been changed."""
        return all(
            call_third_party(value, node) == held
            if isinstance(held, int | float)
            else node.expr is held
            for node, held in self.named
        )

    def coefficients(self, p: casadi.MX) -> casadi.MX | None:
        """The matrix of the terms that `outputs` leaves out, with a row for each expression. None if there are none."""
        if not self._linear:
            return None
        place = np.zeros(len(self._depth), dtype=int)
        for leaves in self._leaves:
            place[leaves] = np.arange(len(leaves))
        row, factor, parameter, variable = map(np.array, zip(*self._linear, strict=True))
        rows = len(self._results)
        entries, entry = np.unique(place[variable] * rows + row, return_inverse=True)
        pattern = casadi.Sparsity.triplet(
            rows, len(self.variables), (entries % rows).tolist(), (entries // rows).tolist()
        )
        return casadi.MX(
            pattern,
            casadi.mtimes(_sparse(factor, entry, place[parameter], (len(entries), p.numel())), p),
        )

    def outputs(self, x: casadi.MX, p: casadi.MX) -> casadi.MX:
        place = np.zeros(len(self._depth), dtype=int)  # Of each node in the pool of values so far.
        leaves = [*self._leaves[0], *self._leaves[1]]
        place[leaves] = np.arange(1, len(leaves) + 1)
        pool = casadi.vertcat(1, x, p)

        def combine(sums: Sequence[Sequence[Term]]) -> casadi.MX:
            terms = np.fromiter(
                chain.from_iterable(chain.from_iterable(sums)), dtype=float
            ).reshape(-1, 2)
            rows = np.repeat(np.arange(len(sums)), [len(terms) for terms in sums])
            used, columns = np.unique(place[terms[:, 1].astype(int)], return_inverse=True)
            return casadi.mtimes(
                _sparse(terms[:, 0], rows, columns, (len(sums), len(used))), pool[used.tolist()]
            )

        def gather(terms: Sequence[Term]) -> casadi.MX:
            factors, sources = zip(*terms, strict=True)
            picked = pool[place[list(sources)].tolist()]
            return (
                picked
                if factors.count(1.0) == len(factors)
                else picked * casadi.DM(np.array(factors, dtype=float))
            )

        for (_, operation), steps in sorted(self._steps.items(), key=lambda item: item[0][0]):
            operands = [terms for _, terms in steps]
            if operation == "sum":
                result = combine(operands)
            else:
                arguments = [gather(side) for side in zip(*operands, strict=True)]
                result = (
                    arguments[0] ** operation
                    if isinstance(operation, float)
                    else _OPERATIONS[operation](*arguments)
                )
            place[[node for node, _ in steps]] = pool.numel() + np.arange(len(steps))
            pool = casadi.vertcat(pool, casadi.densify(result))
        return casadi.densify(gather(self._results))
