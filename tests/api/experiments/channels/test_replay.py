"""Test `simulate` on channel files: every form replays, and a wrong file is refused."""

import pickle
from functools import cache
from pathlib import Path

import numpy as np
import pytest

from cranpos import InputError, simulate, solve
from support import C, room

TARGETS = np.array([[9, 7, 1], [30, 18, 1], [21, 12, 1], [35, 5, 1.0]])


@cache
def design():
    return solve(room(channel__sync_error_ns=0), "global")


def paths():
    """Return a file's arrays: a direct path, a stronger echo 15 m behind it, and padding.

    The file lists the sites in another order than the design does.
    """
    sites = np.array([site.position_m for site in design().sites])[::-1]
    distance = np.linalg.norm(TARGETS[:, None] - sites, axis=2)[..., None]
    gains = 1e-3 / distance * np.array([1, 1.5j, 0])
    return {
        "sites_m": sites,
        "targets_m": TARGETS,
        "gains": gains,
        "delays_s": (distance + np.array([0, 15, 0])) / C,
    }


def as_response(arrays, half_band=6e7):
    offsets = np.linspace(-half_band, half_band, 41)
    turns = np.exp(-2j * np.pi * arrays.pop("delays_s")[..., None] * offsets)
    response = (arrays.pop("gains")[..., None] * turns).sum(axis=2)
    response[0, 0] = np.nan  # One link is missing.
    return arrays | {"offsets_hz": offsets, "response": response}


def as_sionna(arrays, sites_transmit=True):
    gains = arrays.pop("gains")[..., ::-1]
    delays = arrays.pop("delays_s")[..., ::-1]
    delays = np.where(gains == 0, -1, delays)  # Sionna marks padding so.
    if not sites_transmit:
        gains = gains.swapaxes(0, 1)
        delays = delays.swapaxes(0, 1)
    return arrays | {"a": gains[:, None, :, None, :, None], "tau": delays}


def normalized(arrays):
    return arrays | {"delays_s": arrays["delays_s"] - arrays["delays_s"][..., :1]}


@pytest.mark.parametrize(
    "form", [dict, as_response, as_sionna, lambda arrays: as_sionna(arrays, sites_transmit=False)]
)
def test_every_form_replays_and_the_first_path_wins_over_a_stronger_echo(form):
    np.savez("c.npz", **form(paths()))
    result = simulate(design(), channels="c.npz", workers=1)
    assert result.trials == 4
    assert result.estimates_m == pytest.approx(TARGETS[:, :2], abs=0.4)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda arrays: arrays | {"sites_m": arrays["sites_m"] + 1}, "other sites"),
        (
            lambda arrays: arrays | {"gains": arrays["gains"][:, :5]},
            r"gains has the shape \(4, 5, 3\)",
        ),
        (lambda arrays: arrays | {"targets_m": TARGETS[:, :2]}, "targets_m has the shape"),
        (lambda arrays: arrays | {"gains": arrays["gains"] + np.inf}, "not finite"),
        (lambda arrays: arrays | {"gains": arrays["gains"] * np.nan}, "no link"),
        (lambda arrays: arrays | {"gains": arrays["gains"] * 0}, "no link"),
        (lambda arrays: arrays | {"delays_s": arrays["delays_s"] * 1e9}, "in seconds"),
        (lambda arrays: arrays | {"gains": np.array([{}])}, "pickle"),
        (lambda arrays: {key: arrays[key] for key in ("sites_m", "targets_m")}, "no channels"),
        (lambda arrays: as_response(arrays, 2e7), "too narrow"),
        (lambda arrays: as_response(arrays | {"gains": arrays["gains"] * 1e200}), "no channel has"),
        (normalized, "normalized"),
        (lambda arrays: as_sionna(normalized(arrays)), "normalize_delays=False"),
    ],
)
def test_a_file_that_cannot_be_right_is_refused(spoil, message):
    np.savez("c.npz", **spoil(paths()))
    with pytest.raises(InputError, match=message):
        simulate(design(), channels="c.npz")


def test_a_pickle_or_a_cut_file_is_refused():
    np.savez("c.npz", **paths())
    for content in (pickle.dumps(paths()), Path("c.npz").read_bytes()[:900], b""):
        Path("bad.npz").write_bytes(content)
        with pytest.raises(InputError, match=r"not a whole \.npz"):
            simulate(design(), channels="bad.npz")
