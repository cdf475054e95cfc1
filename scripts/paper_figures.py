"""Draw the paper's three figures, and each method's error against SNR: python scripts/paper_figures.py [FOLDER]"""

import sys
from pathlib import Path
from typing import Any

import numpy as np

import cranpos
from cranpos.presentation.plots.design import draw_spectra
from cranpos.presentation.plots.style import legend_below, line_style, log_if_wide, picture
from cranpos.progress import progress

METHODS: dict[str, dict[str, Any]] = {
    "white": {"method": "white"},
    "direct": {"method": "direct", "start": "white"},
    "global": {"method": "global"},
    "dc": {"method": "dc", "start": "white"},
}


def error_against_snr(path: Path, levels: tuple[int, ...] = (-70, -60, -50, -40, -30, -20, -10)) -> None:
    scenarios = [cranpos.load_scenario("paper", {"signal.psd_dbm_hz": level}) for level in levels]
    snr_db = [10 * np.log10(cranpos.solve(scenario, "white").problem.links.load.max()) for scenario in scenarios]
    errors = []
    with picture(path) as (axes,), progress("Solving by each method", len(METHODS)) as step:
        for n, (name, settings) in enumerate(METHODS.items()):
            errors.append([cranpos.solve(scenario, **settings).worst_case_m for scenario in scenarios])
            axes.plot(snr_db, errors[-1], label=name, **line_style(n) | ({"linewidth": 0} if name == "dc" else {}))
            step(name)
        axes.set(xlabel="peak SNR (dB)", ylabel="worst-case error bound (m)", title="The paper's layout, 0.1 bit/s/Hz")
        log_if_wide(axes, "y", errors, 1)
        axes.grid()
        legend_below(axes)


def paper_figures(folder: Path) -> None:
    design = cranpos.solve(cranpos.load_scenario("paper", {"fronthaul.capacity_bps_hz": 5}))
    cranpos.plot(design, folder / "layout.png", panel="layout")
    with picture(folder / "spectra.png", title="The paper's scenario at 5 bit/s/Hz") as (axes,):
        draw_spectra(axes, design)
    cranpos.plot(cranpos.sweep("paper-capacity"), folder / "capacity.png", y="rayleigh_worst_m")


if __name__ == "__main__":
    out = Path(sys.argv[1] if len(sys.argv) > 1 else "figures")
    paper_figures(out)
    error_against_snr(out / "methods.png")
    print(f"Saved four pictures in {out}")
