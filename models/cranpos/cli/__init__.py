"""Thin commands over the public API. Each imports what it needs only when it runs."""

import os
import sys
import warnings
from collections.abc import Callable
from functools import partial, wraps
from inspect import signature
from typing import Annotated, Any

import typer

from cranpos._version import __version__
from cranpos.cli.commands.check import check
from cranpos.cli.commands.compare import compare
from cranpos.cli.commands.encode import encode
from cranpos.cli.commands.evaluate import evaluate
from cranpos.cli.commands.export import export
from cranpos.cli.commands.init import init
from cranpos.cli.commands.locate import locate
from cranpos.cli.commands.plan import plan
from cranpos.cli.commands.plot import plot
from cranpos.cli.commands.report import report
from cranpos.cli.commands.simulate import simulate
from cranpos.cli.commands.solve import solve
from cranpos.cli.commands.solvers import solvers
from cranpos.cli.commands.survey import survey
from cranpos.cli.commands.sweep import sweep
from cranpos.cli.console import JsonOutput, complain, say_json
from cranpos.errors import CranposError, CranposWarning, InputError
from cranpos.progress import progress
from cranpos.threads import default_to_one_thread


def _as_command(command: Callable[..., None]) -> Callable[..., None]:
    """With progress from its start, and a check: some pairs of typer and click pass a missing argument on as None."""

    @wraps(command)
    def checked(**given: Any) -> None:
        for name, parameter in signature(command).parameters.items():
            if parameter.default is parameter.empty and given.get(name) is None:
                raise InputError(
                    f"{name.upper()} is missing. See `cranpos {command.__name__} --help`."
                )
        with progress(f"cranpos {command.__name__}"):
            command(**given)

    return checked


app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in (
    init,
    check,
    solve,
    compare,
    plan,
    evaluate,
    simulate,
    sweep,
    survey,
    encode,
    locate,
    plot,
    report,
    export,
    solvers,
):
    app.command()(_as_command(command))


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"cranpos {__version__}")
        raise typer.Exit


@app.callback(context_settings={"help_option_names": ["-h", "--help"]})
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show it.")
    ] = False,
) -> None:
    """Design how radio sites quantize for their fronthaul, so that the worst position error is least.

    Try `cranpos solve paper`. Exit status: 0 done, 2 bad input, 3 no acceptable solution.
    """


def _show_warning(
    shown: set[str], message: Any, category: type[Warning], *where: Any, **more: Any
) -> None:
    """Each text once, though a command also solves baselines that give the same."""
    if issubclass(category, CranposWarning) and str(message) not in shown:
        shown.add(str(message))
        complain("warning", str(message))


def main(arguments: list[str] | None = None) -> None:
    default_to_one_thread()
    try:
        try:
            _run(arguments)
        finally:
            sys.stdout.flush()
    except OSError as error:  # Files report their own, so this is nearly always standard output.
        if not isinstance(error, BrokenPipeError):
            complain(
                "error", f"cannot write {error.filename or 'the output'}: {error.strerror or error}"
            )
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)  # Or Python would try again as it exits.
        sys.exit(2)


def _run(given: list[str] | None) -> None:
    arguments = sys.argv[1:] if given is None else given
    JsonOutput.used = False
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = partial(_show_warning, set())
            # Only with None does typer expand *.wav, which no Windows shell does.
            app(given, prog_name="cranpos")
    except SystemExit as ending:
        if ending.code == 2 and "--json" in arguments:
            say_json(
                {
                    "status": "bad_input",
                    "error": "the command line is wrong. Standard error says how.",
                }
            )
        raise
    except (CranposError, MemoryError) as error:
        cause = (
            str(error)
            if isinstance(error, CranposError)
            else "out of memory. Use fewer sites, bins or workers."
        )
        complain("error", cause)
        if "--json" in arguments:
            say_json(
                {
                    "status": "bad_input" if isinstance(error, InputError) else "no_solution",
                    "error": cause,
                }
            )
        sys.exit(2 if isinstance(error, InputError) else 3)
