"""Solve and simulate generated networks, and compare the forecast with the outcome.

Each design is also compared with the even design, on the same targets and channels. All figures
are 90th percentiles of the position error. See docs/explanation/accuracy.md for the results.
"""

import argparse
import json
import math
import warnings
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import asdict, dataclass, fields
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

import cranpos

# The public interface has the forecast, but not its confidence interval or its number of trials.
from cranpos.experiments.simulation.forecast import forecast
from networks import RADIOS, Network, network

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Record = TypeVar("Record")

# The bootstrap then has ten resamples beyond each end of a 99% interval.
RESAMPLES = 2000
# The summary and the plot show how many forecasts are within this factor of the outcome.
CLOSE_FACTOR = 1.5
# They also show how many are within this wider factor.
WIDE_FACTOR = 3
# Each radio has a colour, from Okabe and Ito's palette for colour-blind readers, and a marker.
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00")
MARKERS = ("o", "s", "^", "D", "v", "<")


@dataclass(frozen=True)
class Features:
    """The features of a network that the study reports. `bytes` is what a link carries per fix."""

    number: int
    kind: str
    sites: int
    environment: str | None
    known: bool
    walls: bool
    quantizer: str
    bytes: int

    @property
    def is_papers_setting(self) -> bool:
        """Whether the waveform is known, the quantizer is fixed, and there is no multipath."""
        return self.known and self.quantizer == "fixed" and self.environment is None


@dataclass(frozen=True)
class Outcome:
    """The forecast and the simulation of one design. Errors are 90th percentiles.

    Attributes
    ----------
    method, message
        The design's method and message. They show whether `solve` fell back to the even design, at
        all sites or at some.
    forecast_m
        The forecast, or None if it is not to be relied on.
    forecast_interval_m, simulated_interval_m
        The 80% confidence intervals of `forecast_m` and `simulated_m`. If they overlap, chance can
        explain the difference.
    simulated_m, even_m
        The simulated errors of the design and of the even design.
    over_even
        The 99% confidence interval of `simulated_m / even_m`.
    """

    method: str
    forecast_m: float | None
    forecast_trials: int
    forecast_interval_m: list[float]
    simulated_interval_m: list[float]
    simulated_m: float
    even_m: float
    over_even: list[float]
    message: str | None = None

    @property
    def forecast_miss(self) -> float | None:
        """The larger of the two errors over the smaller, or None if there is no forecast."""
        if self.forecast_m is None:
            return None
        ratio = self.simulated_m / self.forecast_m
        return max(ratio, 1 / ratio)

    @property
    def is_better_than_even(self) -> bool:
        """Whether the design is better than the even one by more than the sampling error."""
        _, highest_ratio = self.over_even
        return highest_ratio < 1

    @property
    def is_worse_than_even(self) -> bool:
        """Whether the design is worse than the even one by more than the sampling error."""
        lowest_ratio, _ = self.over_even
        return lowest_ratio > 1


@dataclass(frozen=True)
class Row:
    """One network of the study, with either its outcome or the error that cranpos raised."""

    features: Features
    outcome: Outcome | None = None
    refused: str | None = None

    def to_dict(self) -> dict[str, Any]:
        """Return the row as one flat table, for the cache."""
        if self.outcome is None:
            return asdict(self.features) | {"refused": self.refused}
        return asdict(self.features) | asdict(self.outcome)

    @classmethod
    def from_dict(cls, values: dict[str, Any]) -> "Row":
        """Return the row that `to_dict` made these values from."""
        features = _read_record(Features, values)
        if "refused" in values:
            return cls(features=features, refused=values["refused"])
        return cls(features=features, outcome=_read_record(Outcome, values))


def _read_record(dataclass_type: type[Record], values: dict[str, Any]) -> Record:
    names = [field.name for field in fields(dataclass_type)]  # type: ignore[arg-type]
    return dataclass_type(**{name: values[name] for name in names if name in values})


def measure(design: cranpos.Design, trials: int, seed: int) -> Outcome:
    """Forecast a design's errors, and simulate it beside the even design."""
    simulation = cranpos.simulate(design, trials=trials, seed=seed, baselines=["even"], workers=1)
    even = simulation.baselines["even"]
    resampled_m = _bootstrap_90th_percentile(simulation.estimates_m, simulation.targets_m)
    resampled_even_m = _bootstrap_90th_percentile(even.estimates_m, simulation.targets_m)
    predicted = forecast(design)
    return Outcome(
        method=design.method,
        message=design.message,
        forecast_m=None if predicted.note else predicted.percentiles_m["90"],
        forecast_trials=len(predicted.errors_m),
        forecast_interval_m=list(predicted.tail_interval_m),
        simulated_interval_m=np.percentile(resampled_m, [10, 90]).tolist(),
        simulated_m=simulation.percentiles_m["90"],
        even_m=even.percentiles_m["90"],
        over_even=np.percentile(resampled_m / resampled_even_m, [0.5, 99.5]).tolist(),
    )


