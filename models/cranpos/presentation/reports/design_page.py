"""The page of a design or a plan."""

import json
import math
from typing import Any

import numpy as np

from cranpos.design.design import Design
from cranpos.design.outages import Outage
from cranpos.errors import InputError, SolveError, warn
from cranpos.experiments.simulation.forecast import forecast
from cranpos.experiments.simulation.records import Simulation
from cranpos.experiments.simulation.risks import design_warnings
from cranpos.experiments.simulation.sample_baselines import (
    SAMPLE_BASELINE_DESCRIPTIONS,
    sample_baseline_bounds_m,
)
from cranpos.optimize.solve import solve
from cranpos.output import format_bit_rate, format_length
from cranpos.presentation.reports import charts
from cranpos.presentation.reports.page import ChartSection, Page, TableSection, format_command
from cranpos.presentation.wording import mark_if_sampled
from cranpos.scenario.coordinates import to_degrees
from cranpos.scenario.quantities import mbps_per_bps_hz

_BASELINE_METHODS = {"even": "the same share of every bin", "white": "white quantization"}
# These fields of a plan's report are also options of `cranpos plan`.
_PLAN_OPTIONS = {"budget_bps_hz", "budget_cost", "target_m", "most_sites", "outages", "coverage"}
_MAX_VALUE_LENGTH = 80  # The table of assumptions cuts a value that has more characters.
_CUT_VALUE_LENGTH = 60  # A value that is cut keeps this many characters.


def design_page(design: Design, source: str, simulation: Simulation | None) -> Page:
    """Return the page of a design whose file is named `source`, with any simulation of it.

    This can take seconds, since it forecasts the errors, solves the baselines and assesses the
    failure of each site.
    """
    spectrum, site_choices = charts.spectrum_chart(design)
    error_map = charts.error_map_chart(design)
    sections: list[ChartSection | TableSection] = [
        ChartSection(title="Error bound over the region", id="map", chart=error_map),
        _site_table(design),
        ChartSection(
            title="What a site sends", id="spectrum", chart=spectrum, choices=site_choices
        ),
        _baseline_table(design),
    ]
    if simulation:
        title = f"Errors in {simulation.trials:,} simulated fixes"
        distribution = charts.distribution_chart(simulation)
        sections.append(ChartSection(title=title, id="simulation", chart=distribution))
    sections.append(_assumption_table(design))

    answer = _answer(design)
    warnings = list(design_warnings(design))
    if design.message:
        warnings.insert(0, design.message)
    return Page(
        kind="Plan" if design.plan else "Design",
        answer=answer,
        warnings=warnings,
        sections=sections,
        commands=_commands_to_repeat(design, source),
    )


def _answer(design: Design) -> list[str]:
    lines = [
        _describe_forecast(design),
        _describe_worst_case(design),
        f"The coverage is {design.covered_share:.1%} of the region.",
        _describe_fronthaul(design),
    ]
    if design.plan and design.plan.outages:
        lines.append(
            f"If any one site fails, the bound is at most {format_length(design.planned_error_m)}."
        )
    lines.append(_describe_status(design))
    return lines


def _describe_forecast(design: Design) -> str:
    expected = forecast(design)
    if expected.note:
        return f"The errors cannot be forecast: {expected.note}."
    median = format_length(expected.percentiles_m["50"], 2)
    tail = format_length(expected.percentiles_m["90"], 2)
    return f"Expect half of all fixes within {median}, and nine in ten within {tail}."


def _describe_worst_case(design: Design) -> str:
    area = "the covered area"
    if design.plan and design.plan.coverage:
        area = f"the best {100 * design.plan.coverage:.4g}% of the region"
    text = f"The error bound is {format_length(design.worst_case_m)} at the worst point of {area}."
    if design.worst_case_is_sampled:
        text += " That worst case is sampled, since the waveform is unknown."
    return text


def _describe_fronthaul(design: Design) -> str:
    total_mbps = design.problem.capacity.sum() * mbps_per_bps_hz(design.scenario)
    fixes_per_s = design.scenario.fronthaul.fixes_per_s
    when = f"for {fixes_per_s:g} fixes a second" if fixes_per_s else "while the signal lasts"
    link_count = len(design.problem.active)
    return f"It takes {format_bit_rate(total_mbps)} in all, on {link_count} links, {when}."


def _describe_status(design: Design) -> str:
    gap = "an unknown gap"
    if design.gap is not None and math.isfinite(design.gap):
        gap = f"a gap of at most {design.gap:.1%}"
    best = "the best there can be"
    if design.plan and design.plan.coverage:
        best = "the best over the same area"
    return f"Its status is {design.status}, with {gap} to {best}."


