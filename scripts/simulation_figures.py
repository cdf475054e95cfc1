"""Make the simulated tables of docs/explanation/accuracy.md, and its picture two-step.png.

    python scripts/simulation_figures.py [PART ...] [FILE.npz ...]
    python scripts/simulation_figures.py radios FILE.npz ...

The parts are bundled, gains, threshold, bits and outliers. Without arguments it runs all of them,
which takes about half an hour on two cores.

A file of channels is replayed in the bundled hall of the same name. A file of any other name is
taken as a street, with the radios of the halls. Each file gives a row of the table of rooms and
streets. After the word radios, it gives rows of the table of O-RAN radios instead.
"""

import math
import sys
from pathlib import Path
from typing import Any

import numpy as np

import cranpos

# These private helpers give the picture the style of cranpos's own plots.
from cranpos.presentation.plots.style import (
    add_legend_below,
    line_style,
    saved_panels,
    use_log_scale_if_wide,
)

TRIALS = 200
CAPACITY = "fronthaul.capacity_bps_hz"
POWER = "signal.power_dbm"
BUNDLED_HALLS = ("indoor-office", "factory-sparse", "factory-dense")
TARGET_IN_HALL_M = (47, 22)


def print_row(*cells: object) -> None:
    """Print a row of a Markdown table, with three significant digits for each float."""
    texts = [f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells]
    print(f"| {' | '.join(texts)} |", flush=True)


def format_median_and_90th(percentiles_m: dict[str, float]) -> str:
    return f"{percentiles_m['50']:.2f}, {percentiles_m['90']:.2f}"


def solve_global(
    name: str, overrides: dict[str, Any], spread: float | None = None
) -> cranpos.Design:
    """Return the design of the method `global` for a bundled scenario with these overrides."""
    return cranpos.solve(cranpos.load_scenario(name, overrides), "global", spread=spread)


def print_bundled() -> None:
    """Print the errors of the bundled scenarios, as forecast and as simulated."""
    for name in ("paper", *BUNDLED_HALLS, "factory-oran", "campus", "depot"):
        simulation = cranpos.simulate(cranpos.solve(name), trials=TRIALS)
        simulated = format_median_and_90th(simulation.percentiles_m)
        if simulation.forecast_note:
            print_row(name, simulation.forecast_note, simulated)
        else:
            print_row(name, format_median_and_90th(simulation.predicted_percentiles_m), simulated)


def print_gains() -> None:
    """Print the worst-case bounds of `even` and of `dc` in variants of one hall, and the gap."""
    interferer = {"offset_hz": 3.75e7, "bandwidth_hz": 2.5e7, "psd_dbm_hz": -110}
    jammed = {"noise.interferers": [interferer]}
    synchronized = {"channel.sync_error_ns": 0}
    variants: dict[str, dict[str, Any]] = {
        "as bundled": {},
        "no timing error": synchronized,
        "no timing error, -15 dBm": synchronized | {POWER: -15},
        "no timing error, a quarter of the band jammed": synchronized | jammed,
        "no timing error, 0.02 bit/s/Hz": synchronized | {CAPACITY: 0.02},
    }
    for label, overrides in variants.items():
        scenario = cranpos.load_scenario("factory-sparse", overrides)
        even = cranpos.solve(scenario, "even")
        optimized = cranpos.solve(scenario, "dc")
        print_row(label, even.worst_case_m, optimized.worst_case_m, f"{optimized.gap:.1%}")


def draw_threshold() -> None:
    """Draw three schemes' errors against the transmit power, and print their shares of outliers."""
    powers_dbm = (-54, -50, -46, -42, -38)
    baselines = ["even", "two-step"]
    simulations = []
    for power_dbm in powers_dbm:
        overrides = {"channel.line_of_sight_m": math.inf, POWER: power_dbm}
        design = solve_global("indoor-office", overrides)
        simulations.append(cranpos.simulate(design, TARGET_IN_HALL_M, TRIALS, baselines=baselines))

    results_of_scheme: dict[str, list[Any]] = {"design": simulations}
    for scheme in baselines:
        results_of_scheme[scheme] = [simulation.baselines[scheme] for simulation in simulations]

    with saved_panels("figures/two-step.png") as (axes,):
        for number, (scheme, results) in enumerate(results_of_scheme.items()):
            outlier_shares = [f"{result.outlier_share:.1%}" for result in results]
            print_row(scheme, *outlier_shares)
            errors_m = [result.percentiles_m["90"] for result in results]
            axes.plot(powers_dbm, errors_m, label=scheme, **line_style(number))
        axes.set(
            xlabel="transmit power (dBm)",
            ylabel="90th percentile of the error (m)",
            title="indoor-office",
        )
        use_log_scale_if_wide(axes, "y", [line.get_ydata() for line in axes.lines])
        axes.grid()
        add_legend_below(axes)


