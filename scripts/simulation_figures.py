"""The tables and the picture of docs/simulation.md: python scripts/simulation_figures.py [PART ...] [FILE.npz ...]

The parts are bundled, gains, threshold, bits and outliers. Together they take about half an hour on two cores.
A channel file is replayed on the bundled hall of the same name, or else as a street with the halls' radios.
After the word radios, the files give the table of docs/radios.md instead.
"""

import math
import sys
from pathlib import Path
from typing import Any

import numpy as np

import cranpos
from cranpos.experiments.simulation.forecast import forecast
from cranpos.presentation.plots.style import legend_below, line_style, log_if_wide, picture

TRIALS = 200
CAPACITY, POWER = "fronthaul.capacity_bps_hz", "signal.power_dbm"
CLEAR = {"channel.environment": None, "fronthaul.quantizer": None}
HALLS = ("indoor-office", "factory-sparse", "factory-dense")
RADIOS: tuple[dict[str, Any], ...] = ({"stack": "xran"}, {"shared_packets": True})
IN_HALL = (47, 22)


def run(name: Any, overrides: dict[str, Any], at: Any, spread: float = 0.0, **options: Any) -> Any:
    design = cranpos.solve(cranpos.load_scenario(name, overrides), "global", spread=spread)
    return cranpos.simulate(design, at, None if "channels" in options else TRIALS, **options)


def row(*cells: object) -> None:
    print(
        "| "
        + " | ".join(f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells)
        + " |",
        flush=True,
    )


def bits() -> None:
    row("capacity", "scheme", "RMSE", "95% interval", "bound", "ratio", "largest rate")
    for capacity, baselines in ((0.1, ["white", "none"]), (1.0, [])):
        result = run("paper", {CAPACITY: capacity}, (0, 0), baselines=baselines)
        for name, one in {"design": result, **result.baselines}.items():
            interval, rate = (
                "{:.3g} to {:.3g}".format(*one.rmse_interval_m),
                max(s.measured_bps_hz for s in one.sites),
            )
            row(
                capacity,
                name,
                one.rmse_m,
                interval,
                one.bound_m,
                one.rmse_m / one.bound_m,
                f"{rate:.5g}",
            )


def pair(percentiles_m: dict[str, float]) -> str:
    return f"{percentiles_m['50']:.2f}, {percentiles_m['90']:.2f}"


def bundled() -> None:
    """The median and the 90th percentile, as forecast and as simulated."""
    for name in ("paper", *HALLS, "factory-oran", "campus", "depot"):
        result = cranpos.simulate(cranpos.solve(name), trials=TRIALS)
        row(
            name,
            result.forecast_note or pair(result.predicted_percentiles_m),
            pair(result.percentiles_m),
        )


def place_of(path: Path) -> tuple[str, dict[str, Any]]:
    """The scenario for a channel file, and its overrides."""
    if path.stem in HALLS:
        return path.stem, {}
    with np.load(path) as file:
        place = {"sites.positions_m": file["sites_m"], "region.polygon_m": file["polygon_m"]}
    street = {
        "channel.environment": "street",
        "channel.path_loss_exponent": 2,
        "channel.loss_at_1m_db": 43.3,
    }
    return "factory-sparse", place | street


def radios(path: Path) -> None:
    """The 90th percentile and the worst bound with O-RAN radios: of the design, and of evenly spaced sections."""
    name, place = place_of(path)
    for keys in RADIOS:
        radio = {"mantissa_bits": list(range(1, 17)), "most_sections": 8} | keys
        changes = place | {CAPACITY: 0.35, "fronthaul.quantizer": "bfp", "fronthaul.bfp": radio}
        design = cranpos.solve(cranpos.load_scenario(name, changes), "global")
        result = cranpos.simulate(
            design, channels=path, baselines=["even"] if "stack" in keys else []
        )
        found = (one.percentiles_m["90"] for one in (result, *result.baselines.values()))
        row(path.stem, keys, *found, design.worst_case_m)


def replay(path: Path) -> None:
    """The same pair: of the design at two rates, of two baselines, and as forecast without the file and with it."""
    name, place = place_of(path)
    thin = run(name, place | {CAPACITY: 0.015}, None, channels=path)
    design = cranpos.solve(cranpos.load_scenario(name, place | {CAPACITY: 0.05}), "global")
    usual = cranpos.simulate(design, channels=path, baselines=["none", "two-step"])
    found = [result.percentiles_m for result in (thin, usual, *usual.baselines.values())]
    row(
        path.stem,
        *map(pair, [*found, forecast(design).percentiles_m, usual.predicted_percentiles_m]),
    )


def gains() -> None:
    jammer = {
        "noise.interferers": [{"offset_hz": 3.75e7, "bandwidth_hz": 2.5e7, "psd_dbm_hz": -110}]
    }
    in_step = {"channel.sync_error_ns": 0}
    for label, changes in (
        ("as bundled", {}),
        ("no timing error", in_step),
        ("no timing error, -15 dBm", in_step | {POWER: -15}),
        ("no timing error, a quarter of the band jammed", in_step | jammer),
        ("no timing error, 0.02 bit/s/Hz", in_step | {CAPACITY: 0.02}),
    ):
        even, best = (
            cranpos.solve(cranpos.load_scenario("factory-sparse", changes), m)
            for m in ("even", "dc")
        )
        row(label, even.worst_case_m, best.worst_case_m, f"{best.gap:.1%}")


def threshold() -> None:
    powers, clear = (-54, -50, -46, -42, -38), {"channel.line_of_sight_m": math.inf}
    results = [
        run("indoor-office", clear | {POWER: p}, IN_HALL, baselines=["even", "two-step"])
        for p in powers
    ]
    with picture("figures/two-step.png") as (axes,):
        for n, name in enumerate(("design", "even", "two-step")):
            found = [result.baselines.get(name, result) for result in results]
            row(name, *(f"{one.outlier_share:.1%}" for one in found))
            axes.plot(
                powers, [one.percentiles_m["90"] for one in found], label=name, **line_style(n)
            )
        axes.set(
            xlabel="transmit power (dBm)",
            ylabel="90th percentile of the error (m)",
            title="indoor-office",
        )
        log_if_wide(axes, "y", [line.get_ydata() for line in axes.lines])
        axes.grid()
        legend_below(axes)


def outliers() -> None:
    """Under line of sight alone."""
    short = {"signal.duration_s": 0.02, "signal.psd_dbm_hz": -75}
    for name, overrides, at, echoes in (
        ("paper", short, (95, 95), 0),
        ("indoor-office", CLEAR, IN_HALL, 0),
        ("indoor-office", CLEAR | {POWER: -30}, (5, 5), 0),
        ("indoor-office", CLEAR, IN_HALL, 3),
    ):
        results = [run(name, overrides, at, spread, echoes=echoes) for spread in (0.0, 0.3)]
        figures = (
            (r.bound_m, r.rmse_m, f"{r.outlier_risk:.1%}", f"{r.outlier_share:.1%}")
            for r in results
        )
        row(name, at, echoes, *(cell for cells in figures for cell in cells))


if __name__ == "__main__":
    parts = {part.__name__: part for part in (bundled, gains, threshold, bits, outliers)}
    of_a_file = replay
    for part in sys.argv[1:] or parts:
        if part == "radios":
            of_a_file = radios
            continue
        of_a_file(Path(part)) if part.endswith(".npz") else parts[part]()
        print()
