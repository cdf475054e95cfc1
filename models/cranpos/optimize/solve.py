"""`solve`, `solve_blocks` and `build_model`. Pyomo is imported only by the methods that need it."""

from collections.abc import Callable, Mapping
from typing import Any

from cranpos.design.classes import make_problem
from cranpos.design.design import Design
from cranpos.design.load import DesignLike
from cranpos.design.problem import Problem
from cranpos.errors import InputError, SolveError, require_choice, warn
from cranpos.model.scaling import check_size, is_model, make_scaling, models_in, scaling_of
from cranpos.optimize.oran.sections import solve_sections
from cranpos.optimize.results import reduced
from cranpos.optimize.settings import MAX_ROUNDS, Settings, starting_allocation
from cranpos.optimize.solver_free import solve_baseline, solve_global
from cranpos.progress import progress
from cranpos.scenario.load import ScenarioLike, as_scenario
from cranpos.solvers.lock import solver_lock


@solver_lock()
def _build(problem: Problem, start: DesignLike, fold: bool) -> Any:
    from pyomo.common.gc_manager import PauseGC

    from cranpos.model.paper import build

    if problem.grid:
        raise InputError(
            'this model has shares of bins, and a "bfp" radio sends whole blocks. Use solve, or "adaptive".'
        )
    check_size(problem)
    with PauseGC():
        return build(make_scaling(problem, starting_allocation(problem, start), fold))


@progress("Building the model")
def build_model(scenario: ScenarioLike, *, start: DesignLike = "auto") -> Any:
    """The Pyomo model, unsolved, with every bin of the band. Edit or extend it, then pass it to `solve`."""
    import cranpos.solvers.casadi_ipopt  # noqa: F401  So that SolverFactory("ipopt_casadi") works on it.

    model = _build(make_problem(as_scenario(scenario)), start, fold=False)
    if scaling_of(model).problem.circles is None and not scaling_of(model).joint:
        warn(
            "the region has obstacles, or sees the sites in nearly one direction, and no cover within the limit on "
            "circles bounds the error. So t and squared_error are the worst at sample points, not an upper bound."
        )
    return model


def _solve_blocks(top: Any, settings: Settings, whole: Problem | None = None) -> dict[str, Design]:
    from cranpos.optimize.solve_model import LOOPS, solve_model

    if whole is None and (
        settings.method not in LOOPS or settings.spread or settings.start != "auto"
    ):
        raise InputError(
            'a model is solved by "dc" or "direct", without spread, since anything else would ignore its '
            "constraints. Give its start to build_model."
        )
    return solve_model(top, settings, whole)


def _solve_one(model: Any, settings: Settings, whole: Problem | None = None) -> Design:
    try:
        return _solve_blocks(model, settings, whole)[model.name]
    except SolveError as error:
        error.design = error.design and error.design[model.name]
        raise


def _solve_algebraic(problem: Problem, settings: Settings) -> Design:
    """The model of `build_model`, on half the band where the spectra are symmetric."""
    from pyomo.common.gc_manager import PauseGC

    with solver_lock(), PauseGC():
        return _solve_one(
            _build(reduced(problem, settings.spread), settings.start, fold=True), settings, problem
        )


METHODS: dict[str, Callable[[Problem, Settings], Design]] = {
    "dc": _solve_algebraic,
    "direct": _solve_algebraic,
    "global": solve_global,
    "even": solve_baseline,
    "white": solve_baseline,
}


def _is_pyomo(candidate: object) -> bool:
    return hasattr(candidate, "block_data_objects")


@progress("Designing")
def solve(
    scenario: Any,
    method: str = "dc",
    solver: Any = "ipopt",
    *,
    start: DesignLike = "auto",
    spread: float | None = None,
    solver_options: Mapping[str, Any] | None = None,
    time_limit_s: float | None = None,
    solver_log: bool = False,
    max_rounds: int = MAX_ROUNDS,
    warm_start: bool = True,
    presolve: bool = True,
) -> Design:
    """Design the quantization for a scenario, or for a model from `build_model`.

    Raises InputError for bad input, and SolveError, which holds the best feasible design, for a failed solve.
    docs/python.md describes the arguments.
    """
    require_choice("method", method, METHODS)
    options = (solver_options, time_limit_s, solver_log, max_rounds, warm_start, presolve)
    settings = Settings(method, solver, start, spread, *options)
    if _is_pyomo(scenario):
        if not is_model(scenario) or len(models_in(scenario)) != 1:
            raise InputError(
                "solve takes one model from build_model. For a Pyomo model that holds such models as blocks, "
                "use cranpos.solve_blocks."
            )
        return _solve_one(scenario, settings)
    problem = make_problem(as_scenario(scenario))
    if not problem.grid:
        return METHODS[method](problem, settings)
    if spread or start != "auto":
        raise InputError(
            'spread and start are for shares of bins, and a "bfp" radio sends whole blocks'
        )
    with solver_lock():
        return solve_sections(problem, method, solver, solver_options, time_limit_s, solver_log)


@progress("Designing")
def solve_blocks(
    top: Any,
    method: str = "dc",
    solver: Any = "ipopt",
    *,
    start: DesignLike = "auto",
    spread: float | None = None,
    solver_options: Mapping[str, Any] | None = None,
    time_limit_s: float | None = None,
    solver_log: bool = False,
    max_rounds: int = MAX_ROUNDS,
    warm_start: bool = True,
    presolve: bool = True,
) -> dict[str, Design]:
    """Solve a Pyomo model that holds models from `build_model` as blocks, in one loop over all of them.

    Returns a design for each, by block name. The `design` of a SolveError is such a dictionary too, or None.
    """
    require_choice("method", method, METHODS)
    if not (_is_pyomo(top) and models_in(top)):
        raise InputError(
            "solve_blocks takes a Pyomo model with at least one active block from build_model"
        )
    options = (solver_options, time_limit_s, solver_log, max_rounds, warm_start, presolve)
    return _solve_blocks(top, Settings(method, solver, start, spread, *options))
