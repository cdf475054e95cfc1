from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

from cranpos.cli.console import say, say_json
from cranpos.errors import Interrupted, SolveError, warn

if TYPE_CHECKING:
    from cranpos.design.design import Design


def _report(paths: list[Path], json: bool) -> None:
    say_json({"files": list(map(str, paths))}) if json else say(
        f"Saved {', '.join(map(str, paths))}"
    )


def _deliver(make: Callable[[], "Design"], path: Path, json: bool) -> None:
    """Save and report a design. A failed solve's last feasible one is saved too, and the error passed on."""
    from cranpos.cli import summaries
    from cranpos.experiments.simulation.risks import risks

    failure: BaseException | None = None
    try:
        design = make()
    except (SolveError, Interrupted) as error:
        design, failure = error.design if isinstance(error, SolveError) else error.kept, error
        if design is None:
            raise
    design.save(path)
    try:
        if json:
            say_json(design.to_dict())
        elif design.plan:
            summaries.describe_plan(design, path)
        else:
            summaries.describe_design(design, path)
        for risk in () if failure else risks(design):
            warn(risk)
    except KeyboardInterrupt:
        warn(f"interrupted while the design was being checked. It is saved in {path}")
        raise
    if isinstance(failure, Interrupted):
        warn(str(failure))
    if failure:
        raise failure
