"""BLAS threads. Our matrices are small, so threads only contend for them: one is 2 to 7 times as fast as several."""

import os
from collections.abc import Callable
from functools import cache, wraps
from typing import Any, ParamSpec, TypeVar

ONE_THREAD = dict.fromkeys(
    ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)
Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def default_to_one_thread() -> None:
    """For a process of our own, before it loads NumPy. A number that the user has set stands."""
    if not ONE_THREAD.keys() & os.environ.keys():
        os.environ.update(ONE_THREAD)


@cache
def _libraries() -> Any:
    import scipy.linalg  # noqa: F401  It has a BLAS of its own, which must be loaded to be found.
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


def on_one_thread(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """For a user's own process, whose setting is put back after each call."""

    @wraps(function)
    def limited(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        with _libraries().limit(limits=1):
            return function(*arguments, **keywords)

    return limited