def _bootstrap_90th_percentile(estimates_m: np.ndarray, targets_m: np.ndarray) -> np.ndarray:
    """Return the 90th percentile of the error in each resample of the trials, `(RESAMPLES,)`.

    The seed is fixed, so that two schemes that share their trials also share their resamples.
    """
    offsets_m = estimates_m - targets_m
    errors_m = np.hypot(offsets_m[:, 0], offsets_m[:, 1])
    trials = len(errors_m)
    resamples = np.random.default_rng(0).integers(trials, size=(RESAMPLES, trials))
    return np.percentile(errors_m[resamples], 90, axis=1)


def study(number: int, seed: int, method: str, trials: int, known: bool = True) -> Row:
    """Generate one network, solve it by `method`, and measure the design.

    If cranpos refuses the network or fails to solve it, the row has that error and no outcome.
    """
    generated = network(seed, number, known)
    features = _features(generated, number, known)
    try:
        with warnings.catch_warnings(action="ignore", category=cranpos.CranposWarning):
            design = cranpos.solve(generated.scenario, method)
            outcome = measure(design, trials, seed=seed + 1)
    except (cranpos.InputError, cranpos.SolveError) as error:
        return Row(features=features, refused=str(error))
    return Row(features=features, outcome=outcome)


def _features(generated: Network, number: int, known: bool) -> Features:
    scenario = generated.scenario
    signal = scenario["signal"]
    fronthaul = scenario["fronthaul"]
    bits_per_fix = fronthaul["capacity_bps_hz"] * signal["bandwidth_hz"] * signal["duration_s"]
    return Features(
        number=number,
        kind=generated.kind,
        sites=len(scenario["sites"]["positions_m"]),
        environment=scenario["channel"].get("environment"),
        known=known,
        walls="obstacles" in scenario,
        quantizer=fronthaul["quantizer"],
        bytes=int(bits_per_fix / 8),
    )


def study_networks(
    count: int, settings: dict[str, Any], workers: int, cache: Path | None
) -> Iterator[Row]:
    """Yield the rows of the first `count` networks. `settings` are the keywords of `study`.

    The cache has a line of JSON for each row. Its rows come first, and new ones are added to it.
    """
    cached = _read_cache(cache, settings) if cache else {}
    for number, row in cached.items():
        if number < count:
            yield row

    missing = [number for number in range(count) if number not in cached]
    with ProcessPoolExecutor(workers) as pool:
        for row in pool.map(partial(study, **settings), missing):
            if cache:
                with cache.open("a") as file:
                    print(json.dumps(row.to_dict() | {"settings": settings}), file=file)
            yield row


def _read_cache(cache: Path, settings: dict[str, Any]) -> dict[int, Row]:
    """Return the cached rows that were made with these settings, by their network's number."""
    if not cache.exists():
        return {}
    rows = {}
    for line in cache.read_text().splitlines():
        values = json.loads(line)
        if values["settings"] == settings:
            rows[values["number"]] = Row.from_dict(values)
    return rows


def format_row(row: Row) -> str:
    """Return the line that is printed for one network."""
    features = row.features
    environment = features.environment or "-"
    walls = "walls" if features.walls else "-"
    line = (
        f"{features.number:3} {features.kind:6} {features.sites:2} sites "
        f"{environment:12} {walls:5} {features.quantizer:8} {features.bytes:4} bytes"
    )
    outcome = row.outcome
    if outcome is None:
        return f"{line}  refused: {row.refused}"

    forecast_m = math.nan if outcome.forecast_m is None else outcome.forecast_m
    line += (
        f"  forecast {forecast_m:8.2f} m  simulated {outcome.simulated_m:8.2f} m"
        f"  even {outcome.even_m:8.2f} m"
    )
    if outcome.is_worse_than_even:
        line += "  worse than even"
    return line


def format_summary(rows: list[Row]) -> str:
    """Return how often the forecast holds, and how the designs compare with the even ones."""
    misses = []
    in_papers_setting = []
    in_other_settings = []
    for row in rows:
        if row.outcome is None:
            continue
        if row.outcome.forecast_miss is not None:
            misses.append(row.outcome.forecast_miss)
        if row.features.is_papers_setting:
            in_papers_setting.append(row.outcome)
        else:
            in_other_settings.append(row.outcome)

    close_count = sum(miss <= CLOSE_FACTOR for miss in misses)
    wide_count = sum(miss <= WIDE_FACTOR for miss in misses)
    lines = [
        f"Of {len(rows)} networks, {close_count} are within {CLOSE_FACTOR} times the forecast, "
        f"{wide_count} are within {WIDE_FACTOR} times, {len(misses) - wide_count} are further off, "
        f"and {len(rows) - len(misses)} have no forecast."
    ]
    if in_other_settings:
        lines.append(f"Outside the paper's setting, {_compare_with_even(in_other_settings)}")
    if in_papers_setting:
        lines.append(f"In the paper's setting, {_compare_with_even(in_papers_setting)}")
    return "\n".join(lines)


