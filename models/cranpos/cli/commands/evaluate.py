"""The command `evaluate`, which prints a design's error bounds and its sites' rates."""

from typing import TYPE_CHECKING, Annotated

import typer

import cranpos
from cranpos.cli import options
from cranpos.cli.console import (
    Row,
    format_forecast,
    format_percentiles,
    print_json,
    print_site_table,
    print_table,
)
from cranpos.output import format_length, format_list

if TYPE_CHECKING:
    from cranpos.design.design import Design
    from cranpos.experiments.simulation.records import Evaluation


def evaluate(
    design: options.DesignFile,
    at: Annotated[
        list[str] | None,
        typer.Option(
            metavar="X,Y",
            help="Also give the bound at this point, in metres or as longitude and latitude. "
            "Repeatable.",
        ),
    ] = None,
    positions: Annotated[int, typer.Option(help="Random positions for the fading average.")] = 400,
    draws: Annotated[
        int | None, typer.Option(help="Fading draws at each position. Default: up to 2000.")
    ] = None,
    seed: options.Seed = 0,
    json: options.Json = False,
) -> None:
    """Show a design's error overall, at points and under fading."""
    points = [options.parse_position(text) for text in at or []]
    loaded = options.open_design(design)
    evaluation = cranpos.evaluate(loaded, points, positions=positions, draws=draws, seed=seed)
    if json:
        print_json(evaluation.to_dict())
        return
    print_table([*_region_rows(loaded, evaluation), *_point_rows(loaded, evaluation)])
    _print_outages(evaluation)
    _print_rates(loaded, evaluation)


def _region_rows(design: "Design", evaluation: "Evaluation") -> list[Row]:
    from cranpos.scenario.coordinates import format_position

    expected = format_forecast(
        evaluation.predicted_percentiles_m, evaluation.forecast_note, ("50", "80", "90", "95")
    )
    worst_point = format_position(design.scenario, evaluation.worst_point_m)
    worst = f"{format_length(evaluation.worst_case_m, 4)} at {worst_point}"
    if evaluation.worst_case_is_sampled:
        worst += ", sampled"
    gap = "not known"
    if evaluation.gap is not None:
        gap = f"at most {evaluation.gap:.2%} over the best within the same limits"
    standard_error = format_length(evaluation.rayleigh_standard_error_m, 1)

    rows = [
        ("Errors to expect", expected),
        ("Worst error", worst),
        ("Gap", gap),
        ("Over the region", f"by the bound, {format_percentiles(evaluation.percentiles_m)}"),
        ("Rayleigh worst", f"{format_length(evaluation.rayleigh_worst_m)} +- {standard_error}"),
        ("Outlier risk", _describe_outlier_risk(design, evaluation)),
    ]
    if evaluation.covered_share < 1:
        share = f"{evaluation.covered_share:.1%}"
        rows.insert(0, ("Covered", f"{share} of the region. The errors below are for that part"))
    return rows


def _describe_outlier_risk(design: "Design", evaluation: "Evaluation") -> str:
    from cranpos.experiments.simulation.forecast import forecast

    text = "not known"
    if evaluation.outlier_risk is not None:
        text = f"{evaluation.outlier_risk:.1%} from noise on sidelobes alone"
    if evaluation.predicted_percentiles_m:
        outlier_share = forecast(design).outlier_share
        text += f". From all causes, about {outlier_share:.0%} of fixes are outliers"
    return text


def _point_rows(design: "Design", evaluation: "Evaluation") -> list[Row]:
    """Return a row for each point of `--at`."""
    from cranpos.scenario.coordinates import format_position

    rows = []
    for point in evaluation.points:
        text = "no bound" if point.error_m is None else format_length(point.error_m, 4)
        if len(point.visible_sites) < len(evaluation.sites):
            text += f", seen by {format_list(point.visible_sites) or 'none'}"
        if not point.in_region:
            text += ", outside the region"
        rows.append((f"At {format_position(design.scenario, point.position_m)}", text))
    return rows


def _print_outages(evaluation: "Evaluation") -> None:
    from cranpos.presentation.wording import mark_if_sampled

    rows = []
    for outage in evaluation.outages:
        worst = outage.worst_case_m if outage.worst_case_m else "no bound"
        covered: str | float | None = outage.covered_share
        if outage.covered_share:
            covered = f"{outage.covered_share:.1%}"
        rows.append((outage.site, worst, covered))
    error_heading = mark_if_sampled("worst error (m)", evaluation.worst_case_is_sampled)
    print_site_table(("if it alone fails", error_heading, "covered"), rows)


def _print_rates(design: "Design", evaluation: "Evaluation") -> None:
    unit, per_bps_hz = design.rate_unit
    rows = []
    for site in evaluation.sites:
        rates_bps_hz = (site.capacity_bps_hz, site.rate_bps_hz, site.average_rate_bps_hz)
        rows.append([site.name, *(per_bps_hz * rate for rate in rates_bps_hz)])
    header = ("site", f"capacity ({unit})", "rate (Jensen bound)", "true average rate")
    print_site_table(header, rows)
