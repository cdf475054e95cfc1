"""The picture of a fix."""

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


def visible_texts(figure):
    texts = list(figure.texts)
    for axes in figure.axes:
        texts += [*axes.texts, axes.title]
        if axes.get_legend():
            texts += axes.get_legend().get_texts()
        x_distances, y_distances = axes.child_axes
        for axis in (axes.xaxis, axes.yaxis, x_distances.xaxis, y_distances.yaxis):
            texts += [axis.label, *ticks_in_view(axis)]
    return [text for text in texts if text.get_visible() and text.get_text()]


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
    fix = made_fix(**changes)
    figure = cranpos.plot(fix)
    figure.draw_without_rendering()
    assert len(figure.axes) == panels
    assert all(axes.bbox.width > 3 * figure.dpi for axes in figure.axes)
    names = {text.get_text() for axes in figure.axes for text in axes.texts if text.get_visible()}
    assert names >= set(NAMES)

    overview = figure.axes[0]
    closest = figure.axes[-1]
    assert all(overview.viewLim.contains(*place.position_m) for place in fix.places)
    assert closest.viewLim.contains(*fix.position_m)
    assert 0.05 < fix.ellipse.major_m / closest.viewLim.width < 0.5

    legend = {text.get_text() for text in overview.get_legend().get_texts()}
    assert {"fix", "95% ellipse", "site set aside"} <= legend
    assert ("rival place" in legend) == bool(fix.alternatives)

    boxes = [(text.get_text(), text.get_window_extent()) for text in visible_texts(figure)]
    for (text, box), (other_text, other_box) in itertools.combinations(boxes, 2):
        assert not box.overlaps(other_box), (text, other_text)


def test_a_geographic_map_has_degrees_and_distances():
    overview, close_up = cranpos.plot(made_fix(origin=(5.0, 52.0))).axes
    assert overview.get_xlabel() == "longitude (°)"
    assert overview.child_axes[0].get_xlabel() == "east (km)"
    assert close_up.child_axes[1].get_ylabel() == "north of the fix (m)"
