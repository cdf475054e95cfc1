"""Measure the speed and the memory of cranpos, for docs/explanation/performance.md.

    python scripts/benchmark.py [PART ...]

Without arguments it runs every part. Each part runs in a new process, so that its peak memory is
its own. Most figures are ratios within one run, which depend less on the machine than times do.
"""

import importlib
import subprocess
import sys

# Each part is the function of that name in a module of scripts/benchmarks. Only that module is
# imported, so that the libraries of other parts do not add to the peak memory.
MODULE_OF_PART = {
    "methods": "baseline",
    "echoes": "solving",
    "unknown": "unknown_waveform",
    "scale": "solving",
    "memory": "solving",
    "plan": "planning",
    "choices": "planning",
    "sections": "solving",
    "reading": "files",
    "studies": "sweeps",
    "report": "files",
    "simulate": "simulation",
    "encode": "recordings",
    "locate": "recordings",
    "threads": "blas_threads",
}
# With this flag, the script runs one part itself, and starts no new process for it.
IN_THIS_PROCESS = "--here"


def run_in_this_process(part: str) -> None:
    module = importlib.import_module(f"benchmarks.{MODULE_OF_PART[part]}")
    measure = getattr(module, part)
    measure()


def run_in_new_process(part: str) -> None:
    print(f"== {part}", flush=True)
    # The output is unbuffered, so that a run that is stopped keeps the rows that it has finished.
    subprocess.run([sys.executable, "-u", __file__, IN_THIS_PROCESS, part], check=True)


def main() -> None:
    arguments = sys.argv[1:]
    if arguments[:1] == [IN_THIS_PROCESS]:
        run_in_this_process(arguments[1])
        return

    unknown_parts = [part for part in arguments if part not in MODULE_OF_PART]
    if unknown_parts:
        sys.exit(
            f"{__doc__}\nUnknown: {', '.join(unknown_parts)}\n"
            f"The parts are: {', '.join(MODULE_OF_PART)}"
        )
    for part in arguments or MODULE_OF_PART:
        run_in_new_process(part)


if __name__ == "__main__":
    main()
