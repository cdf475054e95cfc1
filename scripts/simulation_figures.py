"""The tables and the picture of docs/simulation.md: python scripts/simulation_figures.py [PART ...] [FILE.npz ...]

The parts are rooms, gains, threshold, bits and outliers. Together they take about half an hour on two cores.
A channel file is replayed on the bundled hall of the same name, or else as a street with the halls' radios.
"""

import math
import sys
from pathlib import Path
from typing import Any

import numpy as np

import cranpos
from cranpos.plots.style import legend_below, line_style, log_if_wide, picture

TRIALS = 200
CAPACITY, POWER = "fronthaul.capacity_bps_hz", "signal.power_dbm"
CLEAR = {"channel.environment": None, "fronthaul.quantizer": None}
HALLS = ("indoor-office", "factory-sparse", "factory-dense")
IN_HALL = (47, 22)


def run(name: Any, overrides: dict[str, Any], at: Any, spread: float = 0.0, **options: Any) -> Any:
    design = cranpos.solve(cranpos.load_scenario(name, overrides), "global", spread=spread)
    return cranpos.simulate(design, at, None if "channels" in options else TRIALS, **options)


def row(*cells: object) -> None:
    print(
        "| " + " | ".join(f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells) + " |", flush=True
    )


def bits() -> None:
    row("capacity", "scheme", "RMSE", "95% interval", "bound", "ratio", "largest rate")
    for capacity, baselines in ((0.1, ["white", "none"]), (1.0, [])):
        result = run("paper", {CAPACITY: capacity}, (0, 0), baselines=baselines)
        for name, one in {"design": result, **result.baselines}.items():
            interval, rate = "{:.3g} to {:.3g}".format(*one.rmse_interval_m), max(s.measured_bps_hz for s in one.sites)
            row(capacity, name, one.rmse_m, interval, one.bound_m, one.rmse_m / one.bound_m, f"{rate:.5g}")


def rooms(name: Any = None, **options: Any) -> None:
    """The median and the 90th percentile: of the design at three rates, of two baselines, and of the forecast."""
    for scenario in [name] if name else HALLS[:2]:
        results = [run(scenario, {CAPACITY: rate}, None, **options) for rate in (0.015, 0.02)]
        results.append(run(scenario, {CAPACITY: 0.05}, None, baselines=["none", "two-step"], **options))
        found = [r.percentiles_m for r in (*results, *results[-1].baselines.values())]
        found.append(results[-1].predicted_percentiles_m)
        row(Path(options.get("channels", scenario)).stem, *(f"{p['50']:.2f}, {p['90']:.2f}" for p in found))


def replay(path: Path) -> None:
    if path.stem in HALLS:
        return rooms(path.stem, channels=path)
    with np.load(path) as file:
        place = {"sites.positions_m": file["sites_m"], "region.polygon_m": file["polygon_m"]}
    place |= {"channel.environment": "street", "channel.path_loss_exponent": 2, "channel.loss_at_1m_db": 43.3}
    return rooms(cranpos.load_scenario("factory-sparse", place), channels=path)


def gains() -> None:
    jammer = {"noise.interferers": [{"offset_hz": 3.75e7, "bandwidth_hz": 2.5e7, "psd_dbm_hz": -110}]}
    in_step = {"channel.sync_error_ns": 0}
    for label, changes in (
        ("as bundled", {}),
        ("no timing error", in_step),
        ("no timing error, -15 dBm", in_step | {POWER: -15}),
        ("no timing error, a quarter of the band jammed", in_step | jammer),
        ("no timing error, 0.02 bit/s/Hz", in_step | {CAPACITY: 0.02}),
    ):
        even, best = (cranpos.solve(cranpos.load_scenario("factory-sparse", changes), m) for m in ("even", "dc"))
        row(label, even.worst_case_m, best.worst_case_m, f"{best.gap:.1%}")


def threshold() -> None:
    powers, clear = (-54, -50, -46, -42, -38), {"channel.line_of_sight_m": math.inf}
    results = [run("indoor-office", clear | {POWER: p}, IN_HALL, baselines=["even", "two-step"]) for p in powers]
    with picture("figures/two-step.png") as (axes,):
        for n, name in enumerate(("design", "even", "two-step")):
            found = [result.baselines.get(name, result) for result in results]
            row(name, *(f"{one.outlier_share:.1%}" for one in found))
            axes.plot(powers, [one.percentiles_m["90"] for one in found], label=name, **line_style(n))
        axes.set(xlabel="transmit power (dBm)", ylabel="90th percentile of the error (m)", title="indoor-office")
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
        figures = ((r.bound_m, r.rmse_m, f"{r.outlier_risk:.1%}", f"{r.outlier_share:.1%}") for r in results)
        row(name, at, echoes, *(cell for cells in figures for cell in cells))


if __name__ == "__main__":
    parts = {part.__name__: part for part in (rooms, gains, threshold, bits, outliers)}
    for part in sys.argv[1:] or parts:
        replay(Path(part)) if part.endswith(".npz") else parts[part]()
        print()
