"""The command `survey`, which makes a scenario from the sites' recordings."""

from pathlib import Path
from typing import Annotated

import typer

import cranpos
from cranpos.cli import options
from cranpos.cli.console import print_json


def survey(
    sites: Annotated[str, typer.Argument(metavar="SITES", help="A site list, with names.")],
    recordings: Annotated[
        list[str],
        typer.Argument(
            metavar="RECORDINGS...", help=f"Files or folders. {options.FILE_NAMING_HELP}"
        ),
    ],
    out: Annotated[Path, typer.Option(metavar="FILE.toml", help="The scenario to write.")],
    capacity_bps_hz: Annotated[
        float, typer.Option(help="Each link's capacity, for each Hz that was recorded.")
    ] = 0.05,
    region: options.Region = None,
    sample_rate_hz: options.SampleRate = None,
    json: options.Json = False,
) -> None:
    """Write a scenario for solve, from what the sites heard."""
    from cranpos.api import check_outputs
    from cranpos.cli.survey_summary import print_survey_summary, summarize_survey

    check_outputs({"--out": (out, (".toml",))}, sites, region)
    scenario = cranpos.survey(
        sites,
        recordings,
        out,
        capacity_bps_hz=capacity_bps_hz,
        region=region,
        sample_rate_hz=sample_rate_hz,
    )
    summary = summarize_survey(scenario)
    if json:
        print_json({**summary, "files": [str(out)]})
    else:
        print_survey_summary(summary, out)
