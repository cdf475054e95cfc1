"""The text of a map: the names of its sites, and the degrees along its edges.

Names are placed greedily, each on the first side of its site where it fits. They are placed again
each time the figure is drawn, because a map's size is only settled then, and a user may resize the
figure that `plot` returns. The libraries `textalloc` and `adjustText` place labels only once, so
their labels would overlap or leave the frame.
"""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backend_bases import RendererBase
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.patheffects import withStroke
from matplotlib.text import Annotation
from matplotlib.ticker import MaxNLocator
from matplotlib.transforms import Bbox

from cranpos.output import escape_control_characters, format_length
from cranpos.presentation.plots.style import figure_of, shorten
from cranpos.scenario import quantities
from cranpos.scenario.coordinates import Origin, to_degrees
from cranpos.scenario.schema import Scenario

MAX_LABELS = 40  # More names than this would hide the map.
_MAX_NAME_LENGTH = 14  # A longer name would cover a quarter of the map's width.
_MAX_NAME_LENGTH_IN_KEY = 100  # The key under the figure shortens a longer name.
_LETTER_WIDTH_INCHES = 0.08  # This is the width of a capital in a legend's font.
_OFFSET_POINTS = 7  # A name at this distance from its site clears the largest marker.

_MAX_LONGITUDE_TICKS = 4  # Longitudes stand side by side and can have ten characters, so few fit.
_MAX_LATITUDE_TICKS = 6  # Latitudes stand one above another, so more fit.
_EDGE_SAMPLES = 50  # Degrees are interpolated between this many points along an edge.


class _Side(NamedTuple):
    """A direction from a site to its name, and the alignment of a name that stands there."""

    x: int
    y: int
    horizontal: Literal["left", "center", "right"]
    vertical: Literal["bottom", "center", "top"]


# The sides are tried in this order.
_SIDES = (
    _Side(x=0, y=1, horizontal="center", vertical="bottom"),
    _Side(x=0, y=-1, horizontal="center", vertical="top"),
    _Side(x=1, y=0, horizontal="left", vertical="center"),
    _Side(x=-1, y=0, horizontal="right", vertical="center"),
    _Side(x=1, y=1, horizontal="left", vertical="bottom"),
    _Side(x=-1, y=1, horizontal="right", vertical="bottom"),
    _Side(x=1, y=-1, horizontal="left", vertical="top"),
    _Side(x=-1, y=-1, horizontal="right", vertical="top"),
)


class _LabelPlacer(Artist):
    """An invisible artist that moves each label to a free side of its point, or else hides it."""

    zorder = 0  # Matplotlib draws the lowest first, so the labels are moved before they are drawn.

    def __init__(self, panel: Axes, labels: Sequence[Annotation]) -> None:
        super().__init__()
        self._panel = panel
        self._labels = labels
        self.set_in_layout(False)

    def draw(self, renderer: RendererBase) -> None:
        half_marker = renderer.points_to_pixels(_OFFSET_POINTS) / 2  # type: ignore[operator]
        points = self._panel.transData.transform([label.xy for label in self._labels])
        occupied = [Bbox([point - half_marker, point + half_marker]) for point in points]
        for label in self._labels:
            label.set_visible(True)  # A hidden label has no extent to measure.
            box = self._move_to_free_side(label, occupied, renderer)
            if box is None:
                label.set_visible(False)
            else:
                occupied.append(box)

    def _move_to_free_side(
        self, label: Annotation, occupied: list[Bbox], renderer: RendererBase
    ) -> Bbox | None:
        """Move a label, and return its box in pixels. Return None if no side has room."""
        frame = self._panel.bbox
        for side in _SIDES:
            offset = (_OFFSET_POINTS * side.x, _OFFSET_POINTS * side.y)
            label.set(position=offset, ha=side.horizontal, va=side.vertical)
            box = label.get_window_extent(renderer).padded(1)
            is_inside = frame.contains(*box.min) and frame.contains(*box.max)
            if is_inside and not box.count_overlaps(occupied):
                return box
        return None


def label_sites(axes: Axes, scenario: Scenario) -> None:
    """Name as many of a map's sites as fit. A map with very many sites gets no names."""
    sites = _sites_worth_naming(scenario)
    if not 0 < len(sites) <= MAX_LABELS:
        return
    labels = make_site_labels(figure_of(axes), scenario)
    positions_m = quantities.site_positions(scenario)[sites, :2]
    label_points(axes, [labels[site] for site in sites], positions_m)


def label_points(axes: Axes, texts: Sequence[str], points: np.ndarray) -> None:
    """Put a text beside each of the `points`, which are `(points, 2)` in the map's coordinates."""
    white_halo = [withStroke(linewidth=2, foreground="white")]
    labels = []
    for text, point in zip(texts, points, strict=True):
        label = axes.annotate(
            text,
            point,
            (0, _OFFSET_POINTS),
            textcoords="offset points",
            zorder=5,
            fontsize=7,
            path_effects=white_halo,
            in_layout=False,
        )
        labels.append(label)
    axes.add_artist(_LabelPlacer(axes, labels))


