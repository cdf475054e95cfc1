"""Test that channels have the same response on every tone, in whichever form a file holds them."""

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
WIDTH = 1e8
CENTRE = 3.5e9
SAMPLES = 500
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
    """Each link has a direct path and five echoes. The arrays are `(targets, sites, paths)`.

    There are as many targets as sites, so that no array's shape tells the two apart.
    """

    def __init__(self, seed, echoes=0.3):
        self.random = np.random.default_rng(seed)
        self.targets = np.column_stack([self.random.uniform(4, 24, (5, 2)), np.ones(5)])
        distances_m = np.linalg.norm(self.targets[:, None] - SITES, axis=2)[..., None]
        shape = (5, 5, 6)
        is_echo = np.arange(6) > 0
        self.delays = (distances_m + self.random.uniform(0, 60, shape) * is_echo) / C
        phases = np.exp(2j * np.pi * self.random.random(shape))
        amplitudes = np.where(is_echo, echoes * self.random.random(shape), 1)
        self.gains = 7e-3 / distances_m * phases * amplitudes

    def true_response(self, offsets):
        phases = np.exp(-2j * np.pi * self.delays[..., None] * offsets)
        return (self.gains[..., None] * phases).sum(axis=2)

    def as_response(self, offsets):
        return {"offsets_hz": offsets, "response": self.true_response(offsets).astype(np.complex64)}

    def as_paths(self, padding_gain, padding_delay):
        """Return the paths, with two entries of padding before them."""
        padding = ((0, 0), (0, 0), (2, 0))
        return {
            "gains": np.pad(self.gains, padding, constant_values=padding_gain),
            "delays_s": np.pad(self.delays, padding, constant_values=padding_delay),
        }

    def as_cir(self, sites_transmit=True):
        """Return Sionna's a and tau, with two antennas at each receiver, and three instants."""
        paths = self.as_paths(padding_gain=0, padding_delay=-1)
        if not sites_transmit:
            paths = for_each_array(paths, lambda array: array.swapaxes(0, 1))
        antenna_gains = np.array([1, -1]).reshape(2, 1, 1, 1, 1)
        instant_gains = np.array([1, 1j, -1])
        a = paths["gains"][:, None, :, None, :, None] * antenna_gains * instant_gains
        return {"a": a, "tau": paths["delays_s"]}

    def as_taps(self, rate=2e8):
        taps = self.gains[..., None] * np.sinc(np.arange(-150, 250) - rate * self.delays[..., None])
        return {"taps": taps.sum(axis=2), "sample_rate_hz": rate, "l_min": -150}

    def save(self, arrays):
        np.savez("c.npz", sites_m=SITES, targets_m=self.targets, **arrays)
        return Path("c.npz")

    def replay(self, arrays):
        """Save the arrays, and return the responses that they replay, `(targets, sites, tones)`."""
        replay = read_channels(self.save(arrays), design().problem)
        band = SimpleNamespace(bandwidth_hz=WIDTH, samples=SAMPLES)
        responses = []
        for target in range(len(self.targets)):
            _, links = replay.scene(None, target, None)
            responses.append([link.response(band, 1.0, 0.0) for link in links])
        return np.array(responses)


def fft_grid(count):
    return np.fft.fftfreq(count, 1 / WIDTH)


def edge_to_edge(count):
    return np.linspace(-WIDTH / 2, WIDTH / 2, count)


def for_each_array(arrays, change):
    return {name: change(array) for name, array in arrays.items()}


def in_a_batch(arrays):
    return for_each_array(arrays, lambda array: array[None])


def cir_in_two_parts(channels):
    arrays = channels.as_cir()
    return arrays | {"a": [arrays["a"].real, arrays["a"].imag]}


def cir_with_delays_by_antenna(channels):
    arrays = in_a_batch(channels.as_cir())
    return arrays | {"tau": arrays["tau"][:, :, None, :, None].repeat(2, axis=2)}


