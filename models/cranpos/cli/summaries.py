"""The summaries that `solve` and `plan` print."""

import math
from pathlib import Path

from cranpos.cli.console import Row, format_forecast, print_line, print_table
from cranpos.design.design import Design
from cranpos.design.records import PlanReport, Price
from cranpos.experiments.simulation.forecast import forecast
from cranpos.experiments.simulation.sample_baselines import sample_baseline_bounds_m
from cranpos.optimize.solve import solve
from cranpos.output import format_length, format_list, format_significant
from cranpos.presentation.wording import is_solution
from cranpos.scenario.coordinates import format_position
from cranpos.scenario.quantities import mbps_per_bps_hz

# These two limits keep a plan's summary to about one screen. The design file has everything.
_MAX_PRICES = 10
_MAX_CONNECTED_NAMES = 24


def print_design_summary(design: Design, path: Path) -> None:
    """Print the errors, the gains over baselines and the status of a design saved at `path`.

    This can take seconds, since it forecasts the errors and solves a baseline.
    """
    print_table([*_error_rows(design), *_gain_rows(design), *_status_rows(design, path)])
    if design.status == "local_optimum" and design.problem.has_exact_optimum:
        print_line("The method stalled, and left a gap. Try --method global.")


def print_plan_summary(design: Design, plan: PlanReport, path: Path) -> None:
    """Print the errors, links, savings, prices and status of a plan that is saved at `path`."""
    rows = [
        *_error_rows(design),
        ("Fronthaul", _describe_fronthaul(design, plan)),
        ("Lower bound", _describe_lower_bound(design, plan)),
        ("Saving", _describe_saving(design, plan)),
        *_connection_rows(design, plan),
        *_price_rows(design, plan),
        *_status_rows(design, path),
    ]
    print_table(rows)


def _error_rows(design: Design) -> list[Row]:
    rows = [
        ("Errors to expect", _describe_forecast(design)),
        ("Worst error", _describe_worst_case(design)),
    ]
    if not design.scenario.signal.known and not design.problem.links.environment.is_free_space:
        rows.append(("Environment", "only the errors to expect count its multipath and NLOS links"))
    if design.plan and design.plan.outages:
        worst = format_length(design.planned_error_m, 4)
        rows.append(("If a site fails", f"{worst} at worst, without {design.outages[0].site}"))
    if design.scenario.obstacles:
        covered = f"{design.covered_share:.1%} of the region"
        if design.covered_share < 1:
            covered += ", and the rest is blind"
        rows.append(("Covered", covered))
    return rows


def _describe_forecast(design: Design) -> str:
    expected = forecast(design)
    text = format_forecast(expected.percentiles_m, expected.note)
    if design.covered_share < 1 and not expected.note:
        text += ", where it is covered"
    return text


def _describe_worst_case(design: Design) -> str:
    place = format_position(design.scenario, design.worst_point_m)
    text = f"{format_length(design.worst_case_m, 4)} at {place}, a Cramér-Rao bound"
    if design.worst_case_is_sampled:
        text += ", sampled over the region"
    if design.plan and design.plan.coverage:
        text += f" over the best {100 * design.plan.coverage:.4g}% of the region"
    return text


def _gain_rows(design: Design) -> list[Row]:
    """Return rows that say how many times smaller the worst error is than each baseline's.

    The first baseline is another method, which is solved here. The others send raw samples.
    """
    rows = []
    baseline = _baseline_method(design)
    if design.method not in ("white", baseline):
        baseline_m = solve(design.scenario, baseline).worst_case_m
        ratio = baseline_m / design.worst_case_m
        text = f"{ratio:.2f} times ({baseline} gives {format_length(baseline_m, 4)})"
        rows.append((f"Gain over {baseline}", text))
    for sample_baseline, bound_m in sample_baseline_bounds_m(design).items():
        ratio = bound_m / design.worst_case_m
        text = f"{ratio:.2f} times (it gives {format_length(bound_m, 4)})"
        rows.append((f"Gain over a {sample_baseline}", text))
    return rows


def _baseline_method(design: Design) -> str:
    """Return the method to compare a design with.

    It is "white", as in the paper, except under multipath, for an unknown waveform and for O-RAN
    radios. There it is "even".
    """
    problem = design.problem
    if problem.links.has_multipath or problem.solver_free_method == "even" or design.sections:
        return "even"
    return "white"


def _status_rows(design: Design, path: Path) -> list[Row]:
    rows = []
    status = design.status
    if not is_solution(design):
        status += ": NOT a solution, only a feasible design"
    elif design.message:
        rows.append(("Note", design.message))
    made_by = design.method
    if design.solver:
        made_by += f", {design.solver}"
    rows.append(("Status", f"{status}, gap {_format_gap(design.gap)} ({made_by})"))
    rows.append(("Saved", str(path)))
    return rows


def _format_gap(gap: float) -> str:
    if not math.isfinite(gap):
        return "not known"
    if gap < 1e-4:
        return "under 0.01%"
    return f"{gap:.2%}"


