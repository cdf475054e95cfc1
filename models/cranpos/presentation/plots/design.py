"""The picture of a design: which panels it has, and those of them that are not maps.

A panel is a function of the axes and the design. To add one, list it in `PANELS`.

A *cover* is a set of circles that together contain the region. The *cover bound* is an upper bound
on the error bound, computed circle by circle.
"""

from collections.abc import Callable, Sequence

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from cranpos.design.design import Design
from cranpos.design.records import PlanReport
from cranpos.errors import InputError, require_choice
from cranpos.physics.oran.radio import on_resource_grid
from cranpos.presentation.plots import maps
from cranpos.presentation.plots.labels import make_site_labels
from cranpos.presentation.plots.style import (
    COLOURS,
    add_colour_bar,
    add_legend_below,
    dash_style,
    figure_of,
    frequency_unit,
    line_style,
    new_panels,
    shorten,
    use_log_scale_if_wide,
)
from cranpos.presentation.wording import is_solution, mark_if_sampled
from cranpos.scenario.quantities import band_edges

_MAX_SITE_ROWS = 24  # Only this many names of sites fit down the side of a panel.
_MAX_SPECTRA = 3  # The spectra of more sites would hide each other.
_MARKERS_IN_A_SPECTRUM = 100  # A spectrum with many more bins marks only some of them.
# A bin whose rate is under this share of the largest in any bin is drawn as not sent.
_NEGLIGIBLE_RATE = 1e-4
# The sites' rows are 1 apart, so a bar that is less high leaves a gap to the next row.
_SHARE_BAR_HEIGHT = 0.9  # in the panel "common"
_SECTION_BAR_HEIGHT = 0.8  # in the panel "sections"
# The trade-off solves seven more plans, so it is a default panel only up to this many sites.
_MAX_SITES_FOR_TRADE_OFF = 20
# The convergence is a default panel only if the cover bound varied by more than this factor.
_VISIBLE_PROGRESS = 1.2


def design_figure(design: Design, panel_names: Sequence[str] = ()) -> Figure:
    """Return the picture of a design, with the named panels or else with those that suit it."""
    for name in panel_names:
        require_choice("panel", name, PANELS)
    if not panel_names:
        panel_names = _default_panels(design)
    title = ""
    if not is_solution(design):
        title = f"Not a solution: the solver stopped with status {shorten(design.status)}"
    with new_panels(len(panel_names), title) as panels:
        for axes, name in zip(panels, panel_names, strict=True):
            PANELS[name](axes, design)
    return figure_of(panels[0])


def _default_panels(design: Design) -> list[str]:
    map_panels = ["capacities" if design.plan else "layout", "error"]
    if design.sections:  # Only the design of an O-RAN radio has sections.
        return [*map_panels, "sections"]
    if design.problem.links.nests_tones:  # This holds for an unknown waveform.
        return [*map_panels, "common", "bits"]
    if design.plan:
        if _has_quick_trade_off(design, design.plan):
            return [*map_panels, "bits", "trade-off"]
        return [*map_panels, "bits"]
    bounds_m = [entry.cover_bound_m for entry in design.history if entry.cover_bound_m]
    if bounds_m and max(bounds_m) > _VISIBLE_PROGRESS * min(bounds_m):
        return [*map_panels, "spectra", "convergence"]
    return [*map_panels, "spectra", "bits"]


def _has_quick_trade_off(design: Design, plan: PlanReport) -> bool:
    """Return whether other budgets are quick to plan: for few sites, in the paper's setting."""
    if design.scenario.obstacles or plan.outages or plan.coverage or plan.most_sites:
        return False
    return design.problem.has_exact_optimum and len(design.sites) <= _MAX_SITES_FOR_TRADE_OFF


def _draw_layout(axes: Axes, design: Design) -> None:
    maps.draw_layout(axes, design.scenario, design.problem.circles)


def _set_frequency_axis(axes: Axes, design: Design) -> np.ndarray:
    """Make the x axis span the band, and return the bins' edges in the unit of that axis."""
    edges_hz = band_edges(on_resource_grid(design.scenario))
    unit_hz, unit = frequency_unit(edges_hz[-1])
    limits = (1.02 * edges_hz[0] / unit_hz, 1.02 * edges_hz[-1] / unit_hz)
    axes.set(xlabel=f"frequency from the centre ({unit})", xlim=limits)
    axes.grid()
    return edges_hz / unit_hz


def _label_site_rows(axes: Axes, design: Design, sites: np.ndarray) -> None:
    """Name a row of the y axis for each of `sites`, with the first at the top."""
    labels = make_site_labels(figure_of(axes), design.scenario)
    axes.set_yticks(range(len(sites)), [labels[site] for site in sites])
    axes.set_ylim(len(sites) - 0.5, -0.5)
    axes.grid(False)


