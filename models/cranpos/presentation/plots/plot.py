"""The public `plot`, which draws a design, a fix or a study, and opens whichever it is given."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

from matplotlib.figure import Figure

from cranpos.design.design import Design
from cranpos.design.load import as_design
from cranpos.errors import InputError
from cranpos.output import PathLike
from cranpos.presentation.plots.design import design_figure
from cranpos.presentation.plots.fix import fix_figure
from cranpos.presentation.plots.style import check_picture_path, save_figure
from cranpos.progress import progress
from cranpos.recordings.fix import Fix, is_geojson_file, load_fix

if TYPE_CHECKING:
    import pandas

#: What can be drawn or reported. A table is the results of a study.
Result: TypeAlias = "Design | Fix | pandas.DataFrame"


@progress("Drawing")
def plot(
    source: "Result | PathLike",
    out: PathLike | None = None,
    *,
    panel: str | Sequence[str] = (),
    x: str | None = None,
    y: str | None = None,
) -> Figure:
    """Draw a design, a plan, a fix or a study.

    Parameters
    ----------
    source
        The result itself or its path: a design file, a fix's GeoJSON, or a study's folder.
    out
        A `.png`, `.pdf` or `.svg` file to save the picture in.
    panel
        For a design, the name of a panel, or several. By default it gets those that suit it.
    x, y
        For a study, the columns to draw. By default `worst_case_m` is drawn against each varied
        key.

    Returns
    -------
    matplotlib.figure.Figure
        The picture, which is not registered with pyplot.
    """
    if out is not None:
        check_picture_path(out)
    figure = _draw(open_result(source), panel, x, y)
    if out is not None:
        save_figure(figure, out)
    return figure


def _draw(result: Result, panel: str | Sequence[str], x: str | None, y: str | None) -> Figure:
    if isinstance(result, Design):
        if x or y:
            raise InputError(
                "--x and --y are for a study's folder. For a design, choose with --panel."
            )
        return design_figure(result, [panel] if isinstance(panel, str) else panel)

    if isinstance(result, Fix):
        if panel or x or y:
            raise InputError(
                "--panel, --x and --y are for a design or a study. A fix has only its map."
            )
        return fix_figure(result)

    from cranpos.presentation.plots.study import study_figure

    if panel:
        raise InputError("--panel is for a design. For a study, choose columns with --x and --y.")
    return study_figure(result, y or "worst_case_m", x)


def open_result(source: "Result | PathLike") -> Result:
    """Return a design, a fix or a study's table, and load it first if `source` is a path.

    Raises InputError if `source` is none of these.
    """
    if isinstance(source, Fix):
        return source
    # A DataFrame is recognized by its attribute, so that pandas is imported only for a study.
    if hasattr(source, "columns"):
        if not {"point", "status"} <= set(source.columns):
            raise InputError("this table is not a study's results. Make some with `cranpos.sweep`.")
        return source
    if isinstance(source, str | os.PathLike):
        path = Path(source)
        if path.is_dir() or path.suffix.lower() == ".csv":
            from cranpos.presentation.plots.study import read_results

            return read_results(source)
        if is_geojson_file(source):
            return load_fix(source)
    return as_design(source)
