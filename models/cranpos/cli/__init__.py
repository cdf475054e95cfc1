"""The command line: thin commands over the public API.

Each command is a function in `commands/`. This module registers them with Typer, and turns
warnings and errors into lines on standard error and an exit status.
"""

import inspect
import os
import sys
import warnings
from collections.abc import Callable
from functools import partial, wraps
from typing import Annotated, NoReturn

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
from cranpos.cli.console import JsonOutput, print_json, print_problem
from cranpos.errors import CranposError, CranposWarning, InputError
from cranpos.progress import progress
from cranpos.threads import default_to_one_thread

_EXIT_BAD_INPUT = 2  # Typer uses the same status for a command line that it cannot parse.
_EXIT_NO_SOLUTION = 3
_STDOUT_DESCRIPTOR = 1

# `cranpos --help` lists the commands in this order.
_COMMANDS = (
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
)


def _as_command(command: Callable[..., None]) -> Callable[..., None]:
    """Wrap a command, so that it checks its required arguments and shows progress as it runs."""

    @wraps(command)
    def run(**arguments: object) -> None:
        # Some pairs of versions of Typer and Click pass a missing argument on as None.
        for name, parameter in inspect.signature(command).parameters.items():
            is_required = parameter.default is parameter.empty
            if is_required and arguments.get(name) is None:
                raise InputError(
                    f"{name.upper()} is missing. See `cranpos {command.__name__} --help`."
                )
        with progress(f"cranpos {command.__name__}"):
            command(**arguments)

    return run


app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for _command in _COMMANDS:
    app.command()(_as_command(_command))


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"cranpos {__version__}")
        raise typer.Exit


@app.callback(context_settings={"help_option_names": ["-h", "--help"]})
def _root(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Design how radio sites quantize for their fronthaul, to minimize the worst position error.

    Try `cranpos solve paper`. Exit status: 0 done, 2 bad input, 3 no acceptable solution.
    """


def main(arguments: list[str] | None = None) -> None:
    """Run one command and exit. The `arguments` default to those of the process."""
    default_to_one_thread()
    try:
        try:
            _run(arguments)
        finally:
            sys.stdout.flush()
    except OSError as error:
        # A failure to write a file arrives as an InputError. So an OSError nearly always means
        # that standard output cannot be written. A closed pipe, as after `| head`, gets no message.
        if not isinstance(error, BrokenPipeError):
            target = error.filename or "the output"
            print_problem("error", f"cannot write {target}: {error.strerror or error}")
        # Python flushes standard output once more as it exits, which would fail again.
        os.dup2(os.open(os.devnull, os.O_WRONLY), _STDOUT_DESCRIPTOR)
        sys.exit(_EXIT_BAD_INPUT)


def _run(arguments: list[str] | None) -> None:
    """Run one command, and report an expected failure without a traceback."""
    words = sys.argv[1:] if arguments is None else arguments
    # The flag is looked for here, since a command line that Typer rejects also gets a JSON error.
    wants_json = "--json" in words
    # A process may call `main` several times, and each command may print its own JSON object.
    JsonOutput.is_taken = False
    # A site's name may have letters that the terminal's encoding lacks.
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = partial(_show_warning_once, set())
            # Typer gets `arguments` and not `words`. Only if they are None does it expand patterns
            # such as *.wav, which no Windows shell does.
            app(arguments, prog_name="cranpos")
    except SystemExit as ending:
        if ending.code == _EXIT_BAD_INPUT and wants_json:
            cause = "the command line is wrong. Standard error says how."
            print_json({"status": "bad_input", "error": cause})
        raise
    except InputError as error:
        _fail(str(error), "bad_input", _EXIT_BAD_INPUT, wants_json)
    except CranposError as error:
        _fail(str(error), "no_solution", _EXIT_NO_SOLUTION, wants_json)
    except MemoryError:
        cause = "out of memory. Use fewer sites, bins or workers."
        _fail(cause, "no_solution", _EXIT_NO_SOLUTION, wants_json)


def _fail(cause: str, status: str, exit_code: int, wants_json: bool) -> NoReturn:
    print_problem("error", cause)
    if wants_json:
        print_json({"status": status, "error": cause})
    sys.exit(exit_code)


def _show_warning_once(
    shown: set[str], message: Warning | str, category: type[Warning], *_: object, **__: object
) -> None:
    """Print a CranposWarning and add its text to `shown`, unless the text is there already.

    A command also solves baselines, which would repeat the warnings of the design itself. Warnings
    of other classes, which come from libraries, are not shown.
    """
    text = str(message)
    if issubclass(category, CranposWarning) and text not in shown:
        shown.add(text)
        print_problem("warning", text)
