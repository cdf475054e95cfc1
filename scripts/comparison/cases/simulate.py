"""`evaluate`, the forecast, and seeded simulations."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import cranpos
from comparison.networks import OBSTACLES, ORAN, line_of_sight, multipath, unknown_waveform

Network = Callable[[], cranpos.Scenario]

UNKNOWN_CLOCK = {"channel.clock": "unknown", "channel.sync_error_ns": 1}

NETWORKS: dict[str, Network] = {
    "line-of-sight": line_of_sight,
    "obstacles": partial(line_of_sight, OBSTACLES | UNKNOWN_CLOCK, sites=6),
    "multipath": partial(multipath, {"channel.line_of_sight_m": 200}),
    "oran": partial(multipath, ORAN, sites=4),
    "unknown-waveform": partial(unknown_waveform, {"channel.sync_error_ns": 20}),
}


def quick_design(network: Network) -> cranpos.Design:
    """A design that needs no solver, so that a change to one does not show in this group."""
    scenario = network()
    return cranpos.solve(scenario, "global" if scenario.signal.known else "even")


def evaluate(network: Network) -> object:
    return cranpos.evaluate(quick_design(network), [(3, -4), (90, 0)], positions=20, draws=50)


def simulate(network: Network, **options: Any) -> dict[str, Any]:
    simulation = cranpos.simulate(quick_design(network), trials=6, seed=3, workers=1, **options)
    return {
        "report": simulation,
        "estimates_m": simulation.estimates_m,
        "targets_m": simulation.targets_m,
    }


def capture_packets() -> dict[str, Any]:
    result = simulate(NETWORKS["oran"], pcap="fronthaul.pcap")
    return result | {"pcap": Path("fronthaul.pcap").read_bytes()}


CASES = {
    **{f"{name}/evaluate": partial(evaluate, network) for name, network in NETWORKS.items()},
    **{f"{name}/region": partial(simulate, network) for name, network in NETWORKS.items()},
    "line-of-sight/point": partial(simulate, line_of_sight, at=(3, -4)),
    "line-of-sight/fading": partial(simulate, line_of_sight, fading=True),
    "line-of-sight/echoes": partial(simulate, line_of_sight, echoes=2, echo_delay_ns=60),
    "line-of-sight/baselines": partial(
        simulate, line_of_sight, baselines=["white", "even", "none", "bfp", "two-step"]
    ),
    "multipath/baselines": partial(
        simulate, NETWORKS["multipath"], at=(3, -4), baselines=["even", "none", "bfp", "two-step"]
    ),
    "oran/pcap": capture_packets,
    "unknown-waveform/baselines": partial(
        simulate, NETWORKS["unknown-waveform"], at=(300, -400), baselines=["white", "none"]
    ),
}
