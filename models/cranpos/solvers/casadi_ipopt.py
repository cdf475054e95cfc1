"""The IPOPT in CasADi's wheel, run in process as the Pyomo solver `ipopt_casadi`.

It lets cranpos solve its models after a plain `pip install`, with no solver executable. A model is
translated once into CasADi's form of a nonlinear program,

    minimize f(x, p)  subject to  lbg <= g(x, p) <= ubg  and  lbx <= x <= ubx,

in which p holds the mutable Params. Later solves of the same model only read new values of p, of
the bounds and of the starting point.
"""

import io
import re
import time
from collections.abc import Sequence
from functools import cache
from typing import Any

import casadi
import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap
from pyomo.contrib.solver.common.base import Availability, SolverBase
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.contrib.solver.common.results import Results, SolutionStatus, TerminationCondition
from pyomo.contrib.solver.common.solution_loader import SolutionLoader
from pyomo.contrib.solver.common.util import NoOptimalSolutionError
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.objective import ObjectiveData
from pyomo.core.base.var import VarData
from pyomo.core.expr.numvalue import NumericValue

from cranpos.errors import InputError
from cranpos.solvers.casadi_graph import Graph
from cranpos.solvers.failures import SolverFailure, call_third_party
from cranpos.solvers.lock import redirect_this_thread

# Any return status of IPOPT that is not listed is an error.
_TERMINATION_CONDITIONS = {
    "Solve_Succeeded": TerminationCondition.convergenceCriteriaSatisfied,
    "Solved_To_Acceptable_Level": TerminationCondition.convergenceCriteriaSatisfied,
    "Feasible_Point_Found": TerminationCondition.convergenceCriteriaSatisfied,
    "Search_Direction_Becomes_Too_Small": TerminationCondition.minStepLength,
    "Maximum_Iterations_Exceeded": TerminationCondition.iterationLimit,
    "Maximum_CpuTime_Exceeded": TerminationCondition.maxTimeLimit,
    "Maximum_WallTime_Exceeded": TerminationCondition.maxTimeLimit,
    "Infeasible_Problem_Detected": TerminationCondition.locallyInfeasible,
    "Diverging_Iterates": TerminationCondition.unbounded,
}

# Our Jacobians have dense rows and sparse columns, so reverse mode needs far fewer sweeps.
_REVERSE_MODE = {"ad_weight": 1.0}
# CasADi should print nothing, report a failure by its status, and skip the multipliers of p.
_CASADI_OPTIONS = {
    "print_time": False,
    "error_on_fail": False,
    "show_eval_warnings": False,
    "calc_lam_p": False,
}
# From the option that hands a derivative to a CasADi solver, to the solver's name for it.
_DERIVATIVE_NAMES = {"grad_f": "nlp_grad_f", "jac_g": "nlp_jac_g", "hess_lag": "nlp_hess_l"}

# A run of solves mostly uses two sets of options, those of a cold and of a warm start.
_MAX_CACHED_SOLVERS = 2
# This is IPOPT's own default, which prints a line for each iteration.
_LOG_PRINT_LEVEL = 5
# IPOPT rejects a time limit of 0.
_MIN_TIME_LIMIT_S = 1e-9


