"""What every picture shares: its colours, its layout, the labels of its axes, and saving it.

Figures are made without pyplot, so they need no display and leave no global state.
"""

import io
import math
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from decimal import Decimal
from pathlib import Path
from typing import Any, Literal

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis, XAxis
from matplotlib.cm import ScalarMappable
from matplotlib.colorbar import Colorbar
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from cranpos.errors import InputError
from cranpos.output import PathLike, atomic_write, escape_control_characters, require_writable
from cranpos.presentation.plots.fonts import choose_fonts

# These are Okabe and Ito's colours, which colour-blind readers can tell apart.
BLUE = "#0072B2"
VERMILION = "#D55E00"
GREEN = "#009E73"
PURPLE = "#CC79A7"
ORANGE = "#E69F00"
SKY_BLUE = "#56B4E9"
BLACK = "#000000"
COLOURS = (BLUE, VERMILION, GREEN, PURPLE, ORANGE, SKY_BLUE, BLACK)
# Lines differ in their markers and dashes as well as in colour.
MARKERS = "os^Dv*P"
DASHES = ("-", "--", "-.", ":")

#: Keywords of `Axes.legend` that put it under a panel, clear of the label of the x axis.
LEGEND_BELOW: dict[str, Any] = {
    "loc": "upper center",
    "bbox_to_anchor": (0.5, 0),
    "borderaxespad": 4.2,
    "frameon": False,
}

_PANEL_WIDTH_INCHES = 5.8
_PANEL_HEIGHT_INCHES = 4.4
_FILE_FORMATS = ("png", "pdf", "svg")
_RC_PARAMS: Any = {
    "text.parse_math": False,  # A site's name may hold dollar signs.
    "font.size": 9,
    "axes.titlesize": 10,
    "grid.alpha": 0.3,
    "legend.fontsize": 8,
}


class _NotebookFigure(Figure):
    """A figure that a notebook can show without pyplot."""

    def _repr_png_(self) -> bytes:
        content = io.BytesIO()
        self.savefig(content, format="png", dpi=100, bbox_inches="tight")
        return content.getvalue()


@contextmanager
def new_panels(count: int = 1, title: str = "", max_columns: int = 2) -> Iterator[list[Axes]]:
    """Yield the panels of a new figure, to be drawn on within the `with` block.

    The pictures' style is in force only within the block. When the block ends, the title is added
    and each text gets the fonts that it needs.
    """
    columns = min(count, max_columns)
    rows = math.ceil(count / max_columns)
    size_inches = (_PANEL_WIDTH_INCHES * columns, _PANEL_HEIGHT_INCHES * rows)
    with matplotlib.rc_context(_RC_PARAMS), _ignore_missing_glyphs():
        figure = _NotebookFigure(size_inches, layout="constrained")
        panels = [figure.add_subplot(rows, columns, (cell, cell)) for cell in range(1, count)]
        # The last panel spans the rest of its row.
        panels.append(figure.add_subplot(rows, columns, (count, rows * columns)))
        yield panels
        if title:
            figure.suptitle(title)
    choose_fonts(figure)


@contextmanager
def saved_panels(path: PathLike, count: int = 1, title: str = "") -> Iterator[list[Axes]]:
    """Yield the panels of a new figure, and save it at `path` when the `with` block ends."""
    check_picture_path(path)
    with new_panels(count, title) as panels:
        yield panels
    save_figure(figure_of(panels[0]), path)


def figure_of(axes: Axes) -> Figure:
    """Return the figure that a panel is in."""
    figure = axes.figure
    assert isinstance(figure, Figure), "no picture has subfigures"
    return figure


def check_picture_path(path: PathLike) -> str:
    """Check that a picture can be saved at `path`, and return its format, such as "png".

    Raises InputError if the suffix is not that of a picture, or if the path cannot be written.
    """
    file_format = Path(path).suffix.lower().lstrip(".")
    if file_format not in _FILE_FORMATS:
        raise InputError(f"cannot draw {path}: its name must end in .png, .pdf or .svg")
    require_writable(path)
    return file_format


def save_figure(figure: Figure, path: PathLike) -> None:
    """Write a figure atomically, in the format that `path` names."""
    with _ignore_missing_glyphs(), atomic_write(path) as scratch:
        figure.savefig(scratch, format=check_picture_path(path), dpi=130, bbox_inches="tight")


