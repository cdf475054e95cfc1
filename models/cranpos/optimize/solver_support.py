"""What each solver can take. Anything else in a model is refused by name, and never ignored."""

import re
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import pyomo.environ as pyo
from pyomo.core import expr as nodes
from pyomo.core.base.block import BlockData
from pyomo.core.base.external import AMPLExternalFunction
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression
from pyomo.core.expr.numvalue import native_types

from cranpos.errors import InputError
from cranpos.optimize.analysis.structure import Analysis
from cranpos.solvers.driver import Driver
from cranpos.solvers.options import takes_ipopt_options

# Kinds of component that every solver takes, or that state nothing until a constraint uses them.
_UNIVERSAL_KINDS = {
    "Block",
    "BooleanVar",
    "BuildAction",
    "BuildCheck",
    "Constraint",
    "Expression",
    "ExternalFunction",
    "Objective",
    "Param",
    "Port",
    "RangeSet",
    "Set",
    "SetOf",
    "Suffix",
    "Var",
}
# Other solvers get an SOS through AMPL's suffixes, which they may silently ignore.
_SOLVERS_WITH_SOS = "scip|gurobi|cplex|xpress"
# These get a model through our own code, which knows a fixed list of operations.
_IN_PROCESS_SOLVERS = ("ipopt_casadi", "scip_direct", "scip_persistent")


def _advice_to_apply(transformation: str) -> str:
    return f'Call pyo.TransformationFactory("{transformation}").apply_to(model)'


_GDP_ADVICE = (
    f"{_advice_to_apply('gdp.bigm')}, with bigM=... if it asks, and use the solver 'scip'."
)
_DAE_ADVICE = f"{_advice_to_apply('dae.finite_difference')} first."
# If a model holds several of these kinds, the first in this order is the one that is refused.
_ADVICE_BY_KIND = {
    "Disjunction": _GDP_ADVICE,
    "Disjunct": f"Put it in a Disjunction. {_GDP_ADVICE}",
    # core.logical_to_linear would be shorter, but needs SymPy.
    "LogicalConstraint": (
        f"{_advice_to_apply('contrib.logical_to_disjunctive')}, then gdp.bigm, "
        "and use the solver 'scip'."
    ),
    "Complementarity": f"{_advice_to_apply('mpec.simple_nonlinear')} first.",
    "Arc": f"{_advice_to_apply('network.expand_arcs')} first.",
    "DerivativeVar": _DAE_ADVICE,
    "Integral": (
        "Declare it and its set on the model itself, since Pyomo misses one on a block. "
        f"{_DAE_ADVICE}"
    ),
    "ContinuousSet": _DAE_ADVICE,
    "SOSConstraint": "Use the solver 'scip'.",
}
_GENERAL_ADVICE = "Transform it into plain constraints, or deactivate it."

_ROUNDING_ADVICE = (
    "Put an integer variable in its place, held within 1 of its argument, and use the solver "
    "'scip'."
)
_EXTREME_ADVICE = "Put a variable in its place, with a constraint against each of its arguments."
_ADVICE_BY_NONSMOOTH_OPERATION = {
    "Expr_if": f"State the two cases as a Disjunction. {_GDP_ADVICE}",
    "ceil": _ROUNDING_ADVICE,
    "floor": _ROUNDING_ADVICE,
    "max": _EXTREME_ADVICE,
    "min": _EXTREME_ADVICE,
}
_NAMED_OPERATIONS = (
    nodes.UnaryFunctionExpression,
    nodes.Expr_ifExpression,
    MaxExpression,
    MinExpression,
)
_MISSING_FROM_SCIP = ("asin", "acos", "atan", "sinh", "cosh", "asinh", "acosh", "atanh")


class _Refusal(NamedTuple):
    operation: str
    advice: str


