"""The names and the ticks on a map."""

import itertools

import numpy as np
import pytest

import cranpos
from cranpos.presentation.plots.maps import draw_layout
from cranpos.presentation.plots.style import new_panels
from cranpos.scenario.coordinates import to_degrees
from support import room

LONG = [f"Water treatment works of the northern district, mast {n}" for n in range(6)]
FULL = [f"Gateway WWW-0{n}" for n in range(6)]  # As long as a name on a map can be.
CORRIDOR = [[0, 0], [40, 4], [80, 0], [120, 4], [160, 0], [200, 4]]
COUNTY = [[0, 0], [8e4, 0], [8e4, 5e4], [0, 5e4], [4e4, 0], [4e4, 5e4]]


def map_of(**changes):
    with new_panels() as (axes,):
        draw_layout(axes, room(region__polygon_m=None, **changes))
    axes.figure.draw_without_rendering()
    return axes


@pytest.mark.parametrize("origin", [None, [-122.41942, 37.77493]])
@pytest.mark.parametrize(
    "layout", [{}, {"sites__positions_m": CORRIDOR}, {"sites__positions_m": COUNTY}]
)
def test_names_stay_within_the_map_and_no_text_overlaps(layout, origin):
    axes = map_of(sites__names=FULL, sites__origin_deg=origin, **layout)
    assert [text.get_text() for text in axes.texts if text.get_visible()] == FULL
    for name in axes.texts:
        for corner in name.get_window_extent().corners():
            assert axes.bbox.contains(*corner)
    legend_texts = axes.get_legend().get_texts()
    texts = [*axes.texts, axes.title, axes.xaxis.label, *axes.get_xticklabels(), *legend_texts]
    for first, second in itertools.combinations(texts, 2):
        assert not first.get_window_extent().overlaps(second.get_window_extent())


def test_long_names_are_given_whole_in_a_key():
    design = cranpos.solve(room(sites__names=LONG, grid__bins=8), "even")
    figure = cranpos.plot(design, panel=["error", "bits"])
    key = [text.get_text() for text in figure.legends[0].get_texts()]
    assert key == [f"#{number}  {name}" for number, name in enumerate(LONG, start=1)]
    error_panel, bits_panel = figure.axes
    assert error_panel.texts[5].get_text() == "#6"
    assert bits_panel.get_yticklabels()[5].get_text() == "#6"


@pytest.mark.parametrize("origin", [(5.1, 52.09), (179.7, -17.0)])
def test_a_geographic_map_is_ticked_in_true_degrees(origin):
    axes = map_of(sites__positions_m=COUNTY, sites__origin_deg=origin)
    corner = (axes.get_xlim()[0], axes.get_ylim()[0])
    for dimension, axis in enumerate((axes.xaxis, axes.yaxis)):
        shown = [float(text.get_text()) for text in axis.get_ticklabels()]
        assert len(shown) > 1
        points = np.tile(corner, (len(shown), 1))
        points[:, dimension] = axis.get_ticklocs()
        misses = to_degrees(points, origin)[:, dimension] - shown
        assert (misses + 180) % 360 == pytest.approx(180, abs=1e-5)


def test_a_map_around_a_pole_stays_in_metres():
    assert map_of(sites__origin_deg=[0, 90]).get_xlabel() == "east (m)"
