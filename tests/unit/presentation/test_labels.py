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
    assert all(
        axes.bbox.contains(*corner)
        for text in axes.texts
        for corner in text.get_window_extent().corners()
    )
    texts = [
        *axes.texts,
        axes.title,
        axes.xaxis.label,
        *axes.get_xticklabels(),
        *axes.get_legend().get_texts(),
    ]
    assert not any(
        a.overlaps(b) for a, b in itertools.combinations([t.get_window_extent() for t in texts], 2)
    )


def test_long_names_are_given_whole_in_a_key():
    figure = cranpos.plot(
        cranpos.solve(room(sites__names=LONG, grid__bins=8), "even"), panel=["error", "bits"]
    )
    assert [text.get_text() for text in figure.legends[0].get_texts()] == [
        f"#{n + 1}  {LONG[n]}" for n in range(6)
    ]
    assert (
        figure.axes[0].texts[5].get_text() == figure.axes[1].get_yticklabels()[5].get_text() == "#6"
    )


@pytest.mark.parametrize("origin", [(5.1, 52.09), (179.7, -17.0)])
def test_a_geographic_map_is_ticked_in_true_degrees(origin):
    axes = map_of(sites__positions_m=COUNTY, sites__origin_deg=origin)
    corner = np.array([axes.get_xlim()[0], axes.get_ylim()[0]])
    for n, axis in enumerate((axes.xaxis, axes.yaxis)):
        points = np.where(np.arange(2) == n, axis.get_ticklocs()[:, None], corner)
        shown = [float(text.get_text()) for text in axis.get_ticklabels()]
        assert len(shown) > 1 and (
            to_degrees(points, origin)[:, n] - shown + 180
        ) % 360 == pytest.approx(180, abs=1e-5)


def test_a_map_around_a_pole_stays_in_metres():
    assert map_of(sites__origin_deg=[0, 90]).get_xlabel() == "east (m)"
