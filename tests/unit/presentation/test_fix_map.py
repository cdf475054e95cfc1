import itertools

import pytest

import cranpos
from made_fixes import NAMES, made_fix


def ticks_in_view(axis):
    low, high = axis.get_view_interval()
    return [
        text
        for text, at in zip(axis.get_ticklabels(), axis.get_ticklocs(), strict=True)
        if low <= at <= high
    ]


@pytest.mark.parametrize(
    ("changes", "panels"),
    [
        ({}, 2),
        ({"origin": (-122.4, 37.8), "unit_m": 1e5}, 2),
        ({"major": 2, "rival": None}, 1),
        ({"rival": (90, 0)}, 3),
    ],
)
def test_the_map_shows_everything_and_no_text_overlaps(changes, panels):
    figure = cranpos.plot(fix := made_fix(**changes))
    figure.draw_without_rendering()
    assert len(figure.axes) == panels and all(
        axes.bbox.width > 3 * figure.dpi for axes in figure.axes
    )
    assert {
        text.get_text() for axes in figure.axes for text in axes.texts if text.get_visible()
    } >= set(NAMES)
    whole, last = figure.axes[0], figure.axes[-1]
    assert all(whole.viewLim.contains(*place.position_m) for place in fix.places)
    assert (
        last.viewLim.contains(*fix.position_m)
        and 0.05 < fix.ellipse.major_m / last.viewLim.width < 0.5
    )
    legend = {text.get_text() for text in whole.get_legend().get_texts()}
    assert {"fix", "95% ellipse", "site set aside"} <= legend and ("rival place" in legend) == bool(
        fix.alternatives
    )
    texts = list(figure.texts)
    for axes in figure.axes:
        texts += [
            *axes.texts,
            axes.title,
            *(axes.get_legend().get_texts() if axes.get_legend() else ()),
        ]
        edges = [axes.xaxis, axes.yaxis, axes.child_axes[0].xaxis, axes.child_axes[1].yaxis]
        texts += [text for axis in edges for text in (axis.label, *ticks_in_view(axis))]
    boxes = [
        (text.get_text(), text.get_window_extent())
        for text in texts
        if text.get_visible() and text.get_text()
    ]
    assert not [
        (a, b) for (a, one), (b, other) in itertools.combinations(boxes, 2) if one.overlaps(other)
    ]


def test_a_geographic_map_has_degrees_and_distances():
    whole, close = cranpos.plot(made_fix(origin=(5.0, 52.0))).axes
    assert (whole.get_xlabel(), whole.child_axes[0].get_xlabel()) == ("longitude (°)", "east (km)")
    assert close.child_axes[1].get_ylabel() == "north of the fix (m)"
