"""The IPOPT inside CasADi's wheel, in process, as the Pyomo solver `ipopt_casadi`."""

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

from cranpos.errors import InputError
from cranpos.solvers.casadi_graph import Graph
from cranpos.solvers.failures import SolverFailure, call_third_party
from cranpos.solvers.lock import diverted

_ENDINGS = {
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
# Rows are dense and columns are not, so reverse mode needs far fewer sweeps.
_REVERSE = {"ad_weight": 1.0}
_QUIET = {
    "print_time": False,
    "error_on_fail": False,
    "show_eval_warnings": False,
    "calc_lam_p": False,
}


class _Program:
    """A model translated once. Bounds, fixed values and mutable Params are read afresh at each solve."""

    def __init__(self, objective: Any, constraints: list[Any]) -> None:
        self.objective, self.constraints = objective, constraints
        self.sources = _sources(objective, constraints)
        self.sign = float(objective.sense)
        parts = [call_third_party(constraint.to_bounded_expression) for constraint in constraints]
        self.limits = [(low, high) for low, _, high in parts]
        try:
            self.graph = Graph([objective.expr, *(body for _, body, _ in parts)])
        except RecursionError as error:
            raise SolverFailure("an expression of the model is nested too deeply") from error
        x, p = (
            casadi.MX.sym("x", len(self.graph.variables)),
            casadi.MX.sym("p", len(self.graph.parameters)),
        )
        outputs = self.graph.outputs(x, p)
        self.nlp = {"x": x, "p": p, "f": self.sign * outputs[0], "g": outputs[1:, 0]}
        self.derivatives: dict[str, Any] = {}
        if (matrix := self.graph.coefficients(p)) is not None:
            self._add_linear(matrix[1:, :])
        self.solvers: dict[str, Any] = {}
        self.multipliers: dict[str, Any] = {}

    def _add_linear(self, matrix: Any) -> None:
        """Add `matrix` times x to the constraints, with derivatives that know it for a constant."""
        x, p, f, g = (self.nlp[name] for name in "xpfg")
        self.nlp["g"] = whole = g + casadi.mtimes(matrix, x)
        rest = casadi.Function("rest", [x, p], [f, g], ["x", "p"], ["f", "g"], _REVERSE)
        jacobian = rest.factory("jacobian", ["x", "p"], ["jac:g:x"])(x, p) + matrix
        inputs, lagrangian = ["x", "p", "lam:f", "lam:g"], {"gamma": ["f", "g"]}
        self.derivatives = {
            "jac_g": casadi.Function("nlp_jac_g", [x, p], [whole, jacobian]),
            "hess_lag": rest.factory("nlp_hess_l", inputs, ["triu:hess:gamma:x:x"], lagrangian),
        }

    def matches(self, objective: Any, constraints: list[Any]) -> bool:
        sources = _sources(objective, constraints)
        same = len(sources) == len(self.sources) and all(
            a is b for a, b in zip(sources, self.sources, strict=True)
        )
        return same and self.graph.is_current()

    def solver(self, options: dict[str, Any]) -> Any:
        """CasADi fixes a solver's options when it is made, but solvers can share their derivatives."""
        key = repr(sorted(options.items(), key=repr))
        if key not in self.solvers:
            if len(self.solvers) > 1:
                self.solvers.popitem()
            settings = {
                **_QUIET,
                **self.derivatives,
                "no_nlp_grad": True,
                "oracle_options": _REVERSE,
            }
            self.solvers[key] = made = call_third_party(
                casadi.nlpsol, "cranpos", "ipopt", self.nlp, {**settings, "ipopt": options}
            )
            names = {"grad_f": "nlp_grad_f", "jac_g": "nlp_jac_g", "hess_lag": "nlp_hess_l"}
            self.derivatives = {
                key: made.get_function(name)
                for key, name in names.items()
                if made.has_function(name)
            }
        return self.solvers[key]

    def inputs(self) -> dict[str, Any]:
        variables = self.graph.variables
        for discrete in (v for v in variables if not (v.fixed or v.is_continuous())):
            raise InputError(
                f"IPOPT cannot take the integer variable {discrete.name}. Use a solver such as 'scip'."
            )
        bounds = [(v.value, v.value) if v.fixed else v.bounds for v in variables]
        limits = [
            [b if b is None or type(b) in (int, float) else pyo.value(b) for b in pair]
            for pair in self.limits
        ]
        found = {
            "x0": [v.value or 0.0 for v in variables],
            "p": [p.value for p in self.graph.parameters],
        }
        for name, pairs in (("x", bounds), ("g", limits)):
            found[f"lb{name}"] = [-np.inf if low is None else low for low, _ in pairs]
            found[f"ub{name}"] = [np.inf if high is None else high for _, high in pairs]
        return {name: casadi.DM(np.array(values, dtype=float)) for name, values in found.items()}


def _sources(objective: Any, constraints: list[Any]) -> list[Any]:
    return [objective.expr, objective.sense, *(constraint.expr for constraint in constraints)]


class _Loader(SolutionLoader):
    """Multipliers have Pyomo's sign: the change in the objective per unit more of the bound."""

    def __init__(self, model: Any, program: _Program, solution: dict[str, Any]) -> None:
        self._pyomo_model, self._program, self._solution = model, program, solution

    def _mapped(
        self, keys: list[Any], name: str, factor: float, wanted: Sequence[Any] | None
    ) -> Any:
        found = ComponentMap(
            zip(keys, (factor * self._solution[name].full().ravel()).tolist(), strict=True)
        )
        return found if wanted is None else ComponentMap((key, found[key]) for key in wanted)

    def get_number_of_solutions(self) -> int:
        return 1

    def load_vars(self, vars_to_load: Sequence[Any] | None = None) -> None:
        # The base class goes through a ComponentMap, which costs as much as several IPOPT iterations.
        for variable, value in zip(
            self._program.graph.variables, self._solution["x"].nonzeros(), strict=True
        ):
            variable.set_value(value, skip_validation=True)

    def get_vars(self, vars_to_load: Sequence[Any] | None = None) -> Any:
        return self._mapped(self._program.graph.variables, "x", 1.0, vars_to_load)

    def get_duals(self, cons_to_load: Sequence[Any] | None = None) -> Any:
        return dict(
            self._mapped(
                self._program.constraints, "lam_g", -self._program.sign, cons_to_load
            ).items()
        )

    def get_reduced_costs(self, vars_to_load: Sequence[Any] | None = None) -> Any:
        return self._mapped(
            self._program.graph.variables, "lam_x", -self._program.sign, vars_to_load
        )


@cache
def _ipopt_version() -> tuple[int, ...]:
    """CasADi does not tell, but IPOPT's log does."""
    x, log = casadi.SX.sym("x"), io.StringIO()
    with diverted("stdout", log):
        casadi.nlpsol("version", "ipopt", {"x": x, "f": x * x}, {**_QUIET, "ipopt.sb": "yes"})(x0=0)
    found = re.search(r"Ipopt version (\d+)\.(\d+)\.(\d+)", log.getvalue())
    return tuple(map(int, found.groups())) if found else ()


@SolverFactory.register("ipopt_casadi", doc="IPOPT from CasADi, in process")
class CasadiIpopt(SolverBase):
    """With `warm_start_init_point=yes`, a solve starts from the multipliers of the last one."""

    _program: _Program | None = None

    def available(self) -> Any:
        return Availability.FullLicense if casadi.has_nlpsol("ipopt") else Availability.NotFound

    def version(self) -> tuple[int, ...]:
        return _ipopt_version()

    def _translate(self, model: Any) -> _Program:
        objectives = list(model.component_data_objects(pyo.Objective, active=True))
        if len(objectives) != 1 or any(
            model.component_data_objects(pyo.SOSConstraint, active=True)
        ):
            raise InputError(
                "IPOPT needs a model with one active objective, and no SOS constraints"
            )
        constraints = list(model.component_data_objects(pyo.Constraint, active=True))
        if self._program is None or not self._program.matches(objectives[0], constraints):
            self._program = _Program(objectives[0], constraints)
        return self._program

    def solve(self, model: Any, **keywords: Any) -> Any:
        started = time.perf_counter()
        config = call_third_party(self.config, value=keywords, preserve_implicit=True)
        program = self._translate(model)
        options = {
            "sb": "yes",
            "print_level": 5 if config.tee else 0,
            **config.solver_options.value(),
        }
        if config.time_limit is not None:
            options["max_wall_time"] = max(config.time_limit, 1e-9)
        log, complaints = io.StringIO(), io.StringIO()
        with (
            diverted("stdout", config.tee[0] if config.tee else log),
            diverted("stderr", complaints),
        ):
            solver = program.solver(options)
            multipliers = (
                program.multipliers if options.get("warm_start_init_point") == "yes" else {}
            )
            try:
                inputs = program.inputs()
            except InputError:
                raise
            except ValueError as error:  # Pyomo raises it for a Param that has no value.
                raise SolverFailure(" ".join(str(error).split())) from error
            solution = call_third_party(solver, **inputs, **multipliers)
        statistics = solver.stats()
        ending = statistics["return_status"]
        if ending == "NonIpopt_Exception_Thrown" and "KeyboardInterrupt" in complaints.getvalue():
            raise KeyboardInterrupt

        results = Results()
        results.solver_name, results.solver_version, results.solver_log = (
            self.name,
            self.version(),
            log.getvalue(),
        )
        results.termination_condition = _ENDINGS.get(ending, TerminationCondition.error)
        results.extra_info.iteration_count = statistics.get("iter_count", 0)
        results.extra_info.message = ending
        results.solution_loader = _Loader(model, program, solution)
        results.solution_status = SolutionStatus.unknown
        if results.termination_condition == TerminationCondition.convergenceCriteriaSatisfied:
            results.solution_status = SolutionStatus.optimal
            results.incumbent_objective = program.sign * float(solution["f"])
            program.multipliers = {"lam_x0": solution["lam_x"], "lam_g0": solution["lam_g"]}
        elif config.raise_exception_on_nonoptimal_result:
            raise NoOptimalSolutionError
        if config.load_solutions:
            results.solution_loader.load_solution()
        results.timing_info.wall_time = time.perf_counter() - started
        return results
