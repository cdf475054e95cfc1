"""An IPOPT executable, or one that behaves like it, with the faults of Pyomo's interface mended."""

import re
import subprocess
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import Any

from pyomo.contrib.solver.solvers.ipopt import Ipopt

from cranpos.solvers.failures import call_third_party


@lru_cache
def banner(path: str) -> tuple[str, str]:
    """The program's own name for itself, in lower case, and its version."""
    with suppress(OSError, subprocess.SubprocessError):
        ran = subprocess.run(
            [path, "-v"], capture_output=True, stdin=subprocess.DEVNULL, timeout=20, check=False
        )
        if found := re.search(
            r"([a-z]+)\D{1,12}(\d+(?:\.\d+)+)",
            (ran.stdout + ran.stderr).decode(errors="replace").lower(),
        ):
            return found[1], found[2]
    return "", ""


class IpoptExecutable(Ipopt):
    def _get_version(self, exe: str | None) -> tuple[int, ...] | None:
        """Pyomo's own check gives up after 2 s, which a cold start from a network drive can take."""
        version = banner(exe)[1] if exe else ""
        return tuple(map(int, version.split("."))) if version else None

    def _process_options(self, option_fname: str, options: dict[str, Any]) -> list[str]:
        """Always name an options file. Otherwise an ipopt.opt in the working folder overrules the command line."""
        words: list[str] = call_third_party(super()._process_options, option_fname, options)
        if not Path(option_fname).exists():
            Path(option_fname).touch()
            words.append(f'option_file_name="{option_fname}"')
        return words

    def _parse_ipopt_output(self, output: str) -> dict[str, Any]:
        """Pyomo takes any line that starts with a digit for an iteration, and so fails on a detailed log."""
        counted = re.search(r"Number of Iterations\.*:\s+(\d+)", output)
        return {"iters": int(counted[1])} if counted else {}
