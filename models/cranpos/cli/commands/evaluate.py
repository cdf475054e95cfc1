from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import cranpos
from cranpos.cli import options as o
from cranpos.cli.console import expected, say, say_json, say_table, within
from cranpos.errors import warn
from cranpos.output import length, listed

if TYPE_CHECKING:
    pass


_MOST_SITE_ROWS = 24  # About one screen of a terminal.


def _opened(path: Path) -> "cranpos.Design":
    from cranpos.cli.summaries import SOLVED

    design = cranpos.load_design(path)
    if design.status not in SOLVED:
        warn(f"{path} is not a solution: {design.message or design.status}")
    return design


def _say_sites(rows: list[tuple[object, ...]]) -> None:
    say()
    say_table(rows[: _MOST_SITE_ROWS + 1])
    if rows[_MOST_SITE_ROWS + 1 :]:
        say(f"and {len(rows) - _MOST_SITE_ROWS - 1} more sites, which --json lists")


def evaluate(
    design: o.DesignFile,
    at: Annotated[
        list[str] | None,
        typer.Option(metavar="X,Y", help="Metres, or longitude and latitude. Repeatable."),
    ] = None,
    positions: Annotated[int, typer.Option(help="Random positions for the fading average.")] = 400,
    draws: Annotated[
        int | None, typer.Option(help="Fading draws at each. Default: up to 2000.")
    ] = None,
    seed: o.Seed = 0,
    json: o.Json = False,
) -> None:
    """A design's error over the region, at points and under fading."""
    from cranpos.experiments.simulation.forecast import forecast
    from cranpos.scenario.positions import located

    points = [o.position(text) for text in at or []]
    opened = _opened(design)
    found = cranpos.evaluate(opened, points, positions=positions, draws=draws, seed=seed)
    if json:
        return say_json(found.to_dict())
    risk = (
        "not known"
        if found.outlier_risk is None
        else f"{found.outlier_risk:.1%} from noise on sidelobes alone"
    )
    if found.predicted_percentiles_m:
        risk += (
            f". From all causes, about {forecast(opened).outlier_share:.0%} of fixes are outliers"
        )
    worst = f"{length(found.worst_case_m, 4)} at {located(opened.scenario, found.worst_point_m)}"
    rows = [
        (
            "Errors to expect",
            expected(found.predicted_percentiles_m, found.forecast_note, ("50", "80", "90", "95")),
        ),
        ("Worst error", worst + ", sampled" * found.worst_case_is_sampled),
        (
            "Gap",
            "not known"
            if found.gap is None
            else f"at most {found.gap:.2%} over the best within the same limits",
        ),
        ("Over the region", f"by the bound, {within(found.percentiles_m)}"),
        (
            "Rayleigh worst",
            f"{length(found.rayleigh_worst_m)} +- {length(found.rayleigh_standard_error_m, 1)}",
        ),
        ("Outlier risk", risk),
    ]
    if found.covered_share < 1:
        rows.insert(
            0,
            (
                "Covered",
                f"{found.covered_share:.1%} of the region. The errors below are for that part",
            ),
        )
    for point in found.points:
        error = "no bound" if point.error_m is None else length(point.error_m, 4)
        error += f", seen by {listed(point.visible_sites) or 'none'}" * (
            len(point.visible_sites) < len(found.sites)
        )
        rows.append(
            (
                f"At {located(opened.scenario, point.position_m)}",
                error + ("" if point.in_region else ", outside the region"),
            )
        )
    say_table(rows)
    failures = [
        (f.site, f.worst_case_m or "no bound", f.covered_share and f"{f.covered_share:.1%}")
        for f in found.outages
    ]
    _say_sites(
        [
            (
                "if it alone fails",
                "sampled " * found.worst_case_is_sampled + "worst error (m)",
                "covered",
            ),
            *failures,
        ]
    )
    unit, scale = opened.rate_unit
    rates = [
        (s.name, scale * s.capacity_bps_hz, scale * s.rate_bps_hz, scale * s.average_rate_bps_hz)
        for s in found.sites
    ]
    return _say_sites(
        [("site", f"capacity ({unit})", "rate (Jensen bound)", "true average rate"), *rates]
    )
