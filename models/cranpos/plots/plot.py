"""`plot`: a design or a study as a Matplotlib figure."""

from collections.abc import Sequence
from os import PathLike as OsPath
from pathlib import Path
from typing import Any

from cranpos.design.design import Design
from cranpos.design.load import as_design
from cranpos.errors import InputError
from cranpos.output import PathLike
from cranpos.plots.design import design_figure
from cranpos.plots.style import check_picture, save
from cranpos.progress import progress


def design_or_table(source: Any) -> Any:
    """A `Design`, or a study's DataFrame, from either or from its path."""
    if hasattr(source, "columns"):
        if not {"point", "status"} <= set(source.columns):
            raise InputError("this table is not a study's results. Make some with `cranpos.sweep`.")
        return source
    if isinstance(source, str | OsPath) and (Path(source).is_dir() or Path(source).suffix.lower() == ".csv"):
        from cranpos.plots.study import read_results

        return read_results(source)
    return as_design(source)


@progress("Drawing")
def plot(
    source: Any,
    out: PathLike | None = None,
    *,
    panel: str | Sequence[str] = (),
    x: str | None = None,
    y: str | None = None,
) -> Any:
    """The figure of a design, a plan or a study. It is also saved, if `out` is given."""
    if out is not None:
        check_picture(out)
    found = design_or_table(source)
    if isinstance(found, Design):
        if x or y:
            raise InputError("--x and --y are for a study's folder. For a design, choose with --panel.")
        figure = design_figure(found, [panel] if isinstance(panel, str) else panel)
    else:
        from cranpos.plots.study import study_figure

        if panel:
            raise InputError("--panel is for a design. For a study, choose columns with --x and --y.")
        figure = study_figure(found, y or "worst_case_m", x)
    if out is not None:
        save(figure, out)
    return figure
