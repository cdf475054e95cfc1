"""The picture of a simulation.

Its left panel shows the estimates around one target or, for many targets, their errors on a map.
Its right panel shows the distribution of the error, for the design and for each baseline.
"""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm

from cranpos.design.design import Design
from cranpos.experiments.simulation.records import Simulation
from cranpos.output import PathLike, format_length
from cranpos.physics.geometry.coverage import assessed_fraction
from cranpos.presentation.plots.maps import (
    draw_region,
    draw_sites,
    draw_uncovered_areas,
    finish_map,
)
from cranpos.presentation.plots.style import (
    BLUE,
    VERMILION,
    add_colour_bar,
    add_legend_below,
    dash_style,
    saved_panels,
    shorten,
    use_plain_log_ticks,
)
from cranpos.scenario.coordinates import format_position

# An ellipse of this many standard deviations holds 90% of a Gaussian in two dimensions.
_RADIUS_90 = np.sqrt(-2 * np.log(0.1))
_MIN_ERROR_M = 1e-9  # A logarithmic colour scale cannot show an error of 0.


def plot_simulation(design: Design, simulation: Simulation, path: PathLike) -> None:
    """Save the picture of a simulation of `design`."""
    if simulation.position_m:
        targets = f"at {format_position(design.scenario, simulation.position_m)}"
    elif simulation.channels:
        targets = f"on {shorten(Path(simulation.channels).name)}"
    else:
        targets = "over the region"
    with saved_panels(path, 2, f"{simulation.trials:,} trials {targets}") as (left, right):
        if simulation.position_m:
            _draw_estimates(left, simulation)
        else:
            _draw_error_map(left, design, simulation)
        _draw_distributions(right, simulation)


def _draw_estimates(axes: Axes, simulation: Simulation) -> None:
    offsets_m = simulation.estimates_m - simulation.targets_m
    axes.plot(*offsets_m.T, ".", color=BLUE, markersize=3, alpha=0.7, label="estimate")
    ellipse_m = _ellipse_90(simulation.bound_covariance_m2)
    axes.plot(*ellipse_m, color=VERMILION, label="90% ellipse of the bound")
    axes.plot(0, 0, "+", color="black", markersize=10, label="true position")

    reach_m = 1.1 * max(np.abs(offsets_m).max(), np.abs(ellipse_m).max())
    axes.set(aspect="equal", xlim=(-reach_m, reach_m), ylim=(-reach_m, reach_m))
    axes.set(xlabel="x error (m)", ylabel="y error (m)")
    axes.set_title(
        f"RMSE {format_length(simulation.rmse_m)}, bound {format_length(simulation.bound_m)}"
    )
    axes.locator_params(nbins=6)
    add_legend_below(axes)


def _ellipse_90(covariance_m2: np.ndarray) -> np.ndarray:
    """Return the outline, `(2, points)` in metres, that holds 90% of a centred Gaussian."""
    variances_m2, directions = np.linalg.eigh(covariance_m2)
    # Each column is one semi-axis. Rounding can make a variance slightly negative.
    semi_axes_m = _RADIUS_90 * directions * np.sqrt(np.abs(variances_m2))
    angle = np.linspace(0, 2 * np.pi, 200)
    unit_circle = np.array([np.cos(angle), np.sin(angle)])
    return semi_axes_m @ unit_circle


def _draw_error_map(axes: Axes, design: Design, simulation: Simulation) -> None:
    draw_region(axes, design.scenario, facecolor="#F2F2F2", edgecolor="black")
    draw_uncovered_areas(axes, design)

    offsets_m = simulation.estimates_m - simulation.targets_m
    errors_m = np.maximum(np.hypot(*offsets_m.T), _MIN_ERROR_M)
    # The scale starts at the 10th percentile, so that a few lucky trials do not stretch it.
    low_m = np.percentile(errors_m, 10)
    norm = LogNorm(low_m, max(errors_m.max(), 3 * low_m), clip=True)
    order = np.argsort(errors_m)  # The largest errors are drawn on top.
    x, y = simulation.targets_m[order].T
    dots = axes.scatter(x, y, s=18, c=errors_m[order], norm=norm, label="target", zorder=2)
    add_colour_bar(axes, dots, "position error (m)")
    draw_sites(axes, design.scenario, color="white")

    percentiles_m = simulation.percentiles_m
    median = format_length(percentiles_m["50"])
    title = f"Median {median}, 90% within {format_length(percentiles_m['90'])}"
    covered_share = assessed_fraction(design.problem.layout)
    # The targets of a channel file may lie anywhere, even where the region is blind.
    if covered_share < 1 and not simulation.channels:
        title += f",\nover the {covered_share:.1%} of the region that is not blind"
    finish_map(axes, design.scenario, title)


def _draw_distributions(axes: Axes, simulation: Simulation) -> None:
    schemes = {"design": simulation, **simulation.baselines}
    for index, (name, trials) in enumerate(schemes.items()):
        offsets_m = trials.estimates_m - simulation.targets_m
        # Later lines are thinner, so that schemes which agree can all be seen.
        line_width = 3.2 - 0.5 * index
        axes.ecdf(np.hypot(*offsets_m.T), linewidth=line_width, label=name, **dash_style(index))
    if not simulation.forecast_note:  # A note means that the forecast is missing or unreliable.
        forecast_m = simulation.predicted_percentiles_m
        shares = [int(percent) / 100 for percent in forecast_m]
        axes.plot(list(forecast_m.values()), shares, "kD", markersize=4, label="forecast")
    axes.axvline(simulation.bound_m, color="grey", linewidth=1, label="the design's bound")
    axes.set(
        xscale="log",
        xlabel="position error (m)",
        ylabel="share of trials within it",
        title="Error distribution",
    )
    use_plain_log_ticks(axes.xaxis)
    axes.grid()
    add_legend_below(axes)
