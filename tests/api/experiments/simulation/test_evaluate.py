"""The bounds and the rates that `evaluate` gives."""

import numpy as np
import pytest

from cranpos import CranposWarning, InputError, evaluate, solve
from support import paper, ring


@pytest.mark.parametrize(
    ("capacity", "white_m", "optimal_m"), [(0.1, 8.3, 1.9), (1, 1.7, 0.83), (5, 0.72, 0.68)]
)
def test_the_errors_under_fading_are_those_of_the_papers_scenario(capacity, white_m, optimal_m):
    white = evaluate(solve(paper(capacity), "white"))
    optimal = evaluate(solve(paper(capacity), "global"))
    assert white.rayleigh_worst_m == pytest.approx(white_m, rel=0.05)
    assert optimal.rayleigh_worst_m == pytest.approx(optimal_m, rel=0.05)


def test_the_true_average_rate_matches_sampling_and_is_under_jensens_bound():
    design = solve(paper(1, 10, signal__psd_dbm_hz=-45, fronthaul__quantizer_loss_db=1), "global")
    site = 2
    links = design.problem.links
    # These are evenly spaced quantiles of the exponential distribution.
    fading = -np.log((np.arange(100_000)[:, None] + 0.5) / 100_000)
    received = fading * links.peak_gain[site] * links.signal + links.noise[site]
    quantization_noise = 10 ** (design.quantization_noise_dbm_hz[site] / 10)
    quantizer_loss = 10**0.1
    rates = design.share[site] * np.log2(1 + quantizer_loss * received / quantization_noise)

    result = evaluate(design, positions=1).sites[site]
    assert result.average_rate_bps_hz == pytest.approx(rates.mean(), rel=1e-5)
    assert result.average_rate_bps_hz < 0.99 * result.rate_bps_hz


def test_it_is_seeded_and_its_percentiles_are_under_the_worst_case():
    design = solve(paper(bins=10), "global")
    points = [(0, 0), (150, 0)]
    result = evaluate(design, points, positions=20, seed=1)
    assert result == evaluate(design, points, positions=20, seed=1)
    assert result != evaluate(design, points, positions=20, seed=2)
    assert result.percentiles_m["50"] < result.percentiles_m["99"] < result.worst_case_m
    assert [point.in_region for point in result.points] == [True, False]


def test_too_few_sites_make_the_fading_average_unreliable():
    with pytest.warns(CranposWarning, match="only 3 sites"):
        assert evaluate(solve(ring(3), "global"), positions=5).warnings


@pytest.mark.parametrize("point", [(1, 2, 3), (1, float("nan")), "here"])
def test_a_bad_point_is_refused(point):
    with pytest.raises(InputError, match="not a position"):
        evaluate(solve(ring(6), "white"), point)


def test_what_cannot_be_simulated_is_not_forecast():
    design = solve(paper(bins=10, signal__duration_s=1e-4), "global")
    result = evaluate(design, positions=1).to_dict()
    assert result["predicted_percentiles_m"] == {}
    assert "too few" in result["forecast_note"]