def on_uneven_grid(channels):
    jitter_hz = np.pad(channels.random.uniform(-4e5, 4e5, 88), 1)
    return channels.as_response(edge_to_edge(90) + jitter_hz)


def with_nulls(channels, null):
    arrays = channels.as_response(fft_grid(128))
    arrays["response"][..., [0, 1, -1, 21, -21]] = null
    arrays["response"][1, 2, 40] = np.nan
    return arrays


def from_network_analyser(channels):
    offsets_hz = 2e7 + 2 * edge_to_edge(201)
    return {"frequencies_hz": CENTRE + offsets_hz, "response": channels.true_response(offsets_hz)}


def with_sionna_axes(array, sites_transmit=True):
    """Add the axes of the antennas and the instants to a `(targets, sites, samples)` array."""
    if not sites_transmit:
        array = array.swapaxes(0, 1)
    return array[:, None, :, None, None]


def sionna_cfr(channels):
    response = with_sionna_axes(channels.true_response(fft_grid(96)))
    return {"frequencies": fft_grid(96), "h_freq": response}


def sionna_cfr_from_targets(channels):
    response = with_sionna_axes(channels.true_response(fft_grid(96)), sites_transmit=False)
    return {"offsets_hz": fft_grid(96), "response": response[None]}


def sionna_taps(channels):
    arrays = channels.as_taps()
    return arrays | {"taps": with_sionna_axes(arrays["taps"], sites_transmit=False)}


def sampled_at(offsets_hz):
    return lambda channels: channels.as_response(offsets_hz)


# Each form is a function from the channels to the arrays of a file.
EXACT = {
    "paths": lambda channels: channels.as_paths(0, 0),
    "NaN padding": lambda channels: channels.as_paths(np.nan, np.nan),
    "NaN gains": lambda channels: channels.as_paths(np.nan, 0),
    "paths in a batch": lambda channels: in_a_batch(channels.as_paths(0, np.inf)),
    "cir": lambda channels: channels.as_cir(),
    "cir, targets transmit": lambda channels: channels.as_cir(sites_transmit=False),
    "cir in a batch": lambda channels: in_a_batch(channels.as_cir()),
    "cir in two parts": cir_in_two_parts,
    "cir by antenna": cir_with_delays_by_antenna,
    "a target a batch item": lambda channels: for_each_array(
        channels.as_cir(), lambda array: array[:, None]
    ),
}
SAMPLED = {
    **{f"an FFT of {n}": sampled_at(fft_grid(n)) for n in (52, 64, 256, 1024)},
    **{f"{n} from edge to edge": sampled_at(edge_to_edge(n)) for n in (33, 64, 201)},
    "descending": sampled_at(edge_to_edge(64)[::-1]),
    "wider than the band": sampled_at(edge_to_edge(101) * 1.37 + 3e6),
    "single precision": sampled_at(fft_grid(3276).astype(np.float32)),
    "uneven": on_uneven_grid,
    "two segments": sampled_at(np.append(edge_to_edge(161)[:80], edge_to_edge(61)[30:])),
    "null tones of 0": lambda channels: with_nulls(channels, 0),
    "null tones of NaN": lambda channels: with_nulls(channels, np.nan),
    "a network analyser": from_network_analyser,
    "cfr": sionna_cfr,
    "cfr in a batch, targets transmit": sionna_cfr_from_targets,
    "taps": lambda channels: channels.as_taps(),
    "Sionna's taps": sionna_taps,
}


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("form", [*EXACT, *SAMPLED])
def test_channels_keep_their_response_on_every_tone(form, seed):
    channels = Channels(seed)
    arrays = (EXACT | SAMPLED)[form](channels)
    error = np.abs(channels.replay(arrays) - channels.true_response(TONES))
    relative_error = error / np.abs(channels.gains[..., :1])
    # Paths are replayed in single precision. An error of 1% at the band's edge is 5 mm of range.
    assert relative_error.max() < (1e-5 if form in EXACT else 0.01)


