"""Translating Pyomo expressions into one vectorized CasADi graph.

Building a CasADi node for each Pyomo node would take longer than the solve. So the translation has
two passes:

1. Walk the expression trees. Each variable, mutable Param and operation becomes a numbered node.
   The depth of an operation is one more than that of its deepest operand.
2. Go through the depths in order. All operations of one depth and kind become one operation on
   vectors, and all sums of one depth become one product with a sparse matrix.

A constant factor needs no node. It is carried along with a node's number, as a `Term`.
"""

import operator
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from itertools import chain
from typing import Any, NamedTuple

import casadi
import numpy as np
from pyomo.core import expr as pyomo_expr
from pyomo.core.base.param import ParamData
from pyomo.core.base.var import VarData
from pyomo.core.expr.numvalue import NumericValue, native_numeric_types, value

from cranpos.errors import InputError
from cranpos.solvers.failures import SolverFailure, call_third_party

# A translated expression is the pair (factor, node), which stands for the factor times the node's
# value. It is a plain tuple because a large model has millions of them.
Term = tuple[float, int]
# The node whose value is 1. The constant c is the term (c, _ONE).
_ONE = 0

# An operation is "sum", a key of `_ELEMENTWISE`, or a number for the power with that exponent.
Operation = str | float

# Pyomo and CasADi have the same names for these.
_SMOOTH_FUNCTIONS = (
    *("log", "log10", "exp", "sqrt"),
    *("sin", "cos", "tan", "asin", "acos", "atan"),
    *("sinh", "cosh", "tanh", "asinh", "acosh", "atanh"),
)
_ELEMENTWISE: dict[str, Callable[..., casadi.MX]] = {
    "multiply": operator.mul,
    "divide": operator.truediv,
    "power": operator.pow,
    "abs": casadi.fabs,
    **{name: getattr(casadi, name) for name in _SMOOTH_FUNCTIONS},
}

_PRODUCT_TYPES = (pyomo_expr.ProductExpression, pyomo_expr.MonomialTermExpression)
_SUM_TYPES = (pyomo_expr.SumExpression, pyomo_expr.LinearExpression)


class _Batch(NamedTuple):
    """The operations of one depth and kind: the node of each one's result, and its operands."""

    nodes: list[int]
    operands: list[list[Term]]


class _LinearTerms(NamedTuple):
    """Terms of the form factor * Param * variable, as parallel lists."""

    rows: list[int]
    factors: list[float]
    parameter_nodes: list[int]
    variable_nodes: list[int]


