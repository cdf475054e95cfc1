"""The command `simulate`, which prints the errors and the rates of simulated fixes."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import cranpos
from cranpos.cli import options
from cranpos.cli.console import print_json, print_line, print_site_table, print_table
from cranpos.errors import Interrupted, warn
from cranpos.output import format_significant

if TYPE_CHECKING:
    from cranpos.design.design import Design
    from cranpos.experiments.simulation.records import Simulation, Trials

_SCHEME_HEADER = (
    "scheme",
    "50%",
    "80%",
    "90%",
    "outliers",
    "RMSE",
    "95% interval",
    "bound",
    "rate",
)


def simulate(
    design: options.DesignFile,
    at: Annotated[
        str | None, typer.Option(metavar="X,Y", help="One target. Default: all over the region.")
    ] = None,
    channels: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Replay the channels of an .npz file.")
    ] = None,
    trials: Annotated[
        int | None,
        typer.Option(
            help="The number of fixes to simulate. "
            "Default: 200, or the number of targets in --channels."
        ),
    ] = None,
    seed: options.Seed = 0,
    baselines: Annotated[
        str | None,
        typer.Option(
            metavar="LIST",
            help="all, or any of: white,even,none,bfp,two-step. "
            "For an unknown waveform, burst,slice is the default.",
        ),
    ] = None,
    fading: Annotated[
        bool, typer.Option("--fading", help="Rayleigh fading on the direct path.")
    ] = False,
    echoes: Annotated[int, typer.Option(help="Multipath components at each site.")] = 0,
    echo_power_db: Annotated[
        float, typer.Option(help="The echoes' total power, relative to the direct path.")
    ] = -10.0,
    echo_delay_ns: Annotated[float, typer.Option(help="The echoes' mean excess delay.")] = 30.0,
    pcap: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Save the first trial's O-RAN packets.")
    ] = None,
    workers: options.Workers = None,
    plot: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Draw the estimates and their errors.")
    ] = None,
    json: options.Json = False,
) -> None:
    """Run waveforms through a real codec and position estimator."""
    if plot:
        from cranpos.presentation.plots.simulation import plot_simulation
        from cranpos.presentation.plots.style import check_picture_path

        check_picture_path(plot)
    loaded = options.open_design(design)
    position = None if at is None else options.parse_position(at)
    baseline_names = None if baselines is None else baselines.replace(",", " ").split()

    # After Ctrl-C, the trials that were done are still shown before the command stops.
    interruption = None
    try:
        simulation = cranpos.simulate(
            loaded,
            position,
            trials,
            seed,
            channels=channels,
            pcap=pcap,
            baselines=baseline_names,
            fading=fading,
            echoes=echoes,
            echo_power_db=echo_power_db,
            echo_delay_ns=echo_delay_ns,
            workers=workers,
        )
    except Interrupted as error:
        simulation = error.kept
        interruption = error
    try:
        # The forecast is made when it is first read, and takes seconds. It is read here, so that
        # Ctrl-C during the forecast does not lose the trials.
        _ = simulation.forecast_note
    except KeyboardInterrupt:
        simulation = replace(simulation, forecaster=None)
        message = "interrupted: all trials were done, but not the forecast"
        interruption = Interrupted(message, simulation)

    if json:
        print_json(simulation.to_dict())
    else:
        _print_errors(loaded, simulation)
        _print_rates(loaded, simulation)
    if plot:
        plot_simulation(loaded, simulation, plot)
    if interruption:
        warn(str(interruption))
        raise interruption


def _print_errors(design: "Design", simulation: "Simulation") -> None:
    """Print a row for the design, one for each baseline, and one for the forecast."""
    unit, per_bps_hz = design.rate_unit
    targets = _describe_targets(design, simulation)
    print_line(
        f"{simulation.trials:,} trials {targets}. Errors are in metres, and rates in {unit}."
    )
    schemes = {"design": simulation, **simulation.baselines}
    rows = [_scheme_row(name, trials, per_bps_hz) for name, trials in schemes.items()]
    if not simulation.forecast_note:
        forecast_row: list[object] = ["forecast", *simulation.predicted_percentiles_m.values()]
        blanks = [""] * (len(_SCHEME_HEADER) - len(forecast_row))
        rows.append([*forecast_row, *blanks])
    print_table([_SCHEME_HEADER, *rows])
    if simulation.forecast_note:
        print_line(f"There is no forecast: {simulation.forecast_note}.")


def _describe_targets(design: "Design", simulation: "Simulation") -> str:
    from cranpos.scenario.coordinates import format_position

    if simulation.position_m:
        return f"at {format_position(design.scenario, simulation.position_m)}"
    if simulation.channels:
        return f"on {simulation.channels}"
    if design.covered_share < 1:
        return f"over the {design.covered_share:.1%} of the region that is not blind"
    return "over the region"


def _scheme_row(name: str, trials: "Trials", per_bps_hz: float) -> list[object]:
    low_m, high_m = trials.rmse_interval_m
    peak_rate_bps_hz = max(site.measured_bps_hz for site in trials.sites)
    return [
        name,
        *trials.percentiles_m.values(),
        f"{trials.outlier_share:.1%}",
        trials.rmse_m,
        f"{format_significant(low_m)} to {format_significant(high_m)}",
        trials.bound_m,
        per_bps_hz * peak_rate_bps_hz,
    ]


def _print_rates(design: "Design", simulation: "Simulation") -> None:
    _, per_bps_hz = design.rate_unit
    rows = []
    for site in simulation.sites:
        if site.capacity_bps_hz:
            rates_bps_hz = (site.capacity_bps_hz, site.measured_bps_hz, site.mean_bps_hz)
            rows.append([site.name, *(per_bps_hz * rate for rate in rates_bps_hz)])
    print_site_table(("site", "capacity", "largest frame", "mean frame"), rows)
