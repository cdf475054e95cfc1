"""The two ways a job can fail, and the one kind of warning."""

import difflib
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any


class CranposError(Exception):
    """Base of every error that cranpos raises on purpose."""


class InputError(CranposError, ValueError):
    """The input is wrong. Commands exit with status 2."""


class Misspelling(InputError):
    """A key or a choice that does not exist. It stops a whole study, whereas a bad value fails only its point."""


class SolveError(CranposError, RuntimeError):
    """There is no acceptable solution. Commands exit with status 3.

    `design` is the last feasible design, where there is one. Its status names the failure.
    """

    def __init__(self, message: str, design: Any = None) -> None:
        super().__init__(message)
        self.design = design


class BlindSpot(SolveError):
    """The Fisher matrix is singular near `point`, in metres, so the CRB is infinite there."""

    point: tuple[float, float]


class Interrupted(KeyboardInterrupt):
    """Ctrl-C, with what had been reached by then in `kept`. It is no CranposError, so that it still ends a script."""

    def __init__(self, message: str, kept: Any) -> None:
        super().__init__(message)
        self.kept = kept


class CranposWarning(UserWarning):
    """The job went on, but the user should know something about it."""


class CapacityRaisedWarning(CranposWarning):
    """A model let some sites send more than their capacity, so the design raises the capacity."""


class UnusedCapacitiesWarning(CranposWarning):
    """A site file lists capacities, but those of the scenario's fronthaul table overrule them."""


def warn(message: str, category: type[CranposWarning] = CranposWarning) -> None:
    """Issue a warning. Give it a subclass as `category` if other code needs to filter it."""
    warnings.warn(message, category, stacklevel=3)


@contextmanager
def as_input_error(problem: str, *kinds: type[Exception], fix: str = "") -> Iterator[None]:
    """Turn a library's error of these kinds into an InputError that gives the problem, that cause, and the fix."""
    try:
        yield
    except CranposError:
        raise
    except kinds as error:
        cause = " ".join(str(getattr(error, "strerror", None) or error).split())
        raise InputError(f"{problem}: {cause}" + (fix and f". {fix}")) from None


def suggest(word: object, choices: Iterable[str]) -> str:
    """A sentence that offers the nearest choice, or else lists them."""
    known = list(choices)
    word = str(word)
    close = difflib.get_close_matches(word, known, n=1) or [c for c in known if c.startswith(word)]
    if close:
        return f"Did you mean {close[0]!r}?"
    return f"Choose from: {', '.join(known[:20])}{', ...' if len(known) > 20 else ''}."


def require_choice(what: str, word: object, choices: Iterable[str]) -> None:
    known = list(choices)
    if word not in known:
        raise Misspelling(f"unknown {what} {word!r}. {suggest(word, known)}")


def require_count(what: str, value: object, least: int, most: int) -> None:
    if (
        isinstance(value, bool)
        or not hasattr(value, "__index__")
        or not least <= value.__index__() <= most
    ):
        raise InputError(
            f"{what} is {value!r}, but must be a whole number from {least} to {most:,}"
        )


def require_within_limit(count: float, most: int, found: str, fix: str) -> None:
    """`found` says what there is, as in "the region has 200,000 corners"."""
    if count > most:
        raise InputError(f"{found}, past the limit of {most:,}. {fix}")


def require_positive(what: str, value: Any) -> None:
    if isinstance(value, bool) or not hasattr(value, "__float__") or not 0 < value < float("inf"):
        raise InputError(f"{what} is {value!r}, but must be a finite number above 0")
