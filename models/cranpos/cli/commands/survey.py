from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import cranpos
from cranpos.cli import options as o
from cranpos.cli.console import command_line, say_json

if TYPE_CHECKING:
    pass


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