@SolverFactory.register("ipopt_casadi", doc="IPOPT from CasADi, in process")
class CasadiIpopt(SolverBase):
    """IPOPT behind Pyomo's modern solver interface.

    With the option `warm_start_init_point="yes"`, a solve starts from the last one's multipliers.
    """

    _program: "_NonlinearProgram | None" = None

    def available(self) -> Availability:
        """Return whether this build of CasADi includes IPOPT."""
        return Availability.FullLicense if casadi.has_nlpsol("ipopt") else Availability.NotFound

    def version(self) -> tuple[int, ...]:
        """Return the version of IPOPT."""
        return _ipopt_version()

    def solve(self, model: pyo.Block, **keywords: Any) -> Results:
        """Solve the model. The keywords are those of Pyomo's `SolverConfig`."""
        started = time.perf_counter()
        config = call_third_party(self.config, value=keywords, preserve_implicit=True)
        program = self._translate(model)

        options = {
            "sb": "yes",  # This suppresses IPOPT's banner.
            "print_level": _LOG_PRINT_LEVEL if config.tee else 0,
            **config.solver_options.value(),
        }
        if config.time_limit is not None:
            options["max_wall_time"] = max(config.time_limit, _MIN_TIME_LIMIT_S)

        log = io.StringIO()
        error_log = io.StringIO()
        with (
            redirect_this_thread("stdout", config.tee[0] if config.tee else log),
            redirect_this_thread("stderr", error_log),
        ):
            solver = program.solver_for(options)
            inputs = program.read_inputs()
            if options.get("warm_start_init_point") == "yes":
                inputs |= program.last_multipliers
            solution = call_third_party(solver, **inputs)

        statistics = solver.stats()
        return_status = statistics["return_status"]
        # CasADi catches Ctrl-C during a solve, and only prints its name.
        was_aborted = return_status == "NonIpopt_Exception_Thrown"
        if was_aborted and "KeyboardInterrupt" in error_log.getvalue():
            raise KeyboardInterrupt
        condition = _TERMINATION_CONDITIONS.get(return_status, TerminationCondition.error)

        results = Results()
        results.solver_name = self.name
        results.solver_version = self.version()
        results.solver_log = log.getvalue()
        results.termination_condition = condition
        results.extra_info.iteration_count = statistics.get("iter_count", 0)
        results.extra_info.message = return_status
        results.solution_loader = _SolutionLoader(model, program, solution)
        if condition == TerminationCondition.convergenceCriteriaSatisfied:
            results.solution_status = SolutionStatus.optimal
            results.incumbent_objective = program.sign * float(solution["f"])
            program.last_multipliers = {"lam_x0": solution["lam_x"], "lam_g0": solution["lam_g"]}
        elif config.raise_exception_on_nonoptimal_result:
            raise NoOptimalSolutionError
        else:
            results.solution_status = SolutionStatus.unknown

        if config.load_solutions:
            results.solution_loader.load_solution()
        results.timing_info.wall_time = time.perf_counter() - started
        return results

    def _translate(self, model: pyo.Block) -> "_NonlinearProgram":
        """Return the model in CasADi's form. The last translation is reused if it still holds."""
        objectives = list(model.component_data_objects(pyo.Objective, active=True))
        has_sos = any(model.component_data_objects(pyo.SOSConstraint, active=True))
        if len(objectives) != 1 or has_sos:
            raise InputError(
                "IPOPT needs a model with one active objective, and no SOS constraints"
            )
        objective = objectives[0]
        constraints = list(model.component_data_objects(pyo.Constraint, active=True))

        if self._program is None or not self._program.matches(objective, constraints):
            self._program = _NonlinearProgram(objective, constraints)
        return self._program


