"""Options that suit this model, by solver family. The user's own options overrule them."""

from typing import Any

_IPOPT = {
    "tol": 1e-9,
    "constr_viol_tol": 1e-8,
    "acceptable_constr_viol_tol": 1e-7,
    # With relaxed bounds m can go negative, where log(1 + s m) fails, and a link can end over capacity.
    "bound_relax_factor": 0.0,
    # The model is scaled. Scaling by gradient would loosen the rate limit of a loud site by up to 1e9.
    "nlp_scaling_method": "none",
    # A start is near many bounds, where steps are tiny. But the default push of 0.01 off each one can spend
    # thousands of times a thin link's capacity.
    "bound_push": 1e-3,
    "constr_mult_init_max": 0.0,
    "mu_init": 0.1,
}
_IPOPT_WARM = {
    "warm_start_init_point": "yes",
    "warm_start_bound_push": 1e-14,
    "warm_start_slack_bound_push": 1e-12,
    "warm_start_mult_bound_push": 1e-12,
    "mu_init": 1e-8,
    "max_iter": 300,  # It is stuck at a bound by then, and a cold start takes fewer.
}
# For a round that is only a step of an outer loop, and whose optimum can lie far from the last one's.
_IPOPT_ROUGH = {"tol": 1e-6, "bound_push": 1e-6, "mu_init": 1e-3}
_IPOPT_ROUGH_WARM = {
    "warm_start_bound_push": 1e-5,
    "warm_start_slack_bound_push": 1e-5,
    "warm_start_mult_bound_push": 1e-5,
    "mu_init": 1e-5,
}
# A constraint that leaves little or no interior can defeat the default barrier and push, but not these.
_IPOPT_RETRY = {"mu_strategy": "adaptive", "bound_push": 1e-8}
# MUMPS: AMD ordering is the fastest here, and a scaled model needs no scaling or matching of its own.
_MUMPS = {"mumps_pivot_order": 0, "mumps_permuting_scaling": 0, "mumps_scaling": 0}
# Or IPOPT reads any ipopt.opt in the working folder, and that overrules every other option.
_NO_FILE = {"option_file_name": ""}
# Below 1e-7, SCIP asks more of its LP solver than that can give, and calls feasible models infeasible.
_SCIP = {"limits/gap": 1e-6, "numerics/feastol": 1e-7}
# A second opinion on "infeasible", without the steps in which rounding can cut off every feasible point.
_SCIP_RETRY = {
    "numerics/feastol": 1e-6,
    "presolving/maxrounds": 0,
    "propagating/obbt/freq": -1,
    "constraints/nonlinear/tightenlpfeastol": False,
}


def takes_ipopt_options(name: str) -> bool:
    return "ipopt" in name or "pounce" in name


def has_second_path(name: str) -> bool:
    """Whether `retry` changes the options."""
    return takes_ipopt_options(name) or "scip" in name


def default_options(
    name: str, warm: bool, retry: bool, log: bool, objective_size: float = 1.0, rough: bool = False
) -> dict[str, Any]:
    if takes_ipopt_options(name):
        # An executable may be built without MUMPS, and then rejects its options.
        in_process = {**_MUMPS, **_NO_FILE} if name == "ipopt_casadi" else {}
        scale = {} if objective_size == 1 else {"obj_scaling_factor": 1 / objective_size}
        cases = (
            (_IPOPT_WARM, warm),
            (_IPOPT_ROUGH, rough),
            (_IPOPT_ROUGH_WARM, warm and rough),
            (_IPOPT_RETRY, retry),
        )
        return (
            _IPOPT
            | in_process
            | scale
            | {key: value for own, holds in cases if holds for key, value in own.items()}
        )
    # Or it prints to standard output between solves, where Pyomo does not catch it.
    if name == "highs":
        return {"log_to_console": log}
    return {**_SCIP, **(_SCIP_RETRY if retry else {})} if "scip" in name else {}
