"""Errors of the default design for an unknown waveform, against the signal that the sites keep.

It makes the table of docs/unknown-waveforms.md, with real bytes, in the towns of unknown_search.py.
"""

import argparse
import warnings
from itertools import pairwise

import numpy as np

import cranpos
from cranpos.dsp.estimators.ambiguity import OUTLIER, as_coded
from cranpos.dsp.estimators.pair_ambiguity import kept_signal_db
from cranpos.experiments.simulation.unknown_waveform_risks import out_of_reach
from cranpos.physics.geometry.error import position_error
from unknown_search import town

# They take turns, so all pairs come up.
SNRS_DB, BANDWIDTHS_HZ = (-12, -9, -6, -3, 0, 10, 35), (50e3, 200e3, 2e6)
SAMPLES, EDGES_DB = 6000, (-np.inf, 7, 10, 13, 16, 25, np.inf)


def trials(seed: int, count: int) -> np.ndarray:
    """`(2, count)`: the kept signal at each target, dB, and the error over the bound there."""
    snr_db, bandwidth_hz = SNRS_DB[seed % len(SNRS_DB)], BANDWIDTHS_HZ[seed % len(BANDWIDTHS_HZ)]
    scenario = town(seed, snr_db=snr_db)
    for key in ("offset_hz", "bandwidth_hz"):
        scenario["noise"]["interferers"][0][key] *= (
            bandwidth_hz / scenario["signal"]["bandwidth_hz"]
        )
    scenario["signal"] |= {"bandwidth_hz": bandwidth_hz, "duration_s": SAMPLES / bandwidth_hz}
    design = cranpos.solve(scenario)
    run = cranpos.simulate(design, trials=count, seed=seed, baselines=(), workers=1)
    signal, layout, links, allocation, capacity = design.deployment
    kept = kept_signal_db(
        layout, links, as_coded(signal, links, allocation, capacity), run.targets_m
    )
    print(
        f"{seed:3} {snr_db:3} dB {bandwidth_hz / 1e3:5g} kHz  kept {kept.min():5.1f} dB or more, RMSE over the bound "
        f"{run.rmse_m / run.bound_m:6.2f}, outliers {run.outlier_share:4.0%}{', warned' * any(out_of_reach(design))}",
        flush=True,
    )
    errors = np.hypot(*(run.estimates_m - run.targets_m).T)
    return np.array([kept, errors / position_error(layout, design.curves, run.targets_m)])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scenarios", type=int, default=21)
    parser.add_argument("--trials", type=int, default=100)
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    kept, errors = np.hstack([trials(seed, given.trials) for seed in range(given.scenarios)])
    for low, high in pairwise(EDGES_DB):
        if len(own := errors[(kept >= low) & (kept < high)]):
            rms, outliers = np.sqrt(np.mean(own**2)), np.mean(own > OUTLIER)
            print(f"| {low:g} to {high:g} | {len(own)} | {rms:.2f} | {outliers:.1%} |")


if __name__ == "__main__":
    main()
