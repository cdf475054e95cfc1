"""Pyomo's interface to an IPOPT executable, with three of its faults mended.

It also serves programs that behave like IPOPT, such as POUNCE.
"""

import re
import subprocess
from functools import lru_cache
from pathlib import Path
from typing import Any

from pyomo.contrib.solver.solvers.ipopt import Ipopt

from cranpos.solvers.failures import call_third_party

# Pyomo waits only 2 s for a version, which a cold start from a network drive can exceed.
_VERSION_TIMEOUT_S = 20
# A name and, a few characters on, a dotted version, as in "ipopt 3.14.16 (linux x86_64)".
_NAME_AND_VERSION = re.compile(r"([a-z]+)\D{1,12}(\d+(?:\.\d+)+)")


@lru_cache
def identify_executable(path: str) -> tuple[str, str]:
    """Return the name, in lower case, and the version that a program prints for `-v`.

    Both are empty if it prints none. A program that cannot run is reported by the first solve.
    """
    try:
        process = subprocess.run(
            [path, "-v"],
            capture_output=True,
            stdin=subprocess.DEVNULL,
            timeout=_VERSION_TIMEOUT_S,
            check=False,
        )
    except (OSError, subprocess.SubprocessError):
        return "", ""

    output = (process.stdout + process.stderr).decode(errors="replace")
    match = _NAME_AND_VERSION.search(output.lower())
    if match is None:
        return "", ""
    return match[1], match[2]


class IpoptExecutable(Ipopt):
    """An IPOPT executable. Each method overrides a private one of Pyomo's interface."""

    def _get_version(self, exe: str | None) -> tuple[int, ...] | None:
        """Ask for the version with more patience than Pyomo has."""
        if not exe:
            return None
        _program, version = identify_executable(exe)
        if not version:
            return None
        return tuple(int(number) for number in version.split("."))

    def _process_options(self, option_fname: str, options: dict[str, Any]) -> list[str]:
        """Always name an options file, even an empty one.

        IPOPT would otherwise read any ipopt.opt in the working folder, and that file overrules
        the command line.
        """
        arguments: list[str] = call_third_party(super()._process_options, option_fname, options)
        if not Path(option_fname).exists():
            Path(option_fname).touch()
            arguments.append(f'option_file_name="{option_fname}"')
        return arguments

    def _parse_ipopt_output(self, output: str) -> dict[str, Any]:
        """Read only the number of iterations from the log.

        Pyomo takes any line that starts with a digit for an iteration, and fails on a detailed log.
        """
        iteration_count = re.search(r"Number of Iterations\.*:\s+(\d+)", output)
        if iteration_count is None:
            return {}
        return {"iters": int(iteration_count[1])}