def make_site_labels(figure: Figure, scenario: Scenario) -> list[str]:
    """Return a label for each site: its name or, if that is long, its number.

    If any name is long, this also changes `figure`: it adds a key to the numbers under the panels,
    and makes the figure taller. A figure that has such a key already is left as it is.
    """
    names = quantities.site_names(scenario)
    labels = [
        escape_control_characters(name) if len(name) <= _MAX_NAME_LENGTH else f"#{number}"
        for number, name in enumerate(names, start=1)
    ]
    key_entries = [
        f"{labels[site]}  {shorten(names[site], _MAX_NAME_LENGTH_IN_KEY)}"
        for site in _sites_worth_naming(scenario)[:MAX_LABELS]
        if len(names[site]) > _MAX_NAME_LENGTH
    ]
    if key_entries and not figure.legends:
        _add_key(figure, key_entries)
    return labels


def _sites_worth_naming(scenario: Scenario) -> np.ndarray:
    """Return the indices of all the sites or, in a large network, of only the connected ones."""
    is_connected = quantities.sites_with_capacity(scenario)
    if len(is_connected) <= MAX_LABELS // 2:
        return np.arange(len(is_connected))
    return np.flatnonzero(is_connected)


def _add_key(figure: Figure, entries: list[str]) -> None:
    """List the entries under the panels, and make the figure taller by the height of the list."""
    width, height = figure.get_size_inches()
    longest = max(len(entry) for entry in entries)
    legend = figure.legend(
        [Patch(visible=False)] * len(entries),
        entries,
        loc="outside lower center",
        ncols=max(1, int(width / _LETTER_WIDTH_INCHES / longest)),
        frameon=False,
        handlelength=0,
        handletextpad=0,
    )
    key_height = legend.get_window_extent().height / figure.dpi
    figure.set_size_inches(width, height + key_height)


class Ticks(NamedTuple):
    """The ticks of one axis of a map, and the label of that axis."""

    positions_m: list[float]
    degrees: list[float]  # from -180 to 180, and rounded as in `texts`
    texts: list[str]
    label: str


class DegreeTicks(NamedTuple):
    """The ticks along the bottom edge of a map, and those along its left edge."""

    longitude: Ticks
    latitude: Ticks


def degree_ticks(low: np.ndarray, high: np.ndarray, origin: Origin) -> DegreeTicks | None:
    """Return ticks at round degrees for a map whose corners, in metres, are `low` and `high`.

    Returns None around a pole, where the degrees do not rise steadily along the edges.
    """
    bottom_edge = np.linspace(low, (high[0], low[1]), _EDGE_SAMPLES)
    left_edge = np.linspace(low, (low[0], high[1]), _EDGE_SAMPLES)
    longitudes = np.unwrap(to_degrees(bottom_edge, origin)[:, 0], period=360)
    latitudes = np.unwrap(to_degrees(left_edge, origin)[:, 1], period=360)
    if (np.diff(longitudes) <= 0).any() or (np.diff(latitudes) <= 0).any():
        return None

    width_m, height_m = high - low
    longer_side_m = max(width_m, height_m)
    longitude = _ticks_along_edge(
        bottom_edge[:, 0],
        longitudes,
        max_ticks=round(_MAX_LONGITUDE_TICKS * width_m / longer_side_m),
        label=f"longitude (°), {format_length(width_m, 2)} across",
    )
    latitude = _ticks_along_edge(
        left_edge[:, 1],
        latitudes,
        max_ticks=round(_MAX_LATITUDE_TICKS * height_m / longer_side_m),
        label="latitude (°)",
    )
    return DegreeTicks(longitude=longitude, latitude=latitude)


def _ticks_along_edge(metres: np.ndarray, degrees: np.ndarray, max_ticks: int, label: str) -> Ticks:
    """Return round ticks for an edge whose sample points have these `metres` and `degrees`."""
    locator = MaxNLocator(max(2, max_ticks), steps=[1, 2, 5, 10])
    ticks = np.asarray(locator.tick_values(degrees[0], degrees[-1]))
    step = ticks[1] - ticks[0]
    # The 0.01 keeps a rounding error in a step such as 0.1 from adding a decimal.
    decimals = max(0, int(np.ceil(-np.log10(step) - 0.01)))
    ticks = ticks[(ticks >= degrees[0]) & (ticks <= degrees[-1])]
    wrapped = (ticks + 180) % 360 - 180
    rounded = wrapped.round(decimals) + 0.0  # Adding zero turns -0.0 into 0.0.
    return Ticks(
        positions_m=np.interp(ticks, degrees, metres).tolist(),
        degrees=rounded.tolist(),
        texts=[f"{tick:.{decimals}f}" for tick in rounded],
        label=label,
    )


def mark_degrees(axes: Axes, origin: Origin) -> None:
    """Tick a map in longitude and latitude. Around a pole, its ticks stay in metres."""
    low, high = np.transpose([axes.get_xlim(), axes.get_ylim()])
    both_ticks = degree_ticks(low, high, origin)
    if both_ticks is None:
        return
    for axis, ticks in zip((axes.xaxis, axes.yaxis), both_ticks, strict=True):
        axis.set_ticks(ticks.positions_m, ticks.texts)
        axis.set_label_text(ticks.label)
