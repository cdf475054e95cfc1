"""The text of a map: its sites' names, and degrees along its edges."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.artist import Artist
from matplotlib.patches import Patch
from matplotlib.patheffects import withStroke
from matplotlib.ticker import MaxNLocator
from matplotlib.transforms import Bbox

from cranpos.output import length, printable
from cranpos.presentation.plots.style import short
from cranpos.scenario import quantities
from cranpos.scenario.coordinates import Origin, to_degrees
from cranpos.scenario.schema import Scenario

MOST_LABELS = 40  # More names than this would hide the map.
_LONGEST = 14  # Letters. A longer name would cover a quarter of the map's width.
_INCHES_A_LETTER = 0.08  # A capital in a legend's font.
_GAP = 7  # In points, from a site to its name. It clears the largest marker.
# In order of preference.
_SIDES = ((0, 1), (0, -1), (1, 0), (-1, 0), (1, 1), (-1, 1), (1, -1), (-1, -1))
# The alignments for sides of 0, 1 and -1.
_ACROSS, _UP = ("center", "left", "right"), ("center", "bottom", "top")


class _Placer(Artist):
    """Moves each name to a side of its site where it is whole and clear, or else hides it.

    It does so whenever the map is drawn, since only then is the map's size known.
    """

    zorder = 0  # So that it runs before the names are drawn.

    def __init__(self, labels: Sequence[Any]) -> None:
        super().__init__()
        self._labels = labels
        self.set_in_layout(False)

    def draw(self, renderer: Any) -> None:
        axes: Any = self.axes
        frame, marker = axes.bbox, renderer.points_to_pixels(_GAP)
        sites = axes.transData.transform([label.xy for label in self._labels])
        taken = [Bbox([site - marker / 2, site + marker / 2]) for site in sites]
        for label in self._labels:
            label.set_visible(True)
            for x, y in _SIDES:
                label.set(position=(_GAP * x, _GAP * y), ha=_ACROSS[x], va=_UP[y])
                box = label.get_window_extent(renderer).padded(1)
                if (
                    frame.contains(*box.min)
                    and frame.contains(*box.max)
                    and not box.count_overlaps(taken)
                ):
                    taken.append(box)
                    break
            else:
                label.set_visible(False)


def _worth_naming(scenario: Scenario) -> np.ndarray:
    sends = quantities.sending(scenario)
    return np.flatnonzero(sends | (len(sends) <= MOST_LABELS // 2))


def site_labels(figure: Any, scenario: Scenario) -> list[str]:
    """One for each site. A long name is replaced by the site's number, and given in a key under the figure."""
    names = quantities.site_names(scenario)
    labels = [
        printable(name) if len(name) <= _LONGEST else f"#{n + 1}" for n, name in enumerate(names)
    ]
    shown = _worth_naming(scenario)[:MOST_LABELS]
    key = [f"{labels[n]}  {short(names[n], 100)}" for n in shown if len(names[n]) > _LONGEST]
    if key and not figure.legends:
        width, height = figure.get_size_inches()
        columns = max(1, int(width / _INCHES_A_LETTER / max(map(len, key))))
        style = {"ncols": columns, "frameon": False, "handlelength": 0, "handletextpad": 0}
        legend = figure.legend(
            [Patch(visible=False)] * len(key), key, loc="outside lower center", **style
        )
        figure.set_size_inches(width, height + legend.get_window_extent().height / figure.dpi)
    return labels


def name_sites(axes: Any, scenario: Scenario) -> None:
    """Label as many of a map's sites as fit."""
    if not 0 < len(named := _worth_naming(scenario)) <= MOST_LABELS:
        return
    texts, places = site_labels(axes.figure, scenario), quantities.site_positions(scenario)[:, :2]
    name_points(axes, [texts[n] for n in named], places[named])


def name_points(axes: Any, texts: Sequence[str], places: np.ndarray) -> None:
    style = {
        "fontsize": 7,
        "path_effects": [withStroke(linewidth=2, foreground="white")],
        "in_layout": False,
    }
    labels = [
        axes.annotate(text, place, (0, _GAP), textcoords="offset points", zorder=5, **style)
        for text, place in zip(texts, places, strict=True)
    ]
    axes.add_artist(_Placer(labels))


class Ticks(NamedTuple):
    places_m: list[float]
    texts: list[str]
    label: str


def degree_ticks(low: np.ndarray, high: np.ndarray, origin: Origin) -> Iterator[Ticks]:
    """Longitudes along the bottom edge, then latitudes along the left, of a map in metres with these corners."""
    labels = f"longitude (°), {length(high[0] - low[0], 2)} across", "latitude (°)"
    edges = [np.linspace(low, end, 50) for end in ((high[0], low[1]), (low[0], high[1]))]
    degrees = [
        np.unwrap(to_degrees(edge, origin)[:, n], period=360) for n, edge in enumerate(edges)
    ]
    if any((np.diff(along) <= 0).any() for along in degrees):
        return  # Around a pole they do not run along the edges, so the ticks stay in metres.
    for n, label in enumerate(labels):
        # Longitudes stand side by side, and can have ten characters.
        count = max(2, round((4, 6)[n] * (high - low)[n] / (high - low).max()))
        ticks = np.asarray(
            MaxNLocator(count, steps=[1, 2, 5, 10]).tick_values(degrees[n][0], degrees[n][-1])
        )
        decimals = max(0, int(np.ceil(-np.log10(ticks[1] - ticks[0]) - 0.01)))
        ticks = ticks[(ticks >= degrees[n][0]) & (ticks <= degrees[n][-1])]
        texts = [
            f"{round((tick + 180) % 360 - 180, decimals) + 0.0:.{decimals}f}" for tick in ticks
        ]
        yield Ticks(np.interp(ticks, degrees[n], edges[n][:, n]).tolist(), texts, label)


def mark_degrees(axes: Any, origin: Origin) -> None:
    low, high = np.transpose([axes.get_xlim(), axes.get_ylim()])
    for axis, ticks in zip((axes.xaxis, axes.yaxis), degree_ticks(low, high, origin), strict=False):
        axis.set_ticks(ticks.places_m, ticks.texts)
        axis.set_label_text(ticks.label)
