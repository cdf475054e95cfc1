"""One set of channels, written in every form, must come back as the same response on every tone."""

from functools import cache
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from cranpos import CranposWarning, InputError, load_scenario, simulate, solve
from cranpos.experiments.channels.replay import read_channels
from support import C

pytestmark = pytest.mark.filterwarnings("error::cranpos.CranposWarning")
SITES = np.array([[0, 0, 3], [36, 0, 3], [36, 28, 3], [0, 28, 3], [18, -3, 3.0]])
WIDTH, CENTRE, SAMPLES = 1e8, 3.5e9, 500
TONES = (np.arange(SAMPLES) - SAMPLES // 2) * WIDTH / SAMPLES


@cache
def design():
    document = {
        "sites": {"positions_m": SITES},
        "region": {"polygon_m": [[3, 3], [33, 3], [33, 25], [3, 25]], "height_m": 1},
        "signal": {
            "bandwidth_hz": WIDTH,
            "psd_dbm_hz": -70,
            "duration_s": 2e-5,
            "center_frequency_hz": CENTRE,
        },
        "channel": {"path_loss_exponent": 2, "loss_at_1m_db": 43},
        "fronthaul": {"capacity_bps_hz": 0.5},
        "grid": {"bins": 20},
    }
    return solve(load_scenario(document), "global")


class Channels:
    """A direct path and five echoes on each link. There are as many targets as sites, so no shape tells them apart."""

    def __init__(self, seed, echoes=0.3):
        random = np.random.default_rng(seed)
        self.random, self.targets = (
            random,
            np.column_stack([random.uniform(4, 24, (5, 2)), np.ones(5)]),
        )
        distance = np.linalg.norm(self.targets[:, None] - SITES, axis=2)[..., None]
        self.delays = (distance + random.uniform(0, 60, (5, 5, 6)) * (np.arange(6) > 0)) / C
        phases = np.exp(2j * np.pi * random.random((5, 5, 6)))
        self.gains = (
            7e-3 / distance * phases * np.where(np.arange(6), echoes * random.random((5, 5, 6)), 1)
        )

    def at(self, offsets):
        return (self.gains[..., None] * np.exp(-2j * np.pi * self.delays[..., None] * offsets)).sum(
            axis=2
        )

    def response(self, offsets):
        return {"offsets_hz": offsets, "response": self.at(offsets).astype(np.complex64)}

    def padded(self, gain, delay):
        pairs = (self.gains, gain), (self.delays, delay)
        return [
            np.concatenate([np.full((5, 5, 2), filler), array], axis=2) for array, filler in pairs
        ]

    def cir(self, sites_transmit=True):
        """With two antennas at the receivers, and three instants."""
        a, tau = (x if sites_transmit else x.swapaxes(0, 1) for x in self.padded(0, -1))
        return a[:, None, :, None, :, None] * np.array([1, -1]).reshape(2, 1, 1, 1, 1) * [
            1,
            1j,
            -1,
        ], tau

    def taps(self, rate=2e8):
        taps = self.gains[..., None] * np.sinc(np.arange(-150, 250) - rate * self.delays[..., None])
        return {"taps": taps.sum(axis=2), "sample_rate_hz": rate, "l_min": -150}

    def save(self, arrays):
        np.savez("c.npz", sites_m=SITES, targets_m=self.targets, **arrays)
        return Path("c.npz")

    def read(self, arrays):
        replay, band = (
            read_channels(self.save(arrays), design().problem),
            SimpleNamespace(bandwidth_hz=WIDTH, samples=SAMPLES),
        )
        return np.array(
            [
                [link.response(band, 1.0, 0.0) for link in replay.scene(None, n, None)[1]]
                for n in range(5)
            ]
        )


def fft_grid(count):
    return np.fft.fftfreq(count, 1 / WIDTH)


def edges(count):
    return np.linspace(-WIDTH / 2, WIDTH / 2, count)


def named(names, arrays):
    return dict(zip(names.split(), arrays, strict=True))


def with_nulls(at, null):
    arrays = at.response(fft_grid(128))
    arrays["response"][..., [0, 1, -1, 21, -21]] = null
    arrays["response"][1, 2, 40] = np.nan
    return arrays


def cfr(at, sites_transmit=True):
    response = at.at(fft_grid(96))
    return (response if sites_transmit else response.swapaxes(0, 1))[:, None, :, None, None]


EXACT = {
    "paths": lambda at: named("gains delays_s", at.padded(0, 0)),
    "NaN padding": lambda at: named("gains delays_s", at.padded(np.nan, np.nan)),
    "NaN gains": lambda at: named("gains delays_s", at.padded(np.nan, 0)),
    "paths in a batch": lambda at: named("gains delays_s", [x[None] for x in at.padded(0, np.inf)]),
    "cir": lambda at: named("a tau", at.cir()),
    "cir, targets transmit": lambda at: named("a tau", at.cir(False)),
    "cir in a batch": lambda at: named("a tau", [x[None] for x in at.cir()]),
    "cir in two parts": lambda at: {"a": [at.cir()[0].real, at.cir()[0].imag], "tau": at.cir()[1]},
    "cir by antenna": lambda at: {
        "a": at.cir()[0][None],
        "tau": at.cir()[1][None, :, None, :, None].repeat(2, 2),
    },
    "a target a batch item": lambda at: named("a tau", [x[:, None] for x in at.cir()]),
}
SAMPLED = {
    **{f"an FFT of {n}": lambda at, n=n: at.response(fft_grid(n)) for n in (52, 64, 256, 1024)},
    **{f"{n} from edge to edge": lambda at, n=n: at.response(edges(n)) for n in (33, 64, 201)},
    "descending": lambda at: at.response(edges(64)[::-1]),
    "wider than the band": lambda at: at.response(edges(101) * 1.37 + 3e6),
    "single precision": lambda at: at.response(fft_grid(3276).astype(np.float32)),
    "uneven": lambda at: at.response(edges(90) + np.pad(at.random.uniform(-4e5, 4e5, 88), 1)),
    "two segments": lambda at: at.response(np.append(edges(161)[:80], edges(61)[30:])),
    "null tones of 0": lambda at: with_nulls(at, 0),
    "null tones of NaN": lambda at: with_nulls(at, np.nan),
    "a network analyser": lambda at: {
        "frequencies_hz": CENTRE + 2e7 + 2 * edges(201),
        "response": at.at(2e7 + 2 * edges(201)),
    },
    "cfr": lambda at: {"frequencies": fft_grid(96), "h_freq": cfr(at)},
    "cfr in a batch, targets transmit": lambda at: {
        "offsets_hz": fft_grid(96),
        "response": cfr(at, False)[None],
    },
    "taps": lambda at: at.taps(),
    "Sionna's taps": lambda at: (
        at.taps() | {"taps": at.taps()["taps"].swapaxes(0, 1)[:, None, :, None, None]}
    ),
}


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("form", [*EXACT, *SAMPLED])
def test_channels_keep_their_response_on_every_tone(form, seed):
    at = Channels(seed)
    true = at.at(TONES)
    error = np.abs(at.read((EXACT | SAMPLED)[form](at)) - true) / np.abs(at.gains[..., :1])
    # Paths are replayed in single precision. An error of 1% at the band's edge moves a range by 5 mm.
    assert error.max() < (1e-5 if form in EXACT else 0.01)


def test_a_response_of_64_points_locates_as_its_paths_do():
    at = Channels(0, echoes=0.02)
    forms = named("gains delays_s", (at.gains, at.delays)), at.response(fft_grid(64))
    paths, sampled = (
        simulate(design(), channels=at.save(form), workers=1).estimates_m for form in forms
    )
    assert paths == pytest.approx(at.targets[:, :2], abs=0.05)
    assert sampled == pytest.approx(paths, abs=0.005)


def test_noise_in_a_response_is_not_amplified_at_its_edges():
    at = Channels(3)
    arrays, noise = at.response(fft_grid(64)), 0.03 * np.abs(at.gains[..., :1])
    arrays["response"] += noise * at.random.standard_normal((5, 5, 128)).view(complex) / np.sqrt(2)
    error = np.abs(at.read(arrays) - at.at(TONES)) / noise
    # The last tones lie a step past the last sample.
    assert np.sqrt(np.mean(error**2, axis=(0, 1))).max() < 2.5


def changed(at, change, count=64):
    return {
        "offsets_hz": np.sort(fft_grid(count)),
        "response": change(at.at(np.sort(fft_grid(count)))),
    }


def rms(values, axis):
    return np.sqrt(np.mean(np.abs(values) ** 2, axis=axis, keepdims=True))


@pytest.mark.parametrize(
    ("write", "message"),
    [
        (lambda at: changed(at, lambda h: h / rms(h, 2)), "normalized"),
        (lambda at: changed(at, lambda h: h / rms(h, 2) / 32, 1024), "normalized"),
        (lambda at: changed(at, lambda h: h / np.abs(h).max()), "normalized"),
        (
            lambda at: {"gains": at.gains / np.abs(at.gains[..., :1]), "delays_s": at.delays},
            "normalized",
        ),
        *(
            (lambda at, n=n: changed(at, lambda h: np.fft.ifftshift(h, axes=2), n), "swapped")
            for n in (64, 65, 512)
        ),
        (lambda at: changed(at, lambda h: h * (np.abs(np.arange(64) - 32) < 27)), "guard tones"),
        (lambda at: at.response(np.delete(edges(101), range(20, 40))), "no samples in 21%"),
        (lambda at: named("a tau", [np.stack([x, x]) for x in at.cir()]), "batch of 2"),
        (lambda at: named("gains delays_s", at.padded(1e-5, np.nan)), "50 of its paths"),
        (lambda at: at.taps(WIDTH), "distort the band's edges"),
    ],
)
def test_what_is_probably_wrong_gets_one_warning(write, message):
    at = Channels(1)
    with pytest.warns(CranposWarning, match=message) as caught:
        at.read(write(at))
    assert len(caught) == 1


@pytest.mark.parametrize("write", [lambda at: at.response(fft_grid(64)), lambda at: at.taps()])
def test_sampled_channels_with_normalized_delays_are_refused(write):
    at = Channels(1)
    at.delays -= at.delays[..., :1]
    with pytest.raises(InputError, match="normalize_delays=False"):
        at.read(write(at))


def test_a_receiver_s_notch_at_the_centre_is_not_taken_for_swapped_halves():
    at = Channels(1)
    arrays = changed(at, lambda h: h * np.where(np.abs(np.arange(64) - 32) < 2, 0.3, 1))
    assert at.read(arrays)[..., SAMPLES // 2] == pytest.approx(
        arrays["response"][..., 32], rel=0.01
    )


def test_a_response_of_the_other_sign_is_refused():
    at = Channels(1)
    with pytest.raises(InputError, match="conjugate"):
        at.read(changed(at, np.conj))
