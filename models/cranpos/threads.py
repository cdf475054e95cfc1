"""Limiting BLAS to one thread.

The matrices here are small, so threads cost more than they save. One thread is 2 to 7 times
as fast as several.
"""

import os
from collections.abc import Callable
from functools import cache, wraps
from typing import TYPE_CHECKING, ParamSpec, TypeVar

if TYPE_CHECKING:
    from threadpoolctl import ThreadpoolController

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

# Each BLAS library reads one of these environment variables when it is loaded.
ONE_THREAD = {
    "OPENBLAS_NUM_THREADS": "1",
    "OMP_NUM_THREADS": "1",
    "MKL_NUM_THREADS": "1",
    "VECLIB_MAXIMUM_THREADS": "1",
}


def default_to_one_thread() -> None:
    """Limit the whole process to one BLAS thread, unless the user has chosen a number.

    This is for the command line's own process, and must be called before NumPy is imported.
    """
    user_has_chosen = any(variable in os.environ for variable in ONE_THREAD)
    if not user_has_chosen:
        os.environ.update(ONE_THREAD)


def on_one_thread(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Decorate a function to run with one BLAS thread.

    This is for calls from a user's program, whose own setting is restored after each call.
    """

    @wraps(function)
    def wrapper(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        with _blas_controller().limit(limits=1):
            return function(*args, **kwargs)

    return wrapper


@cache
def _blas_controller() -> "ThreadpoolController":
    # SciPy has a BLAS of its own, which the controller finds only if it is loaded.
    import scipy.linalg  # noqa: F401
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")
