"""One bin: the rate formula, and whether the bin is worth sending at a given price for a nat.

u = Sz / (Sz + Sq) is the part of its SNR that a bin keeps, and s is `Links.load`. For s > 1 the rate is not convex
in u. Sending a share of the bin at `entry_precision` then attains the rate's convex envelope.
"""

import numpy as np

from cranpos.physics.numerics import softplus


def sample_nats(load: np.ndarray, log_noise_ratio: np.ndarray) -> np.ndarray:
    """The rate formula: ln(1 + L (G Sx + Sz) / Sq) nats for each complex sample that is forwarded."""
    return softplus(log_noise_ratio + np.log1p(load))


def log_noise_ratio_for(load: np.ndarray, nats: np.ndarray) -> np.ndarray:
    """The inverse of `sample_nats`."""
    with np.errstate(divide="ignore"):
        return nats + np.log(-np.expm1(-nats)) - np.log1p(load)


def half_root(load_ratio: np.ndarray) -> np.ndarray:
    """(1 + s u) / (1 + s) at the larger root, from 4 v s / ((1 + s) w)."""
    return 0.5 + 0.5 * np.sqrt(np.maximum(1 - load_ratio, 0))


def log_entry_price(load: np.ndarray, log_load: np.ndarray) -> np.ndarray:
    """ln of the highest price at which a bin of value 1 is worth sending: the most of u per nat."""
    price = -log_load
    bent = load > 1 + 1e-6
    if bent.any():
        s, log_s = load[bent], log_load[bent]
        nats = np.log(s)
        nats += np.log1p(nats / 2)
        for _ in range(4):  # Dinkelbach's iteration, which converges quadratically from this start.
            grown = np.expm1(nats)
            ratio = grown / ((grown + 1 + s) * nats)
            nats = log_s + np.log(half_root(4 * ratio * s / (1 + s)) ** 2 / ratio)
        price[bent] = np.log(ratio)
    return price


def nats_at(load: np.ndarray, m: np.ndarray, n: np.ndarray) -> np.ndarray:
    """`sample_nats` in the paper's variables: `m` is u, and `n` is 1 - u."""
    with np.errstate(divide="ignore"):
        return sample_nats(load, np.log(np.maximum(m, 0) / n))  # A solver can leave m just under 0.


def slope_of_nats(load: np.ndarray | float, m: np.ndarray | float) -> np.ndarray | float:
    """Of `nats_at`, in u."""
    return load / (1 + load * m) + 1 / (1 - m)


def precision_for(load: np.ndarray | float, nats: np.ndarray | float) -> np.ndarray:
    """The u that costs `nats` a sample."""
    return -np.expm1(-nats) / (1 + load * np.exp(-nats))


def entry_precision(load: np.ndarray) -> np.ndarray:
    """The u with the most of u per nat, where a chord from 0 touches the rate. It is 0 where the rate is convex."""
    half = half_root(4 * np.exp(log_entry_price(load, np.log1p(load))) * load / (1 + load))
    return np.where(
        load > 1 + 1e-6, np.maximum((1 + load) * half - 1, 0) / np.maximum(load, 1), 0.0
    )
