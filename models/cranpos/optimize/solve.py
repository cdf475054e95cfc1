"""The public functions `solve`, `solve_blocks` and `build_model`.

Pyomo takes a second to import, so only the functions that need it import it.
"""

from collections.abc import Callable, Mapping
from typing import Any

from cranpos import limits
from cranpos.design.classes import make_problem
from cranpos.design.design import Design
from cranpos.design.load import DesignLike
from cranpos.design.problem import Problem
from cranpos.errors import InputError, SolveError, require_choice, warn
from cranpos.optimize.oran.network_design import solve_sections
from cranpos.optimize.results import withhold_spread_capacity
from cranpos.optimize.settings import MAX_ROUNDS, Settings, starting_allocation
from cranpos.optimize.solver_free import solve_baseline, solve_global
from cranpos.progress import progress
from cranpos.scenario.load import ScenarioLike, as_scenario
from cranpos.solvers.lock import solver_lock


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

    Parameters
    ----------
    scenario
        A `Scenario`, its file, the name of a bundled one, or a model from `build_model`.
    method
        "dc" is the paper's Algorithm 1, and "direct" solves the nonconvex model as it is. "global"
        finds each site's optimum without a solver. "even" and "white" are baselines.
    solver
        The name or the path of a solver, or a Pyomo solver object.
    start
        Where `dc` and `direct` begin: "auto", "white", "global", a `Design`, or a design file.
    spread
        The fraction of each rate to spread over the band, which lowers sidelobes. None means 0 for
        a known waveform. For an unknown one, None keeps a penalty on sidelobes, and 0 drops it.
    solver_options
        Options for the solver. They overrule ours.
    time_limit_s
        A limit on all the solves together.
    solver_log
        Whether to print the solver's log, on standard error.
    max_rounds
        A limit on the rounds of `dc` or `direct`.
    warm_start
        Whether each round starts from the last one's solution and multipliers.
    presolve
        Whether to restate the model for the solver, as the transformation "cranpos.presolve" does.

    Raises
    ------
    InputError
        For bad input.
    SolveError
        If no acceptable solution is found. Its `design` is the best feasible one, or None.
    """
    require_choice("method", method, METHODS)
    settings = Settings(
        method=method,
        solver=solver,
        start=start,
        spread=spread,
        solver_options=solver_options,
        time_limit_s=time_limit_s,
        solver_log=solver_log,
        max_rounds=max_rounds,
        warm_start=warm_start,
        presolve=presolve,
    )
    if _is_pyomo_block(scenario):
        return _solve_users_model(scenario, settings)

    problem = make_problem(as_scenario(scenario))
    if problem.resource_grid is None:
        return METHODS[method](problem, settings)
    # Only an O-RAN radio has a resource grid. It has a model of its own, for every method.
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
    """Solve a Pyomo model that holds models from `build_model` as blocks, in one loop over them.

    The keywords are those of `solve`. Returns a design for each block, by the block's name. The
    `design` of a SolveError is such a dictionary too, or None.
    """
    from cranpos.model.formulation import models_in
    from cranpos.optimize.solve_model import solve_model

    require_choice("method", method, METHODS)
    if not (_is_pyomo_block(top) and models_in(top)):
        raise InputError(
            "solve_blocks takes a Pyomo model with at least one active block from build_model"
        )
    settings = Settings(
        method=method,
        solver=solver,
        start=start,
        spread=spread,
        solver_options=solver_options,
        time_limit_s=time_limit_s,
        solver_log=solver_log,
        max_rounds=max_rounds,
        warm_start=warm_start,
        presolve=presolve,
    )
    _require_model_settings(settings)
    return solve_model(top, settings)


@progress("Building the model")
def build_model(scenario: ScenarioLike, *, start: DesignLike = "auto") -> Any:
    """Return the Pyomo model of a scenario, unsolved, with every bin of the band.

    Edit or extend it, and then pass it to `solve`. `start` is as for `solve`, and gives the
    variables their first values.
    """
    # These register the transformation "cranpos.presolve" and the solver "ipopt_casadi" with Pyomo.
    import cranpos.optimize.transformation
    import cranpos.solvers.casadi_ipopt  # noqa: F401

    problem = make_problem(as_scenario(scenario))
    model = _build(problem, start, fold=False)
    if problem.circles is None and not problem.worst_case_is_sampled:
        warn(
            "the region has obstacles, or sees the sites in nearly one direction, and no cover "
            "within the limit on circles bounds the error. So t and squared_error are the worst at "
            "sample points, not an upper bound."
        )
    return model


@solver_lock()
def _build(problem: Problem, start: DesignLike, fold: bool) -> Any:
    from pyomo.common.gc_manager import PauseGC

    from cranpos.model.paper import build

    if problem.resource_grid:
        raise InputError(
            'this model has shares of bins, and a "bfp" radio sends whole blocks. '
            'Use solve, or "adaptive".'
        )
    sites = len(problem.active)
    bins = len(problem.links.frequency_hz)
    if sites * bins > limits.MODEL_SITE_BINS:
        raise InputError(
            f"{sites:,} sites by {bins:,} bins is past the Pyomo model's limit of "
            f"{limits.MODEL_SITE_BINS:,}. Use --method {problem.solver_free_method}, which needs "
            "no model, or fewer grid.bins."
        )
    with PauseGC():
        return build(problem, starting_allocation(problem, start), fold)


def _solve_with_model(problem: Problem, settings: Settings) -> Design:
    """Build the model of a scenario, on half the band if it is symmetric, and solve it."""
    from pyomo.common.gc_manager import PauseGC

    with solver_lock(), PauseGC():
        model = _build(
            withhold_spread_capacity(problem, settings.spread), settings.start, fold=True
        )
        return _solve_single_model(model, settings, problem)


def _solve_users_model(model: Any, settings: Settings) -> Design:
    from cranpos.model.formulation import is_model, models_in

    if not is_model(model) or len(models_in(model)) != 1:
        raise InputError(
            "solve takes one model from build_model. For a Pyomo model that holds such models as "
            "blocks, use cranpos.solve_blocks."
        )
    _require_model_settings(settings)
    return _solve_single_model(model, settings)


def _solve_single_model(
    model: Any, settings: Settings, full_problem: Problem | None = None
) -> Design:
    """Call `solve_model` on one model, and return its design instead of a dictionary.

    The `design` of a SolveError is unpacked in the same way.
    """
    from cranpos.optimize.solve_model import solve_model

    try:
        return solve_model(model, settings, full_problem)[model.name]
    except SolveError as error:
        if error.design:
            error.design = error.design[model.name]
        raise


def _require_model_settings(settings: Settings) -> None:
    uses_model = METHODS[settings.method] is _solve_with_model
    if not uses_model or settings.spread or settings.start != "auto":
        raise InputError(
            'a model is solved by "dc" or "direct", without spread, since anything else would '
            "ignore its constraints. Give its start to build_model."
        )


def _is_pyomo_block(candidate: object) -> bool:
    """Tell a model from a scenario, without importing Pyomo."""
    return hasattr(candidate, "block_data_objects")


#: How each method designs for a scenario.
METHODS: dict[str, Callable[[Problem, Settings], Design]] = {
    "dc": _solve_with_model,
    "direct": _solve_with_model,
    "global": solve_global,
    "even": solve_baseline,
    "white": solve_baseline,
}
