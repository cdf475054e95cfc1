import numpy as np
import pytest

from cranpos import CranposWarning, InputError, evaluate, solve
from support import paper, ring


@pytest.mark.parametrize(
    ("capacity", "white", "best"), [(0.1, 8.3, 1.9), (1, 1.7, 0.83), (5, 0.72, 0.68)]
)
def test_the_papers_monte_carlo_values(capacity, white, best):
    found = [
        evaluate(solve(paper(capacity), method)).rayleigh_worst_m for method in ("white", "global")
    ]
    assert found == pytest.approx([white, best], rel=0.05)


def test_the_true_average_rate_matches_sampling_and_is_under_jensens_bound():
    design = solve(paper(1, 10, signal__psd_dbm_hz=-45, fronthaul__quantizer_loss_db=1), "global")
    links, site = design.problem.links, evaluate(design, positions=1).sites[2]
    fading = -np.log((np.arange(100_000)[:, None] + 0.5) / 100_000)  # Evenly spaced quantiles.
    power = fading * links.peak_gain[2] * links.signal + links.noise[2]
    sampled = (
        design.share[2]
        * np.log2(1 + 10**0.1 * power / 10 ** (design.quantization_noise_dbm_hz[2] / 10))
    ).mean()
    assert site.average_rate_bps_hz == pytest.approx(sampled, rel=1e-5)
    assert site.average_rate_bps_hz < 0.99 * site.rate_bps_hz


def test_it_is_seeded_and_its_percentiles_are_under_the_worst_case():
    design = solve(paper(bins=10), "global")
    first, again, other = (
        evaluate(design, [(0, 0), (150, 0)], positions=20, seed=seed) for seed in (1, 1, 2)
    )
    assert first == again != other
    assert first.percentiles_m["50"] < first.percentiles_m["99"] < first.worst_case_m
    assert [point.in_region for point in first.points] == [True, False]


def test_too_few_sites_make_the_fading_average_unreliable():
    with pytest.warns(CranposWarning, match="only 3 sites"):
        assert evaluate(solve(ring(3), "global"), positions=5).warnings


@pytest.mark.parametrize("point", [(1, 2, 3), (1, float("nan")), "here"])
def test_a_bad_point_is_refused(point):
    with pytest.raises(InputError, match="not a position"):
        evaluate(solve(ring(6), "white"), point)
