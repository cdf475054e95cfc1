"""Generated networks of each problem class, and the options of `solve`."""

from collections.abc import Callable
from functools import partial
from typing import Any

import cranpos
from comparison import networks
from comparison.catalogue import Case
from comparison.networks import OBSTACLES, ORAN, line_of_sight, multipath, unknown_waveform

UNKNOWN_CLOCK = {"channel.clock": "unknown", "channel.sync_error_ns": 1}
INTERFERER = {"noise.interferers": [{"offset_hz": 6e6, "bandwidth_hz": 4e6, "psd_dbm_hz": -150}]}
UNEVEN_LINKS = {"fronthaul.capacity_bps_hz": [0.2, 1.0, 0, 0.5, 2.0, 0.4]}
XRAN = {"fronthaul.bfp.stack": "xran", "fronthaul.bfp.most_sections": 3}

Network = Callable[[], cranpos.Scenario]

NETWORKS: dict[str, Network] = {
    "line-of-sight/plain": partial(line_of_sight, seed=1),
    "line-of-sight/unknown-clock": partial(line_of_sight, UNKNOWN_CLOCK, seed=2, sites=6),
    "line-of-sight/high-snr": partial(line_of_sight, {"signal.power_dbm": 20}, seed=3),
    "line-of-sight/low-snr": partial(line_of_sight, {"signal.power_dbm": -45}, seed=4),
    "line-of-sight/interferer": partial(line_of_sight, INTERFERER | {"grid.bins": 11}, seed=5),
    "line-of-sight/uneven-links": partial(line_of_sight, UNEVEN_LINKS, seed=6, sites=6),
    "line-of-sight/obstacles": partial(line_of_sight, OBSTACLES, seed=7, sites=7),
    "line-of-sight/lossy": partial(line_of_sight, {"fronthaul.quantizer_loss_db": 1.5}, seed=8),
    "multipath/plain": partial(multipath, seed=9),
    "multipath/unknown-clock": partial(multipath, UNKNOWN_CLOCK, seed=10, sites=6),
    "multipath/fixed-quantizer": partial(multipath, {"fronthaul.quantizer": "fixed"}, seed=11),
    "multipath/no-echoes": partial(line_of_sight, {"fronthaul.quantizer": "adaptive"}, seed=12),
    "multipath/blocked-links": partial(multipath, {"channel.line_of_sight_m": 80}, seed=13),
    "multipath/uneven-links": partial(multipath, UNEVEN_LINKS | INTERFERER, seed=14, sites=6),
    "multipath/obstacles": partial(multipath, OBSTACLES | UNKNOWN_CLOCK, seed=15, sites=7),
    "oran/plain": partial(multipath, ORAN, seed=16, sites=4),
    "oran/xran": partial(multipath, ORAN | XRAN | UNKNOWN_CLOCK, seed=17),
    "unknown-waveform/plain": partial(unknown_waveform, seed=18),
    "unknown-waveform/weak": partial(unknown_waveform, {"signal.power_dbm": 15}, seed=19),
    "unknown-waveform/fixed-quantizer": partial(
        unknown_waveform, {"fronthaul.quantizer": "fixed"}, seed=20
    ),
    "unknown-waveform/uneven-links": partial(
        unknown_waveform, UNEVEN_LINKS | {"channel.sync_error_ns": 20}, seed=21, sites=6
    ),
}

OPTIONS: dict[str, dict[str, Any]] = {
    "no-presolve": {"presolve": False},
    "direct-no-presolve": {"method": "direct", "presolve": False},
    "cold-start": {"warm_start": False},
    "global-start": {"start": "global"},
    "spread": {"spread": 0.3},
    "one-round": {"max_rounds": 1},
    "few-iterations": {"solver_options": {"max_iter": 2}},
}


def solve(network: Network, **options: Any) -> cranpos.Design:
    return cranpos.solve(network(), **options)


def solve_from_a_design(network: Network) -> cranpos.Design:
    start = cranpos.solve(network(), "even")
    return cranpos.solve(network(), start=start)


def _cases() -> dict[str, Case]:
    cases: dict[str, Case] = {}
    for name, network in NETWORKS.items():
        for method in ("dc", "direct", "global", "even", "white"):
            cases[f"{name}/{method}"] = partial(solve, network, method=method)
    for problem_class, network in networks.BY_CLASS.items():
        for name, options in OPTIONS.items():
            cases[f"{problem_class}/options/{name}"] = partial(solve, network, **options)
        cases[f"{problem_class}/options/design-start"] = partial(solve_from_a_design, network)
    return cases


CASES = _cases()