def _has_link_costs(plan: PlanReport) -> bool:
    """Return whether links have costs of their own. If not, a cost is a rate in bit/s/Hz."""
    return not math.isclose(plan.cost, plan.total_bps_hz)


def _describe_fronthaul(design: Design, plan: PlanReport) -> str:
    """Return the total rate, first in the user's unit, with the number of links and their cost."""
    in_bps_hz = f"{format_significant(plan.total_bps_hz, 4)} bit/s/Hz"
    total_mbps = plan.total_bps_hz * mbps_per_bps_hz(design.scenario)
    in_mbps = f"{format_significant(total_mbps, 4)} Mbit/s"
    unit, _ = design.rate_unit
    total = f"{in_bps_hz} ({in_mbps})" if unit == "bit/s/Hz" else f"{in_mbps} ({in_bps_hz})"
    link_count = len(design.sites) - len(plan.unconnected)
    text = f"{total} on {link_count} links"
    if _has_link_costs(plan):
        text += f", costing {format_significant(plan.cost, 4)}"
    return text


def _cost_name(plan: PlanReport) -> str:
    return "cost" if _has_link_costs(plan) else "fronthaul"


def _format_cost(design: Design, plan: PlanReport, cost: float) -> str:
    if _has_link_costs(plan):
        return format_significant(cost, 4)
    unit, per_bps_hz = design.rate_unit
    return f"{format_significant(per_bps_hz * cost, 4)} {unit}"


def _describe_lower_bound(design: Design, plan: PlanReport) -> str:
    """Return the lower bound in words: on the error for a budget, or on the cost for a target."""
    # A plan for a budget has `floor_m`. A plan for a target has `target_m` and `floor_cost`.
    area = " over the same area" if plan.coverage else ""
    if plan.floor_m:
        text = f"no plan within this budget is under {format_length(plan.floor_m, 4)}{area}"
    else:
        target = format_length(plan.target_m or 0, 6)
        cost_bound = _format_cost(design, plan, plan.floor_cost or 0.0)
        text = f"no plan meets {target}{area} with less {_cost_name(plan)} than {cost_bound}"

    # Outside the paper's setting, the bound is that of an easier problem.
    if not design.scenario.signal.known:
        if plan.target_m:
            text += ", even for a known waveform"
    elif not design.problem.has_exact_optimum:
        text += ", even with ideal spectra that ignore sidelobes"
    return text


def _describe_saving(design: Design, plan: PlanReport) -> str:
    """Return how much better the plan is than one with equal links to every site."""
    is_for_budget = bool(plan.floor_m)
    if is_for_budget:
        if plan.saving is None:
            return "equal links to every site are not within the limits"
        equal_error = format_length(plan.equal_worst_case_m or math.inf, 4)
        return f"{plan.saving:.1%} less error than equal links ({equal_error})"
    if plan.saving is None:
        return "equal links cannot meet this target within the limits"
    equal_cost = _format_cost(design, plan, plan.equal_cost or 0.0)
    return f"{plan.saving:.1%} less {_cost_name(plan)} than equal links ({equal_cost})"


def _connection_rows(design: Design, plan: PlanReport) -> list[Row]:
    """Return a row that names the connected sites or the others, whichever are fewer."""
    link_count = len(design.sites) - len(plan.unconnected)
    if link_count < len(plan.unconnected):
        connected = [site.name for site in design.sites if site.capacity_bps_hz]
        return [("Connected", format_list(connected, _MAX_CONNECTED_NAMES))]
    if design.scenario.signal.known:
        return [("Not worth connecting", format_list(plan.unconnected) or "none")]
    # A plan for an unknown waveform does not choose among the sites.
    if plan.unconnected:
        return [("Left out by their limits", format_list(plan.unconnected))]
    return []


def _price_rows(design: Design, plan: PlanReport) -> list[Row]:
    """Return the shadow prices of the binding limits, the highest first."""
    prices = sorted(plan.prices, key=lambda price: -price.price)
    rows = [
        (f"Price of {price.limit}", _format_price(design, plan, price))
        for price in prices[:_MAX_PRICES]
    ]
    if len(prices) > _MAX_PRICES:
        rows.append(("Other prices", f"{len(prices) - _MAX_PRICES} more are in the file"))
    return rows


def _format_price(design: Design, plan: PlanReport, price: Price) -> str:
    """Return a price with its rates in the user's unit. The design file has them in bit/s/Hz."""

    def user_unit(unit: str) -> tuple[str, float]:
        """Return the unit to show in place of `unit`, and the factor that converts to it."""
        is_rate = unit == "bit/s/Hz" or (unit == "cost" and not _has_link_costs(plan))
        return design.rate_unit if is_rate else (unit, 1.0)

    numerator, denominator = price.unit.split(" per ")
    objective_unit, objective_scale = user_unit(numerator)
    limit_unit, limit_scale = user_unit(denominator)
    value = price.price * objective_scale / limit_scale
    return f"{format_significant(value)} {objective_unit} per {limit_unit}"
