"""What each solver can take. Anything else in a model is refused by name, so that nothing is ignored."""

import re
from collections.abc import Iterable, Iterator
from typing import Any

import pyomo.environ as pyo
from pyomo.core import expr as nodes
from pyomo.core.base.external import AMPLExternalFunction
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression
from pyomo.core.expr.numvalue import native_types

from cranpos.errors import InputError
from cranpos.optimize.analysis.structure import Analysis
from cranpos.solvers.driver import Driver
from cranpos.solvers.tuning import takes_ipopt_options

# Kinds of component that every solver takes, or that state nothing until a constraint uses them.
_PLAIN = {
    *(
        "Block",
        "Constraint",
        "Objective",
        "Var",
        "BooleanVar",
        "Param",
        "Expression",
        "ExternalFunction",
    ),
    *("Set", "SetOf", "RangeSet", "Suffix", "Port", "BuildAction", "BuildCheck"),
}


def _apply(transformation: str) -> str:
    return f'Call pyo.TransformationFactory("{transformation}").apply_to(model)'


_GDP = f"{_apply('gdp.bigm')}, with bigM=... if it asks, and use the solver 'scip'."
_DAE = f"{_apply('dae.finite_difference')} first."
# The first kind that a model holds is the one refused. core.logical_to_linear is not advised, since it needs SymPy.
_ADVICE = {
    "Disjunction": _GDP,
    "Disjunct": f"Put it in a Disjunction. {_GDP}",
    "LogicalConstraint": f"{_apply('contrib.logical_to_disjunctive')}, then gdp.bigm, and use the solver 'scip'.",
    "Complementarity": f"{_apply('mpec.simple_nonlinear')} first.",
    "Arc": f"{_apply('network.expand_arcs')} first.",
    "DerivativeVar": _DAE,
    "Integral": f"Declare it and its set on the model itself, since Pyomo misses one on a block. {_DAE}",
    "ContinuousSet": _DAE,
    "SOSConstraint": "Use the solver 'scip'.",
}
_UNKNOWN = "Transform it into plain constraints, or deactivate it."
# An AMPL solver gets SOS as suffixes, which it is free to pass over.
_TAKES_SOS = "scip|gurobi|cplex|xpress"

_ROUNDING = "Put an integer variable in its place, held within 1 of its argument, and use the solver 'scip'."
_EXTREME = "Put a variable in its place, with a constraint against each of its arguments."
_NOT_SMOOTH = {
    "Expr_if": f"State the two cases as a Disjunction. {_GDP}",
    "ceil": _ROUNDING,
    "floor": _ROUNDING,
    "max": _EXTREME,
    "min": _EXTREME,
}
_NAMED_OPERATIONS = (
    nodes.UnaryFunctionExpression,
    nodes.Expr_ifExpression,
    MaxExpression,
    MinExpression,
)
_NOT_IN_SCIP = ("asin", "acos", "atan", "sinh", "cosh", "asinh", "acosh", "atanh")


def _is_settled(component: Any) -> bool:
    """A transformation leaves a continuous set in the model."""
    return component.ctype.__name__ == "ContinuousSet" and bool(component.get_discretization_info())


def _active_parts(component: Any) -> list[Any]:
    parts = component.values() if component.is_indexed() else [component]
    return [part for part in parts if getattr(part, "active", True)]


def _require_components(model: Any, solver: str) -> None:
    taken = _PLAIN | ({"SOSConstraint"} if re.search(_TAKES_SOS, solver) else set())
    found: dict[str, str] = {}
    for component in model.component_objects(active=True):
        kind = component.ctype.__name__
        if kind not in taken and not _is_settled(component) and (parts := _active_parts(component)):
            found.setdefault(kind, getattr(parts[0], "name", component.name))
    for kind in (*_ADVICE, *found):
        if kind in found:
            raise InputError(
                f"{solver} cannot take the {kind} {found[kind]}. {_ADVICE.get(kind, _UNKNOWN)}"
            )


def _nodes_of(owners: Iterable[Any]) -> Iterator[tuple[Any, Any]]:
    """Each node of the owners' expressions, once, with the first owner that holds it."""
    seen: dict[int, Any] = {}
    for owner in owners:
        waiting = [owner.expr]
        while waiting:
            node = waiting.pop()
            if type(node) not in native_types and id(node) not in seen:
                seen[id(node)] = node
                yield owner, node
                if node.is_expression_type():
                    waiting.extend(node.args)


def _refusal(node: Any, solver: str) -> tuple[str, str] | None:
    """What to call an operation that the solver cannot take, and the advice. Other solvers raise for themselves."""
    in_process = solver in ("ipopt_casadi", "scip_direct", "scip_persistent")
    if isinstance(node, nodes.ExternalFunctionExpression):
        # Only the AMPL route calls out, and then only to a compiled library.
        if in_process or (
            takes_ipopt_options(solver) and not isinstance(node._fcn, AMPLExternalFunction)
        ):
            return (
                f"the external function {node.getname()}",
                "Write it out with Pyomo's own functions.",
            )
        return None
    if not isinstance(node, _NAMED_OPERATIONS):
        return None
    if (name := node.getname()) in _NOT_SMOOTH:
        if node.is_fixed():
            return (
                (name, "It holds no free variable, so put its pyo.value in its place.")
                if in_process
                else None
            )
        return (name, _NOT_SMOOTH[name]) if in_process or takes_ipopt_options(solver) else None
    if name in _NOT_IN_SCIP and solver.startswith("scip_"):
        return name, "Use the solver 'ipopt'."
    return None


def require_supported(analysis: Analysis, driver: Driver) -> None:
    """Raises InputError for the first active part of a model that the solver would not honour."""
    _require_components(analysis.top, driver.name)
    variables = list(analysis.top.component_data_objects(pyo.Var, active=True))
    for owner, node in _nodes_of([analysis.objective, *analysis.added]):
        if node.is_variable_type():
            variables.append(node)  # It may live on a block that is not active.
        elif node.is_expression_type() and (refusal := _refusal(node, driver.name)):
            raise InputError(
                f"{driver.name} cannot take {refusal[0]} in {owner.name}. {refusal[1]}"
            )
    if takes_ipopt_options(driver.name):
        for variable in (v for v in variables if not (v.fixed or v.is_continuous())):
            raise InputError(
                f"{driver.name} would relax the integer variable {variable.name}. Use a solver such as 'scip'."
            )
