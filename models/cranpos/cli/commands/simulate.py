from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import cranpos
from cranpos.cli import options as o
from cranpos.cli.commands.evaluate import _opened, _say_sites
from cranpos.cli.console import say, say_json, say_table
from cranpos.errors import Interrupted, warn
from cranpos.output import figure

if TYPE_CHECKING:
    from cranpos.experiments.simulation.records import Simulation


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