def _draw_spectra(axes: Axes, design: Design) -> None:
    """Draw the quantization noise of the first few sites, over their receivers' own noise."""
    edges = _set_frequency_axis(axes, design)
    centres = (edges[1:] + edges[:-1]) / 2
    sites = design.problem.active[:_MAX_SPECTRA]
    labels = make_site_labels(figure_of(axes), design.scenario)
    receiver_dbm_hz = 10 * np.log10(design.problem.links.noise[sites])
    receivers_are_alike = np.allclose(receiver_dbm_hz, receiver_dbm_hz[0])
    for index, site in enumerate(sites):
        noise_dbm_hz = design.quantization_noise_dbm_hz[site]
        is_sent = np.isfinite(noise_dbm_hz)
        marker_step = max(1, is_sent.sum() // _MARKERS_IN_A_SPECTRUM)
        style = line_style(index)
        style.update(markersize=2.5, markevery=marker_step)
        with_gaps = np.where(is_sent, noise_dbm_hz, np.nan)
        axes.plot(centres, with_gaps, label=f"site {labels[site]}", **style)
        receiver_style = {"color": "grey"} if receivers_are_alike else dash_style(index)
        axes.stairs(receiver_dbm_hz[index], edges, baseline=None, linewidth=0.7, **receiver_style)
    axes.plot([], [], color="grey", linewidth=0.7, label="receiver noise (thin)")
    axes.set(ylabel="noise density (dBm/Hz)", title="Quantization noise (a gap is a dropped bin)")
    add_legend_below(axes, 2)


def _draw_bits(axes: Axes, design: Design) -> None:
    """Draw the rate in each bin as a colour, with a row for each site."""
    edges = _set_frequency_axis(axes, design)
    unit, per_bps_hz = design.rate_unit
    if unit != "bit/s/Hz":
        unit = "Mbit/s per MHz"
        per_bps_hz /= design.scenario.signal.bandwidth_hz / 1e6

    sites = design.problem.active[:_MAX_SITE_ROWS]
    links = design.problem.links.select_sites(sites)
    bits_per_sample = links.bits_per_sample(design.allocation.select_sites(sites))
    rate_bps_hz = design.share[sites] * bits_per_sample
    negligible = _NEGLIGIBLE_RATE * per_bps_hz * rate_bps_hz.max()
    rate = np.ma.masked_less_equal(rate_bps_hz * per_bps_hz, negligible)

    row_edges = np.arange(len(sites) + 1) - 0.5
    mesh = axes.pcolormesh(edges, row_edges, rate, cmap="cividis", vmin=0, rasterized=True)
    add_colour_bar(axes, mesh, f"rate ({unit})")
    _label_site_rows(axes, design, sites)
    axes.set_title("Where the bits go (white is not sent)")


def _draw_common(axes: Axes, design: Design) -> None:
    """Draw each site's share of each bin as a bar, coloured by how many sites send those tones."""
    problem = design.problem
    if not problem.links.nests_tones:
        raise InputError('the panel "common" is for a design whose signal.known is false')
    edges = _set_frequency_axis(axes, design)
    rate = design.share * problem.links.bits_per_sample(design.allocation)
    is_sent = rate > _NEGLIGIBLE_RATE * rate.max()
    share = np.where(is_sent, design.share, 0.0)[problem.active]

    bars = _layered_bars(share, edges)
    axes.add_collection(bars)
    colour_bar = add_colour_bar(axes, bars, "sites that send these tones")
    colour_bar.ax.yaxis.set_major_locator(MaxNLocator(integer=True))

    sites = problem.active[:_MAX_SITE_ROWS]
    row_bottoms = np.arange(len(sites)) + _SHARE_BAR_HEIGHT / 2
    axes.hlines(row_bottoms, edges[0], edges[-1], color="#BBBBBB", linewidth=0.5, zorder=0)
    _label_site_rows(axes, design, sites)
    axes.set_title(f"Tones in common (a full bar is {100 * share.max():.3g}% of a bin)")


def _layered_bars(share: np.ndarray, edges: np.ndarray) -> PolyCollection:
    """Return the bars for the shares, `(sites, bins)`, of the bins between these `edges`.

    The sites' tones are nested: a site sends all the tones of each site with a smaller share. So
    the sorted shares cut a bin into layers, and each layer is sent by one set of sites. A bar has a
    rectangle for each layer that its site sends.
    """
    site_count, bin_count = share.shape
    levels = np.vstack([np.zeros(bin_count), np.sort(share, axis=0)])  # (layers + 1, bins)
    has_tones = np.diff(levels, axis=0) > 0  # (layers, bins)
    sends_layer = (share[:, None] > levels[:-1]) & has_tones  # (sites, layers, bins)
    sender_counts = sends_layer.sum(axis=0)

    rows, layers, bins = np.nonzero(sends_layer[:_MAX_SITE_ROWS])
    # The y axis points down, so a bar grows from the bottom of its row towards smaller y.
    row_bottom = rows + _SHARE_BAR_HEIGHT / 2
    bottom = row_bottom - _SHARE_BAR_HEIGHT * levels[layers, bins] / share.max()
    top = row_bottom - _SHARE_BAR_HEIGHT * levels[layers + 1, bins] / share.max()
    left = edges[bins]
    right = edges[bins + 1]
    corners = np.array([[left, bottom], [right, bottom], [right, top], [left, top]])
    rectangles = corners.transpose(2, 0, 1)  # (rectangles, 4, 2)

    bars = PolyCollection(
        list(rectangles), array=sender_counts[layers, bins], linewidth=0, rasterized=True
    )
    bars.set(cmap=colormaps["viridis_r"].resampled(site_count), clim=(0.5, site_count + 0.5))
    return bars


def _draw_sections(axes: Axes, design: Design) -> None:
    """Draw the blocks that each O-RAN radio sends, with a strip for each symbol that it uses."""
    if not design.sections:
        raise InputError('the panel "sections" is for a design whose fronthaul.quantizer is "bfp"')
    sites = design.problem.active[:_MAX_SITE_ROWS]
    site_labels = make_site_labels(figure_of(axes), design.scenario)
    symbol_colours = COLOURS[:-1]  # Black is left out.
    row_labels = []
    for row, site in enumerate(sites):
        sections = design.sections[site]
        symbol_count = 1 + max(section.symbol for section in sections)
        row_top = row - _SECTION_BAR_HEIGHT / 2
        for section in sections:
            strip_top = row_top + _SECTION_BAR_HEIGHT * section.symbol / symbol_count
            axes.broken_barh(
                [(block, 1) for block in section.blocks],
                (strip_top, _SECTION_BAR_HEIGHT / symbol_count),
                color=symbol_colours[section.symbol % len(symbol_colours)],
                linewidth=0,
            )
        row_labels.append(f"{site_labels[site]}, {sections[0].mantissa_bits} bits")
    axes.set_yticks(range(len(sites)), row_labels)
    block_count = design.share.shape[1]  # An O-RAN design has a bin for each resource block.
    axes.set(xlim=(0, block_count), ylim=(len(sites) - 0.4, -0.6), xlabel="resource block")
    axes.set_title("Blocks sent, with a colour for each symbol")


def _draw_convergence(axes: Axes, design: Design) -> None:
    """Draw the cover bound of each round's iterate, which can be worse than the one before.

    If the design has no cover, the change in the spectra is drawn instead.
    """
    history = design.history
    rounds = [entry.round for entry in history if entry.cover_bound_m is not None]
    bounds_m = [entry.cover_bound_m for entry in history if entry.cover_bound_m is not None]
    if history and not bounds_m:
        _draw_spectral_changes(axes, design)
        return
    axes.set(xlabel="round (0 is the start)", ylabel="cover bound (m)", title="Convergence")
    if not bounds_m:
        note = f"the method {design.method!r} has no rounds"
        axes.text(0.5, 0.5, note, ha="center", transform=axes.transAxes)
        return
    axes.plot(rounds, bounds_m, **line_style(0))
    axes.set_ylim(0, 1.1 * max(bounds_m))
    axes.locator_params("x", integer=True)
    axes.grid()


def _draw_spectral_changes(axes: Axes, design: Design) -> None:
    """Draw each round's relative change in the spectra, the paper's measure of convergence."""
    rounds = [entry.round for entry in design.history if entry.change]
    changes = [entry.change for entry in design.history if entry.change]
    axes.plot(rounds, changes, **line_style(0))
    axes.set(xlabel="round", ylabel="relative change in the spectra", title="Convergence")
    use_log_scale_if_wide(axes, "y", changes)
    axes.locator_params("x", integer=True)
    axes.grid()


def _draw_trade_off(axes: Axes, design: Design) -> None:
    """Plan for budgets from an eighth to eight times this design's total, and draw their errors."""
    from cranpos.optimize.planning.trade_off import trade_off

    total_bps_hz = float(design.problem.capacity.sum())
    unit, per_bps_hz = design.rate_unit
    budgets_bps_hz = total_bps_hz * np.geomspace(1 / 8, 8, 7)
    totals_bps_hz, curves_m = trade_off(design.scenario, budgets_bps_hz)
    for index, (name, errors_m) in enumerate(curves_m.items()):
        axes.plot(per_bps_hz * totals_bps_hz, errors_m, label=name, **line_style(index))
    total = per_bps_hz * total_bps_hz
    axes.plot(total, design.worst_case_m, "*", color="black", markersize=11, label="this design")
    axes.set(
        xlabel=f"total fronthaul ({unit})",
        ylabel=mark_if_sampled("worst-case error bound (m)", design.worst_case_is_sampled),
        title="Error against fronthaul",
    )
    use_log_scale_if_wide(axes, "x", totals_bps_hz)
    use_log_scale_if_wide(axes, "y", list(curves_m.values()), ratio=4)
    axes.grid()
    add_legend_below(axes, 4)


#: Each panel, under the name by which a user asks for it.
PANELS: dict[str, Callable[[Axes, Design], None]] = {
    "layout": _draw_layout,
    "error": maps.draw_error,
    "spectra": _draw_spectra,
    "bits": _draw_bits,
    "common": _draw_common,
    "sections": _draw_sections,
    "convergence": _draw_convergence,
    "capacities": maps.draw_capacities,
    "trade-off": _draw_trade_off,
}
