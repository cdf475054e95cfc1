import numpy as np
import pytest
from scipy.special import ndtr

import cranpos
from cranpos.dsp.estimators.ambiguity import _too_few_heard, as_coded, outlier_risk
from cranpos.physics.least_capacity import FRAME_BITS
from support import ring


def test_the_chance_that_too_few_sites_hear_is_a_binomial_tail():
    each = ndtr(np.sqrt(2 * 5.0) - np.sqrt(2 * np.log(100)))
    expected = (1 - each) ** 5 + 5 * each * (1 - each) ** 4 + 10 * each**2 * (1 - each) ** 3
    assert _too_few_heard(np.full(5, 5.0), 100, 3) == pytest.approx(expected)


def test_a_frames_header_comes_out_of_the_capacity():
    design = cranpos.solve(ring(4, signal__duration_s=0.001), "white")
    links = design.problem.links
    coded = as_coded(design.scenario.signal, links, design.allocation, design.problem.capacity)
    assert links.rate(coded) == pytest.approx(1 - FRAME_BITS / 1000)


def test_the_band_edges_risk_a_sidelobe_where_a_flat_spectrum_does_not():
    scenario = ring(
        4, signal__bandwidth_hz=1e8, signal__duration_s=1e-3, signal__psd_dbm_hz=-146, grid__bins=60
    )
    scenario = cranpos.load_scenario(scenario, {"fronthaul.capacity_bps_hz": 0.01})
    edges, flat = (
        outlier_risk(cranpos.solve(scenario, m).deployment, np.zeros(2))
        for m in ("global", "white")
    )
    assert edges > 0.01 > 100 * flat
