"""What `solve` and `plan` tell a person."""

import math
from pathlib import Path

from cranpos.cli.console import expected, place, say, say_table
from cranpos.design.design import Design
from cranpos.methods.solve import solve
from cranpos.output import listed
from cranpos.scenario.quantities import mbps_per_bps_hz
from cranpos.simulation.forecast import forecast


def _error_rows(design: Design) -> list[tuple[str, str]]:
    rows = [("Worst error", f"{design.worst_case_m:.4g} m at {place(design.worst_point_m)}, a Cramér-Rao bound")]
    if design.plan and design.plan.coverage:
        rows[0] = ("Worst error", f"{rows[0][1]} over the best {100 * design.plan.coverage:.4g}% of the region")
    if design.plan and design.plan.outages:
        rows.append(("If a site fails", f"{design.planned_m:.4g} m at worst, without {design.outages[0].site}"))
    if design.scenario.obstacles:
        rows.append(
            (
                "Covered",
                f"{design.covered_share:.1%} of the region" + ", and the rest is blind" * (design.covered_share < 1),
            )
        )
    found = forecast(design)
    return [("Errors to expect", expected(found.percentiles_m, found.note)), *rows]


def _status_row(design: Design) -> tuple[str, str]:
    how = ", ".join(filter(None, (design.method, design.solver)))
    solved = design.status in ("optimal", "local_optimum", "feasible")
    status = design.status if solved else f"{design.status}: NOT a solution, only a feasible design"
    return (
        "Status",
        f"{status}, gap {design.gap:.1e} ({how})" if design.gap < 1e-3 else f"{status}, gap {design.gap:.2%} ({how})",
    )


def describe_design(design: Design, path: Path) -> None:
    rows, baseline = _error_rows(design), "even" if design.problem.links.has_multipath or design.sections else "white"
    if design.method not in ("white", baseline):
        theirs = solve(design.scenario, baseline).worst_case_m
        rows.append(
            (f"Gain over {baseline}", f"{theirs / design.worst_case_m:.2f} times ({baseline} gives {theirs:.4g} m)")
        )
    if design.message and design.status in ("optimal", "local_optimum", "feasible"):
        rows.append(("Note", design.message))
    say_table([*rows, _status_row(design), ("Saved", str(path))])
    if design.status == "local_optimum" and design.problem.links.is_linear:
        say("The method stalled, and left a gap. Try --method global.")


def describe_plan(design: Design, path: Path) -> None:
    report, mbps = design.plan, mbps_per_bps_hz(design.scenario)
    assert report is not None
    links = len(design.sites) - len(report.unconnected)
    cost = "" if math.isclose(report.cost, report.total_bps_hz) else f", costing {report.cost:.4g}"
    rates = [f"{report.total_bps_hz:.4g} bit/s/Hz", f"{report.total_bps_hz * mbps:.4g} Mbit/s"]
    first, second = rates if design.rate_unit[0] == "bit/s/Hz" else rates[::-1]
    total = f"{first} ({second}) on {links} links{cost}"
    where = " over the same area" if report.coverage else ""
    if report.floor_m:
        floor = f"no plan within this budget is under {report.floor_m:.4g} m{where}"
        saving = "equal links to every site are not within the limits"
        if report.saving is not None:
            saving = f"{report.saving:.1%} less error than equal links ({report.equal_worst_case_m:.4g} m)"
    else:
        what, unit = ("cost", "") if cost else ("fronthaul", " bit/s/Hz")
        floor = f"no plan meets {report.target_m:g} m{where} with less {what} than {report.floor_cost:.4g}{unit}"
        saving = "equal links cannot meet this target within the limits"
        if report.saving is not None:
            saving = f"{report.saving:.1%} less {what} than equal links ({report.equal_cost:.4g}{unit})"
    rows = [*_error_rows(design), ("Fronthaul", total), ("Proven floor", floor), ("Saving", saving)]
    if links < len(report.unconnected):
        rows.append(("Connected", listed([site.name for site in design.sites if site.capacity_bps_hz], 24)))
    else:
        rows.append(("Not worth connecting", listed(report.unconnected) or "none"))
    dearest = sorted(report.prices, key=lambda price: -price.price)
    rows += [(f"Price of {price.limit}", f"{price.price:.3g} {price.unit}") for price in dearest[:10]]
    if dearest[10:]:
        rows.append(("Other prices", f"{len(dearest) - 10} more are in the file"))
    say_table([*rows, _status_row(design), ("Saved", str(path))])