def print_bits() -> None:
    """Print how near real bytes come to the bound and to the capacity, in the paper's scenario."""
    print_row("capacity", "scheme", "RMSE", "95% interval", "bound", "ratio", "largest rate")
    for capacity, baselines in ((0.1, ["white", "none"]), (1.0, [])):
        design = solve_global("paper", {CAPACITY: capacity})
        simulation = cranpos.simulate(design, (0, 0), TRIALS, baselines=baselines)
        for scheme, result in {"design": simulation, **simulation.baselines}.items():
            low_m, high_m = result.rmse_interval_m
            largest_rate = max(site.measured_bps_hz for site in result.sites)
            print_row(
                capacity,
                scheme,
                result.rmse_m,
                f"{low_m:.3g} to {high_m:.3g}",
                result.bound_m,
                result.rmse_m / result.bound_m,
                f"{largest_rate:.5g}",
            )


def print_outliers() -> None:
    """Print cases where designs for line of sight have outliers, without and with spreading."""
    weak_and_short = {"signal.duration_s": 0.02, "signal.psd_dbm_hz": -75}
    line_of_sight = {"channel.environment": None, "fronthaul.quantizer": None}
    _print_outlier_row("paper", weak_and_short, target_m=(95, 95))
    _print_outlier_row("indoor-office", line_of_sight, target_m=TARGET_IN_HALL_M)
    _print_outlier_row("indoor-office", line_of_sight | {POWER: -30}, target_m=(5, 5))
    _print_outlier_row("indoor-office", line_of_sight, target_m=TARGET_IN_HALL_M, echoes=3)


def _print_outlier_row(
    name: str, overrides: dict[str, Any], target_m: tuple[float, float], echoes: int = 0
) -> None:
    cells: list[object] = [name, target_m, echoes]
    for spread in (0.0, 0.3):
        design = solve_global(name, overrides, spread)
        simulation = cranpos.simulate(design, target_m, TRIALS, echoes=echoes)
        cells += [
            simulation.bound_m,
            simulation.rmse_m,
            f"{simulation.outlier_risk:.1%}",
            f"{simulation.outlier_share:.1%}",
        ]
    print_row(*cells)


def scenario_for_channels(path: Path) -> tuple[str, dict[str, Any]]:
    """Return the name of the bundled scenario that suits a file of channels, and its overrides."""
    if path.stem in BUNDLED_HALLS:
        return path.stem, {}
    with np.load(path) as file:
        street = {
            "sites.positions_m": file["sites_m"],
            "region.polygon_m": file["polygon_m"],
            "channel.environment": "street",
            "channel.path_loss_exponent": 2,
            "channel.loss_at_1m_db": 43.3,  # This is free space at 3.5 GHz.
        }
    return "factory-sparse", street


def print_replay(path: Path) -> None:
    """Print the errors in a file of channels.

    The columns are the design on thin links and on wider ones, two baselines on the wider links,
    and the forecast for the wider links without the file and with it.
    """
    name, overrides = scenario_for_channels(path)
    thin_design = solve_global(name, overrides | {CAPACITY: 0.015})
    thin = cranpos.simulate(thin_design, channels=path)
    design = solve_global(name, overrides | {CAPACITY: 0.05})
    simulation = cranpos.simulate(design, channels=path, baselines=["none", "two-step"])
    columns = [
        thin.percentiles_m,
        simulation.percentiles_m,
        simulation.baselines["none"].percentiles_m,
        simulation.baselines["two-step"].percentiles_m,
        cranpos.evaluate(design).predicted_percentiles_m,
        simulation.predicted_percentiles_m,
    ]
    cells = [format_median_and_90th(percentiles_m) for percentiles_m in columns]
    print_row(path.stem, *cells)


def print_radios(path: Path) -> None:
    """Print the errors of two kinds of O-RAN radio in a file of channels.

    A row has the 90th percentile of the design and of any baseline, and then the worst-case bound.
    """
    _print_radio_row(path, {"stack": "xran"}, baselines=["even"])
    _print_radio_row(path, {"shared_packets": True}, baselines=[])


def _print_radio_row(path: Path, radio_keys: dict[str, Any], baselines: list[str]) -> None:
    name, overrides = scenario_for_channels(path)
    radio = {"mantissa_bits": list(range(1, 17)), "most_sections": 8} | radio_keys
    overrides |= {CAPACITY: 0.35, "fronthaul.quantizer": "bfp", "fronthaul.bfp": radio}
    design = solve_global(name, overrides)
    simulation = cranpos.simulate(design, channels=path, baselines=baselines)
    results = [simulation, *simulation.baselines.values()]
    errors_m = [result.percentiles_m["90"] for result in results]
    print_row(path.stem, radio_keys, *errors_m, design.worst_case_m)


PARTS = {
    "bundled": print_bundled,
    "gains": print_gains,
    "threshold": draw_threshold,
    "bits": print_bits,
    "outliers": print_outliers,
}


def main() -> None:
    print_file = print_replay
    for argument in sys.argv[1:] or PARTS:
        if argument == "radios":
            print_file = print_radios
            continue
        if argument.endswith(".npz"):
            print_file(Path(argument))
        elif argument in PARTS:
            PARTS[argument]()
        else:
            sys.exit(f"{__doc__}\nUnknown: {argument}")
        print()


if __name__ == "__main__":
    main()
