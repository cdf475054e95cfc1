"""Find how much signal the sites must keep for fixes of an unknown waveform to meet their bound.

The *kept signal* is the SNR of a site's correlation with the others: see `kept_signal_db`.

The script solves and simulates the towns of unknown_search.py, and groups the fixes by their
kept signal. This makes the table of the threshold in docs/explanation/accuracy.md. The kept signal
is not part of the public interface, so the script imports private modules.
"""

import argparse
import warnings
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

import cranpos
from cranpos.dsp.estimators.kept_signal import kept_signal_db
from cranpos.dsp.estimators.outlier_risk import OUTLIER_FACTOR, leave_room_for_header
from cranpos.experiments.simulation.unknown_waveform_risks import bound_warnings
from cranpos.physics.geometry.error import position_error
from unknown_search import town

# The towns take each of these in turn. Since 7 and 3 are coprime, 21 towns cover every pair.
SNRS_DB = (-12, -9, -6, -3, 0, 10, 35)
BANDWIDTHS_HZ = (50e3, 200e3, 2e6)
SAMPLES_PER_FIX = 6000
# The table has a row for the kept signal between each two of these.
ROW_EDGES_DB = (-np.inf, 7, 10, 13, 16, 25, np.inf)


class Fixes(NamedTuple):
    """The kept signal at each target, and the error there divided by its bound: `(trials,)`."""

    kept_db: np.ndarray
    error_over_bound: np.ndarray


def town_with_band(seed: int, snr_db: float, bandwidth_hz: float) -> dict[str, Any]:
    """Return a town's scenario, with its band and its interferer scaled to `bandwidth_hz`."""
    scenario = town(seed, snr_db=snr_db)
    signal = scenario["signal"]
    stretch = bandwidth_hz / signal["bandwidth_hz"]
    signal["bandwidth_hz"] = bandwidth_hz
    signal["duration_s"] = SAMPLES_PER_FIX / bandwidth_hz
    [interferer] = scenario["noise"]["interferers"]
    interferer["offset_hz"] *= stretch
    interferer["bandwidth_hz"] *= stretch
    return scenario


def simulate_town(seed: int, trials: int) -> Fixes:
    """Simulate the default design in one town, print a line about it, and return its fixes."""
    snr_db = SNRS_DB[seed % len(SNRS_DB)]
    bandwidth_hz = BANDWIDTHS_HZ[seed % len(BANDWIDTHS_HZ)]
    design = cranpos.solve(town_with_band(seed, snr_db, bandwidth_hz))
    simulation = cranpos.simulate(design, trials=trials, seed=seed, baselines=(), workers=1)
    targets_m = simulation.targets_m

    signal, layout, links, allocation, capacity = design.deployment
    coded_allocation = leave_room_for_header(signal, links, allocation, capacity)
    kept_db = kept_signal_db(layout, links, coded_allocation, targets_m)

    line = (
        f"{seed:3} {snr_db:3} dB {bandwidth_hz / 1e3:5g} kHz  "
        f"kept {kept_db.min():5.1f} dB or more, "
        f"RMSE over the bound {simulation.rmse_m / simulation.bound_m:6.2f}, "
        f"outliers {simulation.outlier_share:4.0%}"
    )
    if any(bound_warnings(design)):
        line += ", warned"
    print(line, flush=True)

    offsets_m = simulation.estimates_m - targets_m
    errors_m = np.hypot(offsets_m[:, 0], offsets_m[:, 1])
    bounds_m = position_error(layout, design.curves, targets_m)
    return Fixes(kept_db=kept_db, error_over_bound=errors_m / bounds_m)


def print_table(towns: list[Fixes]) -> None:
    """Print the number of fixes, their RMS error over the bound, and their share of outliers."""
    kept_db = np.concatenate([fixes.kept_db for fixes in towns])
    error_over_bound = np.concatenate([fixes.error_over_bound for fixes in towns])
    for low_db, high_db in pairwise(ROW_EDGES_DB):
        ratios = error_over_bound[(kept_db >= low_db) & (kept_db < high_db)]
        if len(ratios) == 0:
            continue
        rms = np.sqrt(np.mean(ratios**2))
        outlier_share = np.mean(ratios > OUTLIER_FACTOR)
        print(f"| {low_db:g} to {high_db:g} | {len(ratios)} | {rms:.2f} | {outlier_share:.1%} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scenarios", type=int, default=21, help="the number of towns")
    parser.add_argument("--trials", type=int, default=100, help="the fixes in each town")
    arguments = parser.parse_args()

    warnings.simplefilter("ignore", cranpos.CranposWarning)
    towns = [simulate_town(seed, arguments.trials) for seed in range(arguments.scenarios)]
    print_table(towns)


if __name__ == "__main__":
    main()
