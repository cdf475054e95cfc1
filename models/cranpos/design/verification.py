"""Checking what a design file states against what its spectra give.

A file can be edited after it was saved. So a plan that its spectra refute is dropped, and a status
that they do not support becomes "feasible", with a warning.
"""

import math

from cranpos.design.design import Design, finite_or_none
from cranpos.design.gap import BOUND_TOLERANCE
from cranpos.design.network import make_network
from cranpos.design.records import PlanReport
from cranpos.errors import warn
from cranpos.scenario.quantities import site_names

# A plan keeps to its limits to about 1e-12, so this only allows for another machine's rounding.
_LIMIT_TOLERANCE = 1e-6
# This is added to the largest gap that is called optimal, for another machine's rounding.
_GAP_TOLERANCE = 1e-6
# A worst case is bounded to within this fraction, so two versions may state figures this far apart.
_WORST_CASE_TOLERANCE = 0.01
# A stated saving is kept if it is within this of the one that is computed again.
_SAVING_TOLERANCE = _WORST_CASE_TOLERANCE / 4

_LIGHTER_PENALTY_MESSAGE = (
    "It was optimal under the sidelobe penalty of the version that made it, which was lighter "
    "than this one."
)


def with_computed_totals(design: Design, report: PlanReport) -> PlanReport:
    """Return `report`, with every figure that follows from the design computed from it."""
    capacity = design.problem.capacity
    cost = make_network(design.scenario, design.problem.links).cost_of(capacity)
    if report.target_m:
        saving = _saving(cost, report.equal_cost, stated=report.saving)
    else:
        saving = _saving(design.planned_error_m, report.equal_worst_case_m, stated=report.saving)
    names = site_names(design.scenario)
    unconnected = tuple(name for site, name in enumerate(names) if capacity[site] == 0)
    figures = {
        "total_bps_hz": float(capacity.sum()),
        "cost": cost,
        "outage_worst_case_m": finite_or_none(design.planned_error_m) if report.outages else None,
        "saving": saving,
        "unconnected": unconnected,
    }
    return report.model_copy(update=figures)


def _saving(planned: float, with_equal_links: float | None, stated: float | None) -> float | None:
    """Return the fraction that a plan saves over equal links, or None if that is not known.

    The `stated` saving is returned if it agrees with the computed one.
    """
    if with_equal_links is None:
        return None
    saving = 0.0 if with_equal_links == 0 else 1 - planned / with_equal_links
    if stated is not None and abs(saving - stated) < _SAVING_TOLERANCE:
        return stated
    return saving


def verify_design(
    design: Design, stated_worst_m: float | None, label: str, earlier_gap: float | None = None
) -> Design:
    """Return `design`, without any plan or status that its spectra refute.

    Dropping either gives a warning, except for a status that only a lighter penalty supported.

    Parameters
    ----------
    stated_worst_m
        The worst case that the file states.
    label
        The name by which a warning calls the file.
    earlier_gap
        The gap that the file states, if it is from a version with a lighter sidelobe penalty.
    """
    if design.plan:
        report = with_computed_totals(design, design.plan)
        claim = _first_refuted_claim(design, report)
        if claim:
            reason = f"its spectra refute its plan's {claim}, so the plan is dropped"
            return _downgrade(design.with_changes(plan=None), label, reason)
        design = design.with_changes(plan=report)

    if design.status == "local_optimum" and _worst_case_differs(design, stated_worst_m):
        reason = (
            f"its spectra give {design.worst_case_m:.4g} m, "
            f"and not the {stated_worst_m:.4g} m that it states"
        )
        return _downgrade(design, label, reason)

    if design.status != "optimal":
        return design
    worst_case_differs = _worst_case_differs(design, stated_worst_m)
    # A small gap confirms this status by itself, whatever worst case the file states.
    if design.gap <= design.optimal_gap * (1 + _WORST_CASE_TOLERANCE) + _GAP_TOLERANCE:
        return design

    was_optimal = earlier_gap is not None and earlier_gap <= design.optimal_gap
    # Only the exact optimum of the paper's setting ignores sidelobes.
    has_sidelobe_penalty = not design.problem.has_exact_optimum
    if was_optimal and has_sidelobe_penalty and not worst_case_differs:
        return design.with_changes(status="feasible", message=_LIGHTER_PENALTY_MESSAGE)
    return _downgrade(design, label, f"it is called optimal, but has a gap of {design.gap:.3g}")


def _worst_case_differs(design: Design, stated_m: float | None) -> bool:
    if not stated_m:
        return False
    return not math.isclose(stated_m, design.worst_case_m, rel_tol=_WORST_CASE_TOLERANCE)


def _downgrade(design: Design, label: str, reason: str) -> Design:
    warn(f"{label} was changed after it was saved: {reason}. It opens as feasible.")
    return design.with_changes(status="feasible")


def _first_refuted_claim(design: Design, report: PlanReport) -> str | None:
    """Return the name of the first claim of `report` that the design breaks, or None."""
    # Each claim is that its first figure does not exceed its second. None means no claim.
    claims = {
        "budget": (report.total_bps_hz, report.budget_bps_hz),
        "budget of cost": (report.cost, report.budget_cost),
        "target": (design.planned_error_m, report.target_m),
        "limit on sites": (len(design.problem.active), report.most_sites),
        "coverage": (report.coverage, design.covered_share),
        "lower bound": (report.floor_m, design.planned_error_m * (1 + BOUND_TOLERANCE)),
        "lower bound on cost": (report.floor_cost, report.cost * (1 + BOUND_TOLERANCE)),
    }
    for name, (value, limit) in claims.items():
        if value and limit is not None and value > limit * (1 + _LIMIT_TOLERANCE):
            return name
    # Every plan records one of the two lower bounds, so a report without either has been edited.
    if not report.floor_m and report.floor_cost is None:
        return "lack of a lower bound"
    return None
