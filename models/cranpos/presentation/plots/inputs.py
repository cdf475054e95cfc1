"""The picture of `check`: a scenario's sites, region, obstacles and spectra, as they were read."""

from typing import Any

import numpy as np
import shapely

from cranpos.output import PathLike
from cranpos.presentation.plots.maps import draw_deployment
from cranpos.presentation.plots.obstacles import draw_extent, draw_heights, view_of
from cranpos.presentation.plots.style import (
    dash_style,
    frequency_unit,
    legend_below,
    picture,
    short,
)
from cranpos.scenario.candidates import candidate_positions
from cranpos.scenario.obstacles import solids
from cranpos.scenario.overview import EMPTY_DBM_HZ, spectrum_label
from cranpos.scenario.quantities import spectra_of
from cranpos.scenario.schema import Scenario

_MOST_SPECTRA = 6  # Each has a colour of its own.


def _draw_spectra(axes: Any, scenario: Scenario) -> None:
    scale, unit = frequency_unit(scenario.signal.bandwidth_hz / 2)
    for n, (key, spectrum) in enumerate(list(spectra_of(scenario).items())[:_MOST_SPECTRA]):
        levels, edges = (
            np.array(spectrum.psd_dbm_hz, dtype=float),
            np.array(spectrum.edges_hz) / scale,
        )
        levels[levels < EMPTY_DBM_HZ] = np.nan
        axes.stairs(
            levels,
            edges,
            baseline=None,
            label=short(spectrum_label(scenario, key), 32),
            **dash_style(n),
        )
    axes.axhline(
        scenario.noise.psd_dbm_hz + scenario.noise.figure_db,
        color="grey",
        label="the receiver's noise floor",
    )
    axes.set(
        xlabel=f"frequency from the centre ({unit})", ylabel="density (dBm/Hz)", title="Spectra"
    )
    axes.grid()
    legend_below(axes, 2)


def plot_inputs(scenario: Scenario, path: PathLike) -> None:
    found, view = solids(scenario), view_of(scenario)
    has_more = found is not None and not shapely.intersects(view, found.shapes).all()
    with picture(path, 1 + has_more + bool(spectra_of(scenario))) as (axes, *others):
        if found:
            draw_heights(axes, found, view)
        draw_deployment(
            axes, scenario, candidates=candidate_positions(scenario), with_obstacles=False
        )
        if found:
            shown, count = shapely.intersects(view, found.shapes).sum(), len(found.shapes)
            axes.set_title(
                f"Sites, region and {f'{shown:,} of ' * has_more}{count:,} obstacle{'s' * (count != 1)}"
            )
        if found and has_more:
            draw_extent(others.pop(0), scenario, found, view)
        for other in others:
            _draw_spectra(other, scenario)