class Graph:
    """A list of Pyomo expressions, as functions of the variables x and the mutable Params p.

    The vector of the expressions is `outputs(x, p) + coefficients(p) @ x`. The second part holds
    the terms of a sum that are a Param times a variable. Rows of such terms are dense, and
    automatic differentiation would take one sweep for each row to find what is known already.
    The first expression, which is the objective, is wholly in `outputs`.

    Attributes
    ----------
    variables, parameters
        The Pyomo components behind the entries of x and p.
    """

    def __init__(self, expressions: Sequence[NumericValue]) -> None:
        self.variables: list[VarData] = []
        self.parameters: list[ParamData] = []
        self._variable_index: dict[int, int] = {}  # From a node to its entry of x.
        self._parameter_index: dict[int, int] = {}  # From a node to its entry of p.

        self._depths = [0]  # The depth of each node, starting with _ONE.
        self._batches: dict[tuple[int, Operation], _Batch] = defaultdict(lambda: _Batch([], []))
        self._linear = _LinearTerms(rows=[], factors=[], parameter_nodes=[], variable_nodes=[])

        # Variables, Params and named expressions occur many times, and are translated once.
        self._term_by_id: dict[int, Term] = {}
        self._visitor_by_type: dict[type, Callable[[Any], Term]] = {}
        # The named expressions and fixed exponents, each with what it held at the translation.
        self._snapshots: list[tuple[NumericValue, object]] = []

        self._rows = [
            self._visit_row(row, expression) for row, expression in enumerate(expressions)
        ]

    def is_current(self) -> bool:
        """Return whether all named expressions and fixed exponents are as they were translated."""
        for component, snapshot in self._snapshots:
            if isinstance(snapshot, int | float):
                if call_third_party(value, component) != snapshot:
                    return False
            elif component.expr is not snapshot:
                return False
        return True

    # The first pass: from Pyomo's trees to numbered nodes

    def _visit_row(self, row: int, expression: NumericValue) -> Term:
        is_constraint = row > 0
        if is_constraint and isinstance(expression, pyomo_expr.SumExpression):
            summands = list(self._visit_summands(row, expression, sign=1.0))
            return self._add_operation("sum", summands)
        return self._visit(expression)

    def _visit_summands(self, row: int, expression: NumericValue, sign: float) -> Iterator[Term]:
        """Yield the terms of a nested sum, but set those aside that belong in `coefficients`."""
        for summand in expression.args:
            kind = type(summand)
            if kind in _PRODUCT_TYPES and type(summand.args[0]) is ParamData:
                parameter, multiplicand = summand.args
                factor, node = self._visit(multiplicand)
                if node in self._variable_index:
                    _, parameter_node = self._visit_leaf(parameter)
                    self._linear.rows.append(row)
                    self._linear.factors.append(sign * factor)
                    self._linear.parameter_nodes.append(parameter_node)
                    self._linear.variable_nodes.append(node)
                    continue

            if kind in _SUM_TYPES:
                yield from self._visit_summands(row, summand, sign)
            elif kind is pyomo_expr.NegationExpression:
                yield from self._visit_summands(row, summand, -sign)
            else:
                factor, node = self._visit(summand)
                yield sign * factor, node

    def _visit(self, expression: NumericValue) -> Term:
        kind = type(expression)
        if kind in native_numeric_types:
            return expression, _ONE
        if kind not in self._visitor_by_type:
            self._visitor_by_type[kind] = self._choose_visitor(expression)
        return self._visitor_by_type[kind](expression)

    def _choose_visitor(self, expression: NumericValue) -> Callable[[Any], Term]:
        if not expression.is_expression_type():
            return self._visit_leaf
        if expression.is_named_expression_type():
            return self._visit_named
        if isinstance(expression, pyomo_expr.SumExpression):
            return self._visit_sum
        if isinstance(expression, pyomo_expr.NegationExpression):
            return self._visit_negation
        if isinstance(expression, pyomo_expr.ProductExpression):
            return self._visit_product
        if isinstance(expression, pyomo_expr.DivisionExpression):
            return self._visit_division
        if isinstance(expression, pyomo_expr.PowExpression):
            return self._visit_power
        return self._visit_function

    def _visit_leaf(self, leaf: NumericValue) -> Term:
        term = self._term_by_id.get(id(leaf))
        if term is not None:
            return term
        if leaf.is_constant():
            return call_third_party(value, leaf), _ONE

        node = len(self._depths)
        self._depths.append(0)
        if leaf.is_variable_type():
            self._variable_index[node] = len(self.variables)
            self.variables.append(leaf)
        else:
            self._parameter_index[node] = len(self.parameters)
            self.parameters.append(leaf)
        term = (1.0, node)
        self._term_by_id[id(leaf)] = term
        return term

    def _visit_named(self, named: NumericValue) -> Term:
        if id(named) not in self._term_by_id:
            if named.expr is None:
                raise SolverFailure(f"the Expression {named.name} is empty")
            self._snapshots.append((named, named.expr))
            self._term_by_id[id(named)] = self._visit(named.expr)
        return self._term_by_id[id(named)]

    def _visit_sum(self, expression: NumericValue) -> Term:
        term_by_id = self._term_by_id
        terms = []
        for summand in expression.args:
            # Most terms of a large model are a number times a known variable. This short cut
            # spares each of them several calls.
            if type(summand) is pyomo_expr.MonomialTermExpression:
                factor, variable = summand.args
                if type(factor) in native_numeric_types and id(variable) in term_by_id:
                    _, node = term_by_id[id(variable)]
                    terms.append((factor, node))
                    continue
            terms.append(self._visit(summand))
        return self._add_operation("sum", terms)

    def _visit_negation(self, expression: NumericValue) -> Term:
        factor, node = self._visit(expression.args[0])
        return -1.0 * factor, node

    def _visit_product(self, expression: NumericValue) -> Term:
        left, right = expression.args
        left_factor, left_node = self._visit(left)
        right_factor, right_node = self._visit(right)
        factor = left_factor * right_factor
        if left_node == _ONE:
            return factor, right_node
        if right_node == _ONE:
            return factor, left_node
        return self._add_operation("multiply", [(1.0, left_node), (1.0, right_node)], factor)

    def _visit_division(self, expression: NumericValue) -> Term:
        numerator = self._visit(expression.args[0])
        denominator = self._visit(expression.args[1])
        divisor, denominator_node = denominator
        if denominator_node != _ONE:
            return self._add_operation("divide", [numerator, denominator])
        if divisor == 0:
            raise SolverFailure(f"the expression {expression} divides by zero")
        factor, node = numerator
        return factor / divisor, node

    def _visit_power(self, expression: NumericValue) -> Term:
        base, exponent = expression.args
        base_term = self._visit(base)
        exponent_term = self._visit(exponent)
        if type(exponent) not in native_numeric_types and not exponent.is_fixed():
            return self._add_operation("power", [base_term, exponent_term])

        # A fixed exponent is built in as a number. As a symbol it would bring log(base) into the
        # derivatives, which fails for a negative base.
        exponent_value = call_third_party(value, exponent)
        _, exponent_node = exponent_term
        if exponent_node != _ONE:
            self._snapshots.append((exponent, exponent_value))
        return self._add_operation(float(exponent_value), [base_term])

    def _visit_function(self, expression: NumericValue) -> Term:
        name = expression.getname()
        is_unary = isinstance(expression, pyomo_expr.UnaryFunctionExpression)
        if not is_unary or name not in _ELEMENTWISE:
            raise InputError(f"IPOPT needs smooth expressions, and cannot take {name!r}.")
        return self._add_operation(name, [self._visit(expression.args[0])])

    def _add_operation(
        self, operation: Operation, operands: list[Term], factor: float = 1.0
    ) -> Term:
        """Give the operation a new node, and return the term `factor` times that node."""
        depths = self._depths
        depth = 1 + max([depths[node] for _, node in operands], default=0)
        result_node = len(depths)
        depths.append(depth)

        batch = self._batches[depth, operation]
        batch.nodes.append(result_node)
        batch.operands.append(operands)
        return factor, result_node

    # The second pass: from numbered nodes to CasADi

    def outputs(self, x: casadi.MX, p: casadi.MX) -> casadi.MX:
        """Return the vector of all expressions, without the terms that are in `coefficients`."""
        leaf_nodes = [*self._variable_index, *self._parameter_index]
        values = _NodeValues(len(self._depths), leaf_nodes, x, p)

        by_depth = sorted(self._batches, key=operator.itemgetter(0))
        for depth, operation in by_depth:
            batch = self._batches[depth, operation]
            values.append(batch.nodes, _evaluate_batch(operation, batch.operands, values))
        return casadi.densify(values.gather(self._rows))

    def coefficients(self, p: casadi.MX) -> casadi.MX | None:
        """Return the `(expressions, variables)` matrix of the terms that are a Param times x.

        Returns None if there are no such terms.
        """
        linear = self._linear
        if not linear.rows:
            return None
        row_count = len(self._rows)
        rows = np.array(linear.rows)
        columns = np.array([self._variable_index[node] for node in linear.variable_nodes])
        parameters = np.array([self._parameter_index[node] for node in linear.parameter_nodes])

        # Several terms can fall on one entry. CasADi stores the entries column by column.
        flat_entries, entry_of_term = np.unique(columns * row_count + rows, return_inverse=True)
        entry_columns, entry_rows = np.divmod(flat_entries, row_count)
        sparsity = casadi.Sparsity.triplet(
            row_count, len(self.variables), entry_rows.tolist(), entry_columns.tolist()
        )

        entries_from_parameters = _sparse_matrix(
            values=np.array(linear.factors),
            rows=entry_of_term,
            columns=parameters,
            shape=(len(flat_entries), p.numel()),
        )
        return casadi.MX(sparsity, casadi.mtimes(entries_from_parameters, p))


