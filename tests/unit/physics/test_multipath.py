"""The signal models, and the designs for one site that rest on them."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.special import ndtr
from scipy.stats import gamma

from cranpos.design.filter_iteration import best_allocation, information_upper_bound
from cranpos.design.multipath_bound import max_weighted_energy
from cranpos.design.operating_point import OperatingPoint
from cranpos.design.whole_tones import round_to_whole_tones
from cranpos.physics.allocation import Allocation
from cranpos.physics.allocation_rules import even_allocation
from cranpos.physics.curves import make_curves
from cranpos.physics.line_of_sight import LineOfSight, LineOfSightWithSidelobes
from cranpos.physics.links import Links
from cranpos.physics.multipath import Multipath
from cranpos.scenario.environments import Environment
from support import C, dense_information

BAND = (np.arange(100) - 49.5) * 1e6
CLUTTER = Multipath(BAND, Environment(7, 60))


def site(adaptive=False, noise=np.ones(100)):  # noqa: B008
    return Links(
        frequency_hz=BAND,
        signal=np.ones(100),
        noise=noise[None],
        peak_gain=np.array([1e4]),
        quantizer_loss=1.0,
        tones_per_bin=143.0,
        signal_model_class=Multipath,
        adaptive=adaptive,
        environment=Environment(7, 60),
    )


@pytest.mark.parametrize(
    ("level_db", "clear", "flat", "best"),
    [
        (20, 0.11688, 0.16427, 0.1427),
        (30, 0.03696, 0.09278, 0.0898),
        (40, 0.01169, 0.06061, 0.0601),
    ],
)
def test_range_errors_have_their_reference_values(level_db, clear, flat, best):
    energy = np.full(100, 10 ** (level_db / 10) / 100)
    assert LineOfSight(BAND, Environment()).range_accuracy(energy)[
        0
    ].value ** -0.5 == pytest.approx(clear, rel=1e-3)
    assert CLUTTER.range_accuracy(energy)[0].value ** -0.5 == pytest.approx(flat, rel=1e-3)
    links = replace(site(), peak_gain=np.array([1e9]))
    capacity = np.array([0.5])
    gain = energy.sum() / links.energy(even_allocation(links, capacity), np.ones(1)).sum(axis=1)
    operating = OperatingPoint(links, gain, penalizes_sidelobes=False)
    assert operating.cost(best_allocation(operating, capacity)).variance[0] ** 0.5 == pytest.approx(
        best, rel=0.01
    )


def test_two_edge_bins_lose_to_echoes_and_to_sidelobes():
    information, sidelobes = CLUTTER.range_accuracy(
        np.isin(np.arange(100), (0, 99)) * 5e3, sidelobes=True
    )
    assert information.value**-0.5 == pytest.approx(0.21531, rel=1e-3)
    assert sidelobes.value > 100 / information.value


@pytest.mark.parametrize("seed", range(8))
def test_the_low_rank_form_agrees_with_the_dense_one_and_its_tangents_are_bounds(seed):
    random = np.random.default_rng(seed)
    band = np.linspace(-1, 1, random.integers(8, 400)) * 10 ** random.uniform(6.5, 7.8)
    power = 10 ** random.uniform(-2, 0.5)
    spread = random.uniform(10e-9, 100e-9)
    energy, other = random.lognormal(0, 1, (2, len(band))) * 10 ** random.uniform(1, 5) / len(band)
    clutter = Multipath(band, Environment(-10 * np.log10(power), spread * 1e9))
    information, peaks = clutter.range_accuracy(energy, True)
    moved = clutter.range_accuracy(other, True)
    assert information.value == pytest.approx(
        dense_information(band, energy, power, spread), rel=1e-3
    )
    assert moved[0].value <= (information.value + information.gradient @ (other - energy)) * (
        1 + 1e-3
    )
    assert moved[1].value >= peaks.value + peaks.gradient @ (other - energy) - 1e-9
    nudged = clutter.range_accuracy(energy * (1 + 1e-6), True)[0]
    assert nudged.value - information.value == pytest.approx(
        1e-6 * information.gradient @ energy, rel=1e-2
    )


def test_an_adaptive_quantizer_keeps_what_its_closed_form_says_at_any_gain():
    links = replace(site(True), signal_model_class=LineOfSight)
    capacity = np.array([6.0])
    whole = Allocation(np.ones((1, 100)), np.full((1, 100), np.log(63 / (1 + 1e4))))
    assert links.rate(whole) == pytest.approx(capacity)
    for x in (0.01, 3.0, 1e7):
        assert links.energy(whole, np.array([x])) == pytest.approx(143 * x * 63 / (64 + x))


@pytest.mark.parametrize("adaptive", [False, True])
def test_a_curve_is_just_under_the_information_at_every_gain(adaptive):
    links = site(adaptive, np.random.default_rng(0).lognormal(0, 1, 100))
    allocation = even_allocation(links, np.array([0.3]))
    gains = np.geomspace(1e-3, 1e4, 60)
    true = np.array(
        [
            CLUTTER.range_accuracy(links.energy(allocation, np.array([gain]))[0])[0].value
            for gain in gains
        ]
    )
    ratio = make_curves(links, allocation, 1e-3).information_at(gains[:, None])[:, 0] / true
    assert ratio.min() > 0.998 and ratio.max() <= 1


@pytest.mark.parametrize("adaptive", [False, True])
@pytest.mark.parametrize("second", [0, 0.05])
def test_no_allocation_passes_the_upper_bound_and_the_best_comes_near(adaptive, second):
    gains = np.array([0.1, 30.0])
    capacity = np.array([0.4])
    links = site(adaptive)
    worth = np.array([[1.0], [second]]) * np.ones(100)
    upper_bound = max_weighted_energy(links, gains, worth[None], capacity[0])[0]
    found = []
    for bits in np.geomspace(0.4, 25, 300):
        log_noise_ratio = np.log(2**bits - 1) - np.log1p(links.peak_snr)
        tried = Allocation(np.full((1, 100), 0.4 / bits), log_noise_ratio)
        found.append(
            sum(
                w @ links.energy(tried, np.array([g]))[0] for w, g in zip(worth, gains, strict=True)
            )
        )
    assert max(found) <= upper_bound
    # For two gains, a mixture of quantizers can beat any one.
    if second == 0:
        assert upper_bound < 1.02 * max(found)


def test_whole_tones_spend_the_capacity_and_cost_little_on_a_wide_link():
    operating = OperatingPoint(replace(site(True), peak_gain=np.array([100.0])), np.array([100.0]))
    capacity = np.array([0.5])
    ideal = best_allocation(operating, capacity)
    whole = round_to_whole_tones(operating, ideal, capacity, np.full(100, 143))
    assert whole.share * 143 == pytest.approx(np.round(whole.share * 143))
    assert operating.links.rate(whole) == pytest.approx(capacity)
    assert operating.cost(whole).total < 1.01 * operating.cost(ideal).total


@pytest.mark.parametrize("peak_snr", [0.5, 30.0, 1e4])
def test_the_dual_bound_allows_for_values_of_m_between_those_of_its_grid(peak_snr):
    links = replace(site(), peak_gain=np.array([peak_snr]))
    nats = np.geomspace(1e-3, 20, 200_000)
    kept = np.expm1(nats) / (np.exp(nats) + peak_snr)
    for capacity in np.linspace(0.5, 16, 12):  # Every bin is alike, so the best design is too.
        best = (
            (kept * np.minimum(capacity * np.log(2) / nats, 1)).max()
            * 100
            * 143
            * CLUTTER.direct_power_fraction
        )
        assert (
            best
            <= max_weighted_energy(links, np.ones(1), np.ones((1, 1, 100)), capacity)[0]
            < 1.02 * best
        )


@pytest.mark.parametrize("gain", [0.02, 1.0])
def test_the_bound_on_information_holds_from_a_poor_design_too(gain):
    operating = OperatingPoint(replace(site(), peak_gain=np.ones(1)), np.array([gain]))
    capacity = np.array([0.5])
    best = best_allocation(operating, capacity)
    reached = 1 / (operating.cost(best).total * gain)
    assert reached <= information_upper_bound(operating, best, capacity)[0] < 1.02 * reached
    for spent in (1, 0.1, 1e-3):  # From the last, the tangent alone proves nothing.
        assert (
            reached
            <= information_upper_bound(
                operating, even_allocation(operating.links, spent * capacity), capacity
            )[0]
            < np.inf
        )


@pytest.mark.parametrize("kind", [Multipath, LineOfSightWithSidelobes])
@pytest.mark.parametrize(("reach_m", "lobes"), [(0.0, 8), (91.0, 30), (1e4, 50)])
def test_the_sidelobe_penalty_is_a_quarter_of_the_ziv_zakai_integral_under_fading(
    kind, reach_m, lobes
):
    energy = np.isin(np.arange(100), (0, 1, 2, 41, 97, 99)) * 20.0
    model = kind(BAND, Environment(80, 60), reach_m)
    lags_m = np.append(np.arange(5, 64) / 8, np.arange(24, 3 * lobes + 1) / 3) * C / np.ptp(BAND)
    correlation = np.abs(np.exp(2j * np.pi * np.outer(lags_m, BAND) / C) @ energy)
    fades = (np.arange(4000) + 0.5) / 500
    chance = (
        ndtr(-np.sqrt(np.outer(energy.sum() - correlation, fades)))
        @ gamma.pdf(fades, 4, scale=1 / 4)
        / 500
    )
    penalty, gradient = model.range_accuracy(energy, sidelobes=True)[1]
    assert penalty == pytest.approx(lags_m * np.gradient(lags_m) @ chance / 4, rel=1e-4)
    step = 1e-5 * np.random.default_rng(0).random(100)
    assert model.range_accuracy(energy + step, sidelobes=True)[1].value - penalty == pytest.approx(
        gradient @ step, rel=1e-3
    )


def test_line_of_sight_is_the_limit_of_faint_multipath():
    energy = np.random.default_rng(0).random(100) * np.linspace(0, 2, 100)
    clear, faint = (
        kind(BAND, Environment(90, 60)).range_accuracy(energy)[0]
        for kind in (LineOfSight, Multipath)
    )
    assert clear.value == pytest.approx(dense_information(BAND, energy, 0, 0))
    assert clear.gradient == pytest.approx(faint.gradient, abs=1e-6)
