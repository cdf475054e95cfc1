"""What every picture shares. Figures are made without pyplot, so they need no display and leave no state."""

import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from decimal import Decimal
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from cranpos.errors import InputError
from cranpos.output import PathLike, atomic, printable, require_writable
from cranpos.presentation.plots.fonts import choose_fonts

# Okabe and Ito's colours, which colour-blind readers can tell apart. Lines differ in marker or dash as well.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
MARKERS = "os^Dv*P"
DASHES = ("-", "--", "-.", ":")
_FORMATS = ("png", "pdf", "svg")
_STYLE: Any = {
    "text.parse_math": False,
    "font.size": 9,
    "axes.titlesize": 10,
    "grid.alpha": 0.3,
    "legend.fontsize": 8,
}


class _Figure(Figure):
    def _repr_png_(self) -> bytes:
        """So that a notebook shows it without pyplot."""
        self.savefig(content := io.BytesIO(), format="png", dpi=100, bbox_inches="tight")
        return content.getvalue()


def check_picture(path: PathLike) -> str:
    kind = Path(path).suffix.lower().lstrip(".")
    if kind not in _FORMATS:
        raise InputError(f"cannot draw {path}: its name must end in .png, .pdf or .svg")
    require_writable(path)
    return kind


@contextmanager
def drawing(panels: int = 1, title: str = "", across: int = 2) -> Iterator[list[Any]]:
    """Yield axes, `across` to a row. Their `figure` is the picture."""
    columns, rows = min(panels, across), -(-panels // across)
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")  # `choose_fonts` says that once.
        figure = _Figure((5.8 * columns, 4.4 * rows), layout="constrained")
        # The last fills its row.
        places = [*((n, n) for n in range(1, panels)), (panels, rows * columns)]
        yield [figure.add_subplot(rows, columns, place) for place in places]
        if title:
            figure.suptitle(title)
    choose_fonts(figure)


def save(figure: Figure, path: PathLike) -> None:
    with warnings.catch_warnings(), atomic(path) as scratch:
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        figure.savefig(scratch, format=check_picture(path), dpi=130, bbox_inches="tight")


@contextmanager
def picture(path: PathLike, panels: int = 1, title: str = "") -> Iterator[list[Any]]:
    """As `drawing`, and then save it."""
    check_picture(path)
    with drawing(panels, title) as axes:
        yield axes
    save(axes[0].figure, path)


def frequency_unit(edge_hz: float) -> tuple[float, str]:
    """For an axis that reaches this far from the band's centre: the hertz in a unit, and its name."""
    return next(
        (u, n) for u, n in ((1e6, "MHz"), (1e3, "kHz"), (1, "Hz")) if edge_hz >= u / 2 or u == 1
    )


def dash_style(number: int) -> dict[str, Any]:
    return {"color": COLOURS[number % len(COLOURS)], "linestyle": DASHES[number % len(DASHES)]}


def line_style(number: int) -> dict[str, Any]:
    return dash_style(number) | {
        "marker": MARKERS[(number + number // len(COLOURS)) % len(MARKERS)],
        "markersize": 4,
    }


def short(text: object, most: int = 60) -> str:
    """Text past `most` characters loses its middle, since long names tend to differ at their ends."""
    shown = printable(str(text))
    return (
        shown
        if len(shown) <= most
        else shown[: most // 2] + "\u2026" + shown[most // 2 + 1 - most :]
    )


def number(value: float, digits: int = 6) -> str:
    """With no exponent, unless the zeros would be too many to count."""
    if not 1e-6 <= abs(value) < 1e9:
        return f"{value:.{digits}g}"
    return f"{Decimal(f'{value:.{digits}g}'):,f}"


def plain_log(axis: Any) -> None:
    """Label a log axis with ordinary numbers. Text is never parsed as mathematics here, so the default would break."""
    low, high = sorted(axis.get_view_interval())
    decades = np.log10(high / low)
    steps = (
        (1,)
        if decades > (2 if axis.axis_name == "x" else 3)
        else (1, 2, 5)
        if decades > 0.9
        else (1, 1.5, 2, 3, 4, 5, 7)
    )
    axis.set_major_locator(LogLocator(subs=steps))
    axis.set_major_formatter(FuncFormatter(lambda value, _: number(value)))
    axis.set_minor_formatter(NullFormatter())


def colour_bar(axes: Any, coloured: Any, label: str) -> None:
    """Beside a panel, and as tall as it is."""
    bar = axes.figure.colorbar(coloured, cax=axes.inset_axes((1.03, 0, 0.04, 1)), label=label)
    if isinstance(coloured.norm, LogNorm):
        plain_log(bar.ax.yaxis)


def log_if_wide(axes: Any, name: str, values: Any, ratio: float = 10) -> None:
    """Make the "x" or "y" axis logarithmic where its positive values span `ratio`."""
    values = np.asarray(values, dtype=float)
    values = values[np.isfinite(values)]
    if len(values) and values.min() > 0 and values.max() >= ratio * values.min():
        axes.set(**{f"{name}scale": "log"})
        plain_log(getattr(axes, f"{name}axis"))


def legend_below(axes: Any, columns: int = 3) -> None:
    axes.legend(
        loc="upper center", bbox_to_anchor=(0.5, 0), borderaxespad=4.2, ncols=columns, frameon=False
    )
