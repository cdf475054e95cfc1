"""The internals behind what is shown of a design for an unknown waveform."""

import numpy as np
import pytest

import cranpos
from cranpos.experiments.simulation.evaluate import rayleigh_worst
from cranpos.physics.geometry.error import position_error
from cranpos.presentation.reports.design_page import design_page
from towns import dc_design, even_design, with_known_waveform

pytestmark = pytest.mark.filterwarnings("ignore::cranpos.CranposWarning")


def test_a_fade_of_all_sites_is_a_weaker_transmitter(monkeypatch):
    class Halving(np.random.Generator):
        def exponential(self, size):
            return np.full(size, 0.5)

    design = even_design("plain")  # A fixed quantizer's noise does not follow the level.
    scenario = cranpos.load_scenario(design.scenario, {"signal.power_dbm": 25 - 10 * np.log10(2)})
    weaker = cranpos.Design(
        scenario, design.share, design.quantization_noise_dbm_hz, "even", "feasible"
    )
    points = design.area.random_points(64, np.random.default_rng(0))
    expected = position_error(design.area, weaker.curves, points).max()
    monkeypatch.setattr(np.random, "default_rng", lambda seed: Halving(np.random.PCG64(seed)))
    assert rayleigh_worst(design, 64, 2, with_worst_points=False)[0] == pytest.approx(
        expected, rel=1e-9
    )


def test_the_plot_counts_the_sites_that_share_each_tone():
    design = dc_design()
    _, error_panel, common_panel, _ = cranpos.plot(design).axes
    assert "sampled" in error_panel.get_title()

    bars = common_panel.collections[0]
    corner_heights = np.array([path.vertices[:, 1] for path in bars.get_paths()])
    rows = corner_heights.mean(axis=1).round().astype(int)
    sender_counts = np.array(bars.get_array())
    drawn = np.bincount(rows, weights=np.ptp(corner_heights, axis=1) * sender_counts)

    rate = design.share * design.problem.links.bits_per_sample(design.allocation)
    share = design.share * (rate > 1e-4 * rate.max())
    # This is what each site has in common with every site, itself included.
    in_common = np.minimum(share[:, None], share[None]).sum(axis=(1, 2))
    assert drawn == pytest.approx(0.9 * in_common / share.max())

    (convergence_panel,) = cranpos.plot(design, panel="convergence").axes
    assert len(convergence_panel.lines[0].get_xdata()) == len(design.history) - 1
    with pytest.raises(cranpos.InputError, match=r"signal\.known"):
        cranpos.plot(with_known_waveform(design), panel="common")


@pytest.mark.usefixtures("brief_forecast")
def test_the_report_says_sampled_and_keeps_a_spread_of_0():
    dc_design().save("d.json")
    page = design_page(cranpos.load_design("d.json"), "d.json", None)
    assert "sampled" in page.answer[1]
    assert "--spread 0 " in page.commands[0]

    dc_design().with_changes(spread=None).save("d.json")
    page = design_page(cranpos.load_design("d.json"), "d.json", None)
    assert "--spread" not in page.commands[0]
