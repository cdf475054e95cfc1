"""The part `threads`, which shows whether users must limit the threads of BLAS themselves.

It times each command eight times, so it needs an idle machine and several minutes.
"""

import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import cranpos
from benchmarks.measuring import best_times

# These are the variables that a user would set to get one thread from any BLAS library.
_ONE_THREAD = {
    "OPENBLAS_NUM_THREADS": "1",
    "OMP_NUM_THREADS": "1",
    "MKL_NUM_THREADS": "1",
    "VECLIB_MAXIMUM_THREADS": "1",
}
# Each entry is the arguments of the Python interpreter. The last one stands for a user's script.
_COMMANDS = (
    ["-m", "cranpos", "solve", "factory-sparse"],
    ["-m", "cranpos", "plan", "factory-sparse", "--budget-bps-hz", "1"],
    ["-m", "cranpos", "evaluate", "d.json"],
    ["-m", "cranpos", "simulate", "d.json"],
    ["-c", "import cranpos; cranpos.solve('factory-sparse')"],
)


def threads() -> None:
    """Print each command's time in a default environment, divided by that on one BLAS thread."""
    default = {key: value for key, value in os.environ.items() if key not in _ONE_THREAD}
    one_thread = default | _ONE_THREAD
    with tempfile.TemporaryDirectory() as folder:
        cranpos.solve("factory-sparse", "global").save(Path(folder, "d.json"))
        for arguments in _COMMANDS:
            run = partial(_run_copies, arguments, folder)
            alone_s, alone_one_thread_s, pair_s, pair_one_thread_s = best_times(
                partial(run, default, copies=1),
                partial(run, one_thread, copies=1),
                partial(run, default, copies=2),
                partial(run, one_thread, copies=2),
                repeats=2,
            )
            print(
                f"{' '.join(arguments[1:])}: {alone_s / alone_one_thread_s:.2f}x alone, "
                f"{pair_s / pair_one_thread_s:.2f}x two at once"
            )


def _run_copies(
    arguments: list[str], folder: str, environment: dict[str, str], copies: int
) -> None:
    """Start `copies` copies of a Python command at once, and wait for all of them."""
    processes = []
    for _ in range(copies):
        process = subprocess.Popen(
            [sys.executable, *arguments],
            cwd=folder,
            env=environment,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
        )
        processes.append(process)
    for process in processes:
        if process.wait() != 0:
            raise subprocess.CalledProcessError(process.returncode, process.args)
