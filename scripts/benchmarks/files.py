"""The parts that measure files: `reading` for a scenario's input files, and `report` for output."""

import json
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import shapely

import cranpos
from benchmarks.halls import hall
from benchmarks.measuring import allocated_mb, best_times

# This private function caches the obstacles' shapes, and a repeat must not find them ready.
from cranpos.scenario.obstacles import _build_geometry

_CIRCLE_RADIUS_M = 200
_BUILDING_SIDE_M = 6
_BUILDING_PITCH_M = 12
_FIRST_BUILDING_M = 3


def reading() -> None:
    """Print the time that each kind of file takes to read, and how that grows with its length."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        _measure_reading(folder, "sites", _circle_csv, rows=400)
        _measure_reading(folder, "region", _circle_csv, rows=5000)
        _measure_reading(folder, "noise", _noise_trace_csv, rows=30_000)
        _measure_reading(folder, "obstacles", _buildings_geojson, rows=10_000)


def _measure_reading(folder: Path, table: str, make_text: Callable[[int], str], rows: int) -> None:
    """Read a file of `rows` rows for a table of the scenario, and a file ten times as long.

    It prints the time of the long file, and the ratios of the two times and of the two memories.
    """
    reads = []
    for count in (rows, 10 * rows):
        path = folder / f"{table}{count}.txt"
        path.write_text(make_text(count))
        reads.append(partial(_load_with_file, table, path))

    short_s, long_s = best_times(*reads, repeats=3)
    short_mb = allocated_mb(reads[0])
    long_mb = allocated_mb(reads[1])
    print(
        f"{table}, {10 * rows} rows: {long_s:.2g} s, {long_s / short_s:.1f}x a tenth, "
        f"and {long_mb / short_mb:.1f}x its memory"
    )


def _load_with_file(table: str, path: Path) -> None:
    _build_geometry.cache_clear()
    overrides: dict[str, Any] = {f"{table}.file": path, "cover": None}
    if table == "obstacles":
        overrides["sites.height_m"] = 30  # This is above every roof.
    cranpos.load_scenario("paper", overrides)


def _circle_csv(points: int) -> str:
    lines = ["x,y\n"]
    for angle in np.linspace(0, 2 * np.pi, points, endpoint=False):
        x_m = _CIRCLE_RADIUS_M * np.cos(angle)
        y_m = _CIRCLE_RADIUS_M * np.sin(angle)
        lines.append(f"{x_m:.6f},{y_m:.6f}\n")
    return "".join(lines)


def _noise_trace_csv(points: int) -> str:
    lines = ["Hz,dBm/Hz\n"]
    for offset_hz in np.linspace(-6e5, 6e5, points):
        lines.append(f"{offset_hz:.1f},-150.5\n")
    return "".join(lines)


def _buildings_geojson(corners: int) -> str:
    """Return square buildings with `corners` corners in all, on a grid from inside the region."""
    buildings = corners // 4
    grid_side = int(np.ceil(np.sqrt(corners / 4)))
    features = []
    for number in range(buildings):
        column, row = divmod(number, grid_side)
        x_m = _FIRST_BUILDING_M + _BUILDING_PITCH_M * column
        y_m = _FIRST_BUILDING_M + _BUILDING_PITCH_M * row
        footprint = shapely.box(x_m, y_m, x_m + _BUILDING_SIDE_M, y_m + _BUILDING_SIDE_M)
        height_m = 5 + number % 20
        features.append(
            {
                "type": "Feature",
                "properties": {"height": f"{height_m} m"},
                "geometry": footprint.__geo_interface__,
            }
        )
    return json.dumps({"type": "FeatureCollection", "features": features})


def report() -> None:
    """Print the size of a report of 200 sites, and its time against a plot and a smaller report."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        _, small_report_s = _time_plot_and_report(hall(5, 4, {}), folder)
        plot_s, report_s = _time_plot_and_report(hall(20, 10, {}), folder)
        size_mb = (folder / "d.html").stat().st_size / 1e6
    print(
        f"200 sites: {size_mb:.1f} MB, {report_s / plot_s:.1f}x plot, "
        f"{report_s / small_report_s:.1f}x a tenth of the sites"
    )


def _time_plot_and_report(scenario: cranpos.Scenario, folder: Path) -> list[float]:
    design_path = folder / "d.json"
    cranpos.solve(scenario, "global").save(design_path)
    return best_times(
        partial(cranpos.plot, design_path, folder / "d.png"),
        partial(cranpos.report, design_path, folder / "d.html"),
        repeats=2,
    )
