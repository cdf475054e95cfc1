"""Solve and simulate generated networks, and compare the forecast with the outcome. See docs/calibration.md."""

import argparse
import json
import math
import warnings
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import cranpos
from cranpos.experiments.simulation.forecast import forecast
from networks import RADIOS, network

Row = dict[str, Any]
_RESAMPLES = 2000


def _resampled(errors: np.ndarray) -> np.ndarray:
    """The 90th percentile of each bootstrap resample. Schemes that share their trials are resampled alike."""
    return np.percentile(
        errors[np.random.default_rng(0).integers(len(errors), size=(_RESAMPLES, len(errors)))],
        90,
        1,
    )


def study(number: int, seed: int, method: str, trials: int, known: bool = True) -> Row:
    """One network's forecast and outcomes: 90th percentiles, in metres."""
    kind, scenario = network(seed, number, known)
    signal, fronthaul = scenario["signal"], scenario["fronthaul"]
    row: Row = {
        "number": number,
        "kind": kind,
        "sites": len(scenario["sites"]["positions_m"]),
        "environment": scenario["channel"].get("environment"),
        "known": known,
        "walls": "obstacles" in scenario,
        "quantizer": fronthaul["quantizer"],
        "bytes": int(
            fronthaul["capacity_bps_hz"] * signal["bandwidth_hz"] * signal["duration_s"] / 8
        ),
    }
    try:
        with warnings.catch_warnings(action="ignore"):
            design = cranpos.solve(scenario, method)
            run = cranpos.simulate(
                design, trials=trials, seed=seed + 1, baselines=["even"], workers=1
            )
    except (cranpos.InputError, cranpos.SolveError) as error:
        return row | {"refused": str(error)}
    ours, even = (
        _resampled(np.hypot(*(one.estimates_m - run.targets_m).T))
        for one in (run, run.baselines["even"])
    )
    found = forecast(design)
    return row | {
        "method": design.method,
        "forecast_m": None if found.note else found.percentiles_m["90"],
        "forecast_trials": len(found.errors_m),
        # At 80%, as the next is. If they overlap, chance explains a miss.
        "forecast_interval_m": found.interval_m,
        "simulated_interval_m": np.percentile(ours, [10, 90]).tolist(),
        "simulated_m": run.percentiles_m["90"],
        "even_m": run.baselines["even"].percentiles_m["90"],
        "over_even": np.percentile(ours / even, [0.5, 99.5]).tolist(),
    }


def rows(count: int, settings: Row, workers: int, cache: Path | None) -> Iterator[Row]:
    """`settings` are for `study`. Those in `cache` are not worked out again, and new ones are added to it."""
    lines = map(json.loads, cache.read_text().splitlines() if cache and cache.exists() else ())
    known = {
        row["number"]: row for row in lines if row["settings"] == settings and row["number"] < count
    }
    yield from known.values()
    with ProcessPoolExecutor(workers) as pool:
        for row in pool.map(
            partial(study, **settings), [number for number in range(count) if number not in known]
        ):
            if cache:
                with cache.open("a") as file:
                    print(json.dumps(row | {"settings": settings}), file=file)
            yield row


def miss(row: Row) -> float:
    """The factor between forecast and outcome, either way. It is NaN where there is no forecast."""
    ratio = row["simulated_m"] / row["forecast_m"] if row.get("forecast_m") else math.nan
    return max(ratio, 1 / ratio)


def is_papers_setting(row: Row) -> bool:
    return row["known"] and row["quantizer"] == "fixed" and row["environment"] is None


def described(row: Row) -> str:
    setting = (
        f"{row['environment'] or '-':12} {'walls' if row['walls'] else '-':5} {row['quantizer']:8}"
    )
    start = (
        f"{row['number']:3} {row['kind']:6} {row['sites']:2} sites {setting} {row['bytes']:4} bytes"
    )
    if "refused" in row:
        return f"{start}  refused: {row['refused']}"
    figures = (
        f"{name} {row[f'{name}_m'] or math.nan:8.2f} m"
        for name in ("forecast", "simulated", "even")
    )
    return "  ".join([start, *figures, "worse than even" * (row["over_even"][0] > 1)]).rstrip()


def summary(found: list[Row]) -> str:
    misses = np.array([miss(row) for row in found])
    lines = [
        f"Of {len(found)} networks, {np.sum(misses <= 1.5)} are within 1.5 times the forecast, {np.sum(misses <= 3)} "
        f"are within 3 times, {np.sum(misses > 3)} are further off, and {np.isnan(misses).sum()} have no forecast."
    ]
    for name, is_papers in (
        ("Outside the paper's setting", False),
        ("In the paper's setting", True),
    ):
        if own := [
            row for row in found if "refused" not in row and is_papers_setting(row) == is_papers
        ]:
            ratios = [row["simulated_m"] / row["even_m"] for row in own]
            low, high = np.array([row["over_even"] for row in own]).T
            lines.append(
                f"{name}, of {len(own)} designs, {np.sum(high < 1)} are better than even beyond sampling error, and "
                f"{np.sum(low > 1)} are worse. Their errors are {min(ratios):.2f} to {max(ratios):.2f} times even's."
            )
    return "\n".join(lines)


def plot(found: list[Row], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 4.8), layout="constrained")
    colours = ["#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00"]
    panels = {"forecast_m": "Forecast", "even_m": "Simulated with the even design"}
    for axes, (key, label) in zip(figure.subplots(1, 2), panels.items(), strict=True):
        shown = [row for row in found if row.get(key)]
        errors = [row["simulated_m"] for row in shown]
        ends = np.array([min(errors) / 3, max(errors) * 3])
        for factor, shade in ((3, "0.94"), (1.5, "0.84")):
            axes.fill_between(
                ends, ends / factor, ends * factor, color=shade, label=f"within {factor:g} times"
            )
        for kind, colour, marker in zip(RADIOS, colours, "os^Dv<", strict=True):
            axes.plot([], [], marker, color=colour, markersize=5, label=kind)
            for row in (row for row in shown if row["kind"] == kind):
                face = "none" if is_papers_setting(row) else colour
                axes.plot(
                    row[key],
                    row["simulated_m"],
                    marker,
                    color=colour,
                    markerfacecolor=face,
                    markersize=5,
                )
        axes.plot([], [], "ko", markerfacecolor="none", markersize=5, label="the paper's setting")
        axes.set(
            xscale="log", yscale="log", xlim=ends, ylim=ends, xlabel=f"{label}, 90th percentile (m)"
        )
        axes.set_ylabel("Simulated, 90th percentile (m)")
    figure.axes[0].legend(fontsize="small", frameon=False)
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--networks", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--method", default="dc")
    parser.add_argument("--trials", type=int, default=200)
    parser.add_argument(
        "--unknown", action="store_true", help="the same networks, with an unknown waveform"
    )
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument(
        "--cache", type=Path, help="a file of rows, to resume from. Delete it when the code changes"
    )
    parser.add_argument("--plot", type=Path)
    given, found = parser.parse_args(), []
    settings = {
        "seed": given.seed,
        "method": given.method,
        "trials": given.trials,
        "known": not given.unknown,
    }
    for row in rows(given.networks, settings, given.workers, given.cache):
        print(described(row), flush=True)
        found.append(row)
    print(summary(found))
    if given.plot:
        plot(found, given.plot)


if __name__ == "__main__":
    main()
