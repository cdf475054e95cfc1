"""Verifying what a design file states against its spectra."""

import math

import numpy as np

from cranpos.design.design import Design, finite
from cranpos.design.gap import ROUNDING
from cranpos.design.network import make_network
from cranpos.design.records import PlanReport
from cranpos.errors import warn
from cranpos.scenario.quantities import site_names

# A plan keeps to its limits to about 1e-12, so this only allows for another machine's rounding.
_OVER_LIMIT = 1e-6
# The tolerance of a worst case. Two versions may prove figures this far apart.
_PROOFS_DIFFER = 0.01
_REGRADED = "It was optimal under the sidelobe penalty of the version that made it, which was lighter than this one."


def totals(design: Design, report: PlanReport) -> PlanReport:
    """`report`, with every figure that follows from the design worked out from it."""
    capacity = design.problem.capacity
    cost = make_network(design.scenario, design.problem.links).cost_of(capacity)
    ours, theirs = (
        (cost, report.equal_cost)
        if report.target_m
        else (design.planned_m, report.equal_worst_case_m)
    )
    saving = None if theirs is None else 1 - ours / theirs if theirs else 0.0
    is_confirmed = (
        saving is not None
        and report.saving is not None
        and abs(saving - report.saving) < _PROOFS_DIFFER / 4
    )
    found = {
        "total_bps_hz": float(capacity.sum()),
        "cost": cost,
        "outage_worst_case_m": finite(design.planned_m) if report.outages else None,
        "saving": report.saving if is_confirmed else saving,
        "unconnected": tuple(np.array(site_names(design.scenario), dtype=object)[capacity == 0]),
    }
    return report.model_copy(update=found)


def _refuted(design: Design, report: PlanReport) -> str | None:
    """The name of the first statement of `report` that the design breaks."""
    ordered = {
        "budget": (report.total_bps_hz, report.budget_bps_hz),
        "budget of cost": (report.cost, report.budget_cost),
        "target": (design.planned_m, report.target_m),
        "limit on sites": (len(design.problem.active), report.most_sites),
        "coverage": (report.coverage, design.covered_share),
        "lower bound": (report.floor_m, design.planned_m * (1 + ROUNDING)),
        "lower bound on cost": (report.floor_cost, report.cost * (1 + ROUNDING)),
    }
    wrong = (
        name
        for name, (a, b) in ordered.items()
        if a and b is not None and a > b * (1 + _OVER_LIMIT)
    )
    return next(
        wrong, None if report.floor_m or report.floor_cost is not None else "lack of a lower bound"
    )


def verified(
    design: Design, stated_worst_m: float | None, label: str, earlier_gap: float | None = None
) -> Design:
    """`design`, without any plan or status that its spectra refute. A warning then names the file by `label`.

    `earlier_gap` is the gap that a file states, if it is from a version with a lighter sidelobe penalty.
    """
    doubt = None
    if design.plan:
        report = totals(design, design.plan)
        if wrong := _refuted(design, report):
            design, doubt = (
                design.restated(plan=None),
                f"its spectra refute its plan's {wrong}, so the plan is dropped",
            )
        else:
            design = design.restated(plan=report)
    if design.status in ("optimal", "local_optimum") and not doubt:
        if stated_worst_m and not math.isclose(
            stated_worst_m, design.worst_case_m, rel_tol=_PROOFS_DIFFER
        ):
            doubt = f"its spectra give {design.worst_case_m:.4g} m, and not the {stated_worst_m:.4g} m that it states"
        if design.status == "optimal":
            is_short = design.gap > design.optimal_gap * (1 + _PROOFS_DIFFER) + _OVER_LIMIT
            was_optimal = earlier_gap is not None and earlier_gap <= design.optimal_gap
            if is_short and was_optimal and not (doubt or design.problem.has_exact_optimum):
                return design.restated(status="feasible", message=_REGRADED)
            doubt = f"it is called optimal, but has a gap of {design.gap:.3g}" if is_short else None
    if doubt is None:
        return design
    warn(f"{label} was changed after it was saved: {doubt}. It opens as feasible.")
    return design.restated(status="feasible")
