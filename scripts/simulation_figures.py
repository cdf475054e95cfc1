"""The tables and the picture of docs/simulation.md: python scripts/simulation_figures.py [PART ...]

The parts are bits, rate, two-step and outliers. Together they take about an hour on two cores.
"""

import sys
from typing import Any

import cranpos
from cranpos.plots.style import legend_below, line_style, log_if_wide, picture

TRIALS = 400
CAPACITY, POWER = "fronthaul.capacity_bps_hz", "signal.power_dbm"
IN_HALL = (47, 22)


def run(name: str, overrides: dict[str, Any], at: Any, spread: float = 0.0, **options: Any) -> Any:
    design = cranpos.solve(cranpos.load_scenario(name, overrides), "global", spread=spread)
    return cranpos.simulate(design, at, TRIALS, **options)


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


def rate() -> None:
    """The same seed gives every run the same noise, so the ratios are much sharper than the errors."""
    row("scenario", "capacity", "RMSE over that of block floating point")
    for name, overrides, at, capacities in (
        ("paper", {"signal.duration_s": 0.05}, (0, 0), (1.0, 1.5, 1.75, 2.0, 2.25, 2.5, 3.0)),
        ("indoor-office", {}, IN_HALL, (0.01, 0.015, 0.02, 0.03)),
    ):
        reference = run(name, overrides, at, baselines=["bfp"]).baselines["bfp"].rmse_m
        for capacity in capacities:
            row(name, capacity, run(name, overrides | {CAPACITY: capacity}, at).rmse_m / reference)


def two_step() -> None:
    powers = (-66, -62, -58, -54, -50, -46, -42)
    errors: dict[str, list[float]] = {}
    for capacity in (0.1, 1, 4):
        wanted = ["two-step", "none"] if capacity == 4 else []
        for power in powers:
            result = run("indoor-office", {CAPACITY: capacity, POWER: power}, IN_HALL, 0.3, baselines=wanted)
            named = {f"direct, {capacity:g} bit/s/Hz": result, **result.baselines}
            for name, one in named.items():
                errors.setdefault(name.replace("none", "direct, no compression"), []).append(one.percentiles_m["90"])
    row("power", *powers)
    with picture("figures/two-step.png") as (axes,):
        for n, (name, values) in enumerate(errors.items()):
            row(name, *values)
            axes.plot(powers, values, label=name, **line_style(n))
        axes.set(xlabel="transmit power (dBm)", ylabel="90th percentile of the error (m)", title="indoor-office")
        log_if_wide(axes, "y", list(errors.values()))
        axes.grid()
        legend_below(axes)


def outliers() -> None:
    short = {"signal.duration_s": 0.02}
    cases: list[tuple[str, dict[str, Any], Any, int]] = [
        ("paper", short, (0, 0), 0),
        ("paper", short | {"signal.psd_dbm_hz": -75}, (0, 0), 0),
        ("paper", short | {"signal.psd_dbm_hz": -75}, (95, 95), 0),
        ("paper", short | {CAPACITY: 0.01}, (95, 95), 0),
        ("paper", short, (0, 0), 3),
        ("indoor-office", {CAPACITY: 0.01}, IN_HALL, 0),
    ]
    for hall, low, lower in (("indoor-office", -30, -45), ("factory-sparse", -20, -30), ("factory-dense", -30, -40)):
        cases += [(hall, {}, IN_HALL, 0), (hall, {POWER: low}, (5, 5), 0), (hall, {POWER: lower}, IN_HALL, 0)]
        cases.append((hall, {}, IN_HALL, 3))
    row("scenario", "changes", "at", "echoes", *(["bound", "RMSE", "predicted", "outliers"] * 2))
    for name, overrides, at, echoes in cases:
        results = [run(name, overrides, at, spread, echoes=echoes) for spread in (0.0, 0.3)]
        figures = ((r.bound_m, r.rmse_m, f"{r.outlier_risk:.1%}", f"{r.outlier_share:.1%}") for r in results)
        row(name, overrides, at, echoes, *(cell for cells in figures for cell in cells))


if __name__ == "__main__":
    parts = {"bits": bits, "rate": rate, "two-step": two_step, "outliers": outliers}
    for part in sys.argv[1:] or parts:
        parts[part]()
        print()