def _compare_with_even(outcomes: list[Outcome]) -> str:
    better = sum(outcome.is_better_than_even for outcome in outcomes)
    worse = sum(outcome.is_worse_than_even for outcome in outcomes)
    ratios = [outcome.simulated_m / outcome.even_m for outcome in outcomes]
    return (
        f"of {len(outcomes)} designs, {better} are better than even beyond sampling error, "
        f"and {worse} are worse. "
        f"Their errors are {min(ratios):.2f} to {max(ratios):.2f} times even's."
    )


@dataclass(frozen=True)
class Point:
    """A network in a panel of the plot: its simulated error, and what that is compared with."""

    features: Features
    reference_m: float
    simulated_m: float


def plot(rows: list[Row], path: Path) -> None:
    """Draw the simulated errors against the forecasts, and against the even designs' errors."""
    from matplotlib.figure import Figure

    against_forecast = []
    against_even = []
    for row in rows:
        outcome = row.outcome
        if outcome is None:
            continue
        point_at = partial(Point, features=row.features, simulated_m=outcome.simulated_m)
        against_even.append(point_at(reference_m=outcome.even_m))
        if outcome.forecast_m is not None:
            against_forecast.append(point_at(reference_m=outcome.forecast_m))

    figure = Figure(figsize=(10, 4.8), layout="constrained")
    left, right = figure.subplots(1, 2)
    _draw_panel(left, against_forecast, "Forecast")
    _draw_panel(right, against_even, "Simulated with the even design")
    left.legend(fontsize="small", frameon=False)
    figure.savefig(path, dpi=100)


def _draw_panel(axes: "Axes", points: list[Point], reference_name: str) -> None:
    errors_m = [point.simulated_m for point in points]
    limits_m = np.array([min(errors_m) / WIDE_FACTOR, max(errors_m) * WIDE_FACTOR])
    for factor, grey in ((WIDE_FACTOR, "0.94"), (CLOSE_FACTOR, "0.84")):
        label = f"within {factor:g} times"
        axes.fill_between(limits_m, limits_m / factor, limits_m * factor, color=grey, label=label)

    # Each `plot([], [])` draws nothing, and only adds an entry to the legend.
    for kind, colour, marker in zip(RADIOS, COLOURS, MARKERS, strict=True):
        axes.plot([], [], marker, color=colour, markersize=5, label=kind)
        for point in points:
            if point.features.kind != kind:
                continue
            axes.plot(
                point.reference_m,
                point.simulated_m,
                marker,
                color=colour,
                markerfacecolor="none" if point.features.is_papers_setting else colour,
                markersize=5,
            )
    axes.plot([], [], "ko", markerfacecolor="none", markersize=5, label="the paper's setting")

    axes.set(xscale="log", yscale="log", xlim=limits_m, ylim=limits_m)
    axes.set_xlabel(f"{reference_name}, 90th percentile (m)")
    axes.set_ylabel("Simulated, 90th percentile (m)")


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--networks", type=int, default=100, help="the number of networks")
    parser.add_argument("--seed", type=int, default=0, help="the seed of networks and trials")
    parser.add_argument("--method", default="dc", help="the method that solves each network")
    parser.add_argument("--trials", type=int, default=200, help="the fixes in each network")
    parser.add_argument(
        "--unknown", action="store_true", help="the same networks, with an unknown waveform"
    )
    parser.add_argument("--workers", type=int, default=2, help="the number of processes")
    parser.add_argument(
        "--cache", type=Path, help="a file of rows, to resume from. Delete it when the code changes"
    )
    parser.add_argument("--plot", type=Path, help="a file for the picture")
    return parser.parse_args()


def main() -> None:
    arguments = parse_arguments()
    settings = {
        "seed": arguments.seed,
        "method": arguments.method,
        "trials": arguments.trials,
        "known": not arguments.unknown,
    }
    rows = []
    for row in study_networks(arguments.networks, settings, arguments.workers, arguments.cache):
        print(format_row(row), flush=True)
        rows.append(row)
    print(format_summary(rows))
    if arguments.plot:
        plot(rows, arguments.plot)


if __name__ == "__main__":
    main()
