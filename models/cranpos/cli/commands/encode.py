"""The command `encode`, which a site runs to compress its recording."""

import sys
from contextlib import redirect_stdout
from typing import TYPE_CHECKING, Annotated

import typer

import cranpos
from cranpos.cli import options
from cranpos.cli.console import JsonOutput, print_json, print_line, print_problem
from cranpos.errors import Interrupted

if TYPE_CHECKING:
    from cranpos.recordings.encode import Sent

_STANDARD_STREAM = "-"


def encode(
    design: options.DesignFile,
    recording: Annotated[
        str,
        typer.Argument(metavar="RECORDING", help="One site's samples, or - for standard input."),
    ],
    out: Annotated[
        str | None,
        typer.Option(
            metavar="FILE",
            help="The encoded file, or - for standard output. Default: the recording's name with "
            "the suffix .cranpos, in the current folder, or - if the recording is -.",
        ),
    ] = None,
    site: Annotated[
        str | None,
        typer.Option(
            metavar="NAME",
            help="The site that recorded. Default: the site named in the file's name.",
        ),
    ] = None,
    sample_rate_hz: Annotated[
        float | None, typer.Option(help="The sample rate of a recording that has no header.")
    ] = None,
    form: Annotated[
        str | None,
        typer.Option(
            metavar="cu8|cs8|cs16|cf32",
            help="The sample format of a recording that has no header. "
            "Default: the file's suffix, or cu8 for standard input.",
        ),
    ] = None,
    json: options.Json = False,
) -> None:
    """Compress one site's recording to the bytes that a design allows it."""
    if out is None:
        out = _default_output(recording)
    # If the encoded bytes go to standard output, not even an error in JSON may follow them.
    JsonOutput.is_taken = out == _STANDARD_STREAM
    try:
        sent = cranpos.encode(design, recording, out, site, sample_rate_hz, form)
    except Interrupted as interruption:
        print_problem("warning", str(interruption))
        if interruption.kept:
            _print_summary(interruption.kept, out, json)
        raise
    _print_summary(sent, out, json)


def _default_output(recording: str) -> str:
    if recording == _STANDARD_STREAM:
        return _STANDARD_STREAM
    return str(options.output_path(None, recording, ".cranpos"))


def _print_summary(sent: "Sent", out: str, as_json: bool) -> None:
    """Print what was sent. If the encoded bytes went to standard output, use standard error."""
    is_streamed = out == _STANDARD_STREAM
    with redirect_stdout(sys.stderr if is_streamed else sys.stdout):
        # `encode` may have set this flag to protect the bytes, which the redirection does here.
        JsonOutput.is_taken = False
        if as_json:
            print_json(sent.to_dict())
        elif is_streamed:
            print_line(sent.headline())
        else:
            print_line(f"{sent.headline()}. Saved {out}")
