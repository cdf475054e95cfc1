"""The public names: signatures, the attributes of results, and the model's components.

Griffe does not suit this package. It takes every submodule and every method without an underscore
for public, so it reports a moved module as a breaking change. It also reads the imports that
`__init__` gives to type checkers, and not the lazy ones that a program gets.
"""

import inspect
import pickle
from collections.abc import Callable
from functools import partial
from typing import Any

import pyomo.environ as pyo

import cranpos
from comparison import networks
from comparison.networks import line_of_sight
from comparison.scenes import Scene, write_site_list

# What the manual gives to each result, as paths of attributes. A number is an index.
DESIGN_ATTRIBUTES = """
    scenario method solver status message iterations spread worst_case_m worst_case_is_sampled
    worst_point_m covered_share cover_bound_m gap floor frequency_hz share quantization_noise_dbm_hz
    outlier_risk outages.0.site outages.0.worst_case_m outages.0.covered_share
    history.0.round history.0.cover_bound_m history.0.gap history.0.change history.0.iterations
    history.0.most_load sites.0.name sites.0.position_m sites.0.capacity_bps_hz sites.0.rate_bps_hz
    sites.0.shadow_price_m_per_bps_hz sites.0.share sites.0.quantization_noise_dbm_hz
"""
PLAN_ATTRIBUTES = """
    budget_bps_hz budget_cost target_m most_sites outages coverage in_mbps outage_worst_case_m
    total_bps_hz cost floor_m floor_cost equal_worst_case_m equal_cost saving unconnected
    proof_tolerance prices.0.limit prices.0.value prices.0.price prices.0.unit
"""
EVALUATION_ATTRIBUTES = """
    rayleigh_worst_m rayleigh_standard_error_m percentiles_m predicted_percentiles_m forecast_note
    covered_share worst_case_m worst_point_m worst_case_is_sampled gap outlier_risk warnings
    positions draws seed outages.0.site points.0.position_m points.0.error_m points.0.in_region
    points.0.visible_sites sites.0.name sites.0.capacity_bps_hz sites.0.rate_bps_hz
    sites.0.average_rate_bps_hz
"""
SIMULATION_ATTRIBUTES = """
    rmse_m rmse_interval_m percentiles_m outlier_share bound_m position_m trials seed fading echoes
    outlier_risk channels interrupted estimates_m targets_m predicted_percentiles_m forecast_note
    sites.0.name sites.0.capacity_bps_hz sites.0.measured_bps_hz sites.0.mean_bps_hz
"""
FIX_ATTRIBUTES = """
    position_m position_deg alternatives warnings duration_s ellipse.major_m ellipse.minor_m
    ellipse.bearing_deg sites.0.name sites.0.used sites.0.snr_db sites.0.residual_m sites.0.error_m
    sites.0.frequency_offset_hz
"""
ENCODED_ATTRIBUTES = "site frames bytes allowed_bytes seconds"

COMPONENTS = """
    sites bins site_name site_named frequency_hz peak_snr capacity share m n information
    information_unit t error_unit h bits rate squared_error charnes_cooper rate_limit circles circle
    objective tie_break energy clutter filter_weight slack curve saturation common nested kept
"""


def signatures() -> dict[str, str]:
    """Annotations are left out, since they name private modules."""
    found = {}
    for name in cranpos.__all__:
        value = getattr(cranpos, name)
        if inspect.isfunction(value):
            parameters = [
                parameter.replace(annotation=inspect.Parameter.empty)
                for parameter in inspect.signature(value).parameters.values()
            ]
            found[name] = str(inspect.Signature(parameters))
    return found


def exception_classes() -> dict[str, list[str]]:
    names = ("CranposError", "CranposWarning", "InputError", "SolveError")
    return {name: [base.__name__ for base in getattr(cranpos, name).__mro__] for name in names}


def attributes(result: Any, paths: str) -> dict[str, Any]:
    values = {}
    for path in paths.split():
        value = result
        for step in path.split("."):
            value = value[int(step)] if step.isdigit() else getattr(value, step)
        values[path] = value
    return values


def views(result: Any) -> dict[str, Any]:
    """What a result looks like as a table, and in a notebook."""
    return {"table": result.to_dataframe().to_dict("list"), "html": result._repr_html_()}


def scenario() -> dict[str, Any]:
    loaded = cranpos.load_scenario("campus")
    keys = [f"{table}.{key}" for table, entries in loaded.to_dict().items() for key in entries]
    plain_keys = [key for key in keys if key != "noise.measured"]  # That one holds tables.
    return {
        "attributes": attributes(loaded, " ".join(plain_keys)),
        "survives_pickling": pickle.loads(pickle.dumps(loaded)) == loaded,
    }


def design() -> dict[str, Any]:
    solved = cranpos.solve(line_of_sight())
    return {
        "attributes": attributes(solved, DESIGN_ATTRIBUTES),
        "repr": repr(solved),
        "survives_pickling": pickle.loads(pickle.dumps(solved)) == solved,
        **views(solved),
    }


def plan() -> dict[str, Any]:
    return attributes(cranpos.plan(line_of_sight(), budget_bps_hz=2).plan, PLAN_ATTRIBUTES)


def evaluation() -> dict[str, Any]:
    solved = cranpos.solve(line_of_sight(), "even")
    report = cranpos.evaluate(solved, [(3, -4)], positions=5, draws=20)
    return {"attributes": attributes(report, EVALUATION_ATTRIBUTES), **views(report)}


def simulation() -> dict[str, Any]:
    report = cranpos.simulate(cranpos.solve(line_of_sight(), "even"), trials=3, workers=1)
    return {"attributes": attributes(report, SIMULATION_ATTRIBUTES), **views(report)}


def fix() -> dict[str, Any]:
    found = cranpos.locate(write_site_list(geographic=True), Scene().write("raw"))
    return {"attributes": attributes(found, FIX_ATTRIBUTES), **views(found)}


def encoded() -> dict[str, Any]:
    files = Scene().write("raw")
    solved = cranpos.solve(cranpos.survey(write_site_list(), files, capacity_bps_hz=0.3), "even")
    summary = cranpos.encode(solved, files[0], "first.cranpos")
    return {"attributes": attributes(summary, ENCODED_ATTRIBUTES), "headline": summary.headline()}


def components(network: Callable[..., cranpos.Scenario]) -> dict[str, Any]:
    """The kind of each documented component of an unsolved model, and its values by index."""
    model = cranpos.build_model(network({"grid.bins": 8}, sites=4))
    found = {}
    for name in COMPONENTS.split():
        component = model.component(name)
        if component is None:
            continue
        if component.ctype in (pyo.Param, pyo.Var, pyo.Expression, pyo.Constraint, pyo.Objective):
            content: Any = {index: pyo.value(entry) for index, entry in component.items()}
        else:
            content = list(component)
        found[name] = {"kind": component.ctype.__name__, "content": content}
    return found


CASES = {
    "names": partial(sorted, cranpos.__all__),
    "signatures": signatures,
    "exceptions": exception_classes,
    "scenario": scenario,
    "design": design,
    "plan": plan,
    "evaluation": evaluation,
    "simulation": simulation,
    "fix": fix,
    "encoded": encoded,
    **{f"model/{name}": partial(components, each) for name, each in networks.BY_CLASS.items()},
}
