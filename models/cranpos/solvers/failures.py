"""Telling the failure of a solver from a bug in the code that drives it.

Solver libraries, and Pyomo's interfaces to them, raise exceptions of any class. So the class does
not say whose fault an exception is, but the place where it arose does. Every call of a solver's
code goes through `call_third_party`, which turns that code's exceptions into a `SolverFailure`.
The driver reports a `SolverFailure` as the status "solver_error", and lets all else propagate.
"""

import traceback
from collections.abc import Callable
from typing import ParamSpec, TypeVar

from cranpos.errors import CranposError

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


class SolverFailure(RuntimeError):
    """A solver or its interface failed. The exception that it raised, if any, is `__cause__`."""


def call_third_party(
    function: Callable[Arguments, Result], /, *args: Arguments.args, **kwargs: Arguments.kwargs
) -> Result:
    """Call a function of a solver or of Pyomo, and raise a `SolverFailure` if it fails.

    The call can lead back into cranpos, which subclasses some of Pyomo's interfaces. An exception
    that comes out of such code of our own is raised unchanged.
    """
    try:
        return function(*args, **kwargs)
    except (SolverFailure, CranposError):
        raise
    except Exception as error:
        if _came_through_cranpos(error):
            raise
        message = str(error).strip() or type(error).__name__
        raise SolverFailure(message) from error


def _came_through_cranpos(error: Exception) -> bool:
    """Whether any function of cranpos was running below the one that caught `error`."""
    _catcher, *callees = traceback.walk_tb(error.__traceback__)
    modules = [frame.f_globals.get("__name__", "") for frame, _line in callees]
    return any(module.startswith("cranpos.") for module in modules)
