"""`check`: show what was read, and solve nothing."""

from pathlib import Path
from typing import Annotated, Any

import typer

from cranpos.cli import options as o
from cranpos.cli.console import say_json, say_table
from cranpos.output import figure


def _span(values: list[float], unit: str) -> str:
    return " to ".join(dict.fromkeys(figure(value, 6) for value in values)) + f" {unit}"


def _rows(found: dict[str, Any]) -> list[tuple[str, str]]:
    origin, pair, capacity = found["origin_deg"], found["nearest_pair"], found["capacity_mbps"]
    frame = "metres east and north of longitude {}, latitude {}".format(*origin) if origin else "local metres"
    rows = [
        ("Sites", f"{found['sites']:,}"),
        ("Extent", "{:,.1f} by {:,.1f} m".format(*found["extent_m"])),
        ("Heights", f"{_span(found['heights_m'], 'm')}, and the target's {found['target_height_m']:g} m"),
        ("Frame", frame),
        ("Nearest pair", f"{' and '.join(pair['sites'])}, {pair['distance_m']:,.1f} m apart" if pair else "none"),
        ("Capacities", _span(capacity, "Mbit/s") if capacity else "none, so it can be planned but not solved"),
        ("Region area", f"{found['region_area_m2']:,.0f} square metres"),
        ("Noise floor", f"{found['noise_floor_dbm_hz']:.1f} dBm/Hz"),
    ]
    if not found["known_waveform"]:
        rows.append(("Waveform", "unknown, and so is the clock: sites are cross-correlated"))
    rows += [(key.capitalize(), f"{found[key]:,}") for key in ("obstacles", "candidates") if found[key]]
    for key, levels in found["spectra"].items():
        shown = "{:.1f} dBm/Hz in the mean, from {:.1f} to {:.1f}"
        rows.append((key, "no power" if levels["mean_dbm_hz"] is None else shown.format(*levels.values())))
    return rows


def check(
    scenario: o.ScenarioName,
    plot: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Draw the sites, the region and the spectra.")
    ] = None,
    set_: o.Set = None,
    json: o.Json = False,
) -> None:
    """Show what was read from a scenario's files. It solves nothing."""
    from cranpos.scenario.overview import overview

    loaded = o.scenario_from(scenario, set_)
    if plot:
        from cranpos.plots.inputs import plot_inputs

        plot_inputs(loaded, plot)
    found = overview(loaded)
    say_json(found) if json else say_table([*_rows(found), *([("Saved", str(plot))] if plot else [])])
