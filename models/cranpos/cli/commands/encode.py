"""The command that a site runs."""

import sys
from contextlib import redirect_stdout
from typing import Annotated

import typer

import cranpos
from cranpos.cli import options as o
from cranpos.cli.console import JsonOutput, complain, say, say_json
from cranpos.errors import Interrupted


def encode(
    design: o.DesignFile,
    recording: Annotated[
        str, typer.Argument(metavar="RECORDING", help="One site's samples. - is standard input.")
    ],
    out: Annotated[
        str | None,
        typer.Option(metavar="FILE", help="- is standard output. Default: NAME.cranpos, here."),
    ] = None,
    site: Annotated[
        str | None, typer.Option(metavar="NAME", help="Default: the one in the file's name.")
    ] = None,
    sample_rate_hz: Annotated[
        float | None, typer.Option(help="For samples without a header.")
    ] = None,
    form: Annotated[
        str | None,
        typer.Option(metavar="cu8|cs8|cs16|cf32", help="Of those samples. Default: by the suffix."),
    ] = None,
    json: o.Json = False,
) -> None:
    """Compress one site's recording to the bytes that a design allows it."""
    if out is None:
        out = "-" if recording == "-" else str(o.output_path(None, recording, ".cranpos"))
    JsonOutput.used = out == "-"  # Not even an error may follow the bytes.
    stopped = None
    try:
        sent = cranpos.encode(design, recording, out, site, sample_rate_hz, form)
    except Interrupted as error:
        sent, stopped = error.kept, error
        complain("warning", str(error))
    if sent:
        with redirect_stdout(sys.stderr if out == "-" else sys.stdout):
            JsonOutput.used = False
            say_json(sent.to_dict()) if json else say(
                sent.headline() + f". Saved {out}" * (out != "-")
            )
    if stopped:
        raise stopped
