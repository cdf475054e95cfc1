"""The outlier risk, and the allocation that it is computed for."""

import numpy as np
import pytest
from scipy.special import ndtr

import cranpos
from cranpos.dsp.estimators.outlier_risk import (
    _probability_of_too_few_detections,
    known_waveform_outlier_risk,
    leave_room_for_header,
)
from cranpos.physics.least_capacity import FRAME_OVERHEAD_BITS
from support import ring


def test_the_chance_that_too_few_sites_hear_is_a_binomial_tail():
    hit = ndtr(np.sqrt(2 * 5.0) - np.sqrt(2 * np.log(100)))
    miss = 1 - hit
    under_three_of_five = miss**5 + 5 * hit * miss**4 + 10 * hit**2 * miss**3
    probability = _probability_of_too_few_detections(np.full(5, 5.0), noise_peaks=100, needed=3)
    assert probability == pytest.approx(under_three_of_five)


def test_a_frames_header_comes_out_of_the_capacity():
    design = cranpos.solve(ring(4, signal__duration_s=0.001), "white")
    links = design.problem.links
    coded = leave_room_for_header(
        design.scenario.signal, links, design.allocation, design.problem.capacity
    )
    assert links.rate(coded) == pytest.approx(1 - FRAME_OVERHEAD_BITS / 1000)


def test_the_band_edges_risk_a_sidelobe_where_a_flat_spectrum_does_not():
    scenario = ring(
        4, signal__bandwidth_hz=1e8, signal__duration_s=1e-3, signal__psd_dbm_hz=-146, grid__bins=60
    )
    scenario = cranpos.load_scenario(scenario, {"fronthaul.capacity_bps_hz": 0.01})
    band_edges = cranpos.solve(scenario, "global").deployment
    flat = cranpos.solve(scenario, "white").deployment
    centre = np.zeros(2)
    assert known_waveform_outlier_risk(band_edges, centre) > 0.01
    assert known_waveform_outlier_risk(flat, centre) < 1e-4
