"""BLAS runs on one thread in our code, and the user's own setting survives."""

import os
import subprocess
import sys

from cranpos.threads import ONE_THREAD

THREADS_INSIDE_AND_OUTSIDE = """
import scipy.linalg
from threadpoolctl import threadpool_info, threadpool_limits
from cranpos.threads import on_one_thread

def thread_counts():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

with threadpool_limits(2):
    print(on_one_thread(thread_counts)(), thread_counts())
"""

THREADS_OF_A_COMMAND = """
import atexit
import os
from cranpos.cli import main

atexit.register(lambda: print(os.getenv("OPENBLAS_NUM_THREADS")))
main(["--help"])
"""


def last_line_printed_by(program, **variables):
    """Run a program in a new interpreter, which has no setting for threads but `variables`."""
    environment = {key: value for key, value in os.environ.items() if key not in ONE_THREAD}
    command = [sys.executable, "-c", program]
    output = subprocess.check_output(command, env=environment | variables, text=True)
    return output.splitlines()[-1]


def test_a_users_threads_are_limited_only_within_our_calls():
    assert last_line_printed_by(THREADS_INSIDE_AND_OUTSIDE) == "{1} {2}"


def test_a_command_takes_one_thread_unless_the_user_has_chosen():
    assert last_line_printed_by(THREADS_OF_A_COMMAND) == "1"
    assert last_line_printed_by(THREADS_OF_A_COMMAND, OMP_NUM_THREADS="2") == "None"
