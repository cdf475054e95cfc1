"""The lock that lets only one thread at a time build or solve a model.

Pyomo is not thread-safe. It keeps global state, and it swaps the standard streams of the whole
process while a solver runs.
"""

import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Literal, TextIO

_lock = threading.RLock()


def _renew_lock() -> None:
    """Replace the lock in a forked child, which lacks the thread that could release it."""
    global _lock
    _lock = threading.RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_renew_lock)


@contextmanager
def solver_lock() -> Iterator[None]:
    """Wait until no other thread is building or solving a model. The lock is reentrant."""
    with _lock:
        yield


class _StreamProxy:
    """Stands in for a standard stream, and redirects the output of one thread only."""

    owner_thread: int | None = None
    owner_stream: TextIO | None = None
    original_stream: TextIO | None = None

    def __getattr__(self, name: str) -> Any:
        if threading.get_ident() == self.owner_thread or self.original_stream is None:
            return getattr(self.owner_stream, name)
        return getattr(self.original_stream, name)


# The proxies are never freed, because another thread may be in the middle of a `print` to one at
# the moment when it is taken out of `sys`.
_PROXIES = {"stdout": _StreamProxy(), "stderr": _StreamProxy()}


@contextmanager
def redirect_this_thread(name: Literal["stdout", "stderr"], target: TextIO) -> Iterator[None]:
    """Hold the lock, and send what this thread writes to a standard stream to `target`.

    Other threads print as before, unlike with `contextlib.redirect_stdout`. Calls can be nested.
    """
    with solver_lock():
        proxy = _PROXIES[name]
        previous_stream = getattr(sys, name)
        previous_owner_thread = proxy.owner_thread
        previous_owner_stream = proxy.owner_stream

        # Only the outermost call records the stream that the other threads go on writing to.
        if proxy.owner_thread is None and previous_stream is not proxy:
            proxy.original_stream = previous_stream
        proxy.owner_stream = target
        proxy.owner_thread = threading.get_ident()
        setattr(sys, name, proxy)
        try:
            yield
        finally:
            setattr(sys, name, previous_stream)
            proxy.owner_stream = previous_owner_stream
            proxy.owner_thread = previous_owner_thread