def _site_table(design: Design) -> TableSection:
    """Return each site's link, the effect of its failure and its position."""
    origin = design.scenario.sites.origin_deg
    columns = [
        "site",
        "Mbit/s",
        "bytes a fix",
        mark_if_sampled("worst error if it fails (m)", design.worst_case_is_sampled),
        "then covered (%)",
    ]
    if origin:
        columns += ["longitude (°)", "latitude (°)", "height (m)"]
    else:
        columns += ["x (m)", "y (m)", "z (m)"]

    outages = {outage.site: outage for outage in design.outages}
    connected_first = sorted(design.table_rows(), key=lambda site: site["capacity_mbps"] == 0)
    rows = []
    for site in connected_first:
        position = [site["x_m"], site["y_m"]]
        if origin:
            # Degrees are given as text, since a number's four figures would be off by kilometres.
            position = [f"{degrees:.6f}" for degrees in to_degrees(np.array([position]), origin)[0]]
        link = [site["capacity_mbps"], site["bytes_a_fix"]]
        failure = _outage_cells(outages.get(site["name"]))
        rows.append([site["name"], *link, *failure, *position, site["z_m"]])
    return TableSection(title="Sites", columns=columns, rows=rows)


def _outage_cells(outage: Outage | None) -> list[Any]:
    """Return the worst error in metres and the coverage in percent, after a site has failed.

    A site that has no `outage`, such as one that is not connected, gets two empty cells.
    """
    if outage is None:
        return [None, None]
    worst = outage.worst_case_m if outage.worst_case_m else "no bound"
    covered_percent = None if outage.covered_share is None else 100 * outage.covered_share
    return [worst, covered_percent]


def _baseline_table(design: Design) -> TableSection:
    rows: list[list[Any]] = [["this design", design.worst_case_m]]
    for method, description in _BASELINE_METHODS.items():
        try:
            # With the design's plan, the baseline's worst case is over the same area.
            baseline = solve(design.scenario, method).with_changes(plan=design.plan)
            rows.append([description, baseline.worst_case_m])
        except InputError:
            # The method does not apply to this scenario. An O-RAN radio has no white design.
            continue
        except SolveError as failure:
            warn(f"the baseline {method!r} is left out, because it failed: {failure}")
    for sample_baseline, bound_m in sample_baseline_bounds_m(design).items():
        rows.append([SAMPLE_BASELINE_DESCRIPTIONS[sample_baseline], bound_m])
    plan = design.plan
    if plan and plan.equal_worst_case_m and not plan.target_m:
        rows.append(["equal links, for the same budget", plan.equal_worst_case_m])
    error_heading = mark_if_sampled("worst error bound (m)", design.worst_case_is_sampled)
    return TableSection(title="Against the baselines", columns=["design", error_heading], rows=rows)


def _assumption_table(design: Design) -> TableSection:
    """Return every key of the scenario, and the parameters of any multipath that it implies."""
    rows: list[list[Any]] = []
    for table_name, table in design.scenario.to_dict().items():
        for key, value in table.items():
            text = json.dumps(value, ensure_ascii=False)
            if text == "[]":
                continue
            if len(text) > _MAX_VALUE_LENGTH:
                text = f"{text[:_CUT_VALUE_LENGTH]} ..."
            rows.append([f"{table_name}.{key}", text])
    environment = design.problem.links.environment
    if environment.has_multipath:
        for key, value in environment._asdict().items():
            rows.append([f"in effect, {key}", value])
    return TableSection(title="Assumptions", columns=["key", "value"], rows=rows)


def _commands_to_repeat(design: Design, source: str) -> list[str]:
    """Return the command that makes the design again from its own file, if there is one."""
    # No command can repeat the design of a model that was edited in Python. Such a design is
    # recognized by its stored lower bound, `floor`, which otherwise only an O-RAN design has.
    is_from_edited_model = design.floor is not None and not design.sections
    if is_from_edited_model:
        return []
    if design.plan:
        request = design.plan.model_dump(include=_PLAN_OPTIONS)
        return [format_command("plan", source, request, "again.json")]

    options: dict[str, object] = {}
    # An O-RAN design records its method as "sections", and is made by the default `--method`.
    if design.method != "sections":
        options["method"] = design.method
    options["spread"] = design.spread
    # For an unknown waveform, `--spread 0` turns off the default penalty on sidelobes.
    needs_explicit_zero = design.problem.default_spread != 0 and design.method in ("dc", "direct")
    if design.spread == 0 and needs_explicit_zero:
        options["spread"] = "0"  # It is text, because `format_command` leaves out the number 0.
    return [format_command("solve", source, options, "again.json")]
