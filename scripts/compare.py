"""Show what differs between an earlier commit and the working tree.

    python scripts/compare.py b01d08c
    python scripts/compare.py HEAD --only "solve/*" "plan/*" --tolerance 1e-6

Both versions run the same cases, which use only the public interface and the commands. The cases
are in comparison/cases/. The exit status is 0 if all agree, 1 if any differs, and 2 if they could
not be run.
"""

import argparse
import os
import sys
import tempfile
import traceback
from pathlib import Path

from comparison import catalogue, versions
from comparison.differences import Difference, Tolerance, differences


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("revision", help="the earlier commit, by any name that git knows")
    parser.add_argument(
        "--only",
        nargs="+",
        action="extend",
        metavar="GLOB",
        help=f"the cases to run, as GROUP/NAME. The groups are {', '.join(catalogue.groups())}",
    )
    parser.add_argument(
        "--tolerance",
        type=float,
        default=0.0,
        help="the relative difference that floats may have. By default their bits must agree",
    )
    parser.add_argument(
        "--absolute-tolerance",
        type=float,
        default=0.0,
        help="the absolute difference that floats may have, for figures near zero such as a gap",
    )
    parser.add_argument(
        "--cache",
        type=Path,
        default=os.environ.get("CRANPOS_COMPARE_CACHE", versions.CHECKOUT / ".compare-cache"),
        help="the folder for the earlier commit's results, which several checkouts can share. "
        "The default is $CRANPOS_COMPARE_CACHE, or else .compare-cache",
    )
    parser.add_argument(
        "--show", type=int, default=8, metavar="N", help="print up to N differences for each case"
    )
    parser.add_argument(
        "--list",
        action="store_true",
        help="run nothing, and list the cases with their CPU time, where the cache has it",
    )
    parser.add_argument("--verbose", action="store_true", help="print each case as it ends")
    arguments = parser.parse_args()
    if arguments.tolerance < 0 or arguments.absolute_tolerance < 0:
        parser.error("a tolerance cannot be negative")
    return arguments


def print_cases(cached: dict[str, Path]) -> None:
    for name, path in cached.items():
        if path.exists():
            print(f"{versions.read_run(path).cpu_s:6.2f} s  {name}")
        else:
            print(f"{'':8}  {name}")


def print_differences(name: str, found: list[Difference], limit: int) -> None:
    heading = f"{name}: {len(found)} different"
    relative = [difference.relative for difference in found if difference.relative is not None]
    if relative:
        heading += f", {len(relative)} of them floats, by up to {max(relative):.2g} (relative)"
    print(heading)
    for difference in found[:limit]:
        print(difference.describe())


def compare(arguments: argparse.Namespace) -> int:
    """Run the chosen cases in both versions, and return the number that differ."""
    commit = versions.resolve(arguments.revision)
    names = catalogue.select(arguments.only or ["*"])
    earlier = {name: versions.cache_path(arguments.cache, commit, name) for name in names}
    if arguments.list:
        print_cases(earlier)
        return 0

    tolerance = Tolerance(relative=arguments.tolerance, absolute=arguments.absolute_tolerance)
    missing = {name: path for name, path in earlier.items() if not path.exists()}
    differing = 0
    with tempfile.TemporaryDirectory() as folder:
        scratch = Path(folder)
        if missing:
            print(f"Running {len(missing)} cases at {commit[:7]}.", flush=True)
            versions.unpack(commit, scratch / "earlier")
            versions.run_cases(scratch / "earlier", missing, verbose=arguments.verbose)

        print(f"Running {len(names)} cases in the working tree.", flush=True)
        current = {name: scratch / f"{number}.json" for number, name in enumerate(names)}
        versions.run_cases(versions.CHECKOUT, current, verbose=arguments.verbose)

        for name in names:
            before = versions.read_run(earlier[name]).outcome
            after = versions.read_run(current[name]).outcome
            found = list(differences(before, after, tolerance))
            if found:
                differing += 1
                print_differences(name, found, arguments.show)

    print(f"{differing} of {len(names)} cases differ from {commit[:7]}.")
    return differing


def main() -> int:
    try:
        differing = compare(parse_arguments())
    except catalogue.ComparisonError as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    except Exception:  # Python's own exit status, 1, would say that results differ.
        traceback.print_exc()
        return 2
    return 1 if differing else 0


if __name__ == "__main__":
    sys.exit(main())
