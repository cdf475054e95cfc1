from typing import TYPE_CHECKING

from cranpos.cli import options as o
from cranpos.cli.console import say, say_json, say_table

if TYPE_CHECKING:
    pass


def solvers(json: o.Json = False) -> None:
    """Solve a tiny model with each solver that is found here."""
    from cranpos.solvers.discovery import survey

    rows = survey()
    if json:
        return say_json({"solvers": rows})
    say_table(
        [
            ("solver", "version", "result"),
            *((row["name"], row["version"], row["result"]) for row in rows),
        ]
    )
    return say(f"Here --solver ipopt means {next(row['name'] for row in rows if row['default'])}.")
