from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import cranpos
from cranpos.cli import options as o
from cranpos.cli.commands.survey import _FILES, _Region, _SampleRate
from cranpos.cli.console import say, say_json, say_table
from cranpos.output import figure

if TYPE_CHECKING:
    from cranpos.recordings.fix import Fix


def _describe(fix: "Fix", saved: list[Path]) -> None:
    from cranpos.scenario.positions import located

    used = sum(site.used for site in fix.sites)
    rows = [
        ("Fix", located(fix.scenario, fix.position_m)),
        ("95% ellipse", fix.described(fix.places[0])),
    ]
    rows += [
        ("Rival place", f"{located(fix.scenario, p.position_m)}, with {fix.described(p)}")
        for p in fix.alternatives
    ]
    rows.append(
        ("From", f"{figure(fix.duration_s)} s of signal, at {used} of {len(fix.sites)} sites")
    )
    say_table(rows + [("Saved", ", ".join(map(str, saved)))] * bool(saved))
    say()
    say_table(fix.site_table())


def locate(
    source: Annotated[
        str, typer.Argument(metavar="SOURCE", help="A site list, a scenario or a design.")
    ],
    files: Annotated[
        list[str],
        typer.Argument(metavar="FILES...", help=f"Recordings, encoded files or folders. {_FILES}"),
    ],
    reference: Annotated[
        list[str] | None,
        typer.Option(
            metavar="FILES=X,Y",
            help="A folder of recordings of a transmitter at a known place, to calibrate the clocks. "
            "For geographic sites X,Y is LONGITUDE,LATITUDE. Repeatable.",
        ),
    ] = None,
    region: _Region = None,
    sample_rate_hz: _SampleRate = None,
    plot: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The map, as a .png, .pdf or .svg.")
    ] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The same, as a .geojson.")
    ] = None,
    report: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A page to send, as a .html.")
    ] = None,
    json: o.Json = False,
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
    say_json(fix.to_dict()) if json else _describe(
        fix, [path for path in (plot, out, report) if path]
    )
