"""Commands that put designs to the test."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import cranpos
from cranpos.cli import options as o
from cranpos.cli.console import expected, say, say_json, say_table, within
from cranpos.errors import Interrupted, SolveError, warn
from cranpos.output import figure, length, listed

if TYPE_CHECKING:
    from cranpos.experiments.simulation.records import Simulation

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


def _describe_simulation(design: "cranpos.Design", found: "Simulation") -> None:
    from cranpos.scenario.positions import located

    where = f"on {found.channels}" if found.channels else "over the region"
    if found.position_m:
        where = f"at {located(design.scenario, found.position_m)}"
    elif not found.channels and design.covered_share < 1:
        where = f"over the {design.covered_share:.1%} of the region that is not blind"
    unit, scale = design.rate_unit
    say(f"{found.trials:,} trials {where}. Errors are in metres, and rates in {unit}.")
    rows: list[tuple[object, ...]] = [
        ("scheme", "50%", "80%", "90%", "outliers", "RMSE", "95% interval", "bound", "rate")
    ]
    for name, one in {"design": found, **found.baselines}.items():
        rmse = one.rmse_m, " to ".join(map(figure, one.rmse_interval_m))
        rate = scale * max(s.measured_bps_hz for s in one.sites)
        rows.append(
            (
                name,
                *one.percentiles_m.values(),
                f"{one.outlier_share:.1%}",
                *rmse,
                one.bound_m,
                rate,
            )
        )
    if found.forecast_note:
        say_table(rows)
        say(f"There is no forecast: {found.forecast_note}.")
    else:
        say_table([*rows, ("forecast", *found.predicted_percentiles_m.values(), *[""] * 5)])
    sending = [site for site in found.sites if site.capacity_bps_hz]
    rates = [
        (s.name, scale * s.capacity_bps_hz, scale * s.measured_bps_hz, scale * s.mean_bps_hz)
        for s in sending
    ]
    _say_sites([("site", "capacity", "largest frame", "mean frame"), *rates])


def simulate(
    design: o.DesignFile,
    at: Annotated[
        str | None, typer.Option(metavar="X,Y", help="One target. Default: all over the region.")
    ] = None,
    channels: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Replay the channels of an .npz file.")
    ] = None,
    trials: Annotated[
        int | None, typer.Option(help="Fixes to simulate. Default: 200, or a file's targets.")
    ] = None,
    seed: o.Seed = 0,
    baselines: Annotated[
        str | None,
        typer.Option(
            metavar="LIST",
            help="all, or any of: white,even,none,bfp,two-step. For an unknown waveform, burst,slice is the default.",
        ),
    ] = None,
    fading: Annotated[
        bool, typer.Option("--fading", help="Rayleigh fading on the direct path.")
    ] = False,
    echoes: Annotated[int, typer.Option(help="Multipath components at each site.")] = 0,
    echo_power_db: Annotated[
        float, typer.Option(help="Their total power, over the direct path's.")
    ] = -10.0,
    echo_delay_ns: Annotated[float, typer.Option(help="Their mean excess delay.")] = 30.0,
    pcap: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Save the first trial's O-RAN packets.")
    ] = None,
    workers: o.Workers = None,
    plot: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Draw the estimates and their errors.")
    ] = None,
    json: o.Json = False,
) -> None:
    """Run waveforms through a real codec and position estimator."""
    if plot:
        from cranpos.presentation.plots.simulation import plot_simulation
        from cranpos.presentation.plots.style import check_picture

        check_picture(plot)
    opened = _opened(design)
    stopped: KeyboardInterrupt | None = None
    try:
        found = cranpos.simulate(
            opened,
            None if at is None else o.position(at),
            trials,
            seed,
            channels=channels,
            pcap=pcap,
            baselines=None if baselines is None else baselines.replace(",", " ").split(),
            fading=fading,
            echoes=echoes,
            echo_power_db=echo_power_db,
            echo_delay_ns=echo_delay_ns,
            workers=workers,
        )
    except Interrupted as error:
        found, stopped = error.kept, error
    try:
        _ = found.forecast_note  # The forecast is made when it is first read.
    except KeyboardInterrupt:
        found = replace(found, forecaster=None)
        stopped = Interrupted("interrupted: all trials were done, but not the forecast", found)
    say_json(found.to_dict()) if json else _describe_simulation(opened, found)
    if plot:
        plot_simulation(opened, found, plot)
    if stopped:
        warn(str(stopped))
        raise stopped


def sweep(
    study: Annotated[str, typer.Argument(metavar="STUDY", help="A TOML file, or: paper-capacity.")],
    out: Annotated[
        Path,
        typer.Option(metavar="DIR", help="Keeps results.csv and the designs. Run again to resume."),
    ],
    workers: o.Workers = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask scheduler.")
    ] = None,
    timeout_s: Annotated[
        float | None, typer.Option(help="Stop a point that takes longer. Default: 1800.")
    ] = None,
    json: o.Json = False,
) -> None:
    """Run a parameter study."""
    from cranpos.experiments.studies.sweep import finished_study

    with finished_study(study, out, workers, scheduler, timeout_s) as (_, store):
        summary = store.summary()
    if json:
        say_json(summary)
    else:
        say(
            "{points} points, of which {reused} were done before and {failed} failed. Saved {results}".format(
                **summary
            )
        )
    if summary["failed"] == summary["points"]:
        raise SolveError(f"every point failed. The first, {summary['first_failure']}")
    if summary["failed"]:
        warn(f"the first failure is {summary['first_failure']}")
