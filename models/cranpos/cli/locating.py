"""The commands that the centre runs on the sites' recordings."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import cranpos
from cranpos.cli import options as o
from cranpos.cli.console import command_line, say, say_json, say_table
from cranpos.output import figure

if TYPE_CHECKING:
    from cranpos.recordings.fix import Fix

_FILES = "A file belongs to the site whose name is in its own, or is given as NAME=FILE."
_Region = Annotated[
    Path | None,
    typer.Option(
        metavar="FILE", help="Where the transmitter can be. Default: all around the sites."
    ),
]
_SampleRate = Annotated[float | None, typer.Option(metavar="R", help="For files without a header.")]


def survey(
    sites: Annotated[str, typer.Argument(metavar="SITES", help="A site list, with names.")],
    recordings: Annotated[
        list[str], typer.Argument(metavar="RECORDINGS...", help=f"Files or folders. {_FILES}")
    ],
    out: Annotated[Path, typer.Option(metavar="FILE.toml", help="The scenario to write.")],
    capacity_bps_hz: Annotated[
        float, typer.Option(help="Each link's, for each Hz that was recorded.")
    ] = 0.05,
    region: _Region = None,
    sample_rate_hz: _SampleRate = None,
    json: o.Json = False,
) -> None:
    """Write a scenario for solve, from what the sites heard."""
    from cranpos.api import check_outputs
    from cranpos.cli.survey_summary import describe_survey, surveyed

    check_outputs({"--out": (out, (".toml",))}, sites, region)

    found = surveyed(
        cranpos.survey(
            sites,
            recordings,
            out,
            capacity_bps_hz=capacity_bps_hz,
            region=region,
            sample_rate_hz=sample_rate_hz,
        )
    )
    if json:
        return say_json(found | {"files": [str(out)]})
    return describe_survey(
        found, [("Saved", str(out)), ("Next", command_line(["cranpos", "solve", str(out)]))]
    )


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
