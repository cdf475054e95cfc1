"""The errors and warnings of cranpos, and checks of arguments that raise them.

A job can fail in two ways. An `InputError` means that the user must change the input, and a
`SolveError` that the input is valid but has no acceptable solution. The commands print either one
without a traceback. Any other exception is a bug.
"""

import difflib
import math
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

# A longer list of choices would bury the message that it belongs to.
_MAX_LISTED_CHOICES = 20


class CranposError(Exception):
    """The base of every error that cranpos raises on purpose."""


class InputError(CranposError, ValueError):
    """The input is wrong. Commands exit with status 2."""


class Misspelling(InputError):
    """A key or a choice does not exist.

    This stops a whole study, whereas a bad value fails only the point that has it.
    """


class SolveError(CranposError, RuntimeError):
    """There is no acceptable solution. Commands exit with status 3.

    `design` is the best feasible design, or None if there is none. Its status names the failure.
    """

    def __init__(self, message: str, design: Any = None) -> None:
        super().__init__(message)
        self.design = design


class BlindSpot(SolveError):
    """The Fisher matrix is singular near `point`, in metres, so the CRB is infinite there."""

    point: tuple[float, float]


class ProofGaveUp(SolveError):
    """The proof of the worst case reached its limit on triangles.

    Unlike a `BlindSpot`, this does not show that the error is unbounded.
    """


class Interrupted(KeyboardInterrupt):
    """The user pressed Ctrl-C. `kept` is the result that had been reached by then, or None.

    It is not a `CranposError`, so that it also ends a script that catches every `CranposError`.
    """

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
    """Turn a library's exceptions of the given `kinds` into an InputError.

    The message reads "<problem>: <the library's reason>. <fix>", where `fix` is advice to the user.
    A `CranposError` passes through unchanged, even if it is of one of the `kinds`.
    """
    try:
        yield
    except CranposError:
        raise
    except kinds as error:
        # The text of an OSError repeats the path, and its `strerror` does not.
        reason = str(getattr(error, "strerror", None) or error)
        message = f"{problem}: {' '.join(reason.split())}"
        if fix:
            message += f". {fix}"
        raise InputError(message) from None


def suggest(word: object, choices: Iterable[str]) -> str:
    """Return a sentence that offers the choice nearest to `word`, or else lists the choices."""
    choices = list(choices)
    text = str(word)
    near_matches = difflib.get_close_matches(text, choices, n=1)
    if not near_matches:
        near_matches = [choice for choice in choices if choice.startswith(text)]
    if near_matches:
        return f"Did you mean {near_matches[0]!r}?"

    listing = ", ".join(choices[:_MAX_LISTED_CHOICES])
    if len(choices) > _MAX_LISTED_CHOICES:
        listing += ", ..."
    return f"Choose from: {listing}."


def require_choice(what: str, word: object, choices: Iterable[str]) -> None:
    """Raise a Misspelling unless `word` is one of the choices. `what` names the argument."""
    choices = list(choices)
    if word not in choices:
        raise Misspelling(f"unknown {what} {word!r}. {suggest(word, choices)}")


def require_count(what: str, value: Any, minimum: int, maximum: int) -> None:
    """Raise an InputError unless `value` is an integer from `minimum` to `maximum`."""
    # NumPy's integers are not of the class int, but they have `__index__`.
    is_integer = hasattr(value, "__index__") and not isinstance(value, bool)
    if not is_integer or not minimum <= value.__index__() <= maximum:
        raise InputError(
            f"{what} is {value!r}, but must be a whole number from {minimum} to {maximum:,}"
        )


def require_within_limit(count: float, limit: int, description: str, fix: str) -> None:
    """Raise an InputError if `count` is above a size limit.

    `description` states the count, as in "the region has 200,000 corners".
    """
    if count > limit:
        raise InputError(f"{description}, past the limit of {limit:,}. {fix}")


def require_positive(what: str, value: Any) -> None:
    """Raise an InputError unless `value` is a finite number above 0."""
    is_number = hasattr(value, "__float__") and not isinstance(value, bool)
    if not is_number or not 0 < value < math.inf:
        raise InputError(f"{what} is {value!r}, but must be a finite number above 0")
