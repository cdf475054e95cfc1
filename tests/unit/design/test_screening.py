from dataclasses import replace

import numpy as np
import pytest

from cranpos.design.waterfilling import optimum as waterfilling
from cranpos.design.waterfilling import pricing
from cranpos.design.waterfilling.optimum import waterfill
from cranpos.design.waterfilling.screening import first_guess, screen, suffices
from cranpos.physics.line_of_sight import LineOfSight
from cranpos.physics.links import Links
from cranpos.physics.rate import log_entry_price

SITES, BINS = 5, 600


def wide_links(seed):
    """Ragged, tilted, half-jammed or even noise, at any SNR, and sometimes a signal with gaps."""
    random = np.random.default_rng(seed)
    frequency = (np.arange(BINS) + 0.5) / BINS - 0.5
    shape = (random.normal(0, 0.2, (SITES, BINS)), frequency, frequency > 0, frequency**2)[seed % 4]
    noise = 10 ** (random.uniform(0, 4, (SITES, 1)) * shape)
    signal = (random.random(BINS) < (0.3 if seed % 3 == 2 else 1)).astype(float)
    peak_gain, loss = 10 ** random.uniform(-3, 6, SITES), random.choice([1, 1.4, 2])
    links = Links(1e8 * frequency, signal, noise, peak_gain, loss, 1.0, LineOfSight)
    return links, 10 ** random.uniform(-3, 0, SITES) * random.choice([0.1, 1, 5])


@pytest.mark.parametrize("guess", ["usual", "too few"])
@pytest.mark.parametrize("seed", range(16))
def test_leaving_bins_out_changes_no_result(seed, guess, monkeypatch):
    links, capacity = wide_links(seed)
    if guess == "too few":
        monkeypatch.setattr(
            pricing, "likely_count", lambda _, budget: np.zeros(len(budget), dtype=int)
        )
        monkeypatch.setattr(
            waterfilling, "first_guess", lambda *_: (np.zeros(SITES), np.ones(SITES, dtype=int))
        )
    allocation, upper_bound, slope = waterfill(links, capacity)
    # Each search stops within 1e-9 of the optimum.
    assert links.information(allocation) == pytest.approx(upper_bound, rel=2e-9)
    assert links.rate(allocation) == pytest.approx(capacity, rel=1e-9)

    for module in (pricing, waterfilling):
        monkeypatch.setattr(module, "FEW_BINS", BINS)
    for factor in (0.5, 1, 1.1):
        best = links.information(waterfill(links, capacity * factor).allocation)
        # Rounding alone.
        assert (best <= (upper_bound + slope * capacity * (factor - 1)) * (1 + 1e-10)).all()


@pytest.mark.parametrize("seed", range(8))
def test_a_screening_suffices_just_above_the_best_bid_that_it_leaves_out(seed):
    links, _ = wide_links(seed)
    reference = first_guess(links, np.ones(SITES))[0]
    columns = screen(links, reference, 20, exact=seed < 4)
    bid = links.snr * (links.frequency_hz - reference[:, None]) ** 2
    bid *= np.exp(log_entry_price(links.load, np.log1p(links.load)))
    np.put_along_axis(bid, columns, 0, axis=1)
    assert suffices(links, columns, reference, bid.max(axis=1) * (1 + 1e-9)).all()
    assert not suffices(links, columns, reference, bid.max(axis=1) * (1 - 1e-9)).any()


def test_a_screening_longer_than_the_signal_holds_all_of_it_and_no_bin_twice():
    links = replace(wide_links(0)[0], signal=np.isin(np.arange(BINS), [3, 4, 400]).astype(float))
    for columns in screen(links, first_guess(links, np.ones(SITES))[0], 20, exact=False):
        assert len(set(columns)) == 40
        assert {3, 4, 400} <= set(columns)
