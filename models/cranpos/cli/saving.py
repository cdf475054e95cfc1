"""How `solve` and `plan` end: they save the design and summarize it, even after a failure."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

from cranpos.cli.console import print_json
from cranpos.errors import Interrupted, SolveError, warn

if TYPE_CHECKING:
    from cranpos.design.design import Design


def run_and_save(optimize: Callable[[], "Design"], path: Path, as_json: bool) -> None:
    """Call `optimize`, save its design at `path`, and print a summary.

    If `optimize` fails or is interrupted after reaching a feasible design, that design is saved and
    summarized, and then the error is raised again.
    """
    try:
        design = optimize()
    except SolveError as error:
        if error.design is not None:
            _save_and_summarize(error.design, path, as_json, warn_of_risks=False)
        raise
    except Interrupted as interruption:
        if interruption.kept is not None:
            _save_and_summarize(interruption.kept, path, as_json, warn_of_risks=False)
            warn(str(interruption))
        raise
    _save_and_summarize(design, path, as_json, warn_of_risks=True)


def _save_and_summarize(design: "Design", path: Path, as_json: bool, warn_of_risks: bool) -> None:
    design.save(path)
    # The summary and the risks need a simulation, which takes seconds. The design is saved first,
    # so that Ctrl-C during the simulation does not lose it.
    try:
        from cranpos.cli.summaries import print_design_summary, print_plan_summary
        from cranpos.experiments.simulation.risks import design_warnings

        if as_json:
            print_json(design.to_dict())
        elif design.plan:
            print_plan_summary(design, design.plan, path)
        else:
            print_design_summary(design, path)
        if warn_of_risks:
            for risk in design_warnings(design):
                warn(risk)
    except KeyboardInterrupt:
        warn(f"interrupted while the design was being checked. It is saved in {path}")
        raise