class _NonlinearProgram:
    """A Pyomo model in CasADi's form, with the solvers that have been built for it."""

    def __init__(self, objective: ObjectiveData, constraints: list[ConstraintData]) -> None:
        self.constraints = constraints
        self.sign = float(objective.sense)  # It is 1 to minimize, and -1 to maximize.
        self.last_multipliers: dict[str, casadi.DM] = {}
        self._definition = _definition_of(objective, constraints)
        self._solvers: dict[str, casadi.Function] = {}
        self._derivatives: dict[str, casadi.Function] = {}

        expressions = [objective.expr]
        self._constraint_bounds = []
        for constraint in constraints:
            lower, body, upper = call_third_party(constraint.to_bounded_expression)
            expressions.append(body)
            self._constraint_bounds.append((lower, upper))
        try:
            self.graph = Graph(expressions)
        except RecursionError as error:
            raise SolverFailure("an expression of the model is nested too deeply") from error

        x = casadi.MX.sym("x", len(self.graph.variables))
        p = casadi.MX.sym("p", len(self.graph.parameters))
        outputs = self.graph.outputs(x, p)
        self._nlp = {"x": x, "p": p, "f": self.sign * outputs[0], "g": outputs[1:, 0]}
        coefficients = self.graph.coefficients(p)
        if coefficients is not None:
            self._add_linear_terms(coefficients[1:, :])

    def _add_linear_terms(self, coefficients: casadi.MX) -> None:
        """Add `coefficients @ x` to the constraints, and supply the derivatives ourselves.

        Only the other terms are differentiated. The linear terms add their matrix to the Jacobian,
        and nothing to the Hessian.
        """
        x = self._nlp["x"]
        p = self._nlp["p"]
        f = self._nlp["f"]
        other_terms = self._nlp["g"]
        g = other_terms + casadi.mtimes(coefficients, x)
        self._nlp["g"] = g

        nonlinear_part = casadi.Function(
            "nonlinear_part", [x, p], [f, other_terms], ["x", "p"], ["f", "g"], _REVERSE_MODE
        )
        nonlinear_jacobian = nonlinear_part.factory("jacobian", ["x", "p"], ["jac:g:x"])
        jacobian = nonlinear_jacobian(x, p) + coefficients
        # In CasADi's notation, this is the upper triangle of the Hessian of the Lagrangian, gamma.
        hessian = nonlinear_part.factory(
            "nlp_hess_l",
            ["x", "p", "lam:f", "lam:g"],
            ["triu:hess:gamma:x:x"],
            {"gamma": ["f", "g"]},
        )
        self._derivatives = {
            "jac_g": casadi.Function("nlp_jac_g", [x, p], [g, jacobian]),
            "hess_lag": hessian,
        }

    def matches(self, objective: ObjectiveData, constraints: list[ConstraintData]) -> bool:
        """Return whether this is still the translation of that objective and those constraints."""
        definition = _definition_of(objective, constraints)
        if len(definition) != len(self._definition):
            return False
        if any(new is not old for new, old in zip(definition, self._definition, strict=True)):
            return False
        return self.graph.is_current()

    def solver_for(self, options: dict[str, Any]) -> casadi.Function:
        """Return a CasADi solver with these options of IPOPT.

        CasADi fixes a solver's options when it builds the solver. So each set of options needs a
        solver of its own, but they all share their derivatives, which are the costly part.
        """
        cache_key = repr(sorted(options.items(), key=repr))
        if cache_key in self._solvers:
            return self._solvers[cache_key]
        if len(self._solvers) >= _MAX_CACHED_SOLVERS:
            self._solvers.popitem()  # This drops the newest, and keeps the first that was built.

        settings = {
            **_CASADI_OPTIONS,
            **self._derivatives,
            "no_nlp_grad": True,
            "oracle_options": _REVERSE_MODE,
            "ipopt": options,
        }
        solver = call_third_party(casadi.nlpsol, "cranpos", "ipopt", self._nlp, settings)
        self._solvers[cache_key] = solver
        self._derivatives = {
            option: solver.get_function(name)
            for option, name in _DERIVATIVE_NAMES.items()
            if solver.has_function(name)
        }
        return solver

    def read_inputs(self) -> dict[str, casadi.DM]:
        """Read the starting point, the Params and all bounds from the Pyomo model."""
        variables = self.graph.variables
        for variable in variables:
            if not (variable.fixed or variable.is_continuous()):
                raise InputError(
                    f"IPOPT cannot take the integer variable {variable.name}. "
                    "Use a solver such as 'scip'."
                )

        try:
            parameter_values = [parameter.value for parameter in self.graph.parameters]
            variable_bounds = [_bounds_of(variable) for variable in variables]
            constraint_bounds = [
                (_bound_value(lower), _bound_value(upper))
                for lower, upper in self._constraint_bounds
            ]
        except ValueError as error:  # Pyomo raises it for a Param that has no value.
            raise SolverFailure(" ".join(str(error).split())) from error

        inputs = {
            "x0": [variable.value or 0.0 for variable in variables],  # 0 if it has no value
            "p": parameter_values,
            "lbx": [-np.inf if lower is None else lower for lower, _ in variable_bounds],
            "ubx": [np.inf if upper is None else upper for _, upper in variable_bounds],
            "lbg": [-np.inf if lower is None else lower for lower, _ in constraint_bounds],
            "ubg": [np.inf if upper is None else upper for _, upper in constraint_bounds],
        }
        return {name: casadi.DM(np.array(values, dtype=float)) for name, values in inputs.items()}


