"""The command `solvers`, which checks the installation by solving with each solver."""

from cranpos.cli import options
from cranpos.cli.console import print_json, print_line, print_table


def solvers(json: options.Json = False) -> None:
    """Solve a tiny model with each solver that is found here."""
    from cranpos.solvers.discovery import report_solvers

    results = report_solvers()
    if json:
        print_json({"solvers": results})
        return
    rows = [(result["name"], result["version"], result["result"]) for result in results]
    print_table([("solver", "version", "result"), *rows])
    default = next(result["name"] for result in results if result["default"])
    print_line(f"Here --solver ipopt means {default}.")
