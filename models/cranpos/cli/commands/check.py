"""`check`: show what was read, and solve nothing."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from cranpos.cli import options as o
from cranpos.cli.console import say_json, say_table
from cranpos.output import figure, listed

if TYPE_CHECKING:
    from cranpos.scenario.schema import Scenario

_WIDE_M, _THIN_MBPS = 1e5, 0.01  # Past these, lengths are in km and rates in bit/s.


def _span(values: list[float], unit: str) -> str:
    return " to ".join(dict.fromkeys(figure(value, 6) for value in values)) + f" {unit}"


def _capacities(mbps: list[float]) -> str:
    return (
        _span([1e6 * own for own in mbps], "bit/s")
        if max(mbps) < _THIN_MBPS
        else _span(mbps, "Mbit/s")
    )


def _counts(counts: dict[str, int]) -> str:
    return listed([f"{name} ({count:,})" for name, count in counts.items() if count])


def _obstacle_rows(read: dict[str, Any]) -> list[tuple[str, str]]:
    kinds = [
        f"{read[kind]:,} {kind[: -1 if read[kind] == 1 else None]}"
        for kind in ("footprints", "walls")
        if read[kind]
    ]
    sources = {f"{own['column']} in {own['unit']}": own["count"] for own in read["heights"]}
    heights, share = read["heights_m"], read["blocked_share"]
    rows = {
        "Obstacles": " and ".join(kinds),
        "  layers": _counts(read["layers"]),
        "  heights": _span([round(own, 3) for own in heights], "m") if heights else "none",
        "  heights from": _counts(sources | {"obstacles.height_m": read["of_usual_height"]}),
        "  columns not used": listed(read["unused_columns"]),
        "  endless": f"{read['endless']:,}, which block at any height"
        if read["endless"]
        else "none",
        "  off the ground": f"{read['raised']:,}" if read["raised"] else "",
        "  left out": _counts(read["left_out"]),
        "  links blocked": ""
        if share is None
        else "under 1%"
        if 0 < share < 0.01
        else f"{share:.0%}",
    }
    return [(name, text) for name, text in rows.items() if text]


def _rows(scenario: "Scenario", found: dict[str, Any]) -> list[tuple[str, str]]:
    from cranpos.scenario.overview import EMPTY_DBM_HZ, spectrum_label

    scale, unit, word = (
        (1e3, "km", "kilometres") if max(found["extent_m"]) > _WIDE_M else (1, "m", "metres")
    )
    origin, pair, capacity = found["origin_deg"], found["nearest_pair"], found["capacity_mbps"]
    frame = (
        "metres east and north of longitude {}, latitude {}".format(*origin)
        if origin
        else "local metres"
    )
    rows = [
        ("Sites", f"{found['sites']:,}"),
        ("Extent", " by ".join(f"{side / scale:,.1f}" for side in found["extent_m"]) + f" {unit}"),
        (
            "Heights",
            f"{_span(found['heights_m'], 'm')}, and the target's {found['target_height_m']:g} m",
        ),
        ("Frame", frame),
        (
            "Nearest pair",
            f"{' and '.join(pair['sites'])}, {pair['distance_m'] / scale:,.1f} {unit} apart"
            if pair
            else "none",
        ),
        (
            "Capacities",
            _capacities(capacity) if capacity else "none, so it can be planned but not solved",
        ),
        ("Region area", f"{found['region_area_m2'] / scale**2:,.0f} square {word}"),
        ("Noise floor", f"{found['noise_floor_dbm_hz']:.1f} dBm/Hz"),
    ]
    if not found["known_waveform"]:
        rows.append(("Waveform", "unknown, and so is the clock: sites are cross-correlated"))
    if found["obstacles"]:
        rows += _obstacle_rows(found["obstacles_read"])
    if found["candidates"]:
        rows.append(("Candidates", f"{found['candidates']:,}"))
    for key, levels in found["spectra"].items():
        has_gaps = (levels["least_dbm_hz"] or 0) < EMPTY_DBM_HZ
        shown = "{0:.1f} dBm/Hz in the mean, " + (
            "from none to {2:.1f}" if has_gaps else "from {1:.1f} to {2:.1f}"
        )
        rows.append(
            (
                spectrum_label(scenario, key),
                "no power" if levels["mean_dbm_hz"] is None else shown.format(*levels.values()),
            )
        )
    return rows


def check(
    scenario: o.ScenarioName,
    plot: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="Draw the sites, the region, the obstacles and the spectra."
        ),
    ] = None,
    set_: o.Set = None,
    json: o.Json = False,
) -> None:
    """Show what was read from a scenario's files. It solves nothing."""
    from cranpos.scenario.overview import overview

    loaded = o.scenario_from(scenario, set_)
    if plot:
        from cranpos.presentation.plots.inputs import plot_inputs

        plot_inputs(loaded, plot)
    found = overview(loaded)
    say_json(found) if json else say_table(
        [*_rows(loaded, found), *([("Saved", str(plot))] if plot else [])]
    )
