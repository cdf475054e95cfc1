"""The solver lock. Pyomo keeps its state, and swaps the standard streams, for the whole process."""

import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Literal, TextIO

_lock = threading.RLock()


def _renew_lock() -> None:
    """A forked child lacks the thread that held the lock, and would wait for it for ever."""
    global _lock
    _lock = threading.RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_renew_lock)


@contextmanager
def solver_lock() -> Iterator[None]:
    """Wait until no other thread is building or solving a model. The lock is reentrant."""
    with _lock:
        yield


class _Diverted:
    """Stands in for a standard stream: `private` to the thread that holds the lock, and `public` to every other."""

    private: Any = None
    public: Any = None
    owner: int | None = None

    def __getattr__(self, name: str) -> Any:
        is_private = threading.get_ident() == self.owner or self.public is None
        return getattr(self.private if is_private else self.public, name)


# They are never freed, since another thread may be in the middle of a `print` to one when it is taken away.
_STAND_INS = {"stdout": _Diverted(), "stderr": _Diverted()}


@contextmanager
def diverted(name: Literal["stdout", "stderr"], target: TextIO) -> Iterator[None]:
    """Hold the lock, and send what this thread writes to a standard stream to `target`. Others print as before."""
    with solver_lock():
        stand_in, stream = _STAND_INS[name], getattr(sys, name)
        before = stand_in.private, stand_in.owner
        if stand_in.owner is None and stream is not stand_in:
            stand_in.public = stream
        stand_in.private, stand_in.owner = target, threading.get_ident()
        setattr(sys, name, stand_in)
        try:
            yield
        finally:
            setattr(sys, name, stream)
            stand_in.private, stand_in.owner = before
