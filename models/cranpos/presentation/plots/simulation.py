"""The picture of a simulation: the estimates at one point or the errors over a map, and their distribution."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.colors import LogNorm

from cranpos.design.design import Design
from cranpos.experiments.simulation.records import Simulation
from cranpos.output import PathLike, length
from cranpos.physics.geometry.coverage import share_of
from cranpos.presentation.plots.maps import draw_blind, draw_outline, draw_sites, finish
from cranpos.presentation.plots.style import (
    COLOURS,
    colour_bar,
    dash_style,
    legend_below,
    picture,
    plain_log,
    short,
)
from cranpos.scenario.positions import located

# Of the ellipse that holds 90% of a Gaussian, in standard deviations.
_RADIUS_90 = np.sqrt(-2 * np.log(0.1))


def _draw_estimates(axes: Any, result: Simulation) -> None:
    offsets = result.estimates_m - result.targets_m
    axes.plot(*offsets.T, ".", color=COLOURS[0], markersize=3, alpha=0.7, label="estimate")
    variance, directions = np.linalg.eigh(result.bound_covariance_m2)
    angle = np.linspace(0, 2 * np.pi, 200)
    ellipse = _RADIUS_90 * directions * np.sqrt(np.abs(variance)) @ [np.cos(angle), np.sin(angle)]
    axes.plot(*ellipse, color=COLOURS[1], label="90% ellipse of the bound")
    axes.plot(0, 0, "+", color="black", markersize=10, label="true position")
    reach = 1.1 * max(np.abs(offsets).max(), np.abs(ellipse).max())
    axes.set(
        aspect="equal",
        xlim=(-reach, reach),
        ylim=(-reach, reach),
        xlabel="x error (m)",
        ylabel="y error (m)",
    )
    axes.set_title(f"RMSE {length(result.rmse_m)}, bound {length(result.bound_m)}")
    axes.locator_params(nbins=6)
    legend_below(axes)


def _draw_map(axes: Any, design: Design, result: Simulation) -> None:
    draw_outline(axes, design.scenario, facecolor="#F2F2F2", edgecolor="black")
    draw_blind(axes, design)
    errors = np.maximum(np.hypot(*(result.estimates_m - result.targets_m).T), 1e-9)
    order, low = np.argsort(errors), np.percentile(errors, 10)
    scale = LogNorm(low, max(errors.max(), 3 * low), clip=True)
    dots = axes.scatter(
        *result.targets_m[order].T, 18, errors[order], norm=scale, label="target", zorder=2
    )
    colour_bar(axes, dots, "position error (m)")
    draw_sites(axes, design.scenario, color="white")
    title = f"Median {length(result.percentiles_m['50'])}, 90% within {length(result.percentiles_m['90'])}"
    # A file's targets may lie anywhere.
    if not result.channels and (share := share_of(design.problem.layout)) < 1:
        title += f",\nover the {share:.1%} of the region that is not blind"
    finish(axes, design.scenario, title)


def _draw_distributions(axes: Any, result: Simulation) -> None:
    for n, (name, trials) in enumerate({"design": result, **result.baselines}.items()):
        errors = np.hypot(*(trials.estimates_m - result.targets_m).T)
        # Later lines are thinner, so that schemes which agree can all be seen.
        axes.ecdf(errors, linewidth=3.2 - 0.5 * n, label=name, **dash_style(n))
    if not result.forecast_note:
        forecast = result.predicted_percentiles_m
        axes.plot(
            list(forecast.values()),
            [int(p) / 100 for p in forecast],
            "kD",
            markersize=4,
            label="forecast",
        )
    axes.axvline(result.bound_m, color="grey", linewidth=1, label="the design's bound")
    axes.set(
        xscale="log",
        xlabel="position error (m)",
        ylabel="share of trials within it",
        title="Error distribution",
    )
    plain_log(axes.xaxis)
    axes.grid()
    legend_below(axes)


def plot_simulation(design: Design, result: Simulation, path: PathLike) -> None:
    where = f"on {short(Path(result.channels).name)}" if result.channels else "over the region"
    where = f"at {located(design.scenario, result.position_m)}" if result.position_m else where
    with picture(path, 2, f"{result.trials:,} trials {where}") as (left, right):
        _draw_estimates(left, result) if result.position_m else _draw_map(left, design, result)
        _draw_distributions(right, result)
