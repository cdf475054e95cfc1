"""The command `check`, which shows what was read from a scenario's files and solves nothing.

The figures come from the dictionary that `scenario.overview.overview` returns, which is called
`facts` here. With `--json`, that dictionary is printed unchanged.
"""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from cranpos.cli import options
from cranpos.cli.console import Row, print_json, print_table
from cranpos.output import format_list, format_significant

if TYPE_CHECKING:
    from cranpos.scenario.schema import Scenario

_KILOMETRES_ABOVE_M = 1e5  # The lengths of a wider network are shown in km.
_BITS_BELOW_MBPS = 0.01  # If every link is thinner, capacities are shown in bit/s.


def check(
    scenario: options.ScenarioName,
    plot: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="Draw the sites, the region, the obstacles and the spectra."
        ),
    ] = None,
    overrides: options.Overrides = None,
    json: options.Json = False,
) -> None:
    """Show what was read from a scenario's files. It solves nothing."""
    from cranpos.scenario.overview import overview

    loaded = options.open_scenario(scenario, overrides)
    if plot:
        from cranpos.presentation.plots.inputs import plot_inputs

        plot_inputs(loaded, plot)
    facts = overview(loaded)
    if json:
        print_json(facts)
        return
    rows = _summary_rows(loaded, facts)
    if plot:
        rows.append(("Saved", str(plot)))
    print_table(rows)


def _summary_rows(scenario: "Scenario", facts: dict[str, Any]) -> list[Row]:
    from cranpos.scenario.overview import spectrum_label

    rows = _network_rows(facts)
    if not facts["known_waveform"]:
        rows.append(("Waveform", "unknown, and so is the clock: sites are cross-correlated"))
    if facts["obstacles"]:
        rows += _obstacle_rows(facts["obstacles_read"])
    if facts["candidates"]:
        rows.append(("Candidates", f"{facts['candidates']:,}"))
    for key, levels in facts["spectra"].items():
        rows.append((spectrum_label(scenario, key), _describe_spectrum(levels)))
    return rows


def _network_rows(facts: dict[str, Any]) -> list[Row]:
    """Return the rows that every scenario has."""
    is_wide = max(facts["extent_m"]) > _KILOMETRES_ABOVE_M
    unit_m = 1e3 if is_wide else 1
    unit = "km" if is_wide else "m"
    area_unit = "square kilometres" if is_wide else "square metres"

    extent = " by ".join(f"{side_m / unit_m:,.1f}" for side_m in facts["extent_m"])
    site_heights = _format_range(facts["heights_m"], "m")
    frame = "local metres"
    if facts["origin_deg"]:
        longitude, latitude = facts["origin_deg"]
        frame = f"metres east and north of longitude {longitude}, latitude {latitude}"
    nearest = "none"
    pair = facts["nearest_pair"]
    if pair:
        nearest = f"{' and '.join(pair['sites'])}, {pair['distance_m'] / unit_m:,.1f} {unit} apart"
    return [
        ("Sites", f"{facts['sites']:,}"),
        ("Extent", f"{extent} {unit}"),
        ("Heights", f"{site_heights}, and the target's {facts['target_height_m']:g} m"),
        ("Frame", frame),
        ("Nearest pair", nearest),
        ("Capacities", _describe_capacities(facts["capacity_mbps"])),
        ("Region area", f"{facts['region_area_m2'] / unit_m**2:,.0f} {area_unit}"),
        ("Noise floor", f"{facts['noise_floor_dbm_hz']:.1f} dBm/Hz"),
    ]


def _describe_capacities(range_mbps: list[float] | None) -> str:
    if not range_mbps:
        return "none, so it can be planned but not solved"
    if max(range_mbps) < _BITS_BELOW_MBPS:
        return _format_range([1e6 * mbps for mbps in range_mbps], "bit/s")
    return _format_range(range_mbps, "Mbit/s")


def _describe_spectrum(levels: dict[str, Any]) -> str:
    from cranpos.scenario.overview import EMPTY_DBM_HZ

    if levels["mean_dbm_hz"] is None:
        return "no power"
    has_empty_bins = levels["least_dbm_hz"] < EMPTY_DBM_HZ
    lowest = "none" if has_empty_bins else f"{levels['least_dbm_hz']:.1f}"
    highest = f"{levels['most_dbm_hz']:.1f}"
    return f"{levels['mean_dbm_hz']:.1f} dBm/Hz in the mean, from {lowest} to {highest}"


def _obstacle_rows(obstacles: dict[str, Any]) -> list[Row]:
    """Return the rows that describe the obstacles. A row whose text is empty is left out."""
    from cranpos.presentation.wording import plural

    counts = {"footprint": obstacles["footprints"], "wall": obstacles["walls"]}
    kinds = [f"{count:,} {plural(kind, count)}" for kind, count in counts.items() if count]

    heights = "none"
    if obstacles["heights_m"]:
        heights = _format_range([round(height, 3) for height in obstacles["heights_m"]], "m")
    height_sources = {
        f"{source['column']} in {source['unit']}": source["count"]
        for source in obstacles["heights"]
    }
    height_sources["obstacles.height_m"] = obstacles["of_usual_height"]
    endless = "none"
    if obstacles["endless"]:
        endless = f"{obstacles['endless']:,}, which block at any height"

    rows = [
        ("Obstacles", " and ".join(kinds)),
        ("  layers", _format_counts(obstacles["layers"])),
        ("  heights", heights),
        ("  heights from", _format_counts(height_sources)),
        ("  columns not used", format_list(obstacles["unused_columns"])),
        ("  endless", endless),
        ("  off the ground", f"{obstacles['raised']:,}" if obstacles["raised"] else ""),
        ("  left out", _format_counts(obstacles["left_out"])),
        ("  links blocked", _format_share(obstacles["blocked_share"])),
    ]
    return [(label, text) for label, text in rows if text]


def _format_range(ends: list[float], unit: str) -> str:
    """Return a range such as "2 to 5 m", or one figure if its ends look the same."""
    low, high = [format_significant(end, 6) for end in ends]
    if low == high:
        return f"{low} {unit}"
    return f"{low} to {high} {unit}"


def _format_counts(counts: dict[str, int]) -> str:
    return format_list([f"{name} ({count:,})" for name, count in counts.items() if count])


def _format_share(share: float | None) -> str:
    """Return a share as a percentage, or an empty text, which drops its row, for None."""
    if share is None:
        return ""
    if 0 < share < 0.01:
        return "under 1%"
    return f"{share:.0%}"
