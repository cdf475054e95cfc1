"""Draw the paper's figures, and two more that the manual uses.

    python scripts/paper_figures.py [FOLDER]

The paper is "Optimal Fronthaul Quantization for Cloud Radio Positioning", by Jeong, Simeone,
Haimovich and Kang. This script uses only the public interface of cranpos.
"""

import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import cranpos

FIGURE_SIZE_INCHES = (5.8, 4.4)
DOTS_PER_INCH = 130

# Okabe and Ito's colours, which colour-blind readers can tell apart.
BLUE = "#0072B2"
VERMILION = "#D55E00"
GREEN = "#009E73"
BLACK = "#000000"

# The last three methods give the same errors, so their styles must show through one another.
METHOD_STYLES: dict[str, dict[str, Any]] = {
    "white": {"color": BLUE, "marker": "o"},
    "global": {"color": GREEN},
    "direct": {"color": VERMILION, "marker": "s", "markersize": 9, "fillstyle": "none", "ls": ""},
    "dc": {"color": BLACK, "marker": "x", "ls": ""},
}

SIGNAL_LEVELS_DBM_HZ = (-70, -60, -50, -40, -30, -20, -10)


def paper_figures(folder: Path) -> None:
    """Draw the paper's Figures 3, 4 and 5 as layout.png, capacity.png and spectra.png."""
    scenario = cranpos.load_scenario("paper", {"fronthaul.capacity_bps_hz": 5})
    design = cranpos.solve(scenario)
    cranpos.plot(design, folder / "layout.png", panel="layout")
    cranpos.plot(design, folder / "spectra.png", panel="spectra")

    results = cranpos.sweep("paper-capacity")
    cranpos.plot(results, folder / "capacity.png", y="rayleigh_worst_m")


def peak_snr_db(scenario: cranpos.Scenario) -> float:
    """Return the highest signal-to-noise ratio that any site can receive in any bin."""
    model = cranpos.build_model(scenario)
    return float(10 * np.log10(max(model.peak_snr.values())))


def error_against_snr(path: Path, levels_dbm_hz: Sequence[float] = SIGNAL_LEVELS_DBM_HZ) -> None:
    """Draw each method's worst error on the paper's layout, as the signal's level rises."""
    scenarios = [
        cranpos.load_scenario("paper", {"signal.psd_dbm_hz": level}) for level in levels_dbm_hz
    ]
    snrs_db = [peak_snr_db(scenario) for scenario in scenarios]

    figure = Figure(FIGURE_SIZE_INCHES, layout="constrained")
    axes = figure.add_subplot()
    for method, style in METHOD_STYLES.items():
        errors_m = [cranpos.solve(scenario, method).worst_case_m for scenario in scenarios]
        axes.plot(snrs_db, errors_m, label=method, **style)
    axes.set_title("The paper's layout at 0.1 bit/s/Hz")
    axes.set_xlabel("peak SNR (dB)")
    axes.set_ylabel("worst-case error bound (m)")
    axes.set_yscale("log")
    axes.yaxis.set_major_formatter("{x:g}")
    axes.grid(alpha=0.3)
    axes.legend()
    figure.savefig(path, dpi=DOTS_PER_INCH)


def rate_and_envelope(path: Path, peak_snr: float = 100.0) -> None:
    """Draw one bin's rate against the fraction u of its SNR that is kept, with the envelope.

    The rate r(u) is the integrand of the paper's equation (9c), with u = Sz m and n = 1 - u. Its
    convex envelope follows a line from the origin up to the tangent point u*, and r(u) after that.
    """
    kept_fraction = np.linspace(0, 0.99, 2000)
    rate_bits = np.log2((1 + peak_snr * kept_fraction) / (1 - kept_fraction))

    # A line from the origin touches the rate where u / r(u) is largest. That is 0 / 0 at u = 0.
    tangent_index = 1 + np.argmax(kept_fraction[1:] / rate_bits[1:])
    tangent_fraction = kept_fraction[tangent_index]
    tangent_bits = rate_bits[tangent_index]
    chord_bits = tangent_bits * kept_fraction / tangent_fraction
    envelope_bits = np.where(kept_fraction < tangent_fraction, chord_bits, rate_bits)

    figure = Figure(FIGURE_SIZE_INCHES, layout="constrained")
    axes = figure.add_subplot()
    axes.plot(kept_fraction, rate_bits, color=BLUE, label="rate $r(u)$: send the whole bin")
    axes.plot(
        kept_fraction,
        envelope_bits,
        color=VERMILION,
        linestyle="--",
        label="convex envelope: send a share of the bin at $u^*$",
    )
    axes.plot(tangent_fraction, tangent_bits, "o", color=BLACK)
    axes.annotate(
        f"$u^*$ = {tangent_fraction:.2f}",
        (tangent_fraction, tangent_bits),
        xytext=(4, -16),
        textcoords="offset points",
    )
    axes.set_title(f"One bin at a peak SNR of {10 * np.log10(peak_snr):g} dB")
    axes.set_xlabel("fraction of the bin's SNR that is kept")
    axes.set_ylabel("rate (bits per complex sample)")
    axes.set_xlim(0, 1)
    axes.set_ylim(bottom=0)
    axes.grid(alpha=0.3)
    axes.legend(loc="upper left")
    figure.savefig(path, dpi=DOTS_PER_INCH)


def main() -> None:
    folder = Path(sys.argv[1] if len(sys.argv) > 1 else "figures")
    folder.mkdir(parents=True, exist_ok=True)
    print("Drawing the paper's figures...", flush=True)
    paper_figures(folder)
    print("Solving by each method at each SNR...", flush=True)
    error_against_snr(folder / "methods.png")
    rate_and_envelope(folder / "envelope.png")
    print(f"Saved five pictures in {folder}")


if __name__ == "__main__":
    main()
