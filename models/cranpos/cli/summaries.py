"""What `solve` and `plan` tell a person."""

import math
from pathlib import Path

from cranpos.cli.console import listed, place, say, say_table
from cranpos.design.design import Design
from cranpos.errors import warn
from cranpos.locator.ambiguity import AT_RISK, FRAME_BITS, OUTLIER
from cranpos.methods.solve import solve
from cranpos.scenario.quantities import mbps_per_bps_hz


def warn_of_risks(design: Design) -> None:
    """Where a real system would miss the bound."""
    samples = design.scenario.signal.bandwidth_hz * design.scenario.signal.duration_s
    if thin := [site.name for site in design.sites if 0 < site.capacity_bps_hz * samples < 1.5 * FRAME_BITS]:
        warn(
            f"these links carry under {1.5 * FRAME_BITS:.0f} bits a fix, too few for a real codec, so the bound is out "
            f"of reach: {listed(thin)}"
        )
    if (risk := design.outlier_risk) is None or risk < AT_RISK:
        return
    cure = (
        "Try --spread 0.3"
        if design.method in ("dc", "direct", "global") and not design.spread
        else "Try more fronthaul"
    )
    warn(
        f"this design is at risk of outliers: in parts of the region an estimator picks an ambiguous side peak in "
        f"roughly {risk:.0%} of fixes, and misses by over {OUTLIER:g} times the bound. {cure}, and check with "
        "`cranpos simulate`."
    )


def _worst_row(design: Design) -> tuple[str, str]:
    return "Worst error", f"{design.worst_case_m:.4g} m at {place(design.worst_point_m)}, a Cramér-Rao bound"


def _status_row(design: Design) -> tuple[str, str]:
    how = ", ".join(filter(None, (design.method, design.solver)))
    status = f"{design.status}: NOT a solution, only the last feasible design" if design.message else design.status
    return (
        "Status",
        f"{status}, gap {design.gap:.1e} ({how})" if design.gap < 1e-3 else f"{status}, gap {design.gap:.2%} ({how})",
    )


def describe_design(design: Design, path: Path) -> None:
    rows = [_worst_row(design)]
    if design.method != "white":
        white = solve(design.scenario, "white").worst_case_m
        rows.append(("Gain over white", f"{white / design.worst_case_m:.3g} times (white gives {white:.4g} m)"))
    say_table([*rows, _status_row(design), ("Saved", str(path))])
    if design.status == "local_optimum":
        say("The method stalled, and left a gap. Try --method global.")


def describe_plan(design: Design, path: Path) -> None:
    report, mbps = design.plan, mbps_per_bps_hz(design.scenario)
    assert report is not None
    links = len(design.sites) - len(report.unconnected)
    cost = "" if math.isclose(report.cost, report.total_bps_hz) else f", costing {report.cost:.4g}"
    total = f"{report.total_bps_hz:.4g} bit/s/Hz ({report.total_bps_hz * mbps:.4g} Mbit/s) on {links} links{cost}"
    if report.floor_m:
        floor = f"no plan within this budget is under {report.floor_m:.4g} m"
        saving = f"{report.saving:.1%} less error than equal links ({report.equal_worst_case_m:.4g} m)"
    else:
        what, unit = ("cost", "") if cost else ("fronthaul", " bit/s/Hz")
        floor = f"no plan meets {report.target_m:g} m with less {what} than {report.floor_cost:.4g}{unit}"
        saving = "equal links cannot meet this target within the limits"
        if report.saving is not None:
            saving = f"{report.saving:.1%} less {what} than equal links ({report.equal_cost:.4g}{unit})"
    rows = [_worst_row(design), ("Fronthaul", total), ("Proven floor", floor), ("Saving", saving)]
    rows.append(("Not worth connecting", listed(report.unconnected) or "none"))
    dearest = sorted(report.prices, key=lambda price: -price.price)
    rows += [(f"Price of {price.limit}", f"{price.price:.3g} {price.unit}") for price in dearest[:10]]
    if dearest[10:]:
        rows.append(("Other prices", f"{len(dearest) - 10} more are in the file"))
    say_table([*rows, _status_row(design), ("Saved", str(path))])
