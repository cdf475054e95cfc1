"""The options that cranpos gives to each family of solvers. A user's own options overrule them."""

from typing import Any, NamedTuple

Options = dict[str, Any]

_IPOPT: Options = {
    "tol": 1e-9,
    "constr_viol_tol": 1e-8,
    "acceptable_constr_viol_tol": 1e-7,
    # IPOPT relaxes bounds by default. The argument of a logarithm could then turn negative, and a
    # limit could be exceeded at the solution.
    "bound_relax_factor": 0.0,
    # Our models are scaled already. Scaling by the gradient would loosen the steepest constraints
    # by a factor of up to 1e9.
    "nlp_scaling_method": "none",
    # A starting point lies near many bounds, where steps are tiny, so it must be pushed off them.
    # But the default push of 0.01 can violate a tight constraint thousands of times over.
    "bound_push": 1e-3,
    "constr_mult_init_max": 0.0,
    "mu_init": 0.1,
}

# A warm start begins at the last solution and its multipliers, with a small barrier parameter.
_IPOPT_WARM: Options = {
    "warm_start_init_point": "yes",
    "warm_start_bound_push": 1e-14,
    "warm_start_slack_bound_push": 1e-12,
    "warm_start_mult_bound_push": 1e-12,
    "mu_init": 1e-8,
    # A warm start that takes longer is stuck at a bound, and a cold start takes fewer iterations.
    "max_iter": 300,
}

# An inexact solve is only one step of an outer loop. It needs less accuracy.
_IPOPT_INEXACT: Options = {"tol": 1e-6, "bound_push": 1e-6, "mu_init": 1e-3}
# The optimum of such a step can lie far from the last one, so a warm start must stay further from
# the bounds.
_IPOPT_INEXACT_AND_WARM: Options = {
    "warm_start_bound_push": 1e-5,
    "warm_start_slack_bound_push": 1e-5,
    "warm_start_mult_bound_push": 1e-5,
    "mu_init": 1e-5,
}

# A constraint that leaves little or no interior can defeat the usual barrier strategy and push.
_IPOPT_RETRY: Options = {"mu_strategy": "adaptive", "bound_push": 1e-8}

# These are for CasADi's IPOPT only. An executable built without MUMPS rejects its options.
_IPOPT_IN_PROCESS: Options = {
    # The approximate minimum degree ordering is the fastest for our models.
    "mumps_pivot_order": 0,
    # A model that is scaled already needs no matching or scaling by MUMPS.
    "mumps_permuting_scaling": 0,
    "mumps_scaling": 0,
    # IPOPT would read any ipopt.opt in the working folder, which overrules every other option.
    "option_file_name": "",
}

_SCIP: Options = {
    "limits/gap": 1e-6,
    # With a tighter tolerance, SCIP asks for more accuracy than its LP solver has, and calls
    # feasible models infeasible.
    "numerics/feastol": 1e-7,
}

# A retry with these options checks a claim of infeasibility. They turn off the steps in which
# rounding errors can cut off every feasible point.
_SCIP_RETRY: Options = {
    "numerics/feastol": 1e-6,
    "presolving/maxrounds": 0,
    "propagating/obbt/freq": -1,
    "constraints/nonlinear/tightenlpfeastol": False,
}


class _SearchLimitNames(NamedTuple):
    """What a solver calls the options that end its branch and bound early."""

    relative_gap: str | None
    node_limit: str | None


_SEARCH_LIMIT_NAMES = {
    "highs": _SearchLimitNames(relative_gap="mip_rel_gap", node_limit="mip_max_nodes"),
    "scip": _SearchLimitNames(relative_gap="limits/gap", node_limit="limits/nodes"),
    # If CBC stops at a gap, Pyomo can report the weaker bound of its first node.
    "cbc": _SearchLimitNames(relative_gap=None, node_limit="maxNodes"),
    # GLPK has no limit on nodes.
    "glpk": _SearchLimitNames(relative_gap="mipgap", node_limit=None),
}


def takes_ipopt_options(name: str) -> bool:
    """Return whether the solver is IPOPT in some form, or POUNCE, which has the same options."""
    return "ipopt" in name or "pounce" in name


def has_retry_options(name: str) -> bool:
    """Return whether a failed solve can be tried again with other options."""
    return takes_ipopt_options(name) or "scip" in name


def default_options(
    name: str,
    warm: bool,
    retry: bool,
    log: bool,
    objective_size: float = 1.0,
    inexact: bool = False,
) -> Options:
    """Return our options for one solve.

    Parameters
    ----------
    name
        The solver's name.
    warm
        Whether the solve starts from the multipliers of the last one.
    retry
        Whether it follows a solve that failed.
    log
        Whether the user wants to see the solver's log.
    objective_size
        About how large the objective is at the optimum.
    inexact
        Whether it is only a step of an outer loop, which needs less accuracy.
    """
    options: Options = {}
    if takes_ipopt_options(name):
        options |= _IPOPT
        if name == "ipopt_casadi":
            options |= _IPOPT_IN_PROCESS
        if objective_size != 1:
            options["obj_scaling_factor"] = 1 / objective_size
        if warm:
            options |= _IPOPT_WARM
        if inexact:
            options |= _IPOPT_INEXACT
        if warm and inexact:
            options |= _IPOPT_INEXACT_AND_WARM
        if retry:
            options |= _IPOPT_RETRY
    elif name == "highs":
        # HiGHS would print between solves, where Pyomo does not capture its output.
        options["log_to_console"] = log
    elif "scip" in name:
        options |= _SCIP
        if retry:
            options |= _SCIP_RETRY
    return options


def search_limit_options(name: str, relative_gap: float, max_nodes: int) -> Options:
    """Return the options, of those the solver has, that end a branch and bound at these limits."""
    options: Options = {}
    for family, option_names in _SEARCH_LIMIT_NAMES.items():
        if family not in name:
            continue
        if option_names.relative_gap is not None:
            options[option_names.relative_gap] = relative_gap
        if option_names.node_limit is not None:
            options[option_names.node_limit] = max_nodes
        break
    return options