def test_a_response_of_64_points_locates_as_its_paths_do():
    channels = Channels(0, echoes=0.02)

    def estimates_m(arrays):
        return simulate(design(), channels=channels.save(arrays), workers=1).estimates_m

    from_paths = estimates_m({"gains": channels.gains, "delays_s": channels.delays})
    from_response = estimates_m(channels.as_response(fft_grid(64)))
    assert from_paths == pytest.approx(channels.targets[:, :2], abs=0.05)
    assert from_response == pytest.approx(from_paths, abs=0.005)


def test_noise_in_a_response_is_not_amplified_at_its_edges():
    channels = Channels(3)
    arrays = channels.as_response(fft_grid(64))
    noise_level = 0.03 * np.abs(channels.gains[..., :1])
    unit_noise = channels.random.standard_normal((5, 5, 128)).view(complex) / np.sqrt(2)
    arrays["response"] += noise_level * unit_noise
    error = np.abs(channels.replay(arrays) - channels.true_response(TONES)) / noise_level
    # The last tones lie a step past the last sample.
    assert np.sqrt(np.mean(error**2, axis=(0, 1))).max() < 2.5


def changed_response(change, count=64):
    """Return a form that holds the response at ascending offsets, after `change` to it."""
    offsets_hz = np.sort(fft_grid(count))

    def form(channels):
        return {"offsets_hz": offsets_hz, "response": change(channels.true_response(offsets_hz))}

    return form


def with_unit_power(response):
    return response / np.sqrt(np.mean(np.abs(response) ** 2, axis=2, keepdims=True))


def with_swapped_halves(response):
    return np.fft.ifftshift(response, axes=2)


def with_guard_tones(response):
    return response * (np.abs(np.arange(64) - 32) < 27)


def paths_with_unit_direct_gain(channels):
    return {"gains": channels.gains / np.abs(channels.gains[..., :1]), "delays_s": channels.delays}


def cir_twice(channels):
    return for_each_array(channels.as_cir(), lambda array: np.stack([array, array]))


@pytest.mark.parametrize(
    ("form", "message"),
    [
        (changed_response(with_unit_power), "normalized"),
        (changed_response(lambda response: with_unit_power(response) / 32, 1024), "normalized"),
        (changed_response(lambda response: response / np.abs(response).max()), "normalized"),
        (paths_with_unit_direct_gain, "normalized"),
        (changed_response(with_swapped_halves, 64), "swapped"),
        (changed_response(with_swapped_halves, 65), "swapped"),
        (changed_response(with_swapped_halves, 512), "swapped"),
        (changed_response(with_guard_tones), "guard tones"),
        (sampled_at(np.delete(edge_to_edge(101), range(20, 40))), "no samples in 21%"),
        (cir_twice, "batch of 2"),
        (lambda channels: channels.as_paths(1e-5, np.nan), "50 of its paths"),
        (lambda channels: channels.as_taps(rate=WIDTH), "distort the band's edges"),
    ],
)
def test_what_is_probably_wrong_gets_one_warning(form, message):
    channels = Channels(1)
    with pytest.warns(CranposWarning, match=message) as caught:
        channels.replay(form(channels))
    assert len(caught) == 1


@pytest.mark.parametrize("form", ["an FFT of 64", "taps"])
def test_sampled_channels_with_normalized_delays_are_refused(form):
    channels = Channels(1)
    channels.delays -= channels.delays[..., :1]
    with pytest.raises(InputError, match="normalize_delays=False"):
        channels.replay(SAMPLED[form](channels))


def test_a_receiver_s_notch_at_the_centre_is_not_taken_for_swapped_halves():
    channels = Channels(1)
    notch = np.where(np.abs(np.arange(64) - 32) < 2, 0.3, 1)
    arrays = changed_response(lambda response: response * notch)(channels)
    at_centre = channels.replay(arrays)[..., SAMPLES // 2]
    assert at_centre == pytest.approx(arrays["response"][..., 32], rel=0.01)


def test_a_response_of_the_other_sign_is_refused():
    channels = Channels(1)
    with pytest.raises(InputError, match="conjugate"):
        channels.replay(changed_response(np.conj)(channels))
