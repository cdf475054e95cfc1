"""The picture of `check`: a scenario's sites, region, obstacles and spectra, as they were read."""

import numpy as np
import shapely
from matplotlib.axes import Axes

from cranpos.output import PathLike
from cranpos.presentation.plots.maps import draw_layout
from cranpos.presentation.plots.obstacles import draw_all_obstacles, draw_heights, network_view
from cranpos.presentation.plots.style import (
    add_legend_below,
    dash_style,
    frequency_unit,
    saved_panels,
    shorten,
)
from cranpos.presentation.wording import plural
from cranpos.scenario.candidates import candidate_positions
from cranpos.scenario.obstacles import obstacle_geometry
from cranpos.scenario.overview import EMPTY_DBM_HZ, spectrum_label
from cranpos.scenario.quantities import spectra_of
from cranpos.scenario.schema import Scenario

_MAX_SPECTRA = 6  # This many can each have a colour of their own.
_MAX_LABEL_LENGTH = 32  # The legend has two columns.


def plot_inputs(scenario: Scenario, path: PathLike) -> None:
    """Save a picture of a scenario.

    The first panel is its map. A second shows all the obstacles, if some lie beyond that map, and
    the last shows any spectra that were read from tables.
    """
    obstacles = obstacle_geometry(scenario)
    view = network_view(scenario)
    obstacle_count = 0
    visible_count = 0
    if obstacles:
        obstacle_count = len(obstacles.shapes)
        visible_count = shapely.intersects(view, obstacles.shapes).sum()
    has_distant_obstacles = visible_count < obstacle_count
    has_spectra = bool(spectra_of(scenario))

    panel_count = 1
    if has_distant_obstacles:
        panel_count += 1
    if has_spectra:
        panel_count += 1
    with saved_panels(path, panel_count) as panels:
        map_axes = panels[0]
        if obstacles:
            draw_heights(map_axes, obstacles, view)
        candidates_m = candidate_positions(scenario)
        draw_layout(map_axes, scenario, candidates_m=candidates_m, with_obstacles=False)
        if obstacles:
            map_axes.set_title(_title_with_obstacles(visible_count, obstacle_count))
            if has_distant_obstacles:
                draw_all_obstacles(panels[1], scenario, obstacles, view)
        if has_spectra:
            _draw_spectra(panels[-1], scenario)


def _title_with_obstacles(visible_count: int, obstacle_count: int) -> str:
    obstacles = f"{obstacle_count:,} {plural('obstacle', obstacle_count)}"
    if visible_count < obstacle_count:
        obstacles = f"{visible_count:,} of {obstacles}"
    return f"Sites, region and {obstacles}"


def _draw_spectra(axes: Axes, scenario: Scenario) -> None:
    unit_hz, unit = frequency_unit(scenario.signal.bandwidth_hz / 2)
    spectra = list(spectra_of(scenario).items())[:_MAX_SPECTRA]
    for index, (key, spectrum) in enumerate(spectra):
        edges = np.array(spectrum.edges_hz) / unit_hz
        levels_dbm_hz = np.array(spectrum.psd_dbm_hz, dtype=float)
        levels_dbm_hz[levels_dbm_hz < EMPTY_DBM_HZ] = np.nan  # An empty bin is drawn as a gap.
        label = shorten(spectrum_label(scenario, key), _MAX_LABEL_LENGTH)
        axes.stairs(levels_dbm_hz, edges, baseline=None, label=label, **dash_style(index))
    noise_floor_dbm_hz = scenario.noise.psd_dbm_hz + scenario.noise.figure_db
    axes.axhline(noise_floor_dbm_hz, color="grey", label="the receiver's noise floor")
    axes.set_xlabel(f"frequency from the centre ({unit})")
    axes.set_ylabel("density (dBm/Hz)")
    axes.set_title("Spectra")
    axes.grid()
    add_legend_below(axes, 2)
