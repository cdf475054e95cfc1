"""The command `locate`, which prints the fix that `cranpos.locate` finds."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import cranpos
from cranpos.cli import options
from cranpos.cli.console import print_json, print_line, print_table
from cranpos.output import format_significant

if TYPE_CHECKING:
    from cranpos.recordings.fix import Fix


def locate(
    source: Annotated[
        str, typer.Argument(metavar="SOURCE", help="A site list, a scenario or a design.")
    ],
    files: Annotated[
        list[str],
        typer.Argument(
            metavar="FILES...",
            help=f"Recordings, encoded files or folders. {options.FILE_NAMING_HELP}",
        ),
    ],
    reference: Annotated[
        list[str] | None,
        typer.Option(
            metavar="FILES=X,Y",
            help="A folder of recordings of a transmitter at a known place, to calibrate the "
            "clocks. For geographic sites X,Y is LONGITUDE,LATITUDE. Repeatable.",
        ),
    ] = None,
    region: options.Region = None,
    sample_rate_hz: options.SampleRate = None,
    plot: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Draw the map as a .png, .pdf or .svg.")
    ] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Save the fix and its map as a .geojson.")
    ] = None,
    report: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write a report as a .html page.")
    ] = None,
    json: options.Json = False,
) -> None:
    """Find a transmitter from the sites' recordings, raw or encoded."""
    fix = cranpos.locate(
        source,
        files,
        reference=reference or (),
        region=region,
        sample_rate_hz=sample_rate_hz,
        plot=plot,
        out=out,
        report=report,
    )
    if json:
        print_json(fix.to_dict())
    else:
        _print_summary(fix, saved=[path for path in (plot, out, report) if path])


def _print_summary(fix: "Fix", saved: list[Path]) -> None:
    from cranpos.scenario.coordinates import format_position

    rows = [
        ("Fix", format_position(fix.scenario, fix.position_m)),
        ("95% ellipse", fix.describe_ellipse(fix.places[0])),
    ]
    for place in fix.alternatives:
        position = format_position(fix.scenario, place.position_m)
        rows.append(("Rival place", f"{position}, with {fix.describe_ellipse(place)}"))
    used_sites = [site for site in fix.sites if site.used]
    duration = f"{format_significant(fix.duration_s)} s"
    rows.append(("From", f"{duration} of signal, at {len(used_sites)} of {len(fix.sites)} sites"))
    if saved:
        rows.append(("Saved", ", ".join(str(path) for path in saved)))
    print_table(rows)
    print_line()
    print_table(fix.site_table())
