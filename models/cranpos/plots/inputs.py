"""The picture of `check`: a scenario's sites, region and spectra, as they were read."""

from typing import Any

import numpy as np

from cranpos.output import PathLike
from cranpos.plots.maps import draw_deployment
from cranpos.plots.style import dash_style, legend_below, picture
from cranpos.scenario.candidates import candidate_positions
from cranpos.scenario.quantities import spectra_of
from cranpos.scenario.schema import Scenario

_MOST_SPECTRA = 6  # Each has a colour of its own.


def _draw_spectra(axes: Any, scenario: Scenario) -> None:
    for n, (key, spectrum) in enumerate(list(spectra_of(scenario).items())[:_MOST_SPECTRA]):
        levels, edges = np.array(spectrum.psd_dbm_hz, dtype=float), np.array(spectrum.edges_hz) / 1e6
        axes.stairs(levels, edges, baseline=None, label=key, **dash_style(n))
    axes.axhline(scenario.noise.psd_dbm_hz + scenario.noise.figure_db, color="grey", label="the receiver's noise floor")
    axes.set(xlabel="frequency from the centre (MHz)", ylabel="density (dBm/Hz)", title="Spectra")
    axes.grid()
    legend_below(axes)


def plot_inputs(scenario: Scenario, path: PathLike) -> None:
    with picture(path, 1 + bool(spectra_of(scenario))) as (axes, *others):
        draw_deployment(axes, scenario, candidates=candidate_positions(scenario))
        for other in others:
            _draw_spectra(other, scenario)
