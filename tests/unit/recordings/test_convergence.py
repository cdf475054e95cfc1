"""`locate` warns where its result rests on an iteration that ran out of steps, and only there."""

import pytest

import cranpos
from cranpos import CranposWarning
from cranpos.dsp.arrivals.multilateration import Multilateration
from invent_recordings import Scene, write

SCENE = Scene(sample_rate_hz=50e3, bandwidth_hz=30e3, duration_s=0.2)


def locate_scene():
    return cranpos.locate("sites.csv", write(SCENE, "."))


def test_times_of_arrival_that_did_not_converge_give_a_warning(monkeypatch):
    monkeypatch.setattr("cranpos.dsp.arrivals.delays._MAX_STEPS", 1)
    with pytest.warns(CranposWarning, match="times of arrival did not converge"):
        fix = locate_scene()
    assert "did not converge" in fix.warnings[0]


def test_a_position_that_did_not_converge_gives_a_warning(monkeypatch):
    monkeypatch.setattr("cranpos.dsp.arrivals.multilateration._MAX_STEPS", 2)
    with pytest.warns(CranposWarning, match="the fit of the place .* did not converge"):
        fix = locate_scene()
    assert "did not converge" in fix.warnings[0]


def test_a_discarded_start_that_did_not_converge_gives_no_warning(monkeypatch):
    descend = Multilateration.descend
    ends = []

    def record_descents(self, starts, ranges_m):
        minima = descend(self, starts, ranges_m)
        ends.extend(minima)
        return minima

    monkeypatch.setattr(Multilateration, "descend", record_descents)
    monkeypatch.setattr("cranpos.dsp.arrivals.multilateration._MAX_STEPS", 6)
    fix = locate_scene()
    assert not all(minimum.converged for minimum in ends)
    assert fix.warnings == ()
