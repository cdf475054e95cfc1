"""The picture of `check`: a scenario's sites, region and spectra, as they were read."""

from typing import Any

import numpy as np

from cranpos.output import PathLike
from cranpos.plots.maps import draw_outline, draw_sites, label_sites
from cranpos.plots.style import COLOURS, DASHES, legend_below, picture
from cranpos.scenario.candidates import candidate_positions
from cranpos.scenario.overview import spectra_of
from cranpos.scenario.schema import Scenario

_MOST_SPECTRA = 6


def _draw_spectra(axes: Any, scenario: Scenario) -> None:
    for n, (key, spectrum) in enumerate(list(spectra_of(scenario).items())[:_MOST_SPECTRA]):
        levels, edges = np.array(spectrum.psd_dbm_hz, dtype=float), np.array(spectrum.edges_hz) / 1e6
        axes.stairs(levels, edges, baseline=None, label=key, color=COLOURS[n], linestyle=DASHES[n % len(DASHES)])
    axes.axhline(scenario.noise.psd_dbm_hz + scenario.noise.figure_db, color="grey", label="the receiver's floor")
    axes.set(xlabel="frequency from the centre (MHz)", ylabel="density (dBm/Hz)", title="Spectra")
    axes.grid()
    legend_below(axes)


def plot_inputs(scenario: Scenario, path: PathLike) -> None:
    with picture(path, 1 + bool(spectra_of(scenario))) as (axes, *others):
        draw_outline(axes, scenario, facecolor="#E8E8E8", edgecolor="black", label="region")
        draw_sites(axes, scenario, color=COLOURS[1])
        if len(candidates := candidate_positions(scenario)):
            axes.plot(*candidates[:, :2].T, "+", color=COLOURS[0], label="candidate")
        axes.set_title("Sites and region")
        legend_below(axes, 4)
        label_sites(axes, scenario)
        for other in others:
            _draw_spectra(other, scenario)