def _definition_of(objective: ObjectiveData, constraints: list[ConstraintData]) -> list[object]:
    """List the objects that define a model. An edit of the model replaces at least one of them."""
    return [objective.expr, objective.sense, *(constraint.expr for constraint in constraints)]


def _bounds_of(variable: VarData) -> tuple[float | None, float | None]:
    if variable.fixed:
        return variable.value, variable.value
    return variable.bounds


def _bound_value(bound: NumericValue | float | None) -> float | None:
    if bound is None or type(bound) in (int, float):
        return bound
    return pyo.value(bound)


class _SolutionLoader(SolutionLoader):
    """Hands CasADi's solution to Pyomo.

    The multipliers get Pyomo's sign: the change in the objective for one unit more of the bound.
    """

    def __init__(
        self, model: pyo.Block, program: _NonlinearProgram, solution: dict[str, casadi.DM]
    ) -> None:
        self._pyomo_model = model
        self._program = program
        self._solution = solution

    def get_number_of_solutions(self) -> int:
        return 1

    def load_vars(self, vars_to_load: Sequence[VarData] | None = None) -> None:
        # The base class goes through a ComponentMap, which costs as much as several iterations.
        values = self._solution["x"].nonzeros()
        for variable, value in zip(self._program.graph.variables, values, strict=True):
            variable.set_value(value, skip_validation=True)

    def get_vars(self, vars_to_load: Sequence[VarData] | None = None) -> ComponentMap:
        values = self._solution["x"].full()
        return _map_components(self._program.graph.variables, values, vars_to_load)

    def get_duals(
        self, cons_to_load: Sequence[ConstraintData] | None = None
    ) -> dict[ConstraintData, float]:
        duals = -self._program.sign * self._solution["lam_g"].full()
        return dict(_map_components(self._program.constraints, duals, cons_to_load).items())

    def get_reduced_costs(self, vars_to_load: Sequence[VarData] | None = None) -> ComponentMap:
        reduced_costs = -self._program.sign * self._solution["lam_x"].full()
        return _map_components(self._program.graph.variables, reduced_costs, vars_to_load)


def _map_components(
    components: Sequence[object], values: np.ndarray, wanted: Sequence[object] | None
) -> ComponentMap:
    """Pair each component with its value, and keep those that are `wanted`, or all for None."""
    value_of = ComponentMap(zip(components, values.ravel().tolist(), strict=True))
    if wanted is None:
        return value_of
    return ComponentMap((component, value_of[component]) for component in wanted)


@cache
def _ipopt_version() -> tuple[int, ...]:
    """Solve a trivial problem, and read the version from its log. CasADi does not tell it."""
    x = casadi.SX.sym("x")
    settings = {**_CASADI_OPTIONS, "ipopt.sb": "yes"}
    log = io.StringIO()
    with redirect_this_thread("stdout", log):
        solver = call_third_party(casadi.nlpsol, "version", "ipopt", {"x": x, "f": x * x}, settings)
        call_third_party(solver, x0=0)

    version = re.search(r"Ipopt version (\d+)\.(\d+)\.(\d+)", log.getvalue())
    if version is None:
        return ()
    return tuple(int(number) for number in version.groups())
