"""The picture of a simulation: the estimates in the bound's ellipse, and the distribution of their errors."""

from typing import Any

import numpy as np

from cranpos.output import PathLike
from cranpos.plots.style import COLOURS, DASHES, legend_below, picture, plain_log
from cranpos.simulation.records import Simulation

_RADIUS_90 = np.sqrt(-2 * np.log(0.1))  # Of the ellipse that holds 90% of a Gaussian, in standard deviations.


def _draw_estimates(axes: Any, result: Simulation) -> None:
    offsets = result.estimates_m - result.position_m
    axes.plot(*offsets.T, ".", color=COLOURS[0], markersize=3, alpha=0.7, label="estimate")
    variance, directions = np.linalg.eigh(result.bound_covariance_m2)
    angle = np.linspace(0, 2 * np.pi, 200)
    ellipse = _RADIUS_90 * directions * np.sqrt(np.abs(variance)) @ [np.cos(angle), np.sin(angle)]
    axes.plot(*ellipse, color=COLOURS[1], label="90% ellipse of the bound")
    axes.plot(0, 0, "+", color="black", markersize=10, label="true position")
    reach = 1.1 * max(np.abs(offsets).max(), np.abs(ellipse).max())
    axes.set(aspect="equal", xlim=(-reach, reach), ylim=(-reach, reach), xlabel="x error (m)", ylabel="y error (m)")
    axes.set_title(f"RMSE {result.rmse_m:.3g} m, bound {result.bound_m:.3g} m")
    axes.locator_params(nbins=6)
    legend_below(axes)


def _draw_distributions(axes: Any, result: Simulation) -> None:
    for n, (name, trials) in enumerate({"design": result, **result.baselines}.items()):
        errors = np.hypot(*(trials.estimates_m - result.position_m).T)
        # Later lines are thinner, so that schemes which agree can all be seen.
        axes.ecdf(errors, color=COLOURS[n], linestyle=DASHES[n % len(DASHES)], linewidth=3.2 - 0.6 * n, label=name)
    axes.axvline(result.bound_m, color="grey", linewidth=1, label="the design's bound")
    axes.set(xscale="log", xlabel="position error (m)", ylabel="share of trials within it", title="Error distribution")
    plain_log(axes.xaxis)
    axes.grid()
    legend_below(axes)


def plot_simulation(result: Simulation, path: PathLike) -> None:
    x, y = result.position_m
    with picture(path, 2, f"{result.trials:,} trials at ({x:g}, {y:g})") as (left, right):
        _draw_estimates(left, result)
        _draw_distributions(right, result)
