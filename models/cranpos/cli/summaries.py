"""What `solve` and `plan` tell a person."""

import math
from pathlib import Path

from cranpos.cli.console import expected, say, say_table
from cranpos.design.design import Design
from cranpos.design.records import Price
from cranpos.experiments.simulation.forecast import forecast
from cranpos.experiments.simulation.practices import practice_bounds_m
from cranpos.optimize.solve import solve
from cranpos.output import figure, length, listed
from cranpos.scenario.positions import located
from cranpos.scenario.quantities import mbps_per_bps_hz

# Any other status is that of a solve that failed.
SOLVED = ("optimal", "local_optimum", "feasible")


def _error_rows(design: Design) -> list[tuple[str, str]]:
    worst = f"{length(design.worst_case_m, 4)} at {located(design.scenario, design.worst_point_m)}"
    rows = [
        (
            "Worst error",
            f"{worst}, a Cramér-Rao bound"
            + ", sampled over the region" * design.worst_case_is_sampled,
        )
    ]
    if design.plan and design.plan.coverage:
        rows[0] = (
            "Worst error",
            f"{rows[0][1]} over the best {100 * design.plan.coverage:.4g}% of the region",
        )
    if design.plan and design.plan.outages:
        rows.append(
            (
                "If a site fails",
                f"{length(design.planned_m, 4)} at worst, without {design.outages[0].site}",
            )
        )
    if design.scenario.obstacles:
        rows.append(
            (
                "Covered",
                f"{design.covered_share:.1%} of the region"
                + ", and the rest is blind" * (design.covered_share < 1),
            )
        )
    found = forecast(design)
    where = ", where it is covered" * (design.covered_share < 1 and not found.note)
    if not design.scenario.signal.known and not design.problem.links.environment.is_free_space:
        rows.insert(
            1, ("Environment", "only the errors to expect count its multipath and NLOS links")
        )
    return [("Errors to expect", expected(found.percentiles_m, found.note) + where), *rows]


def _closing_rows(design: Design, path: Path) -> list[tuple[str, str]]:
    how = ", ".join(filter(None, (design.method, design.solver)))
    status = (
        design.status
        if design.status in SOLVED
        else f"{design.status}: NOT a solution, only a feasible design"
    )
    gap = (
        "not known"
        if not math.isfinite(design.gap)
        else "under 0.01%"
        if design.gap < 1e-4
        else f"{design.gap:.2%}"
    )
    note = [("Note", design.message)] if design.message and design.status in SOLVED else []
    return [*note, ("Status", f"{status}, gap {gap} ({how})"), ("Saved", str(path))]


def describe_design(design: Design, path: Path) -> None:
    rows, links = _error_rows(design), design.problem.links
    baseline = (
        "even"
        if links.has_multipath or design.problem.solver_free_method == "even" or design.sections
        else "white"
    )
    if design.method not in ("white", baseline):
        theirs = solve(design.scenario, baseline).worst_case_m
        rows.append(
            (
                f"Gain over {baseline}",
                f"{theirs / design.worst_case_m:.2f} times ({baseline} gives {length(theirs, 4)})",
            )
        )
    for name, theirs in practice_bounds_m(design).items():
        rows.append(
            (
                f"Gain over a {name}",
                f"{theirs / design.worst_case_m:.2f} times (it gives {length(theirs, 4)})",
            )
        )
    say_table([*rows, *_closing_rows(design, path)])
    if design.status == "local_optimum" and design.problem.has_exact_optimum:
        say("The method stalled, and left a gap. Try --method global.")


def _price(design: Design, price: Price, has_costs: bool) -> str:
    """The file has rates in bit/s/Hz. Where links have no costs of their own, a cost is such a rate too."""
    rate = design.rate_unit
    units = {"bit/s/Hz": rate} | ({} if has_costs else {"cost": rate})
    (gained, more), (spent, fewer) = (
        units.get(unit, (unit, 1.0)) for unit in price.unit.split(" per ")
    )
    return f"{figure(price.price * more / fewer)} {gained} per {spent}"


def describe_plan(design: Design, path: Path) -> None:
    report, mbps = design.plan, mbps_per_bps_hz(design.scenario)
    assert report is not None
    rate_unit, per_bps_hz = design.rate_unit
    links = len(design.sites) - len(report.unconnected)
    cost = (
        ""
        if math.isclose(report.cost, report.total_bps_hz)
        else f", costing {figure(report.cost, 4)}"
    )
    rates = [
        f"{figure(report.total_bps_hz, 4)} bit/s/Hz",
        f"{figure(report.total_bps_hz * mbps, 4)} Mbit/s",
    ]
    first, second = rates if rate_unit == "bit/s/Hz" else rates[::-1]
    total = f"{first} ({second}) on {links} links{cost}"
    where = " over the same area" if report.coverage else ""
    if report.floor_m:
        floor = f"no plan within this budget is under {length(report.floor_m, 4)}{where}"
        saving = "equal links to every site are not within the limits"
        if report.saving is not None:
            saving = f"{report.saving:.1%} less error than equal links ({length(report.equal_worst_case_m or math.inf, 4)})"
    else:
        what, unit, scale = (
            ("cost", "", 1.0) if cost else ("fronthaul", f" {rate_unit}", per_bps_hz)
        )
        least = f"{figure(scale * (report.floor_cost or 0), 4)}{unit}"
        floor = (
            f"no plan meets {length(report.target_m or 0, 6)}{where} with less {what} than {least}"
        )
        saving = "equal links cannot meet this target within the limits"
        if report.saving is not None:
            equal = f"{figure(scale * (report.equal_cost or 0), 4)}{unit}"
            saving = f"{report.saving:.1%} less {what} than equal links ({equal})"
    if not design.scenario.signal.known:
        floor += ", even for a known waveform" if report.target_m else ""
    elif not design.problem.has_exact_optimum:
        floor += ", even with ideal spectra that ignore sidelobes"
    rows = [*_error_rows(design), ("Fronthaul", total), ("Lower bound", floor), ("Saving", saving)]
    if links < len(report.unconnected):
        rows.append(
            ("Connected", listed([site.name for site in design.sites if site.capacity_bps_hz], 24))
        )
    elif not design.scenario.signal.known:  # It chooses no sites.
        rows += [("Left out by their limits", listed(report.unconnected))] * bool(
            report.unconnected
        )
    else:
        rows.append(("Not worth connecting", listed(report.unconnected) or "none"))
    dearest = sorted(report.prices, key=lambda price: -price.price)
    rows += [
        (f"Price of {price.limit}", _price(design, price, bool(cost))) for price in dearest[:10]
    ]
    if dearest[10:]:
        rows.append(("Other prices", f"{len(dearest) - 10} more are in the file"))
    say_table([*rows, *_closing_rows(design, path)])