@contextmanager
def _ignore_missing_glyphs() -> Iterator[None]:
    """Hide Matplotlib's warning about each missing letter, since `choose_fonts` warns once."""
    with warnings.catch_warnings():
        # It is a plain UserWarning, so only its wording tells it from the others.
        warnings.filterwarnings("ignore", "Glyph .* missing from", UserWarning)
        yield


def dash_style(index: int) -> dict[str, Any]:
    """Return the colour and the dashes of the line with this index, as Matplotlib's keywords."""
    return {"color": COLOURS[index % len(COLOURS)], "linestyle": DASHES[index % len(DASHES)]}


def line_style(index: int) -> dict[str, Any]:
    """Return `dash_style` with a marker as well."""
    # The markers shift by one whenever the colours repeat, so that the pairs stay distinct.
    colour_cycle = index // len(COLOURS)
    marker = MARKERS[(index + colour_cycle) % len(MARKERS)]
    return dash_style(index) | {"marker": marker, "markersize": 4}


def add_legend_below(axes: Axes, columns: int = 3) -> None:
    """Add a legend under a panel."""
    axes.legend(ncols=columns, **LEGEND_BELOW)


def add_colour_bar(axes: Axes, mappable: ScalarMappable, label: str) -> Colorbar:
    """Add a colour bar beside a panel, and as tall as it is."""
    bar_axes = axes.inset_axes((1.03, 0, 0.04, 1))
    bar = axes.figure.colorbar(mappable, cax=bar_axes, label=label)
    if isinstance(mappable.norm, LogNorm):
        use_plain_log_ticks(bar.ax.yaxis)
    return bar


def use_log_scale_if_wide(
    axes: Axes, name: Literal["x", "y"], values: Iterable[Any], ratio: float = 10
) -> None:
    """Make an axis logarithmic, if its finite values are positive and max / min >= `ratio`."""
    numbers = np.asarray(values, dtype=float)
    finite = numbers[np.isfinite(numbers)]
    if len(finite) == 0 or finite.min() <= 0 or finite.max() < ratio * finite.min():
        return
    if name == "x":
        axes.set_xscale("log")
        use_plain_log_ticks(axes.xaxis)
    else:
        axes.set_yscale("log")
        use_plain_log_ticks(axes.yaxis)


def use_plain_log_ticks(axis: Axis) -> None:
    """Label a logarithmic axis with ordinary numbers.

    Matplotlib's own labels are typeset as mathematics, which is switched off in these pictures.
    """
    low, high = sorted(axis.get_view_interval())
    decades = np.log10(high / low)
    # Labels that stand side by side crowd each other sooner than those in a column.
    crowded_decades = 2 if isinstance(axis, XAxis) else 3
    ticks_in_a_decade: tuple[float, ...]
    if decades > crowded_decades:
        ticks_in_a_decade = (1,)
    elif decades > 0.9:
        ticks_in_a_decade = (1, 2, 5)
    else:
        ticks_in_a_decade = (1, 1.5, 2, 3, 4, 5, 7)
    axis.set_major_locator(LogLocator(subs=ticks_in_a_decade))
    axis.set_major_formatter(FuncFormatter(lambda value, _: format_tick(value)))
    axis.set_minor_formatter(NullFormatter())


def format_tick(value: float, digits: int = 6) -> str:
    """Format a number with no exponent, unless its zeros would be too many to count."""
    rounded = f"{value:.{digits}g}"
    if 1e-6 <= abs(value) < 1e9:
        return f"{Decimal(rounded):,f}"
    return rounded


def frequency_unit(edge_hz: float) -> tuple[float, str]:
    """Return a unit's size in Hz and its name, for an axis from -`edge_hz` to `edge_hz`."""
    if edge_hz >= 0.5e6:
        return 1e6, "MHz"
    if edge_hz >= 0.5e3:
        return 1e3, "kHz"
    return 1, "Hz"


def shorten(text: object, max_length: int = 60) -> str:
    """Return printable text of at most `max_length` characters.

    Long text loses its middle, since long names tend to differ at their ends.
    """
    escaped = escape_control_characters(str(text))
    if len(escaped) <= max_length:
        return escaped
    head_length = max_length // 2
    tail_length = max_length - head_length - 1
    return escaped[:head_length] + "\N{HORIZONTAL ELLIPSIS}" + escaped[-tail_length:]
