import os
import subprocess
import sys

from cranpos.threads import ONE_THREAD

PROBE = """
from threadpoolctl import threadpool_info, threadpool_limits
from cranpos.threads import on_one_thread
counts = lambda: {library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"}
import scipy.linalg
with threadpool_limits(2):
    print(on_one_thread(counts)(), counts())
"""


def python(code, **variables):
    plain = {key: value for key, value in os.environ.items() if key not in ONE_THREAD}
    return subprocess.check_output(
        [sys.executable, "-c", code], env=plain | variables, text=True
    ).splitlines()[-1]


def test_a_users_threads_are_limited_only_within_our_calls():
    assert python(PROBE) == "{1} {2}"


def test_a_command_takes_one_thread_unless_the_user_has_chosen():
    code = "import atexit, os; atexit.register(lambda: print(os.getenv('OPENBLAS_NUM_THREADS')))\n"
    code += "from cranpos.cli import main; main(['--help'])"
    assert (python(code), python(code, OMP_NUM_THREADS="2")) == ("1", "None")
