"""The picture of a design."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.collections import PolyCollection
from matplotlib.ticker import MaxNLocator

from cranpos.design.design import Design
from cranpos.errors import InputError, require_choice
from cranpos.physics.oran.radio import on_grid
from cranpos.presentation.plots import maps
from cranpos.presentation.plots.labels import site_labels
from cranpos.presentation.plots.style import (
    COLOURS,
    colour_bar,
    dash_style,
    drawing,
    frequency_unit,
    legend_below,
    line_style,
    log_if_wide,
    short,
)
from cranpos.scenario.quantities import band_edges

_ROWS = 24  # The most sites whose names fit down the side of a panel.
_TRACE = 1e-4  # Of the largest rate in any bin. One with less is drawn as not sent.


def _frequency_axis(axes: Any, design: Design) -> np.ndarray:
    edges = band_edges(on_grid(design.scenario))
    unit, name = frequency_unit(edges[-1])
    axes.set(
        xlabel=f"frequency from the centre ({name})",
        xlim=(1.02 * edges[0] / unit, 1.02 * edges[-1] / unit),
    )
    axes.grid()
    return edges / unit


def draw_spectra(axes: Any, design: Design) -> None:
    """Quantization noise where a bin is sent, over the receiver's own noise."""
    edges, shown = _frequency_axis(axes, design), design.problem.active[:3]
    noise = 10 * np.log10(design.problem.links.noise[shown])
    shared, names = np.allclose(noise, noise[0]), site_labels(axes.figure, design.scenario)
    for n, site in enumerate(shown):
        name, level = names[site], design.quantization_noise_dbm_hz[site]
        style = line_style(n) | {
            "markersize": 2.5,
            "markevery": max(1, np.isfinite(level).sum() // 100),
        }
        axes.plot(
            (edges[1:] + edges[:-1]) / 2,
            np.where(np.isinf(level), np.nan, level),
            label=f"site {name}",
            **style,
        )
        thin = {"color": "grey"} if shared else dash_style(n)
        axes.stairs(noise[n], edges, baseline=None, linewidth=0.7, **thin)
    axes.plot([], [], color="grey", linewidth=0.7, label="receiver noise (thin)")
    axes.set(ylabel="noise density (dBm/Hz)", title="Quantization noise (a gap is a dropped bin)")
    legend_below(axes, 2)


def draw_bits(axes: Any, design: Design) -> None:
    """A row for each site."""
    edges, (unit, scale) = _frequency_axis(axes, design), design.rate_unit
    scale /= 1 if unit == "bit/s/Hz" else design.scenario.signal.bandwidth_hz / 1e6
    shown, names = design.problem.active[:_ROWS], site_labels(axes.figure, design.scenario)
    bits = design.share[shown] * design.problem.links.rows(shown).bits(
        design.allocation.rows(shown)
    )
    bits = np.ma.masked_less_equal(bits * scale, _TRACE * scale * bits.max())
    mesh = axes.pcolormesh(
        edges, np.arange(len(shown) + 1) - 0.5, bits, cmap="cividis", vmin=0, rasterized=True
    )
    colour_bar(axes, mesh, f"rate ({unit if unit == 'bit/s/Hz' else 'Mbit/s per MHz'})")
    axes.set_yticks(range(len(shown)), [names[site] for site in shown])
    axes.set(ylim=(len(shown) - 0.5, -0.5), title="Where the bits go (white is not sent)")
    axes.grid(False)


def draw_common(axes: Any, design: Design) -> None:
    """A row for each site, with a bar for its share of each bin. Shares are nested, so a bar is cut into layers."""
    problem = design.problem
    if not problem.links.nests_tones:
        raise InputError('the panel "common" is for a design whose signal.known is false')
    edges, names = _frequency_axis(axes, design), site_labels(axes.figure, design.scenario)
    rate, shown = design.share * problem.links.bits(design.allocation), problem.active[:_ROWS]
    share = (design.share * (rate > _TRACE * rate.max()))[problem.active]
    levels = np.vstack([np.zeros(share.shape[1]), np.sort(share, axis=0)])  # (layers + 1, bins)
    sends = (share[:, None] > levels[:-1]) & (np.diff(levels, axis=0) > 0)  # (sites, layers, bins)
    row, layer, k = np.nonzero(sends[:_ROWS])
    low, high = (row + 0.45 - 0.9 * levels[n, k] / share.max() for n in (layer, layer + 1))
    corners = np.transpose(
        [[edges[k], low], [edges[k + 1], low], [edges[k + 1], high], [edges[k], high]], (2, 0, 1)
    )
    bars = PolyCollection(
        list(corners), array=sends.sum(axis=0)[layer, k], linewidth=0, rasterized=True
    )
    bars.set(cmap=colormaps["viridis_r"].resampled(len(share)), clim=(0.5, len(share) + 0.5))
    colour_bar(axes, axes.add_collection(bars), "sites that send these tones")
    axes.child_axes[-1].yaxis.set_major_locator(MaxNLocator(integer=True))
    axes.hlines(
        np.arange(len(shown)) + 0.45, edges[0], edges[-1], color="#BBBBBB", linewidth=0.5, zorder=0
    )
    axes.set_yticks(range(len(shown)), [names[site] for site in shown])
    axes.set(
        ylim=(len(shown) - 0.5, -0.5),
        title=f"Tones in common (a full bar is {100 * share.max():.3g}% of a bin)",
    )
    axes.grid(False)


def _draw_changes(axes: Any, design: Design) -> None:
    """Without a cover there is no cover bound. The paper's own test of convergence is drawn instead."""
    rounds = [entry for entry in design.history if entry.change]
    axes.plot(
        [entry.round for entry in rounds], [entry.change for entry in rounds], **line_style(0)
    )
    axes.set(xlabel="round", ylabel="relative change in the spectra", title="Convergence")
    log_if_wide(axes, "y", [entry.change for entry in rounds])
    axes.xaxis.get_major_locator().set_params(integer=True)
    axes.grid()


def draw_convergence(axes: Any, design: Design) -> None:
    """Each round's own iterate, which can be worse than the one before."""
    rounds = [entry for entry in design.history if entry.cover_bound_m is not None]
    if design.history and not rounds:
        _draw_changes(axes, design)
        return
    axes.set(xlabel="round (0 is the start)", ylabel="cover bound (m)", title="Convergence")
    if not rounds:
        axes.text(
            0.5,
            0.5,
            f"the method {design.method!r} has no rounds",
            ha="center",
            transform=axes.transAxes,
        )
        return
    bounds = [entry.cover_bound_m or 0.0 for entry in rounds]
    axes.plot([entry.round for entry in rounds], bounds, **line_style(0))
    axes.set_ylim(0, 1.1 * max(bounds))
    axes.xaxis.get_major_locator().set_params(integer=True)
    axes.grid()


def draw_sections(axes: Any, design: Design) -> None:
    """A row for each site, in which each symbol that it uses has a line of its own."""
    if not design.sections:
        raise InputError('the panel "sections" is for a design whose fronthaul.quantizer is "bfp"')
    shown, names = design.problem.active[:_ROWS], site_labels(axes.figure, design.scenario)
    for row, own in enumerate(design.sections[site] for site in shown):
        symbols = 1 + max(section.symbol for section in own)
        for s in own:
            top = row - 0.4 + 0.8 * s.symbol / symbols
            axes.broken_barh(
                [(k, 1) for k in s.blocks],
                (top, 0.8 / symbols),
                color=COLOURS[s.symbol % 6],
                linewidth=0,
            )
    labels = [f"{names[j]}, {design.sections[j][0].mantissa_bits} bits" for j in shown]
    axes.set_yticks(range(len(shown)), labels)
    axes.set(
        xlim=(0, design.share.shape[1]), ylim=(len(shown) - 0.4, -0.6), xlabel="resource block"
    )
    axes.set_title("Blocks sent, with a colour for each symbol")


def draw_trade_off(axes: Any, design: Design) -> None:
    from cranpos.optimize.planning.curve import trade_off

    total, (unit, scale) = float(design.problem.capacity.sum()), design.rate_unit
    totals, errors = trade_off(design.scenario, total * np.geomspace(1 / 8, 8, 7))
    for n, (name, values) in enumerate(errors.items()):
        axes.plot(scale * totals, values, label=name, **line_style(n))
    axes.plot(
        scale * total, design.worst_case_m, "*", color="black", markersize=11, label="this design"
    )
    worst = "sampled " * design.worst_case_is_sampled + "worst-case error bound (m)"
    axes.set(xlabel=f"total fronthaul ({unit})", ylabel=worst, title="Error against fronthaul")
    log_if_wide(axes, "x", totals)
    log_if_wide(axes, "y", list(errors.values()), 4)
    axes.grid()
    legend_below(axes, 4)


# Sites. The trade-off takes seven more plans, so only a small plan gets it unasked.
_QUICK_TO_PLAN = 20
PANELS: dict[str, Callable[[Any, Design], None]] = {
    "layout": lambda axes, design: maps.draw_deployment(
        axes, design.scenario, design.problem.circles
    ),
    "error": maps.draw_error,
    "spectra": draw_spectra,
    "bits": draw_bits,
    "common": draw_common,
    "sections": draw_sections,
    "convergence": draw_convergence,
    "capacities": maps.draw_capacities,
    "trade-off": draw_trade_off,
}


def _usual_panels(design: Design) -> list[str]:
    """Those that have something to show."""
    plan, links = design.plan, design.problem.links
    bounds = [entry.cover_bound_m for entry in design.history if entry.cover_bound_m]
    if design.sections:
        last = ["sections"]
    elif links.nests_tones:
        last = ["common", "bits"]
    elif plan:
        plain = design.problem.has_exact_optimum and not (
            design.scenario.obstacles or plan.outages or plan.coverage or plan.most_sites
        )
        last = ["bits", *(["trade-off"] if plain and len(design.sites) <= _QUICK_TO_PLAN else [])]
    else:
        last = ["spectra", "convergence" if bounds and max(bounds) > 1.2 * min(bounds) else "bits"]
    return ["capacities" if plan else "layout", "error", *last]


def design_figure(design: Design, panels: Sequence[str] = ()) -> Any:
    for name in panels:
        require_choice("panel", name, PANELS)
    panels = panels or _usual_panels(design)
    solved = design.status in ("optimal", "local_optimum", "feasible")
    title = (
        "" if solved else f"Not a solution: the solver stopped with status {short(design.status)}"
    )
    with drawing(len(panels), title) as all_axes:
        for axes, name in zip(all_axes, panels, strict=True):
            PANELS[name](axes, design)
    return all_axes[0].figure