class _NodeValues:
    """The symbolic values of the nodes that have been evaluated so far, in one growing vector."""

    def __init__(self, node_count: int, leaf_nodes: list[int], x: casadi.MX, p: casadi.MX) -> None:
        self._vector = casadi.vertcat(1, x, p)
        self._position = np.zeros(node_count, dtype=int)  # Where each node is in the vector.
        self._position[leaf_nodes] = np.arange(1, len(leaf_nodes) + 1)

    def append(self, nodes: list[int], values: casadi.MX) -> None:
        self._position[nodes] = self._vector.numel() + np.arange(len(nodes))
        self._vector = casadi.vertcat(self._vector, casadi.densify(values))

    def gather(self, terms: Sequence[Term]) -> casadi.MX:
        """Return the vector of the terms' values."""
        factors = [factor for factor, _ in terms]
        nodes = [node for _, node in terms]
        node_values = self._vector[self._position[nodes].tolist()]
        if factors.count(1.0) == len(factors):
            return node_values
        return node_values * casadi.DM(np.array(factors, dtype=float))

    def add_up(self, sums: Sequence[Sequence[Term]]) -> casadi.MX:
        """Return the vector with one entry for each sum of terms, as one sparse product."""
        terms = chain.from_iterable(sums)
        pairs = np.fromiter(chain.from_iterable(terms), dtype=float).reshape(-1, 2)
        factors = pairs[:, 0]
        nodes = pairs[:, 1].astype(int)

        rows = np.repeat(np.arange(len(sums)), [len(summands) for summands in sums])
        used_positions, columns = np.unique(self._position[nodes], return_inverse=True)
        matrix = _sparse_matrix(factors, rows, columns, shape=(len(sums), len(used_positions)))
        return casadi.mtimes(matrix, self._vector[used_positions.tolist()])


def _evaluate_batch(
    operation: Operation, operands: list[list[Term]], values: _NodeValues
) -> casadi.MX:
    """Apply one operation to many lists of operands at once."""
    if operation == "sum":
        return values.add_up(operands)

    arguments = []
    for position in range(len(operands[0])):
        arguments.append(values.gather([terms[position] for terms in operands]))
    if isinstance(operation, str):
        return _ELEMENTWISE[operation](*arguments)
    return arguments[0] ** operation


def _sparse_matrix(
    values: np.ndarray, rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]
) -> casadi.DM:
    """Build a CasADi matrix from its entries. Values at the same place are added."""
    from scipy.sparse import csc_matrix

    matrix = csc_matrix((values, (rows, columns)), shape=shape)
    matrix.sum_duplicates()
    sparsity = casadi.Sparsity(*shape, matrix.indptr.tolist(), matrix.indices.tolist())
    return casadi.DM(sparsity, matrix.data.tolist())
