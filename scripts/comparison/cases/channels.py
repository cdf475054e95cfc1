"""Simulations that replay a channel file, in each of its forms, and faulty files."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import cranpos
from comparison.networks import multipath

Arrays = dict[str, Any]

LIGHT_M_S = 299_792_458.0
TARGETS_M = np.array([[3, -4, 1.5], [-15, 10, 1.5], [20, 18, 1.5]])


def paths(sites_m: np.ndarray) -> Arrays:
    """A direct path and two echoes on each link. The arrays are `(targets, sites, paths)`."""
    distance_m = np.linalg.norm(TARGETS_M[:, None] - sites_m, axis=-1)[..., None]
    delays_s = distance_m / LIGHT_M_S + np.array([0, 40e-9, 110e-9])
    phase = np.random.default_rng(0).uniform(0, 2 * np.pi, delays_s.shape)
    gains = 0.01 * distance_m**-1.1 * np.array([1, 0.3, 0.1]) * np.exp(1j * phase)
    return {"delays_s": delays_s, "gains": gains}


def responses(sites_m: np.ndarray) -> Arrays:
    links = paths(sites_m)
    offsets_hz = np.linspace(-11e6, 11e6, 45)
    rotation = np.exp(-2j * np.pi * links["delays_s"][..., None] * offsets_hz)
    response = np.sum(links["gains"][..., None] * rotation, axis=2)
    return {"offsets_hz": offsets_hz, "response": response}


def taps(sites_m: np.ndarray) -> Arrays:
    links = paths(sites_m)
    rate_hz = 30e6
    tap_numbers = np.arange(-8, 32)
    pulses = np.sinc(tap_numbers - links["delays_s"][..., None] * rate_hz)
    response = np.sum(links["gains"][..., None] * pulses, axis=2)
    return {"taps": response, "sample_rate_hz": rate_hz, "l_min": tap_numbers[0]}


def responses_with_null_tones(sites_m: np.ndarray) -> Arrays:
    arrays = responses(sites_m)
    arrays["response"][..., 22] = 0
    arrays["response"][0, 1, 30:32] = np.nan
    return arrays


def responses_with_other_sign(sites_m: np.ndarray) -> Arrays:
    arrays = responses(sites_m)
    return arrays | {"response": arrays["response"].conj()}


def normalized_delays(sites_m: np.ndarray) -> Arrays:
    arrays = paths(sites_m)
    return arrays | {"delays_s": arrays["delays_s"] - arrays["delays_s"][..., :1]}


def normalized_gains(sites_m: np.ndarray) -> Arrays:
    arrays = paths(sites_m)
    return arrays | {"gains": arrays["gains"] / np.abs(arrays["gains"][..., :1])}


def other_sites(sites_m: np.ndarray) -> Arrays:
    return paths(sites_m) | {"sites_m": sites_m + 5}


def no_channels(sites_m: np.ndarray) -> Arrays:
    return {}


def replay(make_arrays: Callable[[np.ndarray], Arrays]) -> dict[str, Any]:
    design = cranpos.solve(multipath(sites=4), "even")
    sites_m = np.array([site.position_m for site in design.sites])
    arrays = {"sites_m": sites_m, "targets_m": TARGETS_M, **make_arrays(sites_m)}
    np.savez("channels.npz", **arrays)
    simulation = cranpos.simulate(design, channels="channels.npz", workers=1)
    return {"report": simulation, "estimates_m": simulation.estimates_m}


FORMS = (
    paths,
    responses,
    taps,
    responses_with_null_tones,
    responses_with_other_sign,
    normalized_delays,
    normalized_gains,
    other_sites,
    no_channels,
)

CASES = {form.__name__: partial(replay, form) for form in FORMS}
