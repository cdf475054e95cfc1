"""What the page of a design or a plan says."""

import json
import math
import shlex
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from cranpos.design.design import Design
from cranpos.errors import CranposError
from cranpos.experiments.simulation.forecast import forecast
from cranpos.experiments.simulation.practices import DESCRIPTIONS, practice_bounds_m
from cranpos.experiments.simulation.records import Simulation
from cranpos.experiments.simulation.risks import risks
from cranpos.optimize.solve import solve
from cranpos.output import bit_rate, length
from cranpos.presentation.reports import charts
from cranpos.scenario.coordinates import to_degrees
from cranpos.scenario.quantities import mbps_per_bps_hz


def _worst(design: Design) -> str:
    return "sampled " * design.worst_case_is_sampled + "worst error"


def _expected(design: Design) -> str:
    found = forecast(design)
    if found.note:
        return f"The errors cannot be forecast: {found.note}."
    median, tail = (length(found.percentiles_m[percent], 2) for percent in ("50", "90"))
    return f"Expect half of all fixes within {median}, and nine in ten within {tail}."


def _answer(design: Design) -> list[str]:
    total, plan = design.problem.capacity.sum() * mbps_per_bps_hz(design.scenario), design.plan
    fixes = design.scenario.fronthaul.fixes_per_s
    part = (
        f"the best {100 * plan.coverage:.4g}% of the region"
        if plan and plan.coverage
        else "the covered area"
    )
    sampled = (
        " That worst case is sampled, since the waveform is unknown." * design.worst_case_is_sampled
    )
    lines = [
        _expected(design),
        f"The error bound is {length(design.worst_case_m)} at the worst point of {part}.{sampled}",
        f"The coverage is {design.covered_share:.1%} of the region.",
        f"It takes {bit_rate(total)} in all, on {len(design.problem.active)} links, "
        + (f"for {fixes:g} fixes a second." if fixes else "while the signal lasts."),
    ]
    if plan and plan.outages:
        lines.append(f"If any one site fails, the bound is at most {length(design.planned_m)}.")
    best = "the best over the same area" if plan and plan.coverage else "the best there can be"
    known = design.gap is not None and math.isfinite(design.gap)
    gap = f"a gap of at most {design.gap:.1%}" if known else "an unknown gap"
    return [*lines, f"Its status is {design.status}, with {gap} to {best}."]


def _sites(design: Design) -> dict[str, Any]:
    failures, rows = {outage.site: outage for outage in design.outages}, []
    origin = design.scenario.sites.origin_deg
    for row in design.table_rows():
        lost = failures.get(row["name"])
        cost = (
            lost and (lost.worst_case_m or "no bound"),
            lost and lost.covered_share and 100 * lost.covered_share,
        )
        place = [row["x_m"], row["y_m"]]
        if origin:  # As text, since a table's four figures would be kilometres.
            place = [f"{degrees:.6f}" for degrees in to_degrees(np.array([place]), origin)[0]]
        rows.append(
            [row["name"], row["capacity_mbps"], row["bytes_a_fix"], *cost, *place, row["z_m"]]
        )
    columns = [
        "site",
        "Mbit/s",
        "bytes a fix",
        f"{_worst(design)} if it fails (m)",
        "then covered (%)",
    ]
    columns += (
        ["longitude (°)", "latitude (°)", "height (m)"] if origin else ["x (m)", "y (m)", "z (m)"]
    )
    return {"columns": columns, "rows": sorted(rows, key=lambda row: not row[1])}


def _baselines(design: Design) -> list[list[Any]]:
    rows: list[list[Any]] = [["this design", design.worst_case_m]]
    for method, name in (("even", "the same share of every bin"), ("white", "white quantization")):
        with suppress(CranposError):  # A radio has no white design.
            other = solve(design.scenario, method).restated(plan=design.plan)
            rows.append([name, other.worst_case_m])
    rows += [[DESCRIPTIONS[name], bound] for name, bound in practice_bounds_m(design).items()]
    if design.plan and design.plan.equal_worst_case_m and not design.plan.target_m:
        rows.append(["equal links, for the same budget", design.plan.equal_worst_case_m])
    return rows


def _assumptions(design: Design) -> list[list[Any]]:
    tables = design.scenario.to_dict()
    shown = (
        (f"{table}.{key}", json.dumps(value, ensure_ascii=False))
        for table, keys in tables.items()
        for key, value in keys.items()
    )
    rows = [
        [key, text if len(text) <= 80 else f"{text[:60]} ..."]
        for key, text in shown
        if text != "[]"
    ]
    place = design.problem.links.environment
    return rows + [
        [f"in effect, {key}", value]
        for key, value in place._asdict().items()
        if place.has_multipath
    ]


def command(name: str, source: str, options: Mapping[str, Any], out: str) -> str:
    """A command line, with a flag for each of the `options` that is set."""
    words = ["cranpos", name, source]
    for key, value in options.items():
        if value:
            shown = f"{value:.15g}" if isinstance(value, float) else str(value)
            words += [f"--{key.replace('_', '-')}", *([] if value is True else [shown])]
    return shlex.join([*words, "--out", out])


def _command_again(design: Design, source: str) -> str:
    """A design file stands for its scenario. "sections" is what the default method gives for an O-RAN radio."""
    if design.plan:
        asked = {"budget_bps_hz", "budget_cost", "target_m", "most_sites", "outages", "coverage"}
        return command("plan", source, design.plan.model_dump(include=asked), "again.json")
    options = {"method": design.method != "sections" and design.method, "spread": design.spread}
    if (
        design.spread == 0
        and design.problem.default_spread != 0
        and design.method in ("dc", "direct")
    ):
        options["spread"] = "0"  # Without it there would be a penalty on sidelobes.
    return command("solve", source, options, "again.json")


def design_page(design: Design, source: str, simulation: Simulation | None) -> dict[str, Any]:
    spectrum, choices = charts.spectra(design)
    sections: list[dict[str, Any]] = [
        {"title": "Error bound over the region", "chart": charts.error_map(design), "id": "map"},
        {"title": "Sites", **_sites(design)},
        {"title": "What a site sends", "chart": spectrum, "id": "spectrum", "choices": choices},
        {
            "title": "Against the baselines",
            "columns": ["design", f"{_worst(design)} bound (m)"],
            "rows": _baselines(design),
        },
    ]
    if simulation:
        title = f"Errors in {simulation.trials:,} simulated fixes"
        sections.append(
            {"title": title, "chart": charts.distribution(simulation), "id": "simulation"}
        )
    sections.append(
        {"title": "Assumptions", "columns": ["key", "value"], "rows": _assumptions(design)}
    )
    return {
        "kind": "Plan" if design.plan else "Design",
        "answer": _answer(design),
        "warnings": [*filter(None, [design.message]), *risks(design)],
        "sections": sections,
        "commands": []
        if design.floor and not design.sections
        else [_command_again(design, source)],
    }
