"""`plot`: a design, a fix or a study as a Matplotlib figure."""

from collections.abc import Sequence
from os import PathLike as OsPath
from pathlib import Path
from typing import Any

from cranpos.design.design import Design
from cranpos.design.load import as_design
from cranpos.errors import InputError
from cranpos.output import PathLike
from cranpos.presentation.plots.design import design_figure
from cranpos.presentation.plots.fix import fix_figure
from cranpos.presentation.plots.style import check_picture, save
from cranpos.progress import progress
from cranpos.recordings.fix import Fix, is_map_file, load_fix


def opened(source: Any) -> Any:
    """A `Design`, a `Fix` or a study's DataFrame, from any of them or from its path."""
    if isinstance(source, Fix):
        return source
    if hasattr(source, "columns"):
        if not {"point", "status"} <= set(source.columns):
            raise InputError("this table is not a study's results. Make some with `cranpos.sweep`.")
        return source
    if isinstance(source, str | OsPath) and (
        Path(source).is_dir() or Path(source).suffix.lower() == ".csv"
    ):
        from cranpos.presentation.plots.study import read_results

        return read_results(source)
    return (
        load_fix(source)
        if isinstance(source, str | OsPath) and is_map_file(source)
        else as_design(source)
    )


@progress("Drawing")
def plot(
    source: Any,
    out: PathLike | None = None,
    *,
    panel: str | Sequence[str] = (),
    x: str | None = None,
    y: str | None = None,
) -> Any:
    """The figure of a design, a plan, a fix or a study. It is also saved, if `out` is given."""
    if out is not None:
        check_picture(out)
    found = opened(source)
    if isinstance(found, Design):
        if x or y:
            raise InputError(
                "--x and --y are for a study's folder. For a design, choose with --panel."
            )
        figure = design_figure(found, [panel] if isinstance(panel, str) else panel)
    elif isinstance(found, Fix):
        if panel or x or y:
            raise InputError(
                "--panel, --x and --y are for a design or a study. A fix has only its map."
            )
        figure = fix_figure(found)
    else:
        from cranpos.presentation.plots.study import study_figure

        if panel:
            raise InputError(
                "--panel is for a design. For a study, choose columns with --x and --y."
            )
        figure = study_figure(found, y or "worst_case_m", x)
    if out is not None:
        save(figure, out)
    return figure