def require_supported(analysis: Analysis, driver: Driver) -> None:
    """Raise InputError for the first active part of a model that the solver would not honour."""
    solver = driver.name
    _require_component_kinds(analysis.top, solver)
    variables = list(analysis.top.component_data_objects(pyo.Var, active=True))
    for owner, node in _expression_nodes([analysis.objective, *analysis.user_constraints]):
        if node.is_variable_type():
            variables.append(node)  # It may live on a block that is not active.
        elif node.is_expression_type():
            refusal = _refusal_for(node, solver)
            if refusal is not None:
                raise InputError(
                    f"{solver} cannot take {refusal.operation} in {owner.name}. {refusal.advice}"
                )
    if driver.takes_integers:
        return
    for variable in variables:
        if not (variable.fixed or variable.is_continuous()):
            raise InputError(
                f"{solver} would relax the integer variable {variable.name}. "
                "Use a solver such as 'scip'."
            )


def _require_component_kinds(model: BlockData, solver: str) -> None:
    supported = set(_UNIVERSAL_KINDS)
    if re.search(_SOLVERS_WITH_SOS, solver):
        supported.add("SOSConstraint")

    first_name_by_kind: dict[str, str] = {}
    for component in model.component_objects(active=True):
        kind = component.ctype.__name__
        if kind in supported or _is_discretized_set(component):
            continue
        members = component.values() if component.is_indexed() else [component]
        active_members = [member for member in members if getattr(member, "active", True)]
        if active_members:
            first_name_by_kind.setdefault(kind, getattr(active_members[0], "name", component.name))

    for kind in (*_ADVICE_BY_KIND, *first_name_by_kind):
        if kind in first_name_by_kind:
            advice = _ADVICE_BY_KIND.get(kind, _GENERAL_ADVICE)
            raise InputError(
                f"{solver} cannot take the {kind} {first_name_by_kind[kind]}. {advice}"
            )


def _is_discretized_set(component: Any) -> bool:
    """Return whether this is a continuous set that a transformation has dealt with and left."""
    is_continuous_set = component.ctype.__name__ == "ContinuousSet"
    return is_continuous_set and bool(component.get_discretization_info())


def _expression_nodes(owners: Iterable[Any]) -> Iterator[tuple[Any, Any]]:
    """Yield each node of the owners' expressions once, with the first owner that holds it."""
    # The nodes are kept, since the id of one that is freed could be given to another.
    seen: dict[int, Any] = {}
    for owner in owners:
        waiting = [owner.expr]
        while waiting:
            node = waiting.pop()
            if type(node) in native_types or id(node) in seen:
                continue
            seen[id(node)] = node
            yield owner, node
            if node.is_expression_type():
                waiting.extend(node.args)


def _refusal_for(node: Any, solver: str) -> _Refusal | None:
    """Return why the solver cannot take this node, or None if no reason is known.

    A solver that is not known here is left to raise its own error.
    """
    is_in_process = solver in _IN_PROCESS_SOLVERS
    is_ipopt = takes_ipopt_options(solver)
    if isinstance(node, nodes.ExternalFunctionExpression):
        # Only a solver behind AMPL's interface can call out, and only to a compiled library.
        is_compiled = isinstance(node._fcn, AMPLExternalFunction)
        if is_in_process or (is_ipopt and not is_compiled):
            operation = f"the external function {node.getname()}"
            return _Refusal(operation, "Write it out with Pyomo's own functions.")
        return None
    if not isinstance(node, _NAMED_OPERATIONS):
        return None

    name = node.getname()
    if name in _ADVICE_BY_NONSMOOTH_OPERATION:
        # Pyomo's file writers replace a constant node by its value. The in-process solvers do not.
        if node.is_fixed():
            advice = "It holds no free variable, so put its pyo.value in its place."
            return _Refusal(name, advice) if is_in_process else None
        advice = _ADVICE_BY_NONSMOOTH_OPERATION[name]
        return _Refusal(name, advice) if is_in_process or is_ipopt else None
    if name in _MISSING_FROM_SCIP and solver.startswith("scip_"):
        return _Refusal(name, "Use the solver 'ipopt'.")
    return None
