"""What is written to files: designs, exports, plots, reports and studies."""

import re
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from plotly.offline import get_plotlyjs

import cranpos
from comparison.catalogue import Case
from comparison.networks import OBSTACLES, ORAN, line_of_sight, multipath, unknown_waveform
from comparison.outcomes import file_content, run_command
from comparison.scenes import Scene, write_site_list

Source = Callable[[], Any]  # Makes a design, a fix or a study's folder.

_DESIGN_FILE = re.compile(r"designs/\w+\.json")


def solved(
    network: Callable[..., cranpos.Scenario], overrides: dict[str, Any] | None, method: str
) -> cranpos.Design:
    return cranpos.solve(network(overrides), method)


def planned() -> cranpos.Design:
    return cranpos.plan(line_of_sight(), budget_bps_hz=2, most_sites=4)


def located() -> object:
    scene = Scene(clock_error_s={"West": 5e-6})
    return cranpos.locate(write_site_list(geographic=True), scene.write("raw"))


def sweep(**study: Any) -> Any:
    tables = {"scenario": "paper", "set": {"grid.bins": 8}, **study}
    return cranpos.sweep(tables, "study", workers=1)


def swept() -> Path:
    sweep(grid={"fronthaul.capacity_bps_hz": [0.5, 2, -1], "method": ["global", "white"]})
    return Path("study")


DESIGNS: dict[str, Source] = {
    "line-of-sight": partial(solved, line_of_sight, None, "dc"),
    "geographic-obstacles": partial(
        solved, multipath, OBSTACLES | {"sites.origin_deg": [11, 47]}, "global"
    ),
    "multipath": partial(solved, multipath, None, "global"),
    "oran": partial(solved, multipath, ORAN, "even"),
    "unknown-waveform": partial(solved, unknown_waveform, None, "even"),
    "plan": planned,
}

EXPORTS = {
    "line-of-sight": ("csv", "geojson", "steps", "nl", "gams"),
    "geographic-obstacles": ("geojson", "nl"),
    "multipath": ("steps", "nl"),
    "oran": ("csv", "sections"),
    "unknown-waveform": ("steps", "nl"),
    "plan": ("lp", "mps"),
}


def save_and_load(source: Source) -> dict[str, Any]:
    source().save("design.json")
    return {"file": file_content("design.json"), "loaded": cranpos.load_design("design.json")}


def export(source: Source, file_format: str) -> dict[str, Any]:
    source().save("design.json")
    return run_command(f"export design.json --format {file_format}")


def plot(source: Source, **options: Any) -> Any:
    cranpos.plot(source(), "plot.png", **options)
    return file_content("plot.png")


def report(source: Source, **options: Any) -> str:
    """The page, without the copy of Plotly that is in it."""
    page = cranpos.report(source(), "page.html", **options).read_text(encoding="utf-8")
    return page.replace(get_plotlyjs(), "<plotly>")


def study_results() -> dict[str, Any]:
    """The table and the designs. The designs' file names are hashes that include the version."""
    text = Path("study/results.csv").read_text(encoding="utf-8")
    return {
        "results.csv": _DESIGN_FILE.sub("<design>", text),
        "designs": [file_content(Path("study", name)) for name in _DESIGN_FILE.findall(text)],
    }


def sweep_table(**study: Any) -> dict[str, Any]:
    table = sweep(**study)
    return {"table": table.drop(columns="design").to_dict("list"), **study_results()}


def sweep_command() -> dict[str, Any]:
    """The second run finds every point solved."""
    Path("study.toml").write_text('scenario = "paper"\n[grid]\nmethod = ["even", "white"]\n')
    runs = {}
    for name in ("first", "second"):
        runs[name] = run_command("sweep study.toml --out study --workers 1")
        del runs[name]["files"]  # Some hold times.
    return runs | study_results()


def _cases() -> dict[str, Case]:
    cases: dict[str, Case] = {}
    for name, source in DESIGNS.items():
        cases[f"design/{name}"] = partial(save_and_load, source)
        for file_format in EXPORTS[name]:
            cases[f"export/{name}/{file_format}"] = partial(export, source, file_format)
    cases["export/scenario/nl"] = partial(run_command, "export paper --set grid.bins=8 --format nl")

    for name in ("line-of-sight", "geographic-obstacles", "oran", "unknown-waveform", "plan"):
        cases[f"plot/{name}"] = partial(plot, DESIGNS[name])
    cases["plot/check"] = partial(run_command, "check depot --plot read.png")
    cases["plot/fix"] = partial(plot, located)
    cases["plot/study"] = partial(plot, swept, y="worst_case_m")

    for name in ("geographic-obstacles", "oran", "unknown-waveform", "plan"):
        cases[f"report/{name}"] = partial(report, DESIGNS[name])
    cases["report/simulated"] = partial(report, DESIGNS["line-of-sight"], trials=4)
    cases["report/fix"] = partial(report, located)
    cases["report/study"] = partial(report, swept)

    capacities = {"start": 0.1, "stop": 2, "count": 3, "scale": "log"}
    cases["sweep/grid"] = partial(
        sweep_table, method="global", rayleigh=True, grid={"fronthaul.capacity_bps_hz": capacities}
    )
    cases["sweep/sampled-plans"] = partial(
        sweep_table, sample={"count": 2, "seed": 1, "budget_bps_hz": {"start": 1, "stop": 3}}
    )
    cases["sweep/command"] = sweep_command
    return cases


CASES = _cases()
