"""Screening the bins of a wide band saves time, and changes no result."""

from dataclasses import replace

import numpy as np
import pytest

from cranpos.design.waterfilling import optimum, pricing
from cranpos.design.waterfilling.optimum import waterfill
from cranpos.design.waterfilling.screening import (
    FirstGuess,
    candidates_suffice,
    first_guess,
    pick_candidates,
)
from cranpos.physics.line_of_sight import LineOfSight
from cranpos.physics.links import Links
from cranpos.physics.rate import log_entry_price

SITES = 5
BINS = 600


def wide_links(seed):
    """Return links at any SNR, and capacities for them. Every third signal has gaps."""
    random = np.random.default_rng(seed)
    frequency = (np.arange(BINS) + 0.5) / BINS - 0.5
    ragged = random.normal(0, 0.2, (SITES, BINS))
    tilted = frequency
    half_jammed = frequency > 0
    symmetric = frequency**2
    noise_shape = (ragged, tilted, half_jammed, symmetric)[seed % 4]
    noise = 10 ** (random.uniform(0, 4, (SITES, 1)) * noise_shape)
    occupied_fraction = 0.3 if seed % 3 == 2 else 1
    signal = (random.random(BINS) < occupied_fraction).astype(float)
    peak_gain = 10 ** random.uniform(-3, 6, SITES)
    quantizer_loss = random.choice([1, 1.4, 2])
    links = Links(1e8 * frequency, signal, noise, peak_gain, quantizer_loss, 1.0, LineOfSight)
    capacity = 10 ** random.uniform(-3, 0, SITES) * random.choice([0.1, 1, 5])
    return links, capacity


@pytest.mark.parametrize("guess", ["usual", "too few"])
@pytest.mark.parametrize("seed", range(16))
def test_leaving_bins_out_changes_no_result(seed, guess, monkeypatch):
    links, capacity = wide_links(seed)
    if guess == "too few":
        one_bin = FirstGuess(mean_hz=np.zeros(SITES), sent_count=np.ones(SITES, dtype=int))
        monkeypatch.setattr(optimum, "first_guess", lambda *_: one_bin)
        monkeypatch.setattr(
            pricing, "guess_sent_count", lambda _, budget: np.zeros(len(budget), dtype=int)
        )
    allocation, upper_bound, slope = waterfill(links, capacity)
    # Each search stops within 1e-9 of the optimum.
    assert links.information(allocation) == pytest.approx(upper_bound, rel=2e-9)
    assert links.rate(allocation) == pytest.approx(capacity, rel=1e-9)

    # Without screening, no capacity does better than the tangent of the upper bound allows.
    monkeypatch.setattr(pricing, "FEW_BINS", BINS)
    monkeypatch.setattr(optimum, "FEW_BINS", BINS)
    for factor in (0.5, 1, 1.1):
        best = links.information(waterfill(links, capacity * factor).allocation)
        tangent = upper_bound + slope * capacity * (factor - 1)
        assert (best <= tangent * (1 + 1e-10)).all()


@pytest.mark.parametrize("seed", range(8))
def test_candidates_suffice_just_above_the_highest_entry_price_that_they_leave_out(seed):
    links, _ = wide_links(seed)
    reference_hz = first_guess(links, np.ones(SITES)).mean_hz
    candidates = pick_candidates(links, reference_hz, 20, exact=seed < 4)

    entry_price = links.snr * (links.frequency_hz - reference_hz[:, None]) ** 2
    entry_price *= np.exp(log_entry_price(links.peak_snr, np.log1p(links.peak_snr)))
    np.put_along_axis(entry_price, candidates, 0, axis=1)
    highest = entry_price.max(axis=1)

    assert candidates_suffice(links, candidates, reference_hz, highest * (1 + 1e-9)).all()
    assert not candidates_suffice(links, candidates, reference_hz, highest * (1 - 1e-9)).any()


def test_more_candidates_than_the_signal_has_bins_hold_all_of_it_and_no_bin_twice():
    links, _ = wide_links(0)
    links = replace(links, signal=np.isin(np.arange(BINS), [3, 4, 400]).astype(float))
    reference_hz = first_guess(links, np.ones(SITES)).mean_hz
    for candidates in pick_candidates(links, reference_hz, 20, exact=False):
        assert len(set(candidates)) == 40
        assert {3, 4, 400} <= set(candidates)
